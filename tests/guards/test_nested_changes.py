"""The guards and the log hold when the caller changes access in the middle of a statement."""

import pytest

from harness.world import row_of

NESTING = """
    CREATE FUNCTION run(VARIADIC steps text[]) RETURNS boolean LANGUAGE plpgsql AS $$
    DECLARE step text;
    BEGIN FOREACH step IN ARRAY steps LOOP EXECUTE step; END LOOP; RETURN true; END $$;

    CREATE FUNCTION forgive(VARIADIC steps text[]) RETURNS boolean LANGUAGE plpgsql AS $$
    BEGIN RETURN run(VARIADIC steps); EXCEPTION WHEN OTHERS THEN RETURN true; END $$;

    CREATE FUNCTION undo(VARIADIC steps text[]) RETURNS boolean LANGUAGE plpgsql AS $$
    BEGIN PERFORM run(VARIADIC steps); RAISE SQLSTATE 'UNDO0';
    EXCEPTION WHEN SQLSTATE 'UNDO0' THEN RETURN true; END $$;

    CREATE FUNCTION advance(c refcursor) RETURNS boolean LANGUAGE sql
    RETURN cursor_to_xml(c, 1, true, false, '') IS NOT NULL;
"""
INSERT = "INSERT INTO permissions (agent_id, scope_id, mode)"


@pytest.fixture
def world(world):
    world.op.connection.run(NESTING)
    world.notes("acme", "acme/dept", "acme/dept/hr", "acme/tmp")
    world.agent("bob")
    return world


def nestings(call, statement):
    """Scripts in which the statement makes the call where it has `{}`."""
    return [
        statement.format(f"run($$SELECT {call}$$)"),
        statement.format(f"forgive($$SELECT {call}$$)"),
        statement.format(f"{call}::text IS NOT NULL"),
        f"DECLARE c CURSOR FOR SELECT {call}::text; create_scope('acme/later'); "
        + statement.format("advance('c')"),
        f"DECLARE c CURSOR FOR SELECT {call}::text; create_scope('acme/later'); SAVEPOINT s; "
        + statement.format("advance('c')"),
    ]


def test_the_ceiling_sees_what_the_statement_has_done_so_far(world, alice):
    eve = world.agent("eve", {"acme": "rwx", "acme/dept/hr": "---"})
    open_up = f"{INSERT} SELECT <agent *>, <scope acme/tmp>, 7"
    move = "move_scope('acme/dept', 'acme/tmp')"
    eve.expect_all("grantor_ceiling", *nestings(move, open_up + " WHERE {}"))
    eve.expect(
        {
            f"{open_up} RETURNING {move}": "grantor_ceiling",
            f"{open_up} RETURNING forgive($$SELECT {move}$$); count(*) FROM notes"
            " WHERE body LIKE '%hr'": 0,
            f"{open_up} WHERE undo($$SELECT {move}$$)": 1,
        }
    )
    alice.expect_all(1, *nestings(move, open_up + " WHERE {}"))


def test_a_right_given_up_in_a_statement_is_gone_for_the_rest_of_it(world, alice):
    eve = world.agent("eve", {"acme": "rwx"})
    give = f"{INSERT} SELECT <agent bob>, <scope acme/dept>, 7 WHERE {{}}"
    eve.expect_all("grantor_ceiling", *nestings("grant_mode('eve', 'acme', '-wx')", give))


def test_two_admins_cannot_be_removed_one_inside_the_other(world, alice, boss):
    world.op.do("grant_mode('bob', 'acme', 'rwx')")
    drop_alice = f"DELETE FROM permissions WHERE {row_of('alice', 'acme')}"
    drop_bob = f"DELETE FROM permissions WHERE {row_of('bob', 'acme')}"
    admins = "count(*) FROM permissions WHERE scope_id = <scope acme> AND mode = 7"
    for call in ["revoke_access('bob', 'acme')", "delete_agent('bob')", f"run($d${drop_bob}$d$)"]:
        boss.expect_all("last_admin", *nestings(call, drop_alice + " AND {}"))
        boss.expect(
            {
                f"{drop_alice} RETURNING {call}": "last_admin",
                f"{drop_alice} RETURNING forgive($$SELECT {call}$$); {admins}": 1,
                f"{drop_alice} AND undo($$SELECT {call}$$); {admins}": 1,
            }
        )


