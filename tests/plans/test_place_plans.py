"""Every plan gives the same rows, also past the numbers at which lookups turn into listings."""

import pytest

from harness import teams
from harness.teams import ids, seen


@pytest.fixture
def world(world):
    return teams.install(world)


@pytest.fixture
def alice(world):
    return world.agent("alice", {"teams/7": "rwx"})


PARALLEL = """
    SET LOCAL parallel_setup_cost = 0; SET LOCAL parallel_tuple_cost = 0;
    SET LOCAL min_parallel_table_scan_size = 0; SET LOCAL min_parallel_index_scan_size = 0;
    SET LOCAL parallel_leader_participation = off
"""
BOARDS = range(1000, 4000)
CALLERS = {
    "none": ({}, lambda board: False),
    "one team": ({"h/100": "r--"}, lambda board: board // 10 == 100),
    "one board": ({"h/101/1011": "r--"}, lambda board: board == 1011),
    "many teams": (
        {f"h/{team}": "r--" for team in range(100, 400, 5)},
        lambda board: board // 10 % 5 == 0,
    ),
    "all but some": (
        {"h": "r--", "h/399": "---", "h/300/3005": "---"},
        lambda board: board // 10 != 399 and board != 3005,
    ),
}


@pytest.mark.parametrize("key", ["int", "text"])
def test_index_scan_and_workers_agree(world, key):
    world.op.do(f"""
        CREATE TABLE p (id int, k {key} PRIMARY KEY, team {key});
        CREATE TABLE c (id int PRIMARY KEY, k {key} REFERENCES p);
        CREATE TABLE g (id int REFERENCES c);
        INSERT INTO p SELECT n, n, n / 10 FROM generate_series(1000, 3999) n;
        INSERT INTO c SELECT id, k FROM p; INSERT INTO g SELECT id FROM c;
        protect('p', scope_path => 'h/{{team}}/{{k}}');
        protect('c', via => 'k'); protect('g', via => 'id'); ANALYZE p, c, g
    """)
    for name, (grants, reaches) in CALLERS.items():
        caller, expected = world.agent(name, grants), list(filter(reaches, BOARDS))
        for table in "pcg":
            assert seen(caller, table) == expected, (name, table)
            total = caller.tries(f"{PARALLEL}; coalesce(sum(id), 0) FROM {table}")
            assert total == sum(expected), (name, table)


@pytest.mark.parametrize("table", ["boards", "cards"])
@pytest.mark.optimized
def test_a_small_caller_searches_an_index(world, alice, table):
    world.op.do("""
        INSERT INTO teams SELECT generate_series(100, 2000);
        INSERT INTO boards SELECT id, id FROM teams WHERE id >= 100;
        INSERT INTO cards SELECT -id, id FROM boards; ANALYZE boards, cards
    """)
    assert "Index Cond" in str(alice.tries(f"EXPLAIN (FORMAT JSON) SELECT * FROM {table}"))


def test_a_prepared_plan_serves_the_next_caller(world, app, alice):
    wide = world.agent("wide", {"teams": "r--"})
    alice.do(f"{teams.PLANS['index']}; PREPARE q AS SELECT {ids('cards')}; EXECUTE q")
    assert [who.tries("EXECUTE q") for who in (wide, alice, world.nobody)] == [
        [711, 721, 811],
        [711, 721],
        [],
    ]
