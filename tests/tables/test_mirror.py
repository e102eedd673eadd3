"""Scope functions change a tree table's rows as its owner, and lend the caller nothing by it."""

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


def test_no_function_of_the_callers_runs_as_the_owner(op, app, alice):
    before_update(op, "NEW.note := lower(NEW.id::text::varchar)")
    op.run("GRANT CREATE ON SCHEMA public TO app")
    for signature in [
        "json_build_object(text, uuid, text, uuid, text, boolean) RETURNS json",
        "lower(varchar) RETURNS text",
    ]:
        app.run(f"""CREATE FUNCTION public.{signature} LANGUAGE plpgsql
                    AS $$ BEGIN RAISE 'running as %', current_user; END $$""")
    child, parent = (f"00000000-0000-4000-8000-00000000001{n}" for n in "12")
    child_first = f"INSERT INTO records VALUES ('{child}', '{parent}'), ('{parent}', '{HOUSE}')"
    alice.expect_all("allowed", child_first, MOVE, f"{DELETE}; {RESTORE}")


def test_a_trigger_finds_its_schema_where_nobody_else_can_create(op, app, alice):
    op.run("CREATE TABLE history (id uuid)")
    before_update(op, "INSERT INTO history VALUES (NEW.id)")
    app.run("CREATE TEMP TABLE history (id uuid)")
    alice.do(DELETE)
    assert op.column("SELECT id::text FROM history") == [A]
    assert app.rows("TABLE pg_temp.history") == []