def test_an_admin_made_inside_the_statement_counts_as_one(world, boss):
    """The scope had none when the statement began."""
    world.op.do("grant_mode('bob', 'acme', 'r--')")
    shadow = f"{INSERT} SELECT <agent bob>, <scope acme/dept>, 0 WHERE {{}}"
    boss.expect_all("last_admin", *nestings("grant_mode('bob', 'acme', 'rwx')", shadow))


def test_a_successor_that_is_rolled_back_does_not_count(world, alice, boss):
    leave = f"DELETE FROM permissions WHERE {row_of('alice', 'acme')}"
    succeed = f"{INSERT} VALUES (<agent bob>, <scope acme>, 7)"
    seal = "SELECT set_inherit('acme/dept', false)"
    boss.expect(
        {
            f"{leave} RETURNING run($${succeed}$$)": True,
            f"{leave} RETURNING undo($${succeed}$$)": "last_admin",
            f"{leave} RETURNING undo($${succeed}$$, $$SELECT create_scope('x')$$)": "last_admin",
            f"{leave} RETURNING forgive($$SELECT create_scope('x')$$)": "last_admin",
            f"{leave} RETURNING forgive($${seal}$$)": "last_admin",
            f"SAVEPOINT s; {succeed}; ROLLBACK TO s; {leave}": "last_admin",
            f"{succeed}; SAVEPOINT s; {leave}; ROLLBACK TO s; {leave}": 1,
            f"forgive($${leave}$$); {succeed}; {leave}": 1,
        }
    )
    alice.expect({f"WITH gone AS ({leave}) {succeed}": 1, f"WITH new AS ({succeed}) {leave}": 1})


def test_a_logged_statement_keeps_one_identity(world, alice):
    world.op.do("protect('notes', 'scope_id', audit => true)")
    other = world.agent("carol", {"acme": "rwx"})
    become = f"login('{other.credential}')"
    note = "INSERT INTO notes VALUES (<scope acme>, 'new')"
    for write in [
        note,
        "UPDATE notes SET body = '' WHERE body = 'acme'",
        "DELETE FROM notes WHERE body = 'acme'",
        f"{INSERT} VALUES (<agent bob>, <scope acme>, 4)",
    ]:
        alice.expect(
            {
                f"{write} RETURNING {become}": "forbidden",
                f"{write} RETURNING run($$SELECT {become}$$, $${note}$$)": "forbidden",
                f"{write} RETURNING logout()": "unauthenticated",
                f"{write} RETURNING login('{alice.credential}')": "allowed",
            }
        )
    actors = "array(SELECT actor FROM mutations WHERE action = 'insert' ORDER BY id)"
    alice.expect_all(
        ["alice", "carol"],
        f"{note}; {become}; {note}; {actors}",
        f"run($${note}$$, $$SELECT {become}$$, $${note}$$); {actors}",
    )


def test_an_old_cursor_does_not_let_a_statement_change_its_identity(world, alice):
    world.op.do("protect('notes', 'scope_id', audit => true)")
    become = f"login('{world.agent('carol').credential}')"
    script = f"""
        DECLARE c CURSOR FOR SELECT _guarded('notes'::regclass) FROM generate_series(1, 1);
        CREATE TEMP TABLE later ();
        DELETE FROM notes RETURNING advance('c'), {become}
    """
    alice.expect({script: "forbidden"})


def test_deleting_a_tree_row_keeps_one_identity_without_audit(world, alice):
    world.op.do("""
        CREATE TABLE records (id uuid PRIMARY KEY, parent_id uuid);
        GRANT ALL ON records TO app;
        protect_tree('records');
        INSERT INTO records VALUES (gen_random_uuid(), <scope acme>)
    """)
    delete = "DELETE FROM records RETURNING login('{}')"
    alice.expect(
        {
            delete.format(world.agent("carol").credential): "forbidden",
            delete.format(alice.credential): "allowed",
        }
    )
