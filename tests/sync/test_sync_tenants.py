"""Signing up and deleting a team, by plain DML."""

from uuid import uuid4

import pytest

from harness import refused
from sync.synced_teams import (
    AT_FIRST,
    MEMBER,
    NEWCOMER,
    OWNER,
    RIVAL,
    TEAM_NAMES,
    Teams,
    add,
    remove,
)

DELETE_TEAM = "DELETE FROM teams WHERE id = 1"


@pytest.fixture(params=["skip", "error"])
def teams(op, app, request):
    return Teams(op, app, request.param)


@pytest.mark.parametrize(
    "statements",
    [
        ["INSERT INTO teams VALUES (3, 'new') RETURNING id", add(5, "owner", team=3)],
        [
            """WITH team AS (INSERT INTO teams VALUES (3, 'new') RETURNING id)
               INSERT INTO members SELECT id, 5, 'owner' FROM team RETURNING *"""
        ],
    ],
    ids=["two statements", "one statement"],
)
def test_signing_up(teams, statements):
    founder = teams.user(NEWCOMER)
    for statement in statements:
        founder.do(statement)
    assert teams.modes("teams/3") == {5: "rwx"}
    founder.do(add(6, "owner", team=3))
    founder.do(remove(5))
    assert (founder.do(TEAM_NAMES), teams.user(6).do(TEAM_NAMES)) == ([], ["new"])


def test_a_trigger_of_the_application_can_add_the_founder(op, teams):
    op.run("""
        CREATE FUNCTION found() RETURNS trigger LANGUAGE plpgsql AS $$
            BEGIN INSERT INTO members VALUES (new.id, 5, 'owner'); RETURN NULL; END $$;
        CREATE TRIGGER "Add_founder" AFTER INSERT ON teams FOR EACH ROW EXECUTE FUNCTION found();
    """)
    teams.user(NEWCOMER).do("INSERT INTO teams VALUES (3, 'new')")
    assert teams.modes("teams/3") == {5: "rwx"}


def test_signing_up_takes_no_team_that_exists(teams):
    teams.user(NEWCOMER).expect_all(
        "out_of_scope",
        add(5, "owner"),
        f"WITH team AS (INSERT INTO teams VALUES (1) ON CONFLICT DO NOTHING) {add(5, 'owner')}",
    )


def test_a_deleted_team_takes_its_scope_and_grants_along(op, teams):
    assert teams.user(RIVAL).do(DELETE_TEAM) == 0
    assert teams.user(OWNER).do(DELETE_TEAM) == 1
    assert teams.user(MEMBER).do("SELECT count(*) FROM ambit.permissions") == [0]
    assert op.column("SELECT user_id FROM members") == [4]
    teams.user(RIVAL).expect({"INSERT INTO teams VALUES (1)": "out_of_scope"})


@pytest.mark.parametrize(
    "seats",
    ["(2, 'viewer'), (5, 'owner')", "(1, 'owner'), (2, 'banned')", "(5, 'owner'), (1, 'viewer')"],
)
def test_a_team_is_deleted_with_the_members_of_its_boards(op, teams, seats):
    teams.add_boards()
    op.run(f"INSERT INTO seats SELECT 1, 10, * FROM (VALUES {seats}) seat")
    assert teams.user(OWNER).do(DELETE_TEAM) == 1
    assert op.value("SELECT count(*) FROM ambit.permissions") == 1


def test_a_board_is_deleted_with_its_members(op, teams):
    teams.add_boards()
    op.run("INSERT INTO seats VALUES (1, 10, 2, 'viewer'), (1, 10, 5, 'owner')")
    assert teams.user(OWNER).do("DELETE FROM boards") == 1
    assert teams.modes() == AT_FIRST
    assert teams.user(5).do("SELECT count(*) FROM ambit.permissions") == [0]


def test_a_team_and_its_members_can_go_in_one_statement_with_no_cascade(op, teams):
    op.run(
        "ALTER TABLE members DROP CONSTRAINT members_team_id_fkey,"
        " ADD FOREIGN KEY (team_id) REFERENCES teams"
    )
    assert teams.user(OWNER).do(f"WITH gone AS (DELETE FROM members) {DELETE_TEAM}") == 1


def test_tenants_can_be_the_rows_of_a_tree_table(op, teams):
    op.run("""
        CREATE TABLE orgs (id uuid PRIMARY KEY);
        CREATE TABLE staff (org_id uuid REFERENCES orgs ON DELETE CASCADE, user_id int, role text);
        SELECT ambit.protect_tree('orgs', parent_column => NULL);
        SELECT ambit.protect('staff', scope_column => 'org_id');
    """)
    teams.sync("staff", "{org_id}")
    org, founder, viewer = uuid4(), teams.user(5), teams.user(6)
    founder.do(f"""
        WITH org AS (INSERT INTO orgs VALUES ('{org}') RETURNING id)
        INSERT INTO staff SELECT id, 5, 'owner' FROM org
    """)
    founder.do(f"INSERT INTO staff VALUES ('{org}', 6, 'viewer')")
    viewer.expect({"TABLE orgs": [org], "DELETE FROM staff WHERE user_id = 6": 1})
    with refused("last_admin"):
        founder.do("DELETE FROM staff")
    teams.user(RIVAL).expect({f"INSERT INTO staff VALUES ('{org}', 4, 'owner')": "out_of_scope"})
    assert founder.do("DELETE FROM orgs") == 1
    assert viewer.do("SELECT count(*) FROM ambit.permissions") == [0]


def test_a_missing_row_of_settings_is_not_a_deleted_team(op, teams):
    op.run("""
        SELECT ambit.unprotect('teams');
        CREATE TABLE settings (team_id bigint PRIMARY KEY REFERENCES teams);
        SELECT ambit.protect('settings', scope_path => 'teams/{team_id}');
    """)
    teams.user(OWNER).do(remove(3))
    assert teams.user(MEMBER).do("SELECT count(*) FROM members") == [2]


def test_a_row_of_settings_that_stays_does_not_keep_a_team_from_being_deleted(op, teams):
    op.run("""
        CREATE TABLE settings (team_id bigint PRIMARY KEY);
        INSERT INTO settings VALUES (1);
        SELECT ambit.protect('settings', scope_path => 'teams/{team_id}');
    """)
    teams.user(OWNER).expect({DELETE_TEAM: 1})


def test_a_team_is_deleted_with_its_row_of_settings(op, teams):
    op.run("""
        CREATE TABLE settings (team_id bigint PRIMARY KEY REFERENCES teams ON DELETE CASCADE);
        INSERT INTO settings VALUES (1);
        SELECT ambit.protect('settings', scope_path => 'teams/{team_id}');
    """)
    teams.user(OWNER).expect({DELETE_TEAM: 1})
