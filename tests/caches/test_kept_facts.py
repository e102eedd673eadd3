"""What one caller has read of Ambit's tables never misleads the connection's next one."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.world import GENERAL

ALL = [GENERAL, "acme", "acme/hr", "acme/hr/files"]
CHANGES = {
    "revoke_access('staff', 'acme')": [GENERAL],
    "grant_mode('staff', 'globex', 'r--')": [*ALL, "globex"],
    "remove_member('staff', 'team')": [GENERAL],
    "disable_agent('team')": [GENERAL],
    "set_inherit('acme/hr', false)": ALL[:2],
    "delete_scope('acme/hr')": ALL[:2],
    "delete_scope('acme/hr/files')": ALL[:3],
    "move_scope('acme/hr', 'globex')": ALL[:2],
    "move_scope('globex', 'acme/hr/files')": [*ALL, "globex"],
}
TABLES = "_contexts _scopes _agents _members permissions _keys _issuers _definitions _elevations"


@pytest.fixture
def pool(world):
    """Two agents on one connection, who read `acme` through the same groups."""
    world.notes(*ALL[1:], "globex")
    agents = [world.agent(name) for name in ("alice", "bob")]
    world.op.do("""
        create_agent('staff', 'group'); create_agent('team', 'group'); add_member('staff', 'team');
        add_member('team', 'alice'); add_member('team', 'bob'); grant_mode('staff', 'acme', 'r--')
    """)
    return agents


@pytest.mark.parametrize("change", CHANGES)
def test_the_next_agent_sees_a_change_of_what_the_last_one_read(world, pool, change):
    alice, bob = pool
    assert [alice.sees() for _ in range(3)] == [ALL] * 3
    world.op.do(change)
    assert bob.sees() == alice.sees() == CHANGES[change]


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_that_is_rolled_back_leaves_nothing_for_the_next_agent(world, pool, change):
    boss = world.agent("boss", kind="management")
    alice, bob = pool
    assert [alice.sees() for _ in range(3)] == [ALL] * 3
    read = f"login('{alice.credential}'); array(SELECT body FROM notes ORDER BY body)"
    assert boss.tries(f"{change}; {read}") == CHANGES[change]
    assert bob.sees() == ALL


def test_a_known_key_ends_and_its_successor_works(world, pool):
    laptop = world.key("alice", "name => 'laptop'")
    assert [laptop.sees() for _ in range(3)] == [ALL] * 3
    rotated = world.using(world.op.do("rotate_key(<key laptop>)"))
    world.nobody.expect({f"login('{laptop.credential}')": "invalid_credential"})
    assert rotated.sees() == ALL


def test_one_statement_writes_several_tables_while_old_changes_are_cleared(op):
    """One write in 1,024 clears, and then meets the rows that its own statement has written."""
    writes = ", ".join(
        f"{name}_ AS (DELETE FROM ambit.{name} WHERE false)" for name in TABLES.split()
    )
    op.run(f"""DO $$ BEGIN FOR n IN 1..2000 LOOP
                   WITH {writes} DELETE FROM ambit._role_assignments WHERE false;
                   COMMIT;
               END LOOP; END $$""")
    assert op.value("SELECT count(*) FROM ambit._changes") < 19_000


def test_a_backend_that_clears_old_changes_still_learns_of_them(op, app, make_agent):
    """Alice's statement waits while her removal from a group commits, and then clears."""
    op.run("""
        CREATE TABLE secrets AS SELECT ambit.create_scope('secret') AS scope_id;
        GRANT SELECT ON secrets TO app;
        SELECT ambit.protect('secrets', 'scope_id'), ambit.create_agent('staff', 'group');
        SELECT ambit.grant_mode('staff', 'secret', 'r--')
    """)
    guests = op.column("SELECT ambit.create_agent('guest' || n) FROM generate_series(1, 17) n")
    app.run("SELECT ambit.login(%s, for_session => true)", make_agent("alice", {"own": "rwx"}).key)
    share = """INSERT INTO ambit.permissions (agent_id, scope_id, mode)
               SELECT unnest(%s::uuid[]), ambit.scope_id('own'), 4
               FROM (SELECT pg_advisory_xact_lock(1) OFFSET 0) waits"""
    clearings = 0
    with ThreadPoolExecutor(1) as beside:
        while clearings < 3:
            op.run("DELETE FROM ambit.permissions WHERE agent_id = ANY (%s)", guests)
            op.run("SELECT ambit.add_member('staff', 'alice'), pg_advisory_lock(1)")
            with app.transaction():
                own = app.value("SELECT pg_current_xact_id()::text::bigint")
                op.run("SELECT pg_current_xact_id()")
                assert app.rows("TABLE secrets")
                sharing = beside.submit(app.run, share, guests)
                assert op.sees_waiting(app, sharing)
                op.run("SELECT ambit.remove_member('staff', 'alice')")
                op.run("SELECT pg_advisory_unlock(1)")
                sharing.result()
            assert app.rows("TABLE secrets") == []
            clearings += op.value(
                "SELECT count(*) FROM ambit._changes WHERE (transaction_id, tables) = (%s, -1)", own
            )
