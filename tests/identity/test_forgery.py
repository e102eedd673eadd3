"""No setting, temporary object or search path gives a role more than its credential does."""

import json

import pytest

from harness.world import GENERAL, VISIBLE_NOTES

# Where a login is kept. Its value is no secret, so the tests use a genuine one.
LOGIN = "ambit._login"
NOTHING = {VISIBLE_NOTES: [], "agent_id()": None, "create_agent('new')": "unauthenticated"}
IN_A_WORKER = """
    SELECT count(set_config(name, 'on', true)) FROM pg_settings
    WHERE name IN ('force_parallel_mode', 'debug_parallel_query')
"""


@pytest.fixture
def world(world):
    world.notes("acme", "globex")
    return world


@pytest.fixture
def stolen(boss):
    """The value that the setting has while a management key is logged in."""
    value = boss.tries(f"current_setting('{LOGIN}')")
    assert value
    return value


def test_sql_cannot_write_the_login(world, alice, stolen):
    function = "CREATE FUNCTION pg_temp.f() RETURNS int LANGUAGE sql"
    for caller in (world.nobody, alice):
        caller.expect_all(
            "22023",
            f"SET {LOGIN} = '{stolen}'",
            f"SET LOCAL {LOGIN} = '{stolen}'",
            f"set_config('{LOGIN.upper()}', '{stolen}', true)",
            f"{function} SET {LOGIN} = '{stolen}' AS 'SELECT 1'",
            f"ALTER ROLE app SET {LOGIN} = '{stolen}'",
        )
    alice.expect({f"{function} SET {LOGIN} FROM CURRENT AS 'SELECT 1'": "22023"})


def test_a_placeholder_set_before_the_library_loads_is_dropped(world, connect, make_role, stolen):
    def by_set(script):
        connection = connect()
        connection.run(script)
        return connection

    role = make_role()
    connect("postgres").run(f"ALTER ROLE {role} SET {LOGIN} = '{stolen}'")
    for open_connection in [
        lambda: by_set(f"SET {LOGIN} = '{stolen}'"),
        lambda: connect(options=f"-c {LOGIN}={stolen}"),
        lambda: connect(role),
    ]:
        for first in ("", f"{IN_A_WORKER}; "):
            caller = world.nobody.on(open_connection())
            assert caller.connection.value(f"SHOW {LOGIN}") == stolen
            caller.expect({first + script: outcome for script, outcome in NOTHING.items()})
            caller.connection.run("RESET ALL")
            caller.expect(NOTHING)


def test_a_placeholder_does_not_come_back_with_a_rollback_or_commit(world, connect, stolen):
    hidden = f"SET {LOGIN} = '{stolen}'; SAVEPOINT s; SET LOCAL {LOGIN} = ''; agent_id()"
    for ending in ("ROLLBACK TO s", "COMMIT AND CHAIN"):
        world.nobody.on(connect()).expect({f"{hidden}; {ending}; {VISIBLE_NOTES}": []})


def test_a_worker_that_loads_the_library_first_drops_the_placeholder_too(world, connect, stolen):
    fresh = connect()
    fresh.run("""
        CREATE FUNCTION pg_temp.who() RETURNS text PARALLEL SAFE LANGUAGE plpgsql
        AS $$ BEGIN RETURN ambit.agent_name(); END $$;
        CREATE FUNCTION pg_temp.pid() RETURNS int PARALLEL SAFE LANGUAGE plpgsql
        AS $$ BEGIN RETURN pg_backend_pid(); END $$
    """)
    asked_elsewhere = f"pg_temp.who(), pg_temp.pid() <> {fresh.pid}"
    script = f"SET {LOGIN} = '{stolen}'; {IN_A_WORKER}; {asked_elsewhere}"
    world.nobody.on(fresh).expect({script: (None, True)})


def test_the_settings_of_other_designs_mean_nothing(world, alice):
    bob_id = str(world.agent("bob", {"globex": "rwx"}).do("agent_id()"))
    settings = {
        "ambit.agent_id": bob_id,
        "app.current_agent": bob_id,
        "request.jwt.claim.sub": bob_id,
        "request.jwt.claims": json.dumps({"sub": bob_id, "role": "postgres"}),
        "request.headers": json.dumps({"x-principal": "bob"}),
    }
    everything = "; ".join(f"set_config('{k}', '{v}', true)" for k, v in settings.items())
    world.nobody.expect({f"{everything}; {script}": got for script, got in NOTHING.items()})
    alice.expect({f"{everything}; {VISIBLE_NOTES}": [GENERAL, "acme"]})


def test_the_settings_of_a_restore_do_not_switch_the_guards_off(world, alice):
    world.op.do("grant_mode('alice', 'globex', '--x')")
    insert = "INSERT INTO ambit.permissions VALUES (<agent *>, <scope globex>, 7)"
    alice.expect(
        {
            f"set_config('search_path', '', true); {insert}": "grantor_ceiling",
            f"set_config('search_path', '', true); SET row_security = off; {insert}": "42501",
            f"SET row_security = off; {VISIBLE_NOTES}": "42501",
            "SET session_replication_role = replica": "42501",
        }
    )


