"""The grantor ceiling: nobody gains a verb where, or for longer than, the actor holds it."""

import pytest

from harness.world import NEXT_WEEK, NEXT_YEAR, TOMORROW, row_of

MODES = ["---", "--x", "-w-", "-wx", "r--", "r-x", "rw-", "rwx"]


@pytest.fixture
def world(world):
    """`owner` administers everything, which keeps the last-admin guard out of the way."""
    world.scopes("acme", "acme/eng", "acme/eng/db", "acme/hr", "acme/hr/pay", "globex")
    world.agent("owner", {"": "rwx"})
    world.op.do("create_agent('bob'); create_agent('team', 'group')")
    return world


@pytest.fixture
def alice(world):
    return world.agent("alice")


def test_a_grant_must_be_within_the_grantors_mode(world, alice, route):
    for held in (1, 3, 5, 7):
        world.op.do(f"grant_mode('alice', 'acme', {held})")
        alice.expect(
            {
                route.grant(agent, "acme/eng", letters): (
                    "allowed" if mode & held == mode else "grantor_ceiling"
                )
                for mode, letters in enumerate(MODES)
                for agent in ("bob", "alice", "team", "*")
            }
        )


def test_single_verbs_count(world, alice, route):
    world.op.do("grant_verbs('alice', 'acme', '{grant:manage,memory:read}')")
    alice.expect(
        {
            route.grant_verb("bob", "acme", "memory:read"): "allowed",
            route.grant_verb("bob", "acme", "grant:manage"): "allowed",
            route.grant_verb("bob", "acme", "scope:read"): "grantor_ceiling",
            route.grant("bob", "acme", "r--"): "grantor_ceiling",
        }
    )


def test_the_grantor_is_taken_within_its_key_and_with_its_groups(world, alice, route):
    world.op.do("""
        grant_mode('alice', 'acme', '--x'); grant_mode('team', 'acme', 'rw-');
        add_member('team', 'alice')
    """)
    alice.expect({route.grant("bob", "acme", "rwx"): "allowed"})
    world.key("alice", "verbs => '{grant:manage,memory:read,scope:read}'").expect(
        {
            route.grant("bob", "acme", "r--"): "allowed",
            route.grant("bob", "acme", "rw-"): "grantor_ceiling",
            route.grant("alice", "acme/hr", "rw-"): "grantor_ceiling",
        }
    )
    floored = world.key("alice", "floor => '{acme/eng}'")
    floored.expect({route.grant("bob", "acme/eng", "rwx"): "allowed"})
    assert floored.tries(route.grant("bob", "acme", "r--")) in ("not_found", "forbidden")


def test_a_grant_ends_no_later_than_the_grantors(world, alice, route):
    world.op.do(f"""
        grant_mode('alice', 'acme', 'rwx', {NEXT_WEEK});
        grant_mode('team', 'acme', 'r--'); add_member('team', 'alice')
    """)
    alice.expect(
        {
            route.grant("bob", "acme", "rwx", TOMORROW): "allowed",
            route.grant("bob", "acme", "rwx", NEXT_WEEK): "allowed",
            route.grant("bob", "acme", "r--"): "allowed",
        }
    )
    alice.expect_all(
        "grantor_ceiling",
        route.grant("bob", "acme", "rw-"),
        route.grant("bob", "acme", "rw-", "'infinity'"),
        route.grant("bob", "acme", "rw-", f"{NEXT_WEEK} + '1 microsecond'"),
        route.grant("alice", "acme", "rwx", NEXT_YEAR),
        route.grant("alice", "acme/eng", "rwx"),
        route.grant_verb("bob", "acme", "memory:write"),
    )


def test_prolonging_a_grant_needs_its_verbs_from_now_on(world, alice, route):
    """Bob would gain only from next week, when Alice's restriction has run out."""
    world.op.do(f"""
        grant_mode('alice', 'acme', 'rwx'); grant_mode('alice', 'acme/eng', 'r-x', {TOMORROW});
        grant_mode('bob', 'acme/eng', 'rw-', {NEXT_WEEK})
    """)
    alice.expect(
        {
            route.grant("bob", "acme/eng", "rw-"): "grantor_ceiling",
            route.grant("bob", "acme/eng", "r--"): "allowed",
        }
    )


