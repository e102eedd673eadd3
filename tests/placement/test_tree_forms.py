"""Flat tree tables, and tree tables `under` a path."""

import pytest

from harness import teams


@pytest.fixture
def world(world):
    return teams.install(world)


@pytest.fixture
def alice(world):
    return world.agent("alice", {"teams/7": "rwx"})


A, B, C, D = (f"'00000000-0000-4000-8000-00000000000{n}'::uuid" for n in range(1, 5))
NAMES = "array(SELECT name FROM docs ORDER BY name)"


@pytest.fixture
def docs(world):
    world.op.do(f"""
        CREATE TABLE docs (id uuid PRIMARY KEY, parent_id uuid REFERENCES docs ON DELETE CASCADE,
                           team_id int, name text);
        INSERT INTO docs VALUES ({A}, NULL, 7, 'a'), ({B}, {A}, 8, 'b'), ({C}, NULL, 8, 'c');
        protect_tree('docs', under => 'teams/{{team_id}}/docs')
    """)


def test_each_row_of_a_flat_table_is_a_house(world, alice):
    world.op.do(f"""
        CREATE TABLE docs (id uuid PRIMARY KEY, name text, gone bool);
        INSERT INTO docs VALUES ({A}, 'a');
        protect_tree('docs', parent_column => NULL, deleted_column => 'gone')
    """)
    assert alice.do(f"INSERT INTO docs VALUES ({B}, 'b') RETURNING name") == "b"
    alice.expect({NAMES: ["b"], "DELETE FROM docs": 1, f"UPDATE docs SET gone = true; {NAMES}": []})
    assert world.agent("bob").tries(NAMES) == []


def test_only_rows_without_a_parent_go_under_the_path(world, docs, alice):
    assert alice.tries(NAMES) == ["a", "b"]
    assert world.op.do(f"scope_path({B}) = concat('teams/7/docs/', {A}, '/', {B})")
    alice.expect(
        {
            f"INSERT INTO docs VALUES ({D}, NULL, 7, 'd') RETURNING name": "d",
            f"INSERT INTO docs VALUES ({D}, NULL, 8, 'd')": "forbidden",
            f"INSERT INTO docs VALUES ({D}, NULL, 9, 'd')": "forbidden",
            f"INSERT INTO docs VALUES ({D}, {C}, 7, 'd')": "forbidden",
            f"INSERT INTO docs VALUES ({D}, NULL, NULL, 'd')": "invalid_argument",
        }
    )


def test_a_change_of_the_column_moves_the_row(world, docs, alice):
    move = "UPDATE docs SET team_id = 8 WHERE name = 'a'"
    alice.expect_all("forbidden", move, "UPDATE docs SET parent_id = NULL WHERE name = 'b'")
    assert alice.tries("UPDATE docs SET parent_id = NULL, team_id = 7 WHERE name = 'b'") == 1
    world.agent("both", {"teams/7": "rwx", "teams/8": "rwx"}).do(move)
    assert alice.tries(NAMES) == []


def test_a_writer_cannot_fetch_a_row_by_its_column(world, docs):
    blind = world.agent("blind", {"teams/7": "rwx", "teams/8": "-w-"})
    assert blind.tries("UPDATE docs SET team_id = 7") == "forbidden"


def test_move_scope_keeps_the_row_in_step(world, docs, boss):
    boss.do(f"move_scope({B}::text, {C}::text)")
    assert world.op.do(f"parent_id = {C} FROM docs WHERE name = 'b'")


def test_a_row_stays_where_another_tables_path_leads(world, docs):
    world.op.do("""
        CREATE TABLE t (team int, doc uuid); protect('t', scope_path => 'teams/{team}/docs/{doc}')
    """)
    both = world.agent("both", {"teams/7": "rwx", "teams/8": "rwx"})
    assert both.tries("UPDATE docs SET team_id = 8 WHERE name = 'a'") == "forbidden"


def test_a_deleted_scope_on_the_path_takes_no_rows(world, docs, alice):
    world.op.do("delete_scope('teams/7/docs')")
    alice.expect({NAMES: [], f"INSERT INTO docs VALUES ({D}, NULL, 7)": "forbidden"})


def test_the_parent_column_gets_one_index(world, docs):
    world.op.do("protect_tree('docs', under => 'teams/{team_id}/docs')")
    assert world.op.do("count(*) FROM pg_indexes WHERE indexdef ~ 'docs.*[(]parent_id[)]'") == 1
