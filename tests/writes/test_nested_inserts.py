"""One statement inserts a parent and rows in it."""

import pytest

from harness import teams
from harness.teams import seen


@pytest.fixture
def world(world):
    return teams.install(world)


@pytest.fixture
def alice(world):
    return world.agent("alice", {"teams/7": "rwx"})


@pytest.mark.parametrize("place", ["scope_column", "via"])
@pytest.mark.parametrize("returning", ["", " RETURNING name"])
def test_a_folder_and_a_file_in_it(world, alice, place, returning):
    world.op.do(f"""
        CREATE TABLE folders (id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
                              parent_id uuid REFERENCES folders);
        CREATE TABLE files (folder_id uuid NOT NULL REFERENCES folders, name text);
        protect_tree('folders'); protect('files', {place} => 'folder_id')
    """)
    home = alice.do("INSERT INTO folders DEFAULT VALUES RETURNING id")
    nested = f"""WITH f AS (INSERT INTO folders (parent_id) VALUES (%s) RETURNING id)
                 INSERT INTO files SELECT id, 'first' FROM f{returning}"""
    for parent in [home, None]:
        assert alice.do(nested, parent) == ("first" if returning else 1)
    bob = world.agent("bob")
    assert bob.tries(nested, home) == "forbidden"
    assert [who.tries("count(*) FROM files") for who in (alice, bob)] == [2, 0]


def test_a_board_and_a_card_on_it(alice):
    nested = """WITH b AS (INSERT INTO boards VALUES (1, %s) RETURNING id)
                INSERT INTO cards SELECT 2, id FROM b RETURNING id"""
    alice.expect({nested % 7: 2, nested % 8: "out_of_scope"})


def test_a_sign_up_with_all_that_is_in_it(world, alice):
    alice.do("""
        WITH t AS (INSERT INTO teams VALUES (1), (2) RETURNING id),
             b AS (INSERT INTO boards SELECT id * 10, id FROM t RETURNING id)
        INSERT INTO cards SELECT id * 10, id FROM b
    """)
    assert seen(alice, "cards") == [100, 200, 711, 721]


def test_a_skipped_parent_lends_no_place(alice):
    skipped = """WITH b AS (INSERT INTO boards VALUES (81, 7) ON CONFLICT DO NOTHING RETURNING id)
                 INSERT INTO cards SELECT 1, 81 FROM (SELECT count(*) FROM b) done"""
    assert alice.tries(skipped) == "out_of_scope"


def test_a_team_and_a_tree_row_under_it(world, alice):
    world.op.do("""
        CREATE TABLE docs (id uuid DEFAULT gen_random_uuid(), team int);
        protect_tree('docs', parent_column => NULL, under => 'teams/{team}')
    """)
    alice.do("""
        WITH t AS (INSERT INTO teams VALUES (9) RETURNING id)
        INSERT INTO docs (team) SELECT id FROM t
    """)
    assert alice.tries("team FROM docs") == 9