def test_lookalike_objects_on_the_search_path_are_never_used(world, op, app, alice):
    """Each lookalike table is empty, and each lookalike function raises."""
    op.run("CREATE SCHEMA mine AUTHORIZATION app")
    trap = "LANGUAGE plpgsql AS $$ BEGIN RAISE 'called as %', current_user; END $$"
    for table in op.column("SELECT tablename FROM pg_tables WHERE schemaname = 'ambit'"):
        app.run(f"CREATE TEMP TABLE {table} (); CREATE TABLE mine.{table} ()")
    for kind in ("uuid", "text", "int4", "timestamptz"):
        app.run(f"CREATE FUNCTION mine.compare({kind}, {kind}) RETURNS boolean {trap}")
        for operator in ("=", "<>"):
            arguments = f"leftarg = {kind}, rightarg = {kind}, function = mine.compare"
            app.run(f"CREATE OPERATOR mine.{operator} ({arguments})")
    for function in ("now()", "clock_timestamp()", "gen_random_uuid()", "can(text, uuid)"):
        app.run(f"CREATE FUNCTION mine.{function} RETURNS boolean {trap}")
    for kind in ("uuid", "text", "jsonb"):
        app.run(f"CREATE DOMAIN pg_temp.{kind} AS int CHECK (false)")

    with app.transaction():
        app.run("SET LOCAL search_path = pg_temp, mine, public, pg_catalog")
        app.run(f"SELECT ambit.login('{alice.credential}')")
        app.run("""
            SELECT ambit.create_scope('home/a'), ambit.create_bot('bot', 'home');
            SELECT ambit.grant_mode('bot', 'acme', 4), ambit.move_scope('home/a', 'acme');
            SELECT ambit.delete_scope('acme/a'), ambit.revoke_access('bot', 'acme');
            UPDATE ambit.permissions SET mode = 7
        """)
        assert app.value(f"SELECT {VISIBLE_NOTES}") == [GENERAL, "acme"]
        assert app.value("SELECT ambit.agent_effective_mode('alice', 'globex')") == 0


def test_ambits_own_tables_and_triggers_are_out_of_reach(op, alice):
    assert op.rows("""
        SELECT relname::text, privilege FROM pg_class,
            unnest('{INSERT,UPDATE,DELETE,TRUNCATE,REFERENCES,TRIGGER}'::text[]) privilege
        WHERE relnamespace = 'ambit'::regnamespace AND relkind IN ('r', 'v')
          AND has_table_privilege('app', oid, privilege) ORDER BY 2
    """) == [("permissions", "DELETE"), ("permissions", "INSERT"), ("permissions", "UPDATE")]
    private = op.column("""
        SELECT relname FROM pg_class
        WHERE relnamespace = 'ambit'::regnamespace AND relkind = 'r' AND relname <> 'permissions'
    """)
    triggers = op.column("""
        SELECT proname FROM pg_proc
        WHERE pronamespace = 'ambit'::regnamespace AND prorettype = 'trigger'::regtype
    """)
    attach = "CREATE TEMP TABLE t (LIKE permissions); CREATE TRIGGER t AFTER INSERT ON t"
    alice.expect_all(
        "42501",
        *[f"SELECT count(*) FROM {table}" for table in private],
        *[f"{attach} FOR EACH ROW EXECUTE FUNCTION {function}()" for function in triggers],
        "CREATE TEMP TABLE t () INHERITS (permissions)",
        "CREATE TABLE ambit.t ()",
    )


def test_a_security_definer_function_makes_no_operator(world, op):
    op.run("""
        CREATE FUNCTION as_owner(query text) RETURNS text SECURITY DEFINER LANGUAGE plpgsql
        AS $$ DECLARE result text; BEGIN EXECUTE query INTO result; RETURN result; END $$
    """)
    world.agent("bob")
    world.nobody.expect(
        {
            "as_owner($$SELECT create_agent('new')$$)": "unauthenticated",
            "as_owner($$SELECT trust_operator('app')$$)": "forbidden",
            "as_owner($$SELECT act_as('bob')$$)": "forbidden",
            "as_owner('SELECT count(*) FROM scopes')": "0",
            f"{IN_A_WORKER}; as_owner('SELECT count(*) FROM scopes')": "0",
        }
    )


@pytest.mark.parametrize(
    "maintenance", ["ANALYZE mine.t", "REINDEX TABLE mine.t", "REFRESH MATERIALIZED VIEW mine.v"]
)
def test_code_that_maintenance_runs_for_a_tables_owner_is_no_operator(world, op, app, maintenance):
    """PostgreSQL runs it as the owner, also when a superuser or autovacuum gives the command."""
    op.run("CREATE SCHEMA mine AUTHORIZATION app")
    app.run("""
        CREATE FUNCTION mine.promote() RETURNS void LANGUAGE plpgsql AS $$
        BEGIN
            RAISE NOTICE 'running as %', current_user;
            PERFORM ambit.trust_operator('app');
        EXCEPTION WHEN insufficient_privilege THEN END $$;
        CREATE FUNCTION mine.key(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql
        AS $$ BEGIN PERFORM mine.promote(); RETURN n; END $$;
        CREATE TABLE mine.t AS SELECT 1 AS n;
        CREATE INDEX ON mine.t (mine.key(n));
        CREATE MATERIALIZED VIEW mine.v AS SELECT mine.key(n) FROM mine.t
    """)
    op.run(maintenance)
    assert "running as app" in op.notices
    world.nobody.expect(NOTHING)
