"""A confined role has a bounded share of memory, savepoints, locks and portals."""

import psycopg
import pytest

from harness import refused

HOARD = "SELECT cardinality(array_agg(repeat('x', 10000000) || i)) FROM generate_series(1, {}) i"
IN_WORKERS = {
    "parallel_setup_cost": 0,
    "parallel_tuple_cost": 0,
    "min_parallel_table_scan_size": 0,
    "parallel_leader_participation": "off",
}


@pytest.fixture(params=["", "ambit"], ids=["loaded for the role", "loaded for the server"])
def server(request, make_cluster):
    """A small cluster with the confined role `agent`, and a superuser's connection to it."""
    settings = {"shared_preload_libraries": request.param, "max_connections": 10}
    cluster = make_cluster(settings | {"max_locks_per_transaction": 10})
    with cluster.connect() as op:
        op.run(
            "CREATE EXTENSION ambit; CREATE ROLE agent LOGIN; SELECT ambit.confine_role('agent')"
        )
        yield cluster, op
        assert op.value("SELECT 1") == 1, "the server has restarted"


def test_memory_is_limited_and_the_connection_goes_on(connect, role):
    agent = connect(role)
    assert agent.value("SHOW ambit.memory_limit") == "256MB"
    with refused(None, "53200"):
        agent.run(HOARD.format(20))
    assert agent.value(HOARD.format(2)) == 2


def test_only_a_superuser_changes_the_limits(op, connect, role):
    op.run(f"ALTER ROLE {role} SET work_mem = '16MB'")
    assert connect(role).value(HOARD.format(20)) == 20
    op.run(f"ALTER ROLE {role} SET ambit.memory_limit = '64MB'")
    op.run(f"ALTER ROLE {role} SET ambit.max_savepoints = 0")
    agent = connect(role, options="-c ambit.memory_limit=0 -c ambit.max_savepoints=9")
    for lift in ("SET LOCAL ambit.memory_limit = 0", "SET ambit.max_savepoints = 9"):
        with refused("confined"):
            agent.run(lift)
    agent.run("DISCARD ALL")
    with refused(None, "53200"):
        agent.run(HOARD.format(5))
    with refused("limit_exceeded"):
        agent.run("BEGIN; SAVEPOINT s")
    op.run(f"ALTER ROLE {role} SET ambit.memory_limit = 0")
    assert connect(role).value("SHOW ambit.memory_limit") == "0"


def test_parallel_workers_have_the_limits_too(server):
    cluster, op = server
    op.run("CREATE TABLE sizes AS SELECT 100000000 AS size; GRANT SELECT ON sizes TO agent")
    op.run("SELECT ambit.allow_confined('agent', 'sizes')")
    for name, value in (IN_WORKERS | {"ambit.memory_limit": "'64MB'"}).items():
        op.run(f"ALTER ROLE agent SET {name} = {value}")
    work = {
        "repeat('x', size)": "53200",
        "translate(repeat('a', size / 500), repeat('b', size / 500), '')": "54000",
    }
    with cluster.connect(role="agent") as agent:
        for expression, state in work.items():
            with pytest.raises(psycopg.Error) as error:
                agent.run(f"SELECT FROM sizes WHERE {expression} = ''")
            assert (error.value.sqlstate, error.value.diag.context) == (state, "parallel worker")


def test_prepared_statements_fill_only_the_connections_own_memory(server):
    cluster, op = server
    op.run("ALTER ROLE agent SET ambit.memory_limit = '32MB'")
    statement = f"SELECT ambit.segment('{'x' * 4000}') FROM pg_class".encode()
    with cluster.connect(role="agent") as agent:
        prepare = agent.raw.pgconn.prepare
        outcomes = [prepare(f"s{n}".encode(), statement) for n in range(2000)]
        states = {result.error_field(psycopg.pq.DiagnosticField.SQLSTATE) for result in outcomes}
        assert states == {None, b"53200"}
        agent.run("DEALLOCATE ALL")
        assert agent.value("SELECT ambit.segment('a/b')") == "a%2Fb"


def test_libxml_ends_only_its_own_connection_when_memory_runs_out(server):
    cluster, op = server
    op.run("ALTER ROLE agent SET ambit.memory_limit = '32MB'")
    with cluster.connect(role="agent") as agent, pytest.raises(psycopg.errors.OutOfMemory):
        agent.run("SELECT xml_is_well_formed('<a>' || repeat('<b/>', 500000) || '</a>')")


def test_a_transaction_leaves_half_of_the_lock_table(server):
    cluster, op = server
    op.run("CREATE TABLE parts (id int) PARTITION BY LIST (id); GRANT ALL ON parts TO agent")
    for n in range(300):
        op.run(f"CREATE TABLE part_{n} PARTITION OF parts FOR VALUES IN ({n})")
    op.run("SELECT ambit.allow_confined('agent', 'parts')")
    with cluster.connect(role="agent") as agent:
        for greedy in ("TABLE parts", "INSERT INTO parts SELECT generate_series(0, 299)"):
            with refused("limit_exceeded"):
                agent.run(greedy)
        with refused("limit_exceeded"), agent.transaction():
            for n in range(300):
                agent.run(f"SELECT FROM parts WHERE id = {n}")
        assert agent.rows("SELECT FROM parts WHERE id = 7") == []


def test_savepoints_nest_to_the_limit_and_any_number_may_follow_each_other(wire):
    def nest(ids, then=""):
        return "".join(f"SAVEPOINT s; INSERT INTO notes VALUES ({n}); {then}" for n in ids)

    assert wire.query("BEGIN;" + nest(range(100, 200), "RELEASE s;")).error is None
    assert wire.query(nest(range(200, 264))).error is None
    assert wire.query("SAVEPOINT s").error == "limit_exceeded"
    assert wire.query("ROLLBACK TO s; COMMIT; SELECT count(*) FROM notes").outcome == ["164"]


def test_portals_do_not_pile_up(wire):
    wire.query("BEGIN")
    wire.parse("SELECT FROM notes")
    for n in range(100):
        wire.bind(portal=f"p{n}")
    assert wire.sync().error is None
    assert wire.bind(portal="another").sync().error == "limit_exceeded"
    assert wire.query("ROLLBACK; SELECT body FROM notes").outcome == ["ours"]
