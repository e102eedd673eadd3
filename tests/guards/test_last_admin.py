"""A live scope that has an admin keeps one."""

import pytest

from harness.world import TOMORROW, row_of


@pytest.fixture
def world(world):
    world.scopes("acme", "acme/hr", "acme/hr/pay", "empty")
    world.op.do("create_agent('bob'); create_agent('team', 'group')")
    return world


def ways_out(route):
    return [
        route.revoke("alice", "acme"),
        route.grant("alice", "acme", "rw-"),
        route.grant("alice", "acme", "rwx", TOMORROW),
        route.grant("alice", "acme/hr", "rw-"),
        route.grant("alice", "acme/hr/pay", "---"),
        route.grant("alice", "acme/hr/pay", "---", TOMORROW),
        "revoke_verbs('alice', 'acme', '{grant:manage}')",
        "set_inherit('acme/hr', false)",
        f"UPDATE permissions SET scope_id = <scope acme/hr> WHERE {row_of('alice', 'acme')}",
        f"UPDATE permissions SET agent_id = <agent team> WHERE {row_of('alice', 'acme')}",
    ]


def test_the_last_admin_stays_whoever_asks(world, alice, boss, route):
    for caller in (alice, boss, world.op):
        caller.expect_all("last_admin", *ways_out(route))
    boss.expect({"delete_agent('alice')": "last_admin"})


def test_with_a_second_admin_every_way_out_is_open(alice, boss, route):
    alice.do("grant_mode('bob', 'acme', 'rwx'); grant_mode('bob', 'acme/hr', 'rwx')")
    alice.expect_all("allowed", *ways_out(route))
    boss.expect({"delete_agent('alice')": "allowed", "DELETE FROM permissions": "last_admin"})


def test_who_counts_as_another_admin(alice, boss, route):
    nested = "create_agent('inner', 'group'); add_member('team', 'inner')"
    team = "grant_mode('team', 'acme', 7)"
    successors = {
        "grant_mode('bob', 'acme', '--x')": "allowed",
        "grant_verbs('bob', 'acme', '{grant:manage}')": "allowed",
        "grant_mode('bob', '', 7)": "allowed",
        "grant_mode('*', 'acme', 7)": "allowed",
        "create_agent('bot', 'bot'); grant_mode('bot', 'acme', 7)": "allowed",
        f"{team}; add_member('team', 'bob')": "allowed",
        f"{team}; {nested}; add_member('inner', 'bob')": "allowed",
        team: "last_admin",
        f"{team}; {nested}": "last_admin",
        f"{team}; add_member('team', 'bob'); disable_agent('bob')": "last_admin",
        f"{team}; add_member('team', 'bob'); disable_agent('team')": "last_admin",
        "grant_mode('bob', 'acme', 7); disable_agent('bob')": "last_admin",
        f"grant_mode('bob', 'acme', 7, {TOMORROW})": "last_admin",
        "grant_mode('bob', 'acme', 'rw-')": "last_admin",
        "grant_mode('bob', 'acme/hr', 7)": "last_admin",
        "grant_mode('bob', 'acme', 7); grant_mode('bob', 'acme/hr/pay', 6)": "last_admin",
    }
    leave = route.revoke("alice", "acme")
    boss.expect({f"{others}; {leave}": outcome for others, outcome in successors.items()})


def test_a_group_keeps_its_last_member_while_it_is_the_admin(alice, boss):
    boss.do("""
        create_agent('inner', 'group'); add_member('team', 'inner'); add_member('inner', 'alice');
        grant_mode('team', 'acme', 7); revoke_access('alice', 'acme')
    """)
    ways = [
        "remove_member('inner', 'alice')",
        "remove_member('team', 'inner')",
        "delete_agent('alice')",
        "delete_agent('inner')",
    ]
    boss.expect_all("last_admin", *ways, "delete_agent('team')", "revoke_access('team', 'acme')")
    boss.expect_all("allowed", *[f"add_member('team', 'bob'); {way}" for way in ways])


def test_a_move_may_not_orphan_the_scope_or_anything_below(world, alice, boss):
    world.op.do("grant_mode('alice', 'empty', 'rw-')")
    move = "move_scope('acme/hr', 'empty')"
    for caller in (alice, boss):
        caller.expect(
            {
                move: "last_admin",
                "move_scope('acme/hr', '')": "last_admin",
                f"grant_mode('alice', 'acme/hr', 7); {move}": "allowed",
            }
        )
    boss.do("grant_mode('bob', 'empty', 7)")
    boss.expect({move: "allowed", f"grant_mode('bob', 'acme/hr/pay', 0); {move}": "last_admin"})


def test_handing_over(alice, route):
    grant, leave = route.grant("bob", "acme", "rwx"), route.revoke("alice", "acme")
    alice.expect(
        {
            f"{grant}; {leave}; scope_id('acme')": None,
            "UPDATE permissions SET agent_id = <agent bob>": 1,
            f"SAVEPOINT s; {grant}; ROLLBACK TO s; {leave}": "last_admin",
            f"{grant}; UPDATE permissions SET mode = 6": "last_admin",
            f"{grant}; DELETE FROM permissions": "last_admin",
            f"SET CONSTRAINTS ALL DEFERRED; {leave}": "last_admin",
        }
    )


def test_the_guard_does_not_depend_on_who_is_logged_in_when_the_statement_ends(world, alice):
    stranger = world.agent("stranger")
    for switch in ("logout()", f"login('{stranger.credential}')"):
        outcome = alice.tries(f"DELETE FROM permissions RETURNING {switch}")
        assert outcome in ("last_admin", "unauthenticated")


def test_what_the_guard_leaves_alone(alice, boss):
    alice.expect({"delete_scope('acme')": "allowed"})
    boss.expect_all(
        "allowed",
        "disable_agent('alice')",
        "delete_scope('acme'); delete_agent('alice')",
        # These scopes never had an admin.
        "grant_mode('bob', 'empty', 6); revoke_access('bob', 'empty')",
        f"grant_mode('bob', 'empty', 7, {TOMORROW}); revoke_access('bob', 'empty')",
        "grant_mode('team', 'empty', 7); delete_agent('team')",
        "set_inherit('empty', false)",
    )


def test_a_sealed_scope_and_the_root_have_admins_of_their_own(alice, boss):
    alice.do("create_scope('acme/vault', inherit => false); grant_mode('bob', 'acme', 7)")
    alice.expect({"revoke_access('alice', 'acme/vault')": "last_admin"})
    boss.expect_all(
        "last_admin", "delete_agent('alice')", "grant_mode('bob', '', 7); revoke_access('bob', '')"
    )
