"""A scan's policies stay on its snapshot, while new rows find what their statement has made."""

import pytest

from harness import teams
from harness.teams import PLANS, ids

REPLACE_BOARD = """
    WITH old AS (DELETE FROM boards WHERE id = 71 RETURNING team_id),
         new AS (INSERT INTO boards SELECT 73, team_id FROM old RETURNING id)
"""


@pytest.fixture
def world(world):
    teams.install(world)
    world.op.do("""
        ALTER TABLE cards DROP CONSTRAINT cards_board_id_fkey,
            ADD FOREIGN KEY (board_id) REFERENCES boards ON DELETE CASCADE;
        INSERT INTO cards VALUES (712, 71), (713, 71)
    """)
    return world


@pytest.fixture
def alice(world):
    return world.agent("alice", {"teams/7": "rwx"})


@pytest.mark.parametrize("plan", PLANS)
@pytest.mark.parametrize("on_denied", ["skip", "error"])
def test_a_statement_reads_the_children_of_a_parent_that_it_replaces(world, alice, plan, on_denied):
    teams.protect(world, "cards", f"on_denied => '{on_denied}'")
    alice.expect_all(
        3,
        f"""{PLANS[plan]}; {REPLACE_BOARD}
            INSERT INTO cards SELECT cards.id * 10, new.id FROM new, cards WHERE board_id = 71""",
        f"""{PLANS[plan]}; {REPLACE_BOARD}
            UPDATE cards SET board_id = (TABLE new) WHERE board_id = 71""",
        f"""{PLANS[plan]}; {REPLACE_BOARD} MERGE INTO cards USING new ON board_id = 71
            WHEN MATCHED THEN UPDATE SET board_id = new.id""",
    )


def test_a_cursor_keeps_its_snapshot(alice):
    script = f"""DECLARE earlier CURSOR FOR SELECT {ids("cards")};
                 {REPLACE_BOARD} INSERT INTO cards SELECT 731, id FROM new; FETCH earlier"""
    assert alice.tries(script) == [711, 712, 713, 721]


def test_a_cursor_gains_nothing_from_a_later_statement(world, alice):
    world.op.do("""
        CREATE FUNCTION bring() RETURNS int LANGUAGE sql SECURITY DEFINER
        AS 'UPDATE boards SET team_id = 7 WHERE id = 81 RETURNING 7'
    """)
    script = f"""DECLARE earlier CURSOR FOR SELECT {ids("cards")};
                 WITH new AS (INSERT INTO boards VALUES (73, bring()) RETURNING id)
                 INSERT INTO cards SELECT 731, id FROM new"""
    assert 811 not in alice.tries(f"{script}; FETCH earlier")
    assert 811 in alice.tries(f"{script}; {ids('cards')}")


LOSSES = {
    "a grant": "SELECT grant_mode('alice', 'teams/7', '---')",
    "a scope": "SELECT delete_scope('teams/7')",
    "a membership": "SELECT leave()",
}


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("table", ["boards", "cards", "docs", "members"])
def test_a_first_row_does_not_move_the_statements_scans_on(world, loss, table):
    alice = world.agent("alice")
    world.agent("bob", {"teams/7": "rwx"})
    world.op.do("""
        CREATE TABLE docs (id uuid DEFAULT gen_random_uuid(), team int);
        protect_tree('docs', parent_column => NULL, under => 'teams/{team}');
        INSERT INTO docs (team) VALUES (7);
        CREATE TABLE members (team int, login text); INSERT INTO members VALUES (7, 'carol');
        protect('members', scope_path => 'teams/{team}');
        sync_grants('members', agent => '{login}', scope => 'teams/{team}', mode => 'rwx');
        CREATE FUNCTION leave() RETURNS void LANGUAGE sql
        AS $$UPDATE members SET login = 'dave' WHERE login = 'alice'$$
    """)
    is_synced = loss == "a membership"
    world.op.do(
        "INSERT INTO members VALUES (7, 'alice')"
        if is_synced
        else "grant_mode('alice', 'teams/7', 'rwx')"
    )
    before = alice.tries(f"count(*) FROM {table}")
    statement = f"""WITH lost AS ({LOSSES[loss]}), signed AS (
                        INSERT INTO teams SELECT n FROM lost, generate_series(1, 2) n RETURNING id)
                    SELECT (SELECT count(*) FROM {table} WHERE n = 2)
                    FROM (SELECT count(*) FROM signed) done (n)"""
    assert alice.tries(statement) == before > 0
    assert alice.tries(f"{statement}; count(*) FROM {table}") == 0
