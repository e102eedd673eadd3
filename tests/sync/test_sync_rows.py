"""Synced grants follow every way in which the rows of a membership table can change."""

import pytest

from harness import refused
from harness.attempts import Actor
from sync.synced_teams import AT_FIRST, MEMBER, OWNER, TEAM_NAMES, Teams, add, remove, set_role


@pytest.fixture
def teams(op, app):
    return Teams(op, app)


def test_the_rows_there_are_get_agents_scopes_and_grants(teams):
    assert (teams.modes(), teams.modes("teams/2")) == (AT_FIRST, {4: "rwx"})
    seen = [teams.user(user).do(TEAM_NAMES) for user in (1, 3, 4, 5)]
    assert seen == [["ours"], ["ours"], ["theirs"], []]


CHANGES = {
    add(5, "member"): AT_FIRST | {5: "rw-"},
    set_role(3, "owner"): AT_FIRST | {3: "rwx"},
    set_role(3, "unheard of"): {1: "rwx", 2: "rw-"},
    "UPDATE members SET role = NULL WHERE user_id = 3": {1: "rwx", 2: "rw-"},
    "UPDATE members SET user_id = NULL WHERE user_id = 3": {1: "rwx", 2: "rw-"},
    "UPDATE members SET user_id = user_id + 4 WHERE user_id > 1 AND team_id = 1": {
        1: "rwx",
        6: "rw-",
        7: "r--",
    },
    "UPDATE members SET note = 'hello'": AT_FIRST,
    remove(2): {1: "rwx", 3: "r--"},
    "DELETE FROM users WHERE id = 2": {1: "rwx", 3: "r--"},
    "UPDATE users SET id = 20 WHERE id = 2": {1: "rwx", 20: "rw-", 3: "r--"},
    f"{add(2, 'owner')} ON CONFLICT DO NOTHING": AT_FIRST,
    f"{add(2, 'viewer')} ON CONFLICT (team_id, user_id) DO UPDATE SET role = excluded.role": (
        AT_FIRST | {2: "r--"}
    ),
    """MERGE INTO members USING (VALUES (2), (3), (5)) v (id) ON user_id = id
       WHEN MATCHED AND id = 2 THEN DELETE WHEN MATCHED THEN UPDATE SET role = 'member'
       WHEN NOT MATCHED THEN INSERT VALUES (1, id, 'viewer')""": {1: "rwx", 3: "rw-", 5: "r--"},
}


@pytest.mark.parametrize("writer", ["operator", "owner"])
def test_grants_follow_each_command_within_the_transaction(op, teams, writer):
    op.run("CREATE UNIQUE INDEX ON members (team_id, user_id)")
    key = teams.key(OWNER)
    for statement, expected in CHANGES.items():
        with op.raw.transaction(force_rollback=True):
            if writer == "owner":
                op.run("SET LOCAL ROLE app")
                op.run("SELECT ambit.login(%s)", key)
            op.run(statement)
            op.run("RESET ROLE; SELECT ambit.logout()")
            assert teams.modes() == expected, statement
    assert teams.modes() == AT_FIRST


def test_copy_is_followed_and_guarded(op, app):
    teams = Teams(op, app, on_denied=None)

    def copy(user, row):
        statement = "COPY members (team_id, user_id, role) FROM STDIN"
        with app.login(teams.key(user)), app.raw.cursor().copy(statement) as rows:
            rows.write_row(row)

    copy(OWNER, (1, 5, "viewer"))
    with refused("grantor_ceiling"):
        copy(MEMBER, (1, 2, "owner"))
    assert teams.modes() == AT_FIRST | {5: "r--"}


def test_truncate_takes_every_grant_and_is_for_operators(op, app):
    teams = Teams(op, app, on_denied=None)
    for actor in (teams.user(OWNER), Actor(app)):
        actor.expect({"TRUNCATE members": "forbidden"})
    op.run("TRUNCATE users CASCADE")
    assert teams.modes() == teams.modes("teams/2") == {}


def test_a_savepoint_takes_its_grants_back(app, teams):
    with app.login(teams.key(OWNER)):
        with app.raw.transaction(force_rollback=True):
            app.run(add(5, "owner"))
            app.run(remove(1))
        with refused("last_admin"), app.transaction():
            app.run(f"{remove(1)}; SET CONSTRAINTS ALL IMMEDIATE")
        app.run(add(6, "viewer"))
    assert teams.modes() == AT_FIRST | {6: "r--"}


def test_a_row_that_moves_takes_its_grant_along(op, teams):
    op.run("UPDATE members SET team_id = 2 WHERE user_id = 2; UPDATE teams SET id = 7 WHERE id = 1")
    assert teams.modes() == {}
    assert teams.modes("teams/2") == {2: "rw-", 4: "rwx"}
    assert teams.modes("teams/7") == {1: "rwx", 3: "r--"}


