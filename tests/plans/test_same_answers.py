"""A caller of one tenant gets another plan than a wide one, and the answer that any plan gives."""

from contextlib import closing

import pytest

from confinement.wire import Wire
from harness import create_agent, refused
from harness.plans import plan_nodes

SCHEMA = """
    CREATE TABLE docs (team int, month int);
    CREATE TABLE parted (LIKE docs) PARTITION BY HASH (team);
    CREATE TABLE parted_0 PARTITION OF parted FOR VALUES WITH (MODULUS 2, REMAINDER 0);
    CREATE TABLE parted_1 PARTITION OF parted FOR VALUES WITH (MODULUS 2, REMAINDER 1);
    INSERT INTO docs SELECT * FROM generate_series(1, 50) team, generate_series(1, 2) month;
    INSERT INTO parted TABLE docs;
    SELECT ambit.protect(name, scope_path => 'teams/{team}')
    FROM unnest('{docs,parted}'::regclass[]) name;
    CREATE FUNCTION become() RETURNS trigger LANGUAGE plpgsql
    AS $$ BEGIN PERFORM ambit.login(current_setting('my.key')); RETURN NEW; END $$;
    CREATE FUNCTION mislabelled(key text) RETURNS boolean STABLE LANGUAGE plpgsql
    AS 'BEGIN PERFORM ambit.login(key); RETURN true; END';
    GRANT SELECT, INSERT, UPDATE, DELETE ON docs, parted TO app;
    ANALYZE;
"""
TEAMS = {"one": [1], "same": [1], "two": [1, 2], "worker": [3]}
AFTER_LOGIN = "SELECT (SELECT sum(team) FROM {} WHERE done) FROM (SELECT {} OFFSET 0) w (done)"
tables = pytest.mark.parametrize("table", ["docs", "parted"])


@pytest.fixture
def keys(op):
    op.run(SCHEMA)
    grants = {name: {f"teams/{team}": "rwx" for team in TEAMS[name]} for name in TEAMS}
    return {name: create_agent(op, name, held).key for name, held in grants.items()}


def has_slots(app, statement):
    return "_slot" in str(plan_nodes(app, statement))


@tables
@pytest.mark.optimized
def test_grouping_sets_put_nulls_beside_the_one_tenant(app, keys, table):
    cube = f"FROM {table} GROUP BY CUBE (month, team)"
    with app.login(keys["one"]):
        for nulls, order in [("FIRST", [None] * 3 + [1] * 3), ("LAST", [1] * 3 + [None] * 3)]:
            assert app.column(f"SELECT team {cube} ORDER BY team NULLS {nulls}") == order
        assert set(app.column(f"SELECT DISTINCT team {cube}")) == {1, None}
        assert app.column(f"SELECT count(*) OVER (PARTITION BY team) {cube}") == [3] * 6
        app.run(f"PREPARE q AS SELECT team {cube}")
        assert has_slots(app, "EXECUTE q")


@tables
@pytest.mark.optimized
def test_a_statement_trigger_logs_in_before_the_scan(op, app, keys, table):
    app.run(f"SET my.key = '{keys['worker']}'")
    with app.login(keys["one"]):
        app.run(f"PREPARE change AS UPDATE {table} SET month = 0 RETURNING team")
        assert has_slots(app, "EXECUTE change")
    op.run(f"CREATE TRIGGER become BEFORE UPDATE ON {table} EXECUTE FUNCTION become()")
    for name in ["one", "two"]:
        with app.login(keys[name]):
            assert app.column("EXECUTE change") == [3, 3]


@pytest.mark.optimized
def test_a_row_trigger_costs_the_slots_only_where_a_scan_can_follow_it(op, app, keys):
    op.run("""CREATE TABLE bell (rung boolean); GRANT SELECT, INSERT ON bell TO app;
              CREATE TRIGGER become BEFORE INSERT ON bell FOR EACH ROW EXECUTE FUNCTION become()""")
    app.run(f"SET my.key = '{keys['worker']}'")
    ring = "INSERT INTO bell VALUES (true) RETURNING "
    for statement in [
        f"{ring} (SELECT sum(team) FROM docs)",
        f"WITH r AS ({ring} rung) SELECT (SELECT sum(team) FROM docs WHERE rung) FROM r",
    ]:
        with app.login(keys["one"]):
            assert app.value(statement) == 6
    with app.login(keys["one"]):
        assert has_slots(app, "INSERT INTO bell SELECT true FROM docs")


