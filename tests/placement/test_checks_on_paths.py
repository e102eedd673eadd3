"""In a house of a `scope_path`, the checks answer for a path with no scope as the policy does."""

import pytest

from harness import teams

BOARDS = {71: "teams/7/boards/71", 72: "teams/7/boards/72", 81: "teams/8/boards/81"}
RESULT = "SELECT at_scope, access FROM explain('{}', '{}') WHERE subject = '(result)'"


@pytest.fixture
def world(world):
    teams.install(world).scopes("acme")
    return world


@pytest.fixture
def alice(world):
    return world.agent("alice", {"teams/7": "rwx", "acme": "rwx"})


@pytest.mark.parametrize(
    "change",
    [
        "SELECT 1",
        "grant_mode('bob', create_scope('teams/7/boards/72')::text, '---')",
        "grant_mode('bob', create_scope('teams/7/boards')::text, 'r--')",
        "create_scope('teams/7/boards/71', inherit => false)",
        "delete_scope(create_scope('teams/7/boards/72')::text)",
        "delete_scope('teams/7')",
        "grant_mode('bob', 'teams', 'r--')",
    ],
)
def test_the_checks_agree_with_the_rows(world, alice, change):
    bob = world.agent("bob", {"teams/7": "rw-"})
    assert bob.do(f"can('memory:write', '{BOARDS[71]}')")
    world.op.do(change)
    for board, path in BOARDS.items():
        reads = board in teams.seen(bob, "boards")
        writes = bob.tries(f"UPDATE boards SET name = 'x' WHERE id = {board}") == 1
        bob.expect(
            {
                f"can('memory:read', '{path}')": reads,
                f"can('memory:write', '{path}')": writes,
                f"require('memory:write', '{path}')": "allowed" if writes else "out_of_scope",
                f"agent_effective_mode('bob', '{path}')": 4 * reads + 2 * writes,
                f"agent_has_mode('bob', '{path}', 'rw-')": writes,
            }
        )
        assert bob.do(RESULT.format("bob", path))[1] == "-r"[reads] + "-w"[writes] + "-"


def test_explain_says_which_scope_stands_in_and_only_its_admin_asks_about_others(world, alice):
    bob = world.agent("bob", {"teams/7": "r--"})
    first = f"SELECT subject, at_scope FROM explain('bob', '{BOARDS[71]}') WHERE step = 1"
    alice.expect(
        {
            first: ("(path)", "teams/7"),
            RESULT.format("bob", BOARDS[71]): ("teams/7", "r--"),
            RESULT.format("bob", BOARDS[81]): "not_found",
            f"agent_effective_mode('bob', '{BOARDS[71]}')": 4,
        }
    )
    bob.expect({RESULT.format("alice", BOARDS[71]): "forbidden"})


def test_elsewhere_and_for_changes_a_path_still_needs_its_scope(world, alice):
    alice.expect(
        {
            "can('memory:read', 'acme/missing')": False,
            "can('memory:read', 'missing')": False,
            f"scope_id('{BOARDS[71]}')": None,
            f"""set_lens('[["{BOARDS[71]}"]]')""": "out_of_scope",
            f"grant_mode('alice', '{BOARDS[71]}', 'r--')": "not_found",
        }
    )


def test_a_floor_holds_for_such_a_path(world, alice):
    world.scopes(BOARDS[72])
    narrow = world.key("alice", f"floor => '{{{BOARDS[72]}}}'")
    asked = [BOARDS[71], f"{BOARDS[72]}/cards/1"]
    assert [narrow.do(f"can('memory:read', '{path}')") for path in asked] == [False, True]
