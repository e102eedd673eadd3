"""Rows follow names, so no scope that an agent makes, moves or restores may bring it any."""

import pytest

from harness import refused, teams
from harness.teams import ids, seen


@pytest.fixture
def world(world):
    return teams.install(world)


@pytest.fixture
def alice(world):
    return world.agent("alice", {"teams/7": "rwx"})


def test_protect_refuses_a_house_that_an_agent_made(world, alice):
    alice.do("create_scope('orgs')")
    world.op.do("CREATE TABLE t AS SELECT 1 AS id, gen_random_uuid() AS u")
    call = "protect('t', scope_path => 'orgs/{id}')"
    for attempt in [call, "protect_tree('t', 'u', NULL, under => 'orgs/{id}')"]:
        assert "an agent made or moved the scope" in world.op.tries(attempt).text
    world.op.do(f"delete_scope(<scope orgs>); {call}")
    assert alice.tries("restore_scope(<scope orgs>)") == "invalid_argument"
    assert seen(alice, "t") == []


def test_only_a_manager_moves_scopes_there(world, alice, boss):
    world.scopes("teams/7/boards/72", "teams/7/attic")
    alice.do("create_scope('mine/71')")
    moves = [
        "move_scope('mine/71', 'teams/7/boards')",
        "move_scope('teams/7/boards/72', 'mine')",
        "move_scope('teams/7/boards/72', 'teams/7/attic')",
        "move_scope('teams/7', '')",
    ]
    alice.expect_all("forbidden", *moves)
    boss.expect_all("allowed", *moves)


def test_a_deleted_name_is_not_an_agents_to_reuse(world, alice, boss):
    world.agent("admin", {"teams/7/boards/72": "rwx"})
    world.op.do("grant_mode('alice', 'teams/7/boards/72', '---')")
    alice.do("delete_scope('teams/7/boards')")
    alice.expect_all(
        "forbidden", "create_scope('teams/7/boards')", "create_scope('teams/7/boards/72')"
    )
    assert seen(alice, "boards") == []
    boss.do("create_scope('teams/7/boards')")


def test_a_deleted_house_stays_reserved(world, alice):
    alice.do("create_scope('mine/teams/8')")
    world.op.do("delete_scope('teams')")
    alice.expect_all("forbidden", "create_scope('teams')", "move_scope('mine/teams', '')")


def test_a_scope_is_not_restored_over_a_later_tenant(world, alice):
    alice.do("delete_scope('teams/7')")
    assert alice.tries(f"restore_scope(<scope teams/7>); {ids('teams')}") == [7]
    world.op.do("create_scope('teams/7'); delete_scope('teams/7')")
    assert alice.tries("restore_scope(<scope teams/7>)") == "forbidden"


def test_a_new_scope_brings_a_writer_no_rows(world):
    world.op.do("INSERT INTO teams VALUES (9)")
    writer = world.agent("writer", {"teams": "-w-"})
    assert seen(writer, "teams", "create_scope('teams/9')") == []
    assert writer.tries("create_scope('teams/9', inherit => false)") == "forbidden"
    assert world.agent("bob").tries("create_scope('teams/9')") == "forbidden"


def test_protect_refuses_a_house_that_an_agent_moved_into_place(world):
    eve = world.agent("eve", {"acme": "rwx", "acme/orgs": "rwx"})
    eve.do("move_scope('acme/orgs', '')")
    world.op.do("CREATE TABLE t AS SELECT 1 AS id")
    assert world.op.tries("protect('t', scope_path => 'orgs/{id}')") == "invalid_argument"


def test_a_sealed_scope_does_not_outlast_its_makers_grant(world, op):
    temp = world.agent("temp")
    world.agent("admin", {"teams": "rwx"})
    world.op.do("grant_mode('temp', 'teams/7', 'rwx', now() + interval '1 day')")
    temp.begin()
    temp.outcome("create_scope('teams/7/boards', inherit => false)")
    temp.connection.run("COMMIT")
    op.run("DELETE FROM ambit.permissions WHERE expires_at IS NOT NULL")
    assert seen(temp, "boards") == []


ORGS = "CREATE TABLE t AS SELECT 7 AS id; GRANT ALL ON t TO app; create_scope('orgs')"
PROTECT = "protect('t', scope_path => 'orgs/{id}')"


@pytest.mark.parametrize("then", ["whoami()", "delete_scope('orgs/7')"], ids=["live", "deleted"])
def test_protect_refuses_a_scope_that_an_agent_brought_below_a_managers_house(world, then):
    world.op.do(ORGS)
    eve = world.agent("eve", {"orgs": "-w-"})
    eve.do(f"create_scope('7'); move_scope('7', 'orgs'); {then}")
    refusal = world.op.tries(PROTECT)
    assert refusal == "invalid_argument" and '"orgs/7", where "eve" would get' in refusal.text


def test_so_it_does_one_whose_maker_has_lost_the_house_until_a_manager_confirms_it(world, op):
    world.op.do(ORGS)
    world.agent("admin", {"orgs": "rwx"})
    eve = world.agent("eve", {"orgs": "rwx"})
    eve.do("create_scope('orgs/7', inherit => false)")
    assert world.op.tries(f"{PROTECT}; true") is True
    world.op.do("revoke_access('eve', 'orgs')")
    with refused("invalid_argument") as refusal:
        op.run(f"SELECT ambit.{PROTECT}")
    op.run(refusal.hint.split("confirm it: ")[1])
    world.op.do(PROTECT)
    assert seen(eve, "t") == [7]


def test_scopes_that_bring_their_makers_nothing_are_no_obstacle(world):
    world.op.do(ORGS)
    eve = world.agent("eve", {"orgs": "-w-"})
    eve.do("create_scope('orgs/7'); create_scope('den'); move_scope('den', 'orgs/7')")
    world.op.do(PROTECT)
    assert seen(eve, "t") == []


def test_nor_are_tenants_that_signed_up_and_what_they_built(world):
    world.op.do(f"{ORGS}; protect('t', scope_path => 'orgs/{{id}}', creator => 'rwx')")
    eve = world.agent("eve")
    eve.do("INSERT INTO t VALUES (8); create_scope('orgs/8/files/1', inherit => false)")
    world.op.do("""
        CREATE TABLE files AS SELECT 8 AS org, 1 AS id; GRANT ALL ON files TO app;
        protect('files', scope_path => 'orgs/{org}/files/{id}')
    """)
    assert seen(eve, "files") == [1]