def test_an_expired_grant_is_revived_only_under_the_ceiling(world, alice, route):
    world.op.do("grant_mode('alice', 'acme', 'r-x'); grant_mode('bob', 'acme', 6, '2000-01-01')")
    alice.expect_all(
        "grantor_ceiling",
        route.grant("bob", "acme", "rw-"),
        f"UPDATE permissions SET expires_at = NULL WHERE {row_of('bob', 'acme')}",
    )


def test_taking_away_needs_no_verb_but_grant_manage(world, alice, route):
    world.op.do("grant_mode('alice', 'acme', '--x'); grant_mode('bob', 'acme', 'rw-')")
    alice.expect_all(
        "allowed",
        route.revoke("bob", "acme"),
        route.grant("bob", "acme", "r--"),
        route.grant("bob", "acme", "rw-", TOMORROW),
        route.grant("bob", "acme/hr", "---"),
    )


def test_lifting_a_restriction_is_a_grant(world, alice, route):
    world.op.do("""
        grant_mode('alice', 'acme', 'rwx'); grant_mode('alice', 'acme/hr', 'r-x');
        grant_mode('bob', 'acme', 'rw-'); grant_mode('bob', 'acme/hr', '---');
        grant_mode('bob', 'acme/eng', '---')
    """)
    restriction = row_of("bob", "acme/hr")
    alice.expect_all(
        "grantor_ceiling",
        route.revoke("bob", "acme/hr"),
        route.revoke("alice", "acme/hr"),
        route.grant("bob", "acme/hr", "---", TOMORROW),
        route.grant("bob", "acme/hr", "---", "'2000-01-01'"),
        route.grant("alice", "acme/hr", "r-x", TOMORROW),
        f"UPDATE permissions SET mode = NULL, verbs = '{{scope:read}}' WHERE {restriction}",
        f"UPDATE permissions SET agent_id = <agent team> WHERE {restriction}",
        f"UPDATE permissions SET scope_id = <scope acme/hr/pay> WHERE {restriction}",
    )
    alice.expect_all(
        "allowed", route.revoke("bob", "acme/eng"), route.grant("bob", "acme/hr", "r--")
    )
    alice.expect(
        {
            "revoke_verbs('alice', 'acme/hr', '{memory:read,scope:read}'); "
            "agent_effective_mode('alice', 'acme/hr')": 1
        }
    )


def test_a_grant_reaches_down_to_where_the_grantor_is_restricted(world, alice, route):
    world.op.do("grant_mode('alice', 'acme', 'rwx'); grant_mode('alice', 'acme/hr/pay', 'r--')")
    write = route.grant("bob", "acme", "rw-")
    alice.expect(
        {
            write: "grantor_ceiling",
            route.grant("*", "acme/hr", "rw-"): "grantor_ceiling",
            route.grant_verb("bob", "acme", "memory:write"): "grantor_ceiling",
            route.grant("bob", "acme", "r--"): "allowed",
            route.grant("bob", "acme/eng", "rwx"): "allowed",
            f"{route.grant('bob', 'acme/hr', '---')}; {write}": "allowed",
            f"{route.grant('bob', 'acme/hr', '---')}; {write}; {route.revoke('bob', 'acme/hr')}": (
                "grantor_ceiling"
            ),
            # Otherwise: delete, grant, restore.
            f"delete_scope('acme/hr'); {write}": "grantor_ceiling",
        }
    )
    world.op.do("grant_mode('owner', 'acme/hr/pay', 7); set_inherit('acme/hr/pay', false)")
    alice.expect({write: "allowed"})


def test_a_row_cannot_be_handed_to_another_agent_or_scope(world, alice):
    world.op.do("grant_mode('alice', 'acme', 'r-x'); grant_mode('bob', 'acme/eng', 'rw-')")
    bobs = row_of("bob", "acme/eng")
    alice.expect_all(
        "grantor_ceiling",
        f"UPDATE permissions SET agent_id = <agent alice> WHERE {bobs}",
        f"UPDATE permissions SET scope_id = <scope acme> WHERE {bobs}",
        "UPDATE permissions SET mode = 7",
        "UPDATE permissions SET verbs = '{memory:write}'",
        "MERGE INTO permissions USING (SELECT) _ ON mode = 5 WHEN MATCHED THEN UPDATE SET mode = 7",
    )


