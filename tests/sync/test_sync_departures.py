"""Deleting a team as an ORM does: its members first, then its other rows, and last the team."""

import json
import sys
from pathlib import Path

import pytest

from harness import programs, refused
from harness.attempts import Actor
from sync.synced_teams import (
    AT_FIRST,
    MEMBER,
    OWNER,
    TEAM_NAMES,
    VIEWER,
    Teams,
    add,
    remove,
    set_role,
)

MEMBERS = "DELETE FROM members WHERE team_id = 1"
TEAM = "DELETE FROM teams WHERE id = 1"
MODE = "SELECT ambit.agent_effective_mode('user:1', 'teams/1')"
CHECK_NOW = "SET CONSTRAINTS ALL IMMEDIATE"


@pytest.fixture
def teams(op, app):
    teams = Teams(op, app)
    op.run("""
        ALTER TABLE members DROP CONSTRAINT members_team_id_fkey,
            ADD FOREIGN KEY (team_id) REFERENCES teams;
        CREATE TABLE notes (team_id bigint REFERENCES teams);
        INSERT INTO notes VALUES (1), (2);
        SELECT ambit.protect('notes', scope_path => 'teams/{team_id}');
    """)
    return teams


def assert_team_is_gone(op):
    assert op.column(TEAM_NAMES) == ["theirs"]
    assert op.column("SELECT path FROM ambit.scopes WHERE path ~ '/'") == ["teams/2"]
    assert (
        op.column("SELECT mode FROM ambit.permissions WHERE ambit.scope_path(scope_id) IS NULL")
        == []
    )
    assert op.column("SELECT row_count FROM ambit._synced_grants") == [1]


@pytest.mark.parametrize("role", ["member", "owner"], ids=["one owner", "two owners"])
@pytest.mark.parametrize(
    "members",
    [MEMBERS, "; ".join(map(remove, [1, 2, 3])), "; ".join(map(remove, [3, 2, 1]))],
    ids=["at once", "owner first", "owner last"],
)
def test_an_owner_deletes_the_members_and_then_the_team(op, teams, members, role):
    op.run(set_role(2, role))
    assert teams.user(OWNER).do(f"{members}; DELETE FROM notes; {TEAM}") == 1
    assert_team_is_gone(op)


@pytest.mark.parametrize("who", ["manager", "clerk", "admin of all teams", "confined"])
def test_so_does_anybody_else_who_may_delete_it(op, connect, make_role, teams, who):
    actor = teams.user(9, kind="management" if who == "manager" else "agent")
    if who == "clerk":
        op.run(add(9, "clerk"))
    elif who == "admin of all teams":
        op.run("SELECT ambit.grant_mode('user:9', 'teams', 'rwx')")
    elif who == "confined":
        role = make_role()
        op.run("SELECT ambit.confine_role(%s)", role)
        actor = Actor(connect(role), teams.key(OWNER))
    assert actor.do(f"{MEMBERS}; DELETE FROM notes WHERE team_id = 1; {TEAM}") == 1
    assert_team_is_gone(op)
    log = "SELECT actor FROM ambit.mutations WHERE action = 'delete_scope'"
    assert op.column(log) == ["user:1" if who == "confined" else "user:9"]


def test_a_team_can_come_and_go_in_one_transaction(op, teams):
    teams.user(5).do(f"""
        INSERT INTO teams VALUES (3); {add(5, "owner", 3)}; {remove(5)}; DELETE FROM teams
    """)
    assert op.column("SELECT path FROM ambit.scopes WHERE path ~ '3'") == []


@pytest.mark.parametrize(
    "protection", ["protect_tree('orgs', 'id', NULL)", "protect('orgs', 'id')"]
)
def test_so_can_a_tenant_whose_key_is_its_scopes_id(op, teams, protection):
    op.run(f"""
        CREATE TABLE orgs (id uuid PRIMARY KEY);
        CREATE TABLE staff (org_id uuid REFERENCES orgs, user_id int, role text);
        INSERT INTO orgs VALUES (ambit.create_scope('org'));
        INSERT INTO staff SELECT id, 5, 'owner' FROM orgs;
        SELECT ambit.{protection}, ambit.protect('staff', 'org_id');
    """)
    teams.sync("staff", "{org_id}")
    with refused("last_admin"):
        teams.user(5).do("DELETE FROM staff")
    assert teams.user(5).do("DELETE FROM staff; DELETE FROM orgs") == 1
    assert op.column("SELECT path FROM ambit.scopes WHERE path = 'org'") == []


