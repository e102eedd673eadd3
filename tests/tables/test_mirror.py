"""Scope functions change a tree table's rows past its policies, and lend the caller nothing."""

import psycopg
import pytest

from harness.attempts import perform

HOUSE, A, B = (f"00000000-0000-4000-8000-00000000000{n}" for n in "123")
SCHEMA = f"""
    CREATE TABLE records (id uuid PRIMARY KEY, parent_id uuid, deleted_at timestamptz, note text);
    GRANT ALL ON records TO PUBLIC;
    SELECT ambit.protect_tree('records', deleted_column => 'deleted_at', audit => true);
    INSERT INTO records VALUES ('{HOUSE}', NULL), ('{A}', '{HOUSE}'), ('{B}', '{HOUSE}');
"""
DELETE, RESTORE = f"delete_scope('{A}')", f"restore_scope('{A}')"
MOVE = f"move_scope('{A}', '{B}')"


@pytest.fixture
def alice(op, world):
    op.run(SCHEMA)
    alice = world.agent("alice")
    op.run("SELECT ambit.grant_mode('alice', %s, 'rwx')", HOUSE)
    return alice


def before_update(op, body):
    op.run(f"""
        CREATE FUNCTION hook() RETURNS trigger LANGUAGE plpgsql
            AS $$ BEGIN {body}; RETURN NEW; END $$;
        CREATE TRIGGER hook BEFORE UPDATE ON records FOR EACH ROW EXECUTE FUNCTION hook()
    """)


def test_scope_functions_need_the_tables_capability(op, world, alice):
    op.run("""
        SELECT ambit.use_preset('rekall'), ambit.define_role('all', 'admin'),
               ambit.assign_role('alice', 'all');
        SELECT ambit.protect_tree('records', deleted_column => 'deleted_at', resource => 'memories')
    """)
    reader = world.key("alice", "capabilities => 'memories:read'")
    writer = world.key("alice", "capabilities => 'memories:read memories:write'")
    reader.expect_all("missing_scope", DELETE, MOVE)
    reader.expect_all("allowed", f"create_scope('{HOUSE}/plain'); delete_scope('{HOUSE}/plain')")
    writer.expect_all("allowed", MOVE)
    writer.do(DELETE)
    reader.expect({RESTORE: "missing_scope"})
    writer.do(RESTORE)

    op.run("SELECT ambit.protect_tree('records', resource => 'memories')")
    writer.expect({DELETE: "missing_scope"})
    alice.expect({DELETE: "allowed"})


def test_triggers_and_the_log_see_the_caller_on_every_way_in(op, connect, make_role, alice):
    before_update(op, "NEW.note := ambit.agent_name()")
    bound, gateway = make_role("bound"), make_role("gateway")
    op.run("SELECT ambit.bind_role(%s, 'alice'), ambit.trust_gateway(%s)", bound, gateway)
    through_gateway = connect(gateway)
    through_gateway.run("""SET request.jwt.claims = '{"sub": "alice"}'""")
    for connection, key, call in [
        (connect(bound), None, DELETE),
        (through_gateway, None, RESTORE),
        (connect(), alice.credential, MOVE),
    ]:
        perform(connection, key, f"SELECT ambit.{call}")
        assert op.value("SELECT note FROM records WHERE id = %s", A) == "alice", call
    assert op.column("SELECT actor FROM ambit.mutations WHERE action = 'update'") == ["alice"] * 3


def test_an_error_of_the_tables_own_is_passed_on_whole(op, app, alice):
    before_update(
        op,
        """RAISE SQLSTATE 'PT409' USING MESSAGE = 'on hold', DETAIL = 'case 7', HINT = 'ask',
               CONSTRAINT = 'hold', TABLE = 'records', COLUMN = 'id', SCHEMA = 'public'""",
    )
    fields = ["sqlstate", "message_primary", "message_detail", "message_hint"]
    fields += ["constraint_name", "table_name", "column_name", "schema_name"]
    for call in [DELETE, MOVE]:
        with pytest.raises(psycopg.Error) as raised:
            alice.do(call)
        assert [getattr(raised.value.diag, field) for field in fields] == [
            *["PT409", "on hold", "case 7", "ask", "hold", "records", "id", "public"]
        ]
    with app.login(alice.credential):
        app.run(f"DO $$ BEGIN PERFORM ambit.{DELETE}; EXCEPTION WHEN SQLSTATE 'PT409' THEN END $$")
        assert app.rows("SELECT current_user::text, count(*) FROM records") == [("app", 3)]


@pytest.fixture(params=["closed schema", "open schema", "temporary object"])
def runner(request, op, app, alice):
    """The role that the table's triggers run as: its owner, unless a name could be the caller's."""
    if request.param == "closed schema":
        return op.value("SELECT current_user::text")
    if request.param == "open schema":
        op.run("GRANT CREATE ON SCHEMA public TO PUBLIC")
    else:
        app.run("CREATE TYPE pg_temp.anything AS ()")
    return "app"


