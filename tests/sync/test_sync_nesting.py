"""A member's row that changes again before its statement has ended leaves no grant of its own."""

import pytest

from sync.synced_teams import AT_FIRST, OWNER, Teams, add, remove, set_role

RUN = """
    CREATE FUNCTION run(statement text, is_undone boolean = false) RETURNS void
    LANGUAGE plpgsql AS $$
    BEGIN
        EXECUTE statement;
        ASSERT NOT is_undone;
    EXCEPTION WHEN assert_failure THEN
    END $$
"""
NOTE = "UPDATE members SET note = 'seen' WHERE user_id = 5"


@pytest.fixture
def teams(op, app):
    op.run(RUN)
    return Teams(op, app)


@pytest.mark.parametrize(
    ("outer", "inner", "changed"),
    [
        (add(5, "owner"), remove(5), {}),
        (add(5, "owner"), f"{NOTE}; {remove(5)}", {}),
        (add(5, "owner"), set_role(5, "viewer"), {5: "r--"}),
        (add(5, "owner"), f"{set_role(5, 'viewer')}; {set_role(5, 'owner')}", {5: "rwx"}),
        (add(5, "owner"), f"{remove(5)}; {add(5, 'owner')}", {5: "rwx"}),
        (set_role(3, "owner"), set_role(3, "member"), {3: "rw-"}),
        (add(3, "viewer"), f"{remove(3)}; {add(3, 'member')}", {3: "rw-"}),
    ],
)
def test_grants_match_the_rows_that_remain(teams, outer, inner, changed):
    owner = teams.user(OWNER)
    owner.do(f"{outer} RETURNING run(%s)", inner)
    assert teams.modes() == AT_FIRST | changed
    owner.do(f"{remove(3)}; {remove(5)}")
    assert teams.modes() == {1: "rwx", 2: "rw-"}


def test_an_inner_change_that_is_rolled_back_does_not_count(teams):
    teams.user(OWNER).do(f"{add(5, 'owner')} RETURNING run(%s, is_undone => true)", remove(5))
    assert teams.modes() == AT_FIRST | {5: "rwx"}


def test_a_trigger_of_the_application_corrects_the_row(op, teams):
    op.run(f"""
        CREATE FUNCTION demote() RETURNS trigger LANGUAGE plpgsql
            AS $$ BEGIN {set_role(5, "viewer")}; RETURN NULL; END $$;
        CREATE TRIGGER "Demote" AFTER INSERT ON members FOR EACH ROW EXECUTE FUNCTION demote();
    """)
    op.run(add(5, "owner"))
    assert teams.modes() == AT_FIRST | {5: "r--"}


def test_a_row_that_never_counted_costs_a_later_one_nothing(op, teams):
    op.run(f"""
        SELECT ambit.create_scope('teams/3'); INSERT INTO teams VALUES (3);
        SELECT ambit.delete_scope('teams');
        {add(5, "owner", team=3)}; {remove(5)};
        SELECT ambit.restore_scope('teams'); {add(5, "owner", team=3)}
    """)
    assert teams.modes("teams/3") == {5: "rwx"}