@tables
@pytest.mark.optimized
def test_an_unforeseen_login_is_an_error_if_it_would_lose_rows(app, keys, table):
    query = AFTER_LOGIN.format(table, "mislabelled(%s)")
    for name in ["worker", "two"]:
        with refused("forbidden") as refusal, app.login(keys["one"]):
            app.run(query, keys[name])
        assert "VOLATILE" in refusal.hint
    with app.login(keys["one"]):
        assert app.value(query, keys["same"]) == 2


@pytest.mark.parametrize(("name", "outcome"), [("same", ["2"]), ("worker", "forbidden")])
@pytest.mark.optimized
def test_a_login_between_bind_and_execute(cluster, database, op, keys, name, outcome):
    op.run("CREATE FUNCTION log_in(key text) RETURNS text RETURN ambit.login(key)::text")
    login = op.value("SELECT 'log_in'::regproc::oid")
    with closing(Wire(cluster, user="app", database=database)) as wire:
        wire.query(f"BEGIN; SELECT ambit.login('{keys['one']}')")
        assert not wire.parse("SELECT sum(team) FROM docs").bind().sync().error
        assert not wire.call(login, keys[name]).error
        assert wire.execute().sync().outcome == outcome


@pytest.mark.optimized
def test_a_caller_that_gains_a_tenant_is_still_the_same(op, app, keys):
    op.run("SELECT ambit.protect('docs', scope_path => 'teams/{team}', creator => 'rwx')")
    statement = "INSERT INTO docs SELECT team + 100, month FROM docs"
    with app.login(keys["one"]):
        assert has_slots(app, statement)
        assert app.run(statement) == 2


@pytest.mark.optimized
def test_a_kept_variant_ends_with_the_right_to_its_functions(op, app, keys):
    app.run("PREPARE q AS SELECT sum(team) FROM docs")
    for name in ["two", "one"]:
        with app.login(keys[name]):
            assert has_slots(app, "EXECUTE q") == (name == "one")
    op.run("REVOKE EXECUTE ON FUNCTION ambit._slot FROM PUBLIC")
    with app.login(keys["one"]):
        assert app.value("EXECUTE q") == 2


@pytest.mark.parametrize("kind", ["", "SCROLL"])
@pytest.mark.optimized
def test_current_of_works_whoever_planned_the_cursor(op, app, make_agent, kind):
    op.run(f"""
        CREATE TABLE notes AS
        SELECT id, CASE WHEN id % 500 = 0 THEN 'small' ELSE 'wide' END AS owner,
               NULL::text[] AS readers, NULL::text[] AS writers, 'shared' AS access_policy
        FROM generate_series(1, 5000) id;
        GRANT SELECT, UPDATE ON notes TO app;
        SELECT ambit.protect('notes', acl => true);
        CREATE FUNCTION touch() RETURNS SETOF int LANGUAGE plpgsql AS $$
        DECLARE c {kind} CURSOR FOR SELECT id FROM notes;
        BEGIN FOR r IN c LOOP
            CONTINUE WHEN r.id % 500 > 1;
            RETURN QUERY UPDATE notes SET id = id WHERE CURRENT OF c RETURNING id;
        END LOOP; END $$""")
    keys = {name: make_agent(name).key for name in ["small", "wide"]}
    ids = {"small": [*range(500, 5001, 500)], "wide": [*range(1, 5000, 500)]}
    for order in [("small", "wide"), ("wide", "small")]:
        app.run("DISCARD PLANS")
        for name in order:
            with app.login(keys[name]):
                assert sorted(app.column("SELECT touch()")) == ids[name]
    with app.login(keys["small"]):
        for cursor in ["CURSOR FOR TABLE notes", "SCROLL CURSOR FOR TABLE notes ORDER BY id"]:
            assert "_held_keys" in str(plan_nodes(app, f"DECLARE c {cursor}"))
