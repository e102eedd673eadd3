"""The predicate gets the right plan, and every plan and cache gives the current caller's rows."""

import pytest

ORGS, TEAMS, ROWS_PER_TEAM = 30, 10, 40
ALL_ROWS = ORGS * TEAMS * ROWS_PER_TEAM
COUNT = "SELECT count(*) FROM memories"
SUMMARY = "SELECT count(*), sum(id) FROM memories"
SEQUENTIAL = "SET LOCAL enable_indexscan = off; SET LOCAL enable_bitmapscan = off"
IN_WORKERS = """
    SET LOCAL parallel_setup_cost = 0; SET LOCAL parallel_tuple_cost = 0;
    SET LOCAL min_parallel_table_scan_size = 0; SET LOCAL parallel_leader_participation = off
"""


@pytest.fixture
def world(world):
    world.op.do(f"""
        CREATE TABLE memories (id serial PRIMARY KEY, scope_id uuid, body text);
        GRANT ALL ON memories TO PUBLIC;
        WITH teams AS MATERIALIZED (
            SELECT create_scope(format('org/%s/%s', org, team)) AS id
            FROM generate_series(1, {ORGS}) org, generate_series(1, {TEAMS}) team)
        INSERT INTO memories (scope_id, body)
        SELECT id, repeat('m', 100) FROM teams, generate_series(1, {ROWS_PER_TEAM}) ORDER BY id;
        protect('memories', 'scope_id'); ANALYZE memories, _scopes
    """)
    return world


@pytest.fixture
def narrow(world):
    return world.agent("narrow", {"org/1/1": "rw-"})


@pytest.fixture
def wide(world):
    return world.agent("wide", {"org": "rw-"})


def plan_nodes(caller, query, settings=""):
    pending = [caller.tries(f"{settings}; EXPLAIN (ANALYZE, FORMAT JSON) {query}")[0]["Plan"]]
    for node in pending:
        pending += node.get("Plans", [])
    return pending


def indexes_used(caller, query, settings=""):
    nodes = plan_nodes(caller, query, settings)
    return {node["Index Name"] for node in nodes if "Index Cond" in node}


@pytest.mark.optimized
def test_each_kind_of_query_gets_its_plan(world, narrow, wide):
    scan = "SELECT sum(length(body)) FROM memories"
    for caller in (narrow, wide):
        assert indexes_used(caller, "SELECT * FROM memories WHERE id = 77") == {"memories_pkey"}
    for sees_little in (narrow, world.key("wide", "floor => '{org/2/2}'")):
        assert indexes_used(sees_little, scan) == {"memories_scope_id_idx"}
    assert indexes_used(wide, scan, """set_lens('[["org/2/2"]]')""") == {"memories_scope_id_idx"}
    assert indexes_used(wide, scan) == set()

    world.op.do("""
        CREATE TABLE docs AS
        SELECT jsonb_build_array(ARRAY[scope_id]) AS scopes, body FROM memories;
        GRANT SELECT ON docs TO app; protect('docs', 'scopes'); ANALYZE docs
    """)
    assert len(indexes_used(narrow, "SELECT * FROM docs")) == 1
    narrow.expect({"SELECT count(*) FROM docs": ROWS_PER_TEAM})


def test_a_parallel_plan_equals_a_serial_one(world, narrow, wide, connect, make_role):
    world.op.do("grant_mode('wide', 'org/3', 0); grant_mode('wide', 'org/3/3', 4)")
    bound, gateway = make_role(), make_role()
    world.op.do(f"bind_role('{bound}', 'narrow'); trust_gateway('{gateway}')")
    claims = """set_config('request.jwt.claims', '{"sub": "narrow"}', true)"""
    for caller, first, teams in [
        (narrow, "", 1),
        (wide, "", (ORGS - 1) * TEAMS + 1),
        (wide, """set_lens('[["org/2"]]')""", TEAMS),
        (world.key("wide", "floor => '{org/3}'"), "", 1),
        (world.using(narrow.do("mint_token()")), "", 1),
        (world.nobody.on(connect(bound)), "", 1),
        (world.nobody.on(connect(gateway)), claims, 1),
        (world.nobody, claims, 0),
        (wide, "logout()", 0),
    ]:
        parallel = f"{first}; {SEQUENTIAL}; {IN_WORKERS}"
        assert plan_nodes(caller, SUMMARY, parallel)[1]["Workers Launched"] > 0
        serial = caller.tries(f"{first}; SET LOCAL max_parallel_workers_per_gather = 0; {SUMMARY}")
        assert serial[0] == teams * ROWS_PER_TEAM
        caller.expect_all(serial, f"{parallel}; {SUMMARY}", f"{first}; {IN_WORKERS}; {SUMMARY}")