@pytest.mark.parametrize(
    "script",
    [
        MEMBERS,
        remove(1),
        f"{remove(1)}; {add(1, 'member')}",
        f"{remove(1)}; {add(5, 'owner')}; {remove(5)}",
        f"{remove(1)}; SELECT ambit.logout()",
        f"{remove(1)}; SAVEPOINT s; {add(5, 'owner')}; {CHECK_NOW}; ROLLBACK TO s",
        f"{MEMBERS}; DELETE FROM notes; SAVEPOINT s; {TEAM}; ROLLBACK TO s",
        f"{MEMBERS}; DELETE FROM notes; SAVEPOINT s; {TEAM}; {CHECK_NOW}; ROLLBACK TO s",
        f"{remove(1)}; SELECT ambit.delete_scope('teams/1'); SELECT ambit.restore_scope('teams/1')",
    ],
)
def test_no_commit_leaves_a_live_team_without_an_admin(op, teams, script):
    with refused("last_admin"):
        teams.user(OWNER).do(script)
    assert teams.modes() == AT_FIRST


def test_the_check_can_be_had_before_the_commit(teams):
    hand_over = f"WITH gone AS ({remove(1)}) {add(5, 'owner')}"
    teams.user(OWNER).expect(
        {
            f"{CHECK_NOW}; {remove(1)}": "last_admin",
            f"{remove(1)}; {CHECK_NOW}": "last_admin",
            f"{CHECK_NOW}; {hand_over}; {TEAM_NAMES}": [],
        }
    )


def test_an_owner_that_leaves_keeps_nothing_past_the_commit(op, teams):
    owner = teams.user(OWNER)
    assert owner.do(f"{remove(1)}; {add(5, 'owner')}; {add(1, 'viewer')}; {MODE}") == [7]
    assert teams.modes() == {1: "r--", 2: "rw-", 3: "r--", 5: "rwx"}
    assert op.column("SELECT DISTINCT verbs FROM ambit.permissions") == [[]]
    log = (
        "SELECT action FROM ambit.mutations WHERE (actor, agent) = ('user:1', 'user:1') ORDER BY id"
    )
    assert op.column(log) == ["revoke", "grant"]


def test_it_cannot_turn_what_it_keeps_into_a_grant_of_its_own(op, teams):
    op.run(set_role(2, "owner"))
    teams.user(OWNER).expect_all(
        "forbidden",
        f"{remove(1)}; SELECT ambit.grant_mode('user:1', 'teams/1', 'rwx')",
        f"{remove(1)}; UPDATE ambit.permissions SET mode = 7 WHERE mode IS NULL",
    )


def test_it_keeps_no_more_than_its_row_gave(op, teams):
    op.run(add(5, "clerk"))
    teams.user(5).expect(
        {
            f"{remove(5)}; INSERT INTO notes VALUES (1)": "out_of_scope",
            f"{remove(5)}; SELECT ambit.grant_mode('user:4', 'teams/1', 'rw-')": "grantor_ceiling",
        }
    )


def test_others_lose_their_access_at_once(op, teams):
    op.run(add(5, "owner"))
    assert teams.user(5).tries(f"{remove(1)}; {MODE}") == [0]
    assert teams.user(MEMBER).tries(f"{remove(2)}; {TEAM_NAMES}") == []
    teams.user(VIEWER).expect({f"{remove(3)}; {TEAM}": 0})
    # Its key cannot delete the team, so there is nothing to wait for.
    op.run(remove(5))
    limited = teams.user(OWNER, verbs=["memory:read", "memory:forget", "grant:manage"])
    limited.expect({remove(1): "last_admin"})


def test_ending_the_sync_meanwhile_keeps_nothing_either(op, teams):
    op.run(set_role(2, "owner"))
    with op.transaction():
        op.run(f"SELECT ambit.act_as('user:1'); {remove(1)}")
        op.run("SELECT ambit.logout(); SELECT ambit.unsync_grants('members')")
    assert op.value(MODE) == 0


def test_django_deletes_a_team(op, cluster, database):
    def django(role, *arguments):
        connection = {"HOST": cluster.host, "PORT": cluster.port, "NAME": database, "USER": role}
        script = Path(__file__).with_name("with_django.py")
        return programs.run(sys.executable, script, json.dumps(connection), *arguments).stdout

    django("postgres", "create")
    for call in op.column("SELECT statement FROM ambit.suggest_protection('saas_team')"):
        op.run(call)
    op.run("""
        SELECT ambit.sync_grants('saas_member', '{login}', 'saas_team/{team_id}', NULL::text,
                                 'role', '{"owner": "rwx", "member": "rw-"}');
        GRANT ALL ON ALL TABLES IN SCHEMA public TO app;
    """)
    keys = [
        op.value("SELECT ambit.create_key(ambit.create_agent(%s)::text)", name) for name in "ab"
    ]
    assert json.loads(django("app", "live", *keys)) == {
        "the last owner leaves": "last_admin",
        "an invitee declines": 1,
        "the owner deletes the team": {
            "saas.Board": 1,
            "saas.Card": 1,
            "saas.Member": 2,
            "saas.Team": 1,
        },
    }
    assert op.value("SELECT count(*) FROM ambit.permissions") == 0
    assert op.column("SELECT path FROM ambit.scopes WHERE path ~ '/'") == []
