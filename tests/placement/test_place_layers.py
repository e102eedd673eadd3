"""`scope_path` and `via` are places like any other: every layer applies to them."""

import pytest

from harness import teams
from harness.teams import ids, seen
from harness.world import World


@pytest.fixture
def world(world):
    return teams.install(world)


@pytest.fixture
def alice(world):
    return world.agent("alice", {"teams/7": "rwx"})


def test_a_floor_narrows(world, alice):
    world.scopes("teams/7/boards/72")
    floored = world.key("alice", "floor => '{teams/7/boards/72}'")
    assert [seen(floored, table) for table in teams.PLACES] == [[], [72], [721]]
    floored.expect_all(
        "out_of_scope", "INSERT INTO boards VALUES (73, 7)", "INSERT INTO cards VALUES (1, 71)"
    )


@pytest.mark.parametrize(
    ("lens", "rows"),
    [
        ('[["teams/8"]]', [[8], [81], [811]]),
        ('[["teams/7/boards/72"], ["teams/8"]]', [[8], [72, 81], [721, 811]]),
        ('[["teams/7", "teams/7/boards/72"]]', [[], [72], [721]]),
    ],
)
def test_a_lens_narrows(world, lens, rows):
    world.scopes("teams/7/boards/72")
    for caller in [
        world.agent("wide", {"teams": "r--"}),
        world.agent("both", {"teams/7": "r--", "teams/8": "r--"}),
    ]:
        assert [seen(caller, table, f"set_lens('{lens}')") for table in teams.PLACES] == rows


def test_a_table_needs_its_own_capability_and_not_its_parents(world, alice):
    world.op.do("use_preset('rekall'); define_role('reader', '{memories:read}')")
    teams.protect(world, "teams", "resource => 'hives'")
    teams.protect(world, "boards", "resource => 'entities'")
    teams.protect(world, "cards", "resource => 'memories'")
    assert seen(alice, "cards") == []
    world.op.do("assign_role('alice', 'reader')")
    assert [seen(alice, table) for table in teams.PLACES] == [[], [], [711, 721]]
    alice.expect_all(
        "missing_scope", "INSERT INTO cards VALUES (1, 71)", "INSERT INTO teams VALUES (9)"
    )


@pytest.mark.parametrize(("table", "own"), [("boards", 71), ("cards", 711)])
def test_a_rows_own_lists_and_its_place_must_both_allow(world, alice, table, own):
    teams.add_lists(world, table)
    world.op.do(f"UPDATE {table} SET readers = '{{alice}}' WHERE id NOT IN (72, 721)")
    assert seen(alice, table) == [own]
    alice.expect(
        {
            f"UPDATE {table} SET name = ''": 0,
            f"INSERT INTO {table} VALUES (1, {own // 10}) RETURNING owner": "alice",
        }
    )


@pytest.mark.parametrize("table", ["boards", "cards"])
def test_on_denied_raises_only_for_visible_rows(world, table):
    teams.protect(world, table, "on_denied => 'error'")
    reader = world.agent("reader", {"teams/7": "r--"})
    reader.expect_all("out_of_scope", f"UPDATE {table} SET name = ''", f"DELETE FROM {table}")
    assert reader.tries(f"DELETE FROM {table} WHERE id IN (81, 811)") == 0


def test_audit_logs_on_the_deciding_scope(world, alice):
    for table in teams.PLACES:
        teams.protect(world, table, "audit => true")
    alice.do("""
        INSERT INTO teams VALUES (9); INSERT INTO boards VALUES (91, 9);
        INSERT INTO cards VALUES (1, 71)
    """)
    logged = "array(SELECT scope FROM mutations WHERE action = 'insert' ORDER BY id)"
    assert alice.tries(logged) == ["teams/9", "teams/9", "teams/7"]
    assert world.agent("bob", {"teams/8": "rwx"}).tries(logged) == []


def test_partitions_of_both_tables_even_later_ones(world, alice):
    world.op.do("""
        CREATE TABLE p (id int PRIMARY KEY, team int) PARTITION BY RANGE (id);
        CREATE TABLE c (id int REFERENCES p) PARTITION BY RANGE (id);
        CREATE TABLE p1 PARTITION OF p FOR VALUES FROM (0) TO (10);
        CREATE TABLE c1 PARTITION OF c FOR VALUES FROM (0) TO (10);
        protect('p', scope_path => 'teams/{team}', creator => 'rwx'); protect('c', via => 'id');
        CREATE TABLE p2 (team int, id int NOT NULL); ALTER TABLE p ATTACH PARTITION p2 DEFAULT;
        CREATE TABLE c2 PARTITION OF c DEFAULT;
        INSERT INTO p VALUES (1, 7), (2, 8), (11, 7), (12, 8), (13, 6);
        INSERT INTO c SELECT id FROM p
    """)
    assert [seen(alice, t) for t in ["p", "c", "p2", "c2"]] == [[1, 11], [1, 11], [11], [11]]
    alice.expect(
        {
            "UPDATE c SET id = 11": 2,
            "UPDATE c SET id = 12": "out_of_scope",
            "INSERT INTO c2 VALUES (12)": "out_of_scope",
            "INSERT INTO p1 VALUES (3, 6)": "out_of_scope",
            "INSERT INTO p VALUES (14, 9) RETURNING id": 14,
            "INSERT INTO p2 VALUES (9, 14) RETURNING id": 14,
        }
    )


def test_shape_filter_refuses(alice):
    alice.expect_all("invalid_argument", "shape_filter('boards')", "shape_filter('cards')")


def test_another_context_gets_nothing(world, op, app):
    other = World(op, app, "other")
    for caller in [other.agent("eve", {"teams": "rwx"}), other.agent("boss", kind="management")]:
        assert [seen(caller, table) for table in teams.PLACES] == [[], [], []]
        caller.expect_all(
            "out_of_scope", "INSERT INTO teams VALUES (9)", "INSERT INTO cards VALUES (1, 71)"
        )


def test_a_confined_role(world, op, connect, make_role, alice):
    role = make_role()
    op.run("SELECT ambit.confine_role(%s)", role)
    confined = connect(role, options=f"-c ambit.key={alice.credential}")
    confined.run("INSERT INTO teams VALUES (9)")
    confined.run("INSERT INTO boards VALUES (91, 9)")
    confined.run("INSERT INTO cards VALUES (911, 91)")
    assert confined.value(f"SELECT {ids('cards')}") == [711, 721, 911]


def test_a_follower_needs_no_privilege_on_its_parent(world, alice):
    world.op.do("REVOKE ALL ON boards FROM PUBLIC")
    assert seen(alice, "cards") == [711, 721]