def test_workers_see_the_transactions_own_changes(world):
    admin = world.agent("admin", {"org/1": "rwx"})
    script = f"delete_scope('org/1/1'); {SEQUENTIAL}; {IN_WORKERS}; {COUNT}"
    admin.expect({script: (TEAMS - 1) * ROWS_PER_TEAM})


def test_a_prepared_statement_follows_identities_and_revocations(world, app, narrow, wide):
    app.run("SET plan_cache_mode = force_generic_plan")
    for name, planned_for in [("a", narrow), ("b", wide), ("c", world.nobody)]:
        execute = f"EXECUTE {name}"
        planned_for.do(f"PREPARE {name} AS {COUNT}; {execute}")
        narrow.expect({execute: ROWS_PER_TEAM, f"{execute}; logout(); {execute}": 0})
        wide.expect(
            {
                execute: ALL_ROWS,
                f"{execute}; login('{narrow.credential}'); {execute}": ROWS_PER_TEAM,
                f"""{execute}; set_lens('[["org/2/2"]]'); {execute}""": ROWS_PER_TEAM,
            }
        )
        world.nobody.expect({execute: 0})

    wide.begin()
    for change, teams in [
        ("grant_mode('wide', 'org/1', 0)", (ORGS - 1) * TEAMS),
        ("delete_scope('org/2')", (ORGS - 2) * TEAMS),
        ("set_inherit('org/3', false)", (ORGS - 3) * TEAMS),
        ("move_scope('org/4', '')", (ORGS - 4) * TEAMS),
        ("revoke_access('wide', 'org')", 0),
    ]:
        world.op.do(change)
        assert [wide.step(f"EXECUTE {name}") for name in "abc"] == [teams * ROWS_PER_TEAM] * 3


def test_a_loop_follows_a_revocation_from_another_connection(world, op, app, narrow, wide):
    """The loop waits for an advisory lock before its last turn, so that the order is certain."""
    app.run("""
        CREATE FUNCTION pg_temp.watch(scope uuid) RETURNS SETOF text LANGUAGE plpgsql AS $$
        BEGIN
            FOR turn IN 1..9 LOOP
                RETURN NEXT (SELECT count(*) FROM memories);
                RETURN NEXT ambit.can('memory:read', scope);
                IF turn = 8 THEN
                    RAISE NOTICE 'revoke now';
                    PERFORM pg_advisory_xact_lock(1);
                END IF;
            END LOOP;
        END $$
    """)
    revocations = ["revoke_access('narrow', 'org/1/1')", "disable_agent('wide')"]

    def revoke(_notice):
        world.op.do(revocations.pop(0))
        op.run("SELECT pg_advisory_unlock(1)")

    app.raw.add_notice_handler(revoke)
    for caller, rows in [(narrow, ROWS_PER_TEAM), (wide, ALL_ROWS)]:
        op.run("SELECT pg_advisory_lock(1)")
        seen = caller.tries("array(SELECT pg_temp.watch(<scope org/1/1>))")
        assert seen == [str(rows), "true"] * 8 + ["0", "false"]


def test_a_loop_follows_its_own_logins(world, app, narrow, wide):
    app.run("""
        CREATE FUNCTION pg_temp.tour(keys text[]) RETURNS SETOF text LANGUAGE plpgsql AS $$
        DECLARE key text;
        BEGIN
            FOREACH key IN ARRAY keys LOOP
                PERFORM ambit.login(key);
                RETURN NEXT ambit.agent_name() || ' ' || ambit.can('memory:read', 'org');
                RETURN NEXT (SELECT count(*) FROM memories);
            END LOOP;
        END $$
    """)
    seen = world.nobody.tries(
        f"array(SELECT pg_temp.tour(ARRAY{[wide.credential, narrow.credential] * 4}))"
    )
    assert seen == ["wide true", str(ALL_ROWS), "narrow false", str(ROWS_PER_TEAM)] * 4


def test_an_open_cursor_does_not_outlive_its_login(world, app, narrow, wide):
    declare = "DECLARE c CURSOR FOR SELECT body FROM memories"
    stranger = world.agent("stranger")
    for caller, fetched, rows in [(wide, 5000, ALL_ROWS), (narrow, 5, ROWS_PER_TEAM)]:
        begun = f"{declare}; MOVE {fetched} c"
        caller.expect(
            {
                f"{begun}; MOVE ALL c": rows - fetched,
                f"{begun}; logout(); MOVE ALL c": 0,
                f"{begun}; RESET ALL; MOVE ALL c": 0,
                f"{begun}; login('{stranger.credential}'); MOVE ALL c": 0,
            }
        )
    undone = f"SAVEPOINT s; login('{wide.credential}'); MOVE 5000 c; ROLLBACK TO s"
    world.nobody.expect({f"{SEQUENTIAL}; {declare}; {undone}; MOVE ALL c": 0})

    narrow.do("DECLARE held CURSOR WITH HOLD FOR SELECT body FROM memories")
    assert app.run("MOVE ALL held") == ROWS_PER_TEAM
