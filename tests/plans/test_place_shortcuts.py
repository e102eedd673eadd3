"""Probes of parents, kept answers and narrowed scans give the rows that the plain rules do."""

import itertools
import random

import pytest

from harness import teams
from harness.teams import ids, seen

VALUES = ["1", "2", None]
ROWS = list(itertools.product(VALUES, repeat=3))
SCOPES = ["t/1", "t/1/b", "t/1/b/1", "t/1/b/2", "t/1/b/1/2", "t/2/b/2/1", "t/2/b/2", "t/2/c/1"]


def is_readable(row, grants, when_null):
    if None in row and when_null != "above":
        return when_null == "general"
    path = list(itertools.takewhile(bool, ["t", row[0], "b", *row[1:]]))
    above = ("/".join(path[:depth]) for depth in range(len(path), 0, -1))
    return next((grants[scope] == "r--" for scope in above if scope in grants), False)


@pytest.mark.parametrize("when_null", ["deny", "above", "general"])
def test_later_placeholders_lose_no_row_for_any_caller_of_one_plan(world, op, app, when_null):
    world.op.do("""
        CREATE TABLE t (id int PRIMARY KEY, a int, b text, c bigint); CREATE INDEX ON t (a, b, c);
        CREATE TABLE followers (id int, t_id int REFERENCES t); CREATE INDEX ON followers (t_id);
        GRANT SELECT ON t, followers TO app
    """)
    for number, row in enumerate(ROWS):
        op.run("INSERT INTO t VALUES (%s, %s, %s, %s)", number, *row)
    world.op.do(f"""
        INSERT INTO followers SELECT id, id FROM t; ANALYZE t, followers;
        protect('t', scope_path => 't/{{a}}/b/{{b}}/{{c}}', when_null => '{when_null}');
        protect('followers', via => 't_id')
    """)
    world.scopes(*SCOPES)
    draw, callers = random.Random(1), []
    for number in range(30):
        scopes = draw.sample(["t", *SCOPES], 1 + number % 3)
        grants = {scope: draw.choice(["r--", "r--", "---"]) for scope in scopes}
        rows = [n for n, row in enumerate(ROWS) if is_readable(row, grants, when_null)]
        callers.append((world.agent(f"agent{number}", grants), rows, grants))
    for table in ("t", "followers"):
        app.run(f"PREPARE {table} AS SELECT {ids(table)}")
    for (caller, rows, grants), table in itertools.product(callers * 2, ("t", "followers")):
        assert seen(caller, table) == caller.tries(f"EXECUTE {table}") == rows, (table, grants)


@pytest.fixture
def alice(world):
    teams.install(world).op.do("CREATE INDEX ON cards (board_id); ANALYZE teams, boards, cards")
    return world.agent("alice", {"teams/7": "rwx"})


@pytest.mark.parametrize(
    "index",
    [
        "(team_id DESC NULLS LAST, name)",
        "(team_id) INCLUDE (name)",
        "(team_id) WHERE id > 71",
        "(name, team_id)",
        "((team_id + 1))",
        "USING hash (team_id)",
    ],
)
def test_an_index_of_the_parent_comes_and_goes(world, alice, index):
    for change in (
        f"CREATE INDEX passing ON boards {index}",
        "REINDEX TABLE CONCURRENTLY boards",
        "VACUUM FULL boards",
        "DROP INDEX CONCURRENTLY passing",
    ):
        assert seen(alice, "cards") == [711, 721]
        world.op.connection.run(change)
        assert seen(alice, "cards") == [711, 721], change


def test_a_probe_reads_the_parent_of_its_own_snapshot(op, app, alice):
    op.run("CREATE INDEX ON boards (team_id)")
    with app.login(alice.credential):
        app.run("DECLARE earlier CURSOR FOR SELECT id FROM cards ORDER BY id")
        op.run("UPDATE boards SET team_id = 15 - team_id WHERE id <> 72")
        assert app.value(f"SELECT {ids('cards')}") == [721, 811]
        assert app.column("FETCH ALL earlier") == [711, 721]
        assert app.value(f"SELECT {ids('cards')}") == [721, 811]


def test_an_index_that_is_newer_than_the_snapshot_loses_no_parent(op, app, alice):
    with app.login(alice.credential, "REPEATABLE READ"):
        op.run("UPDATE boards SET team_id = 8; CREATE INDEX ON boards (team_id)")
        app.run("SET LOCAL enable_seqscan = off")
        assert app.value(f"SELECT {ids('cards')}") == [711, 721]


def test_a_parent_that_is_rolled_back_takes_its_rows_along(op, app, alice):
    op.run("CREATE INDEX ON boards (team_id)")
    with app.login(alice.credential):
        assert app.value(f"SELECT {ids('cards')}") == [711, 721]
        app.run("SAVEPOINT s; DELETE FROM cards WHERE id = 711; DELETE FROM boards WHERE id = 71")
        assert app.value(f"SELECT {ids('cards')}") == [721]
        app.run("ROLLBACK TO s")
        assert app.value(f"SELECT {ids('cards')}") == [711, 721]


def test_kept_answers_end_with_a_scope_or_a_template(world, alice):
    for change, rows in {
        "create_scope('teams/7/boards/71', inherit => false)": [72],
        "rename_scope('teams/7/boards/71', '72')": [71],
        "protect('boards', scope_path => 'teams/{team_id}/pages/{id}')": [71, 72],
    }.items():
        seen(alice, "boards")
        world.op.do(change)
        assert seen(alice, "boards") == rows, change
        assert seen(alice, "cards") == [board * 10 + 1 for board in rows], change


def test_a_second_parent_with_a_hidden_ones_key_brings_no_rows(world, alice):
    world.op.do("""
        CREATE INDEX ON boards (team_id);
        ALTER TABLE boards DROP CONSTRAINT boards_pkey CASCADE,
                           ADD PRIMARY KEY (id) DEFERRABLE INITIALLY DEFERRED
    """)
    alice.expect({"INSERT INTO boards VALUES (81, 7)": "forbidden"})
