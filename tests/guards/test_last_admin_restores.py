"""A scope that loses its admin while it is deleted does not come back by an agent's hand."""

from uuid import uuid4

import pytest

from harness import refused
from harness.world import TOMORROW

RESTORE = "restore_scope('teams/1')"
DROP_ALICE = "DELETE FROM permissions WHERE agent_id = <agent alice>"


@pytest.fixture
def carol(world):
    """She has every verb on a team until tomorrow. Its one member is its admin."""
    world.op.do("""
        ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO PUBLIC;
        CREATE TABLE teams (id bigint PRIMARY KEY);
        CREATE TABLE members (team_id bigint REFERENCES teams ON DELETE CASCADE, login text);
        INSERT INTO teams VALUES (1); INSERT INTO members VALUES (1, 'owner');
        protect('teams', scope_path => 'teams/{id}');
        protect('members', scope_path => 'teams/{team_id}');
        sync_grants('members', agent => '{login}', scope => 'teams/{team_id}', mode => 'rwx')
    """)
    carol = world.agent("carol")
    world.op.do(f"grant_mode('carol', 'teams/1', 'rwx', {TOMORROW})")
    return carol


@pytest.mark.parametrize(
    "deletion",
    [
        "DELETE FROM teams",
        "DELETE FROM members; DELETE FROM teams; SET CONSTRAINTS ALL IMMEDIATE",
        "DELETE FROM members; delete_scope('teams/1'); SET CONSTRAINTS ALL IMMEDIATE",
    ],
)
def test_a_tenant_that_went_with_its_members_stays_deleted(carol, deletion):
    carol.expect({f"{deletion}; {RESTORE}": "last_admin"})
    carol.do(deletion)
    carol.expect({RESTORE: "last_admin"})


def test_a_restore_before_the_members_have_gone_fails_at_the_commit(carol):
    with refused("last_admin"):
        carol.do(f"DELETE FROM members; delete_scope('teams/1'); {RESTORE}")


def test_the_admin_leaves_a_deleted_tenant(world, carol):
    carol.do("delete_scope('teams/1')")
    assert world.key("owner").do("DELETE FROM members") == 1
    carol.expect({RESTORE: "last_admin"})


@pytest.mark.parametrize("removal", ["DELETE FROM members", "UPDATE members SET team_id = 2"])
def test_a_stranger_cannot_take_the_members_of_a_deleted_tenant(world, carol, removal):
    world.op.do("""unprotect('members'); INSERT INTO members VALUES (1, 'partner');
                   INSERT INTO teams VALUES (2); INSERT INTO members VALUES (2, 'rival')""")
    carol.do("delete_scope('teams/1')")
    world.key("rival").expect({f"{removal} WHERE login = 'partner'": "forbidden"})
    for caller in (carol, world.key("owner")):
        assert caller.tries("DELETE FROM members WHERE team_id = 1") == 2


def test_a_manager_restores_it_and_names_an_admin(carol, boss):
    carol.do("DELETE FROM teams")
    with refused("last_admin") as refusal:
        carol.do(RESTORE)
    assert "Have a manager restore it" in refusal.hint
    boss.do(f"{RESTORE}; INSERT INTO teams VALUES (1); INSERT INTO members VALUES (1, 'heir')")
    carol.expect(
        {
            f"delete_scope('teams/1'); {RESTORE}": "allowed",
            f"DELETE FROM teams; {RESTORE}": "last_admin",
        }
    )


def test_a_loss_that_was_rolled_back_does_not_count(carol):
    again = f"delete_scope('teams/1'); {RESTORE}"
    carol.expect({f"SAVEPOINT s; DELETE FROM teams; ROLLBACK TO s; {again}": "allowed"})


def test_a_scope_that_had_no_admin_comes_back_without_one(world, carol):
    world.op.do(f"create_scope('plain'); grant_mode('carol', 'plain', 'rwx', {TOMORROW})")
    carol.expect({"delete_scope('plain'); restore_scope('plain')": "allowed"})


@pytest.mark.parametrize("loss", [DROP_ALICE, "delete_agent('alice')"])
def test_an_admin_that_is_named_meanwhile_must_reach_all_of_it(world, carol, boss, loss):
    world.scopes("acme/hr", "acme")
    world.agent("alice", {"acme": "rwx"})
    world.agent("bob", {"acme/hr": "r--"})
    boss.do(f"grant_mode('carol', 'acme', 'rwx', {TOMORROW}); delete_scope('acme'); {loss}")
    carol.expect({"restore_scope('acme')": "last_admin"})
    boss.do(
        "INSERT INTO permissions (agent_id, scope_id, mode) VALUES (<agent bob>, <scope acme>, 7)"
    )
    carol.expect({"restore_scope('acme')": "last_admin"})
    boss.do("DELETE FROM permissions WHERE scope_id = <scope acme/hr>")
    carol.expect({"restore_scope('acme')": "allowed"})


def test_the_admin_of_a_deleted_part_is_removed_above_it(world, carol):
    world.scopes("acme/hr", "acme")
    world.agent("alice", {"acme": "rwx"})
    world.agent("bob", {"acme": "rwx", "acme/hr": "---"})
    world.op.do(f"grant_mode('carol', 'acme', 'rwx', {TOMORROW})")
    leave = "revoke_access('alice', 'acme')"
    carol.expect(
        {
            leave: "last_admin",
            f"delete_scope('acme/hr'); {leave}; restore_scope('acme/hr')": "last_admin",
        }
    )


def test_tree_rows_pass_through_the_trash(world, carol):
    kept, bare, folder, page = (f"'{uuid4()}'" for _ in range(4))
    world.op.do(f"""
        CREATE TABLE pages (id uuid PRIMARY KEY, parent_id uuid, trashed boolean DEFAULT false);
        INSERT INTO pages VALUES ({kept}, NULL), ({bare}, NULL),
                                 ({folder}, {kept}), ({page}, {folder});
        protect_tree('pages', deleted_column => 'trashed'); grant_mode('owner', {kept}, 'rwx');
        grant_mode('carol', {kept}, 'rwx', {TOMORROW});
        grant_mode('carol', {bare}, 'rwx', {TOMORROW})
    """)
    move = f"UPDATE pages SET parent_id = {bare} WHERE id = {folder}"
    trash = f"UPDATE pages SET trashed = true WHERE id = {folder}"
    carol.expect({move: "last_admin", f"{trash}; restore_scope({folder})": "allowed"})
    # One statement trashes the other root, and then moves the folder below it.
    carol.do(f"""
        UPDATE pages SET trashed = id = {bare},
                         parent_id = CASE id WHEN {folder} THEN {bare}::uuid END
        WHERE id IN ({bare}, {folder})
    """)
    carol.expect({f"restore_scope({bare})": "last_admin"})
