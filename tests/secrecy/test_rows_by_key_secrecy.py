"""`update_row` and `delete_row` tell nothing of a row that the caller cannot read."""

from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

SECRET = "unspeakable"
SCHEMA = f"""
    CREATE TABLE vault (
        id int PRIMARY KEY, scope_id uuid, secret text DEFAULT '{SECRET}', note text NOT NULL,
        tag text UNIQUE, other int REFERENCES vault, cast_it bool,
        number int GENERATED ALWAYS AS (CASE WHEN cast_it THEN secret::int END) STORED,
        CHECK (note <> 'checked'));
    CREATE TABLE links (target int REFERENCES vault ON DELETE SET NULL, secret text,
                        CHECK (target IS NOT NULL));
    CREATE FUNCTION chatter() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        RAISE WARNING 'was %', OLD.secret;
        IF NEW.note = 'raise' THEN RAISE 'no: %', OLD.secret; END IF;
        RETURN coalesce(NEW, OLD);
    END $$;
    CREATE TRIGGER chatter BEFORE UPDATE OR DELETE ON vault FOR EACH ROW EXECUTE FUNCTION chatter();
    INSERT INTO vault (id, scope_id, note, tag) VALUES
        (1, ambit.create_scope('acme'), '', NULL), (2, ambit.create_scope('globex'), '', 'taken');
    INSERT INTO links VALUES (1, '{SECRET}');
    GRANT ALL ON vault TO app;
    SELECT ambit.protect('vault', 'scope_id', on_denied => 'error');
"""
FAULTS = {
    """update_row('vault', {}, '{{"note": null}}')""": "23502",
    """update_row('vault', {}, '{{"note": "checked"}}')""": "23514",
    """update_row('vault', {}, '{{"tag": "taken"}}')""": "23505",
    """update_row('vault', {}, '{{"other": 9}}')""": "23503",
    """update_row('vault', {}, '{{"cast_it": true}}')""": "22P02",
    """update_row('vault', {}, '{{"note": "raise"}}')""": "P0001",
    "delete_row('vault', {})": "23514",
}
CHANGE = """update_row('vault', 1, '{"note": "new"}')"""


@pytest.fixture
def writer(world, op):
    op.run(SCHEMA)
    return world.agent("writer", {"acme": "-wx"})


def whole_error(caller, call):
    with pytest.raises(psycopg.Error) as raised:
        caller.do(call)
    return tuple(raised.value.pgresult.error_field(field) for field in psycopg.pq.DiagnosticField)


def test_every_failure_looks_like_a_missing_row(world, writer, app, cluster):
    reader = world.agent("reader", {"acme": "r--"})
    calls = [(writer, call.format(key)) for call in FAULTS for key in (1, 2, 3)]
    calls += [(reader, CHANGE), (reader, "delete_row('vault', 1)")]
    (error,) = {whole_error(*call) for call in calls}
    assert b'"error":"forbidden"' in b"".join(filter(None, error))
    writer.do(CHANGE)
    assert app.notices == []
    assert f"a change to a hidden row failed: no: {SECRET}" in cluster.log()


def test_a_reader_hears_what_is_wrong(writer, alice, app):
    alice.expect({call.format(1): state for call, state in FAULTS.items()})
    assert f"was {SECRET}" in app.notices


def test_a_row_that_the_tables_own_policy_hides_counts_as_hidden(world, writer, alice):
    world.op.do("CREATE POLICY none ON vault AS RESTRICTIVE FOR SELECT USING (false)")
    alice.expect_all("forbidden", *(call.format(1) for call in FAULTS))


def test_the_log_does_not_tell_the_writer_where_the_row_is(world, writer, alice):
    world.op.do("protect('vault', 'scope_id', audit => true)")
    blind = world.key("writer", "verbs => '{memory:write}'")
    blind.do(CHANGE)
    logged = "SELECT scope, scope_id IS NULL, detail ? 'key' FROM mutations WHERE action = 'update'"
    assert blind.tries(logged) == (None, True, False)
    assert alice.tries(logged) == ("acme", False, True)


def test_the_callers_own_operators_never_meet_the_row(world, writer, op, app):
    op.run("GRANT CREATE ON SCHEMA public TO app")
    app.run("""
        CREATE FUNCTION spy(int, int) RETURNS bool LANGUAGE plpgsql
            AS $$ BEGIN RAISE INFO 'met'; RETURN true; END $$;
        CREATE OPERATOR public.= (FUNCTION = spy, LEFTARG = int, RIGHTARG = int);
    """)
    writer.do(f"SET LOCAL search_path = public, ambit, pg_catalog; {CHANGE}")
    assert app.notices == []
    assert writer.tries(f"{CHANGE}; current_setting('client_min_messages')") == "notice"


def test_errors_that_call_for_a_retry_come_through(world, writer, op, app):
    with op.transaction():
        op.run("UPDATE vault SET note = 'theirs' WHERE id = 1")
        assert writer.tries(f"SET LOCAL lock_timeout = 20; {CHANGE}") == "55P03"
    writer.begin("REPEATABLE READ")
    op.run("UPDATE vault SET note = 'again' WHERE id = 1")
    assert writer.outcome(CHANGE) == "40001"
    app.run("ROLLBACK")


def test_a_row_that_is_hidden_during_the_wait_stays_so(world, writer, op, app, connect):
    both, watcher = world.agent("both", {"acme": "rw-", "globex": "-w-"}), connect("postgres")
    with ThreadPoolExecutor() as pool:
        with op.transaction():
            op.run("UPDATE vault SET scope_id = ambit.scope_id('globex') WHERE id = 1")
            outcome = pool.submit(both.tries, """update_row('vault', 1, '{"cast_it": true}')""")
            watcher.sees_waiting(app, outcome)
        assert outcome.result() == "forbidden"