@pytest.mark.parametrize("on_denied", ["skip", "error"])
def test_whom_triggers_and_rules_run_as(op, world, runner, on_denied):
    """The caller may use the functions, and may neither update the row nor write `ruled`."""
    op.run(f"""
        SELECT ambit.protect_tree('records', deleted_column => 'deleted_at',
                                  on_denied => '{on_denied}');
        REVOKE UPDATE ON records FROM PUBLIC;
        CREATE TABLE history (id uuid, role text);
        CREATE TABLE ruled (LIKE history);
        GRANT INSERT ON history TO app;
        CREATE RULE keep AS ON UPDATE TO records
            DO ALSO (INSERT INTO ruled VALUES (NEW.id, current_user); NOTIFY changed);
        LISTEN changed
    """)
    before_update(op, "INSERT INTO history VALUES (NEW.id, current_user)")
    bob = world.agent("bob")
    world.op.do(f"grant_mode('bob', '{HOUSE}', 'r-x')")
    world.op.do(f"grant_verbs('bob', '{HOUSE}', '{{scope:create}}')")
    heard = []
    op.raw.add_notify_handler(heard.append)
    row = f"SELECT parent_id::text, deleted_at IS NOT NULL FROM records WHERE id = '{A}'"
    for call, expected in {
        DELETE: (HOUSE, True),
        RESTORE: (HOUSE, False),
        MOVE: (B, False),
    }.items():
        bob.do(call)
        assert op.rows(row) == [expected], call
    for table in ["history", "ruled"]:
        assert op.rows(f"SELECT id::text, role FROM {table}") == [(A, runner)] * 3, table
    assert [notification.channel for notification in heard] == ["changed"] * 3


def test_a_trigger_has_the_privileges_of_the_role_that_it_runs_as(op, alice, runner):
    op.run("CREATE TABLE history (id uuid)")
    before_update(op, "INSERT INTO history VALUES (NEW.id)")
    alice.expect_all("42501" if runner == "app" else "allowed", DELETE, MOVE)
    alice.expect({"UPDATE records SET note = ''": "42501"})


def test_a_trigger_finds_the_callers_objects_only_as_the_caller(op, app, alice):
    """It finds what it would in the caller's own UPDATE."""
    op.run("CREATE TABLE history (id uuid); GRANT CREATE ON SCHEMA public TO app")
    before_update(op, "NEW.note := lower(''::varchar)")
    app.run("CREATE FUNCTION public.lower(varchar) RETURNS text RETURN current_user")
    alice.do(MOVE)
    assert op.value("SELECT note FROM records WHERE id = %s", A) == "app"

    op.run("DROP FUNCTION hook, public.lower CASCADE; REVOKE CREATE ON SCHEMA public FROM app")
    before_update(op, "INSERT INTO history VALUES (NEW.id)")
    app.run("CREATE TEMP TABLE history (id uuid, role text DEFAULT current_user)")
    alice.do(DELETE)
    assert app.rows("SELECT id::text, role FROM pg_temp.history") == [(A, "app")]

    app.run("DISCARD TEMP")
    alice.do(RESTORE)
    assert op.column("SELECT id::text FROM history") == [A]


def test_ambits_own_sql_calls_no_function_of_the_callers(op, app, alice, runner):
    op.run("CREATE SCHEMA mine AUTHORIZATION app")
    can_create = app.value("SELECT has_schema_privilege('public', 'CREATE')")
    schema = "public" if can_create else "mine"
    for signature in [
        "json_build_object(text, uuid, text, uuid, text, boolean) RETURNS json",
        "now() RETURNS timestamptz",
        "equals(uuid, uuid) RETURNS boolean",
    ]:
        app.run(f"""CREATE FUNCTION {schema}.{signature} LANGUAGE plpgsql
                    AS $$ BEGIN RAISE 'running as %', current_user; END $$""")
    app.run(
        f"CREATE OPERATOR {schema}.= (FUNCTION = {schema}.equals, LEFTARG = uuid, RIGHTARG = uuid)"
    )
    before_update(op, "NEW.note := current_user")
    child, parent = (f"00000000-0000-4000-8000-00000000001{n}" for n in "12")
    child_first = f"INSERT INTO records VALUES ('{child}', '{parent}'), ('{parent}', '{HOUSE}')"
    for step in [child_first, MOVE, DELETE, RESTORE]:
        alice.do(f"SET LOCAL search_path = mine, public, pg_catalog, ambit; {step}")
    assert op.value("SELECT note FROM records WHERE id = %s", A) == runner