def test_rows_add_up(op, teams):
    op.run(f"{add(2, 'clerk')}; {add(2, 'clerk')}; {add(2, 'banned')}")
    one = """DELETE FROM members
             WHERE ctid = (SELECT min(ctid) FROM members WHERE (user_id, role) = (2, %s))"""
    for role, left in [("clerk", "rwx"), ("clerk", "rw-"), ("member", "---"), ("banned", None)]:
        op.run(one, role)
        assert teams.modes().get(2) == left


def test_rows_of_two_tables_add_up(op, teams):
    op.run("""
        CREATE TABLE auditors AS SELECT 1 AS team_id, 2 AS user_id;
        SELECT ambit.sync_grants('auditors', 'user:{user_id}', 'teams/{team_id}', mode => 5);
    """)
    assert teams.modes()[2] == "rwx"
    op.run("TRUNCATE members")
    assert teams.modes() == {2: "r-x"}
    op.run("DELETE FROM auditors")
    assert teams.modes() == {}


@pytest.mark.parametrize(
    ("kind", "high", "low"),
    [("rank", "high", "low"), ("smallint", "2", "-1"), ("boolean", "true", "false")],
)
def test_a_role_need_not_be_text(op, teams, kind, high, low):
    op.run(f"""
        CREATE TYPE rank AS ENUM ('low', 'high');
        CREATE TABLE ranks (team_id int, user_id int, role {kind});
        INSERT INTO ranks VALUES (3, 1, '{high}'), (3, 2, '{high}'), (3, 3, NULL);
    """)
    teams.sync("ranks", modes=f'{{"{high}": 7, "{low}": "r--"}}')
    assert teams.modes("teams/3") == {1: "rwx", 2: "rwx"}
    teams.user(OWNER).do(f"UPDATE ranks SET role = '{low}' WHERE user_id > 1")
    assert teams.modes("teams/3") == {1: "rwx", 2: "r--", 3: "r--"}


def test_a_value_stays_one_segment(op, teams):
    op.run("CREATE TABLE odd (team_id text, user_id int, role text)")
    teams.sync("odd")
    op.run("INSERT INTO odd SELECT unnest('{1/,../1,*, \" 1\",01,\"\"}'::text[]), 5, 'owner'")
    assert teams.user(5).do(TEAM_NAMES) == []
    op.run("DELETE FROM odd")
    assert teams.user(5).do("SELECT count(*) FROM ambit.permissions") == [0]


def test_a_row_takes_over_an_ordinary_grant(op, teams):
    teams.key(5)
    op.run("SELECT ambit.grant_mode('user:5', 'teams/1', 'rwx', '2200-01-01')")
    op.run(add(5, "viewer"))
    assert teams.modes()[5] == "r--"
    assert op.value("SELECT count(expires_at) FROM ambit.permissions") == 0
    op.run(remove(5))
    assert teams.modes() == AT_FIRST


def test_the_rows_of_a_deleted_agent_give_nothing(op, teams):
    op.run("SELECT ambit.delete_agent('user:2')")
    for statement in (set_role(2, "owner"), remove(2), add(2, "member")):
        teams.user(OWNER).do(statement)
        assert teams.modes() == {1: "rwx", 3: "r--"}


def test_a_row_takes_back_its_grant_from_a_scope_that_has_moved(op, teams):
    op.run("SELECT ambit.move_scope('teams/1', ambit.create_scope('archive')::text)")
    op.run(remove(2))
    assert teams.modes("archive/1") == {1: "rwx", 3: "r--"}


def test_a_row_added_and_removed_while_the_scope_is_deleted_leaves_the_others(op, teams):
    op.run("SELECT ambit.delete_scope('teams/1')")
    op.run("INSERT INTO members VALUES (1, 2, 'member', 'again')")
    op.run("DELETE FROM members WHERE note = 'again'")
    op.run("SELECT ambit.restore_scope('teams/1')")
    assert teams.modes() == AT_FIRST


@pytest.mark.parametrize("kind", ["rank", "grade"])
def test_a_member_whose_enum_label_was_renamed_loses_access_with_its_row(op, teams, kind):
    op.run(f"""
        CREATE TYPE rank AS ENUM ('member');
        CREATE DOMAIN grade AS rank;
        CREATE TABLE ranks AS SELECT 1 AS team_id, 5 AS user_id, 'member'::{kind} AS role;
    """)
    teams.sync("ranks")
    op.run("ALTER TYPE rank RENAME VALUE 'member' TO 'editor'")
    op.run("DELETE FROM ranks")
    assert teams.modes() == AT_FIRST
