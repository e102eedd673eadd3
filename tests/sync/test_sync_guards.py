"""A change to a membership table is its writer's act, under the ordinary guards."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import refused
from harness.attempts import Actor
from sync.synced_teams import (
    AT_FIRST,
    MEMBER,
    NEWCOMER,
    OWNER,
    RIVAL,
    TEAM_NAMES,
    VIEWER,
    Teams,
    add,
    remove,
    set_role,
)


@pytest.fixture(params=["skip", "error", None], ids=["skip", "error", "unprotected"])
def any_teams(op, app, request):
    return Teams(op, app, request.param)


@pytest.fixture
def teams(op, app):
    """No policy guards the members, so every refusal is that of `sync_grants`."""
    return Teams(op, app, on_denied=None)


def test_nobody_promotes_themselves(any_teams):
    any_teams.user(MEMBER).expect_all(
        "grantor_ceiling",
        set_role(2, "owner"),
        add(2, "clerk"),
        add(5, "owner"),
        "UPDATE members SET user_id = 2 WHERE user_id = 1",
    )


def test_the_rows_of_others_need_grant_manage(teams):
    teams.user(MEMBER).expect_all(
        "forbidden", add(5, "viewer"), add(3, "banned"), remove(3), set_role(3, "nothing")
    )
    teams.user(RIVAL).expect(
        {
            add(4, "viewer"): "grantor_ceiling",
            "UPDATE members SET team_id = 1 WHERE user_id = 4": "grantor_ceiling",
            remove(3): "forbidden",
            "DELETE FROM users WHERE id = 3": "forbidden",
        }
    )


def test_a_row_with_an_unknown_role_needs_grant_manage_too(teams):
    """A later `sync_grants` may give that role a mode."""
    teams.user(RIVAL).expect({add(4, "superadmin"): "forbidden"})


def test_so_does_changing_one_unknown_role_to_another(op, teams):
    op.run(add(6, "pending"))
    teams.user(2).expect({"UPDATE members SET role = 'superadmin' WHERE user_id = 6": "forbidden"})


def test_an_admin_gives_no_more_than_it_holds(op, teams):
    op.run(add(5, "clerk"))
    teams.user(5).expect({add(6, "viewer"): 1, add(6, "member"): "grantor_ceiling", remove(2): 1})


def test_nor_can_it_add_a_row_that_the_member_needs_only_later(op, teams):
    op.run(f"{add(5, 'clerk')}; {add(2, 'viewer')}; {add(6, 'owner')}")
    teams.user(5).expect(
        {
            add(2, "member"): "grantor_ceiling",
            f"{set_role(2, 'member')} AND role = 'viewer'": "grantor_ceiling",
            "UPDATE members SET user_id = 1 WHERE user_id = 6": "grantor_ceiling",
            add(2, "clerk"): 1,
            set_role(6, "member"): 1,
        }
    )


def test_nor_one_that_reaches_below_where_it_is_shut_out(op, teams):
    op.run(f"{add(5, 'owner')}; SELECT ambit.create_scope('teams/1/hr')")
    op.run("SELECT ambit.grant_mode(a, 'teams/1/hr', 0) FROM unnest('{user:5,user:3}'::text[]) a")
    teams.user(5).expect({add(2, "member"): "grantor_ceiling", add(3, "member"): 1})


def test_an_admin_for_a_while_cannot_add_a_member_for_good(op, teams):
    stand_in = teams.user(5)
    op.run("SELECT ambit.grant_mode('user:5', 'teams/1', 'rwx', '2200-01-01')")
    stand_in.expect_all("grantor_ceiling", add(5, "owner"), add(6, "viewer"))


def test_nobody_leaves_a_row_that_restricts_them(op, teams):
    teams.add_boards()
    teams.user(OWNER).do("INSERT INTO seats VALUES (1, 10, 2, 'viewer')")
    teams.user(MEMBER).expect({"DELETE FROM seats": "grantor_ceiling"})
    teams.user(OWNER).expect({"DELETE FROM seats": 1})


def test_a_row_makes_no_scope_where_its_writer_manages_nothing(op, teams):
    op.run("INSERT INTO teams VALUES (3, 'unclaimed')")
    teams.user(OWNER).expect({add(1, "owner", team=3): "forbidden"})


def test_the_last_admin_stays(any_teams):
    owner, manager = any_teams.user(OWNER), any_teams.user(9, kind="management")
    owner.expect_all("last_admin", set_role(1, "member"), set_role(1, "unknown"))
    for actor in (owner, manager):
        for table in ["members WHERE user_id", "members WHERE team_id", "users WHERE id"]:
            with refused("last_admin"):
                actor.do(f"DELETE FROM {table} = 1")


@pytest.mark.parametrize("first", [OWNER, MEMBER])
def test_one_statement_hands_a_team_over(op, any_teams, first):
    op.run(f"UPDATE members SET note = 'stored last' WHERE user_id <> {first}")
    any_teams.user(OWNER).do("""
        UPDATE members SET role = CASE user_id WHEN 1 THEN 'viewer' ELSE 'owner' END
        WHERE user_id IN (1, 2)
    """)
    assert any_teams.modes() == {1: "r--", 2: "rwx", 3: "r--"}


def test_one_statement_can_delete_the_owner_and_insert_the_next(any_teams):
    any_teams.user(OWNER).do(f"""
        WITH gone AS ({remove(1)} RETURNING team_id)
        INSERT INTO members SELECT team_id, 5, 'owner' FROM gone
    """)
    assert any_teams.modes() == {2: "rw-", 3: "r--", 5: "rwx"}


@pytest.mark.parametrize("isolation", ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"])
def test_of_two_owners_who_leave_at_once_one_stays(op, app, connect, teams, isolation):
    op.run(set_role(2, "owner"))
    other = connect()
    keys = [teams.key(1), teams.key(2)]

    def leave_second():
        with other.raw.transaction(force_rollback=True):
            other.run(f"SET TRANSACTION ISOLATION LEVEL {isolation}")
            other.run("SELECT ambit.login(%s)", keys[1])
            return Actor(other).outcome(f"{remove(2)}; SET CONSTRAINTS ALL IMMEDIATE")

    with ThreadPoolExecutor(1) as pool:
        with app.login(keys[0], isolation):
            app.run(remove(1))
            second = pool.submit(leave_second)
            op.sees_waiting(other, second)
        assert second.result() in ("last_admin", "40001")
    assert teams.modes() == {2: "rwx", 3: "r--"}


def test_a_viewer_can_leave(any_teams):
    viewer = any_teams.user(VIEWER)
    assert viewer.do(f"{remove(3)} RETURNING role") == ["viewer"]
    assert viewer.do(TEAM_NAMES) == []
    assert any_teams.modes() == {1: "rwx", 2: "rw-"}


def test_a_banned_member_cannot_lift_its_ban(op, teams):
    op.run(set_role(3, "banned"))
    op.run("SELECT ambit.grant_mode('user:3', 'teams', 'r--')")
    teams.user(VIEWER).expect({remove(3): "grantor_ceiling"})


@pytest.mark.parametrize(("on_denied", "outcome"), [("skip", 0), ("error", "out_of_scope")])
def test_leaving_opens_nothing_else(op, app, on_denied, outcome):
    teams = Teams(op, app, on_denied)
    teams.user(VIEWER).expect({remove(2): outcome, set_role(3, "owner"): outcome, remove(4): 0})


@pytest.mark.parametrize(("on_denied", "outcome"), [("skip", 0), ("error", "missing_scope")])
def test_leaving_needs_no_capability_to_delete(op, app, on_denied, outcome):
    teams = Teams(op, app, on_denied)
    op.run(f"""
        SELECT ambit.define_capability('members:' || a)
        FROM unnest('{{read,write,delete}}'::text[]) a;
        SELECT ambit.define_role('reader', 'members:read'), ambit.assign_role('*', 'reader');
        SELECT ambit.protect('members', scope_path => 'teams/{{team_id}}', resource => 'members',
                             on_denied => '{on_denied}');
    """)
    teams.user(VIEWER).expect({remove(3): 1, remove(2): outcome, remove(4): 0})
    teams.user(OWNER).expect({remove(3): outcome, set_role(3, "member"): outcome})


def test_a_key_limits_what_its_agent_does_through_the_table(op, teams):
    op.run(add(1, "owner", team=2))
    teams.user(OWNER, floor=["teams/2"]).expect(
        {add(5, "viewer", team=2): 1, add(5, "viewer"): "grantor_ceiling", remove(3): "forbidden"}
    )
    teams.user(OWNER, verbs=["memory:read", "scope:read", "grant:manage"]).expect(
        {add(5, "viewer"): 1, add(5, "member"): "grantor_ceiling"}
    )
    for limits in ({"floor": ["teams/2"]}, {"verbs": ["memory:read"]}):
        teams.user(VIEWER, **limits).expect({remove(3): "forbidden"})
    teams.user(VIEWER, kind="supervisor").expect({remove(3): "wrong_key_kind"})


def test_a_write_with_no_login_needs_a_trusted_role(app, connect, make_role, teams):
    Actor(app).expect_all("unauthenticated", add(5, "owner"), remove(3))
    connect(make_role("jobs", "BYPASSRLS")).run(f"{add(5, 'viewer')}; {remove(1)}")
    assert teams.modes() == {2: "rw-", 3: "r--", 5: "r--"}


def test_a_synced_grant_is_changed_only_through_its_table(op, teams):
    viewers = "mode = 4"
    for actor in (teams.user(OWNER), teams.user(9, kind="management"), Actor(op)):
        actor.expect_all(
            "forbidden",
            "SELECT ambit.grant_mode('user:3', 'teams/1', 'rw-')",
            "SELECT ambit.grant_mode('user:3', 'teams/1', 'r--', '2200-01-01')",
            "SELECT ambit.grant_verbs('user:3', 'teams/1', '{memory:write}')",
            "SELECT ambit.revoke_verbs('user:3', 'teams/1', '{memory:read}')",
            "SELECT ambit.revoke_access('user:3', 'teams/1')",
            f"UPDATE ambit.permissions SET mode = 6 WHERE {viewers}",
            f"DELETE FROM ambit.permissions WHERE {viewers}",
        )
    with refused("forbidden") as refusal:
        op.run("SELECT ambit.revoke_access('user:3', 'teams/1')")
    assert "members" in refusal.message


def test_an_invite_does_not_change_a_synced_grant(teams):
    (token,) = teams.user(OWNER).do("SELECT ambit.create_invite('teams/1', 'rw-')")
    claim = f"SELECT ambit.claim_invite('{token}')"
    teams.user(VIEWER).expect({claim: "forbidden"})
    teams.user(MEMBER).expect({claim: ["already_has_access"]})
    teams.user(NEWCOMER).expect({claim: ["granted"]})


def test_everybody_and_an_agents_bot_cannot_be_members(op, teams):
    op.run("""
        CREATE TABLE guests (team_id int, name text);
        SELECT ambit.sync_grants('guests', '{name}', 'teams/{team_id}', mode => 'r--');
    """)
    teams.user(RIVAL).do("SELECT ambit.create_scope('den'); SELECT ambit.create_bot('zoe', 'den')")
    teams.user(OWNER).expect_all(
        "invalid_argument",
        "INSERT INTO guests VALUES (1, 'zoe')",
        "INSERT INTO guests VALUES (1, '*')",
    )


def test_no_agent_can_keep_a_future_member_out_by_taking_its_name(teams):
    rival = teams.user(RIVAL)
    rival.do("SELECT ambit.create_scope('den')")
    rival.expect({"SELECT ambit.create_bot('user:5', 'den')": "forbidden"})


def test_an_agent_of_another_context_changes_nothing(op, app, make_agent, teams):
    op.run("SELECT ambit.create_context('other'); SET ambit.context = 'other'")
    namesake = make_agent("user:3", {"teams/1": "rwx"})
    manager = make_agent("boss", kind="management")
    op.run(add(6, "viewer"))
    assert teams.modes() == {3: "rwx"}
    op.run("RESET ambit.context")
    for stranger in (namesake, manager):
        Actor(app, stranger).expect_all("forbidden", add(5, "owner"), remove(3))
    assert teams.modes() == AT_FIRST | {6: "r--"}


def test_a_confined_role_meets_the_same_guards(op, app, connect, make_role):
    teams, role = Teams(op, app), make_role("confined")
    op.run("SELECT ambit.confine_role(%s)", role)
    confined = connect(role)
    Actor(confined, teams.key(OWNER)).expect(
        {add(5, "member"): 1, set_role(1, "member"): "last_admin"}
    )
    Actor(confined, teams.key(MEMBER)).expect(
        {set_role(2, "owner"): "grantor_ceiling", remove(2): 1}
    )
    Actor(confined, teams.key(NEWCOMER)).do(f"INSERT INTO teams VALUES (3); {add(5, 'owner', 3)}")
    assert teams.modes("teams/3") == {5: "rwx"}