def test_rows_of_one_statement_cannot_cover_for_each_other(world, alice):
    world.op.do("""
        grant_mode('alice', 'acme', 'r-x'); grant_mode('bob', 'acme', 'rw-');
        grant_mode('bob', 'acme/hr', '---'); grant_mode('bob', 'acme/hr/pay', '---')
    """)
    alice.expect_all(
        "grantor_ceiling",
        "DELETE FROM permissions WHERE mode = 0",
        "INSERT INTO permissions VALUES"
        " (<agent alice>, <scope acme/eng>, 7), (<agent team>, <scope acme/eng>, 7)",
        f"WITH gone AS (DELETE FROM permissions WHERE {row_of('bob', 'acme/hr/pay')})"
        f" DELETE FROM permissions WHERE {row_of('bob', 'acme/hr')}",
    )


def test_a_refused_row_is_never_in_force_not_even_for_returning(world, alice, app):
    world.op.do("grant_mode('alice', 'acme', '--x')")
    app.run("""
        CREATE FUNCTION pg_temp.peek() RETURNS void LANGUAGE plpgsql
        AS $$ BEGIN RAISE NOTICE '%', ambit.can('memory:read', 'acme'); END $$
    """)
    alice.expect({"UPDATE permissions SET mode = 7 RETURNING pg_temp.peek()": "grantor_ceiling"})
    assert app.notices == []


def test_a_move_gives_nobody_what_the_mover_lacks(world, alice):
    world.op.do("""
        grant_mode('alice', 'acme/hr', 'r-x'); grant_mode('alice', 'acme/eng', 'rwx');
        grant_mode('alice', 'acme/eng/db', '---'); grant_mode('bob', 'globex', 'r--');
        grant_verbs('alice', 'globex', '{scope:create}')
    """)
    alice.do("create_scope('home')")
    alice.expect(
        {
            "move_scope('acme/hr/pay', 'home')": "grantor_ceiling",
            "move_scope('acme/hr/pay', 'globex')": "grantor_ceiling",
            "move_scope('acme/eng', 'globex')": "grantor_ceiling",
            # Her own row on acme/hr goes along, and stops her walk.
            "move_scope('acme/hr', 'globex')": "allowed",
            "move_scope('acme/hr', 'home')": "allowed",
            "grant_mode('bob', 'home', 'rw-'); move_scope('acme/hr', 'home')": "grantor_ceiling",
            "move_scope('acme/hr', 'home'); grant_mode('bob', 'home', 'rw-')": "grantor_ceiling",
            "move_scope('acme/hr', 'home'); revoke_access('alice', 'home/hr')": "grantor_ceiling",
        }
    )


def test_a_temporary_holder_cannot_keep_a_scope_by_moving_it(world, alice):
    world.op.do(f"grant_mode('alice', 'acme', 'rwx', {TOMORROW})")
    alice.expect(
        {
            "move_scope('acme/hr', 'acme/eng')": "allowed",
            "create_scope('home'); move_scope('acme/hr', 'home')": "grantor_ceiling",
            "create_scope('acme/vault', inherit => false); move_scope('acme/hr', 'acme/vault')": (
                "grantor_ceiling"
            ),
        }
    )


def test_moving_out_from_under_a_restriction_is_a_grant(world, alice):
    world.op.do("""
        grant_mode('alice', 'acme', '-wx');
        grant_mode('bob', 'acme', 'r--'); grant_mode('bob', 'acme/hr', '---')
    """)
    alice.expect(
        {
            "move_scope('acme/hr/pay', 'acme')": "grantor_ceiling",
            "move_scope('acme/eng/db', 'acme')": "allowed",
        }
    )


def test_reopening_inheritance_is_a_grant(world, alice):
    world.op.do("grant_mode('alice', 'acme/hr', 'r-x'); set_inherit('acme/hr', false)")
    reopen = "set_inherit('acme/hr', true)"
    alice.expect({reopen: "grantor_ceiling"})
    world.op.do("grant_mode('alice', 'acme/hr', 'rwx'); grant_mode('alice', 'acme/hr/pay', 'r-x')")
    alice.expect({reopen: "grantor_ceiling"})
    world.op.do("revoke_access('alice', 'acme/hr/pay')")
    alice.expect({reopen: "allowed"})


def test_managers_have_no_ceiling(world, route):
    boss = world.agent("boss", {"acme": "---"}, kind="management")
    for manager in (boss, world.op):
        manager.expect({route.grant("bob", "acme", "rwx"): "allowed"})
