"""A caller locks only rows that it may change, whatever `on_denied` says."""

import psycopg
import pytest

from harness.refusals import Refused
from harness.world import outcome_after_commit

TABLES = {
    "scope": "protect('t', scope_column => 'scope_id', on_denied => '{}')",
    "path": "protect('t', scope_path => 'teams/{{team}}', when_null => 'above', on_denied => '{}')",
    "via": "protect('t', via => 'team', via_table => 'teams', on_denied => '{}')",
    "lists": "protect('t', acl => true, on_denied => '{}')",
}
READS = [
    *(f"SELECT FROM t FOR {how}" for how in ["UPDATE", "NO KEY UPDATE", "SHARE", "KEY SHARE"]),
    "SELECT FROM t_all FOR UPDATE",
    "SELECT FROM shown FOR UPDATE",
    "SELECT FROM barred FOR UPDATE",
    "SELECT FROM (SELECT * FROM t) pulled_up FOR UPDATE",
    "SELECT FROM (SELECT * FROM t LIMIT 9) apart FOR UPDATE",
    "SELECT FROM t JOIN t AS other USING (id) FOR UPDATE OF other",
    "SELECT FROM teams WHERE EXISTS (SELECT FROM t WHERE t.id = teams.id FOR SHARE)",
    "WITH locked AS (SELECT FROM t FOR UPDATE) TABLE locked",
    "SELECT FROM locking()",
]
PROPOSED = "INSERT INTO t VALUES ({}, scope_id('teams/2'), 2) ON CONFLICT (id) DO UPDATE SET n = 1"
WRITES = [
    "UPDATE t SET n = 1 WHERE id = 1 AND n = 0",
    "DELETE FROM t WHERE id = 1 AND n = 0",
    "MERGE INTO t USING (SELECT) s ON id = 1 WHEN MATCHED AND n = 0 THEN UPDATE SET n = 1",
    "MERGE INTO t USING (SELECT) s ON id = 1 WHEN MATCHED AND n = 0 THEN DELETE",
]


@pytest.fixture
def reader(world):
    """It reads the row 1, and may change the row 2."""
    world.op.do("""
        ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO PUBLIC;
        CREATE TABLE teams (id int PRIMARY KEY); INSERT INTO teams VALUES (1), (2);
        protect('teams', scope_path => 'teams/{id}');
        CREATE TABLE t (id int PRIMARY KEY, scope_id uuid, team int, n int DEFAULT 0, owner text,
                        readers text[], writers text[], access_policy text) PARTITION BY LIST (id);
        CREATE TABLE t_all PARTITION OF t DEFAULT;
        INSERT INTO t SELECT id, create_scope('teams/' || id), id, 0,
                             (ARRAY['somebody', 'reader'])[id], NULL, NULL, 'public' FROM teams;
        CREATE VIEW shown WITH (security_invoker) AS TABLE t;
        CREATE VIEW barred WITH (security_invoker, security_barrier) AS TABLE t;
        CREATE FUNCTION locking() RETURNS SETOF t LANGUAGE sql AS 'SELECT * FROM t FOR UPDATE'
    """)
    return world.agent("reader", {"teams/1": "r--", "teams/2": "rwx"})


def locked(op, table="t", key="id"):
    rows = f"SELECT {key} FROM {table}"
    return sorted({*op.column(rows)} - {*op.column(f"{rows} FOR UPDATE SKIP LOCKED")})


def locked_by(op, caller, script, *table):
    caller.begin()
    outcome = None
    try:
        caller.connection.run(script)
    except psycopg.Error as error:
        outcome = Refused.of(error)
    held = locked(op, *table)
    caller.connection.run("ROLLBACK")
    return outcome or held


@pytest.mark.parametrize("on_denied", ["skip", "error"])
@pytest.mark.parametrize("kind", TABLES)
def test_only_rows_that_may_change_are_locked(world, op, reader, kind, on_denied):
    world.op.do(TABLES[kind].format(on_denied))
    assert {read: locked_by(op, reader, read) for read in READS} == dict.fromkeys(READS, [2])
    refusal = "forbidden" if kind == "lists" else "out_of_scope"
    upserts = [locked_by(op, reader, PROPOSED.format(id) + " WHERE false") for id in (1, 2)]
    assert upserts == [refusal if on_denied == "error" else "42501", [2]]
    idle = "MERGE INTO t USING (SELECT) s ON true WHEN MATCHED THEN DO NOTHING"
    assert locked_by(op, reader, idle) == []


@pytest.mark.parametrize("kind", TABLES)
def test_a_refused_write_raises_and_keeps_no_lock(world, op, boss, connect, reader, kind):
    world.op.do(TABLES[kind].format("error"))
    refusal, writer = "forbidden" if kind == "lists" else "out_of_scope", boss.on(connect())
    for write in WRITES:
        reader.begin()
        assert reader.outcome(f"SAVEPOINT before; {write}") == refusal
        assert locked(op) == []
        reader.step("ROLLBACK TO before")

        # After a wait its condition would no longer hold, and no trigger would fire.
        writer.begin()
        writer.step("UPDATE t SET n = 2 WHERE id = 1")
        assert outcome_after_commit(writer, reader, write) == refusal
        assert locked(op) == []
        reader.step("ROLLBACK")
        op.run("UPDATE t SET n = 0")


def test_a_connections_first_statement(world, op, connect, reader):
    world.op.do(TABLES["scope"].format("error"))
    fresh = connect(options=f"-c ambit.key={reader.credential}")
    assert fresh.column("SELECT id FROM t FOR UPDATE") == [2]


def test_a_view_whose_owner_bypasses_the_policies_is_left_alone(world, reader):
    world.op.do(TABLES["scope"].format("error"))
    world.op.do("CREATE VIEW whole WITH (security_barrier) AS SELECT * FROM t WHERE id > 0")
    reader.expect({"count(*) FROM (SELECT FROM whole FOR UPDATE) locked": 2})


def test_only_the_planner_asks_for_the_refusal(world, reader):
    world.op.do(TABLES["via"].format("error"))
    assert reader.tries("SELECT _deny_row('write', 't'::regclass, 2)") == "forbidden"


@pytest.mark.parametrize(
    "script",
    [
        "SELECT FROM permissions FOR UPDATE",
        "WITH locked AS (SELECT FROM permissions FOR KEY SHARE) TABLE locked",
        "UPDATE permissions SET mode = mode",
        """INSERT INTO permissions (agent_id, scope_id, mode)
           SELECT agent_id, scope_id, mode FROM permissions WHERE mode = 7
           ON CONFLICT (agent_id, scope_id) DO UPDATE SET mode = 0 WHERE false""",
    ],
)
def test_an_agent_cannot_lock_a_grant_that_it_only_reads(op, reader, script):
    assert locked_by(op, reader, script, "ambit.permissions", "mode") == [7]
    refused = locked_by(
        op, reader, script.replace("mode = 7", "mode = 4"), "ambit.permissions", "mode"
    )
    assert refused == ("forbidden" if "INSERT" in script else [7])
