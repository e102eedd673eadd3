"""`creator`: the first row at a path makes its scope."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import teams
from harness.teams import ids, seen


@pytest.fixture
def world(world):
    return teams.install(world)


@pytest.fixture
def alice(world):
    return world.agent("alice", {"teams/7": "rwx"})


SIGN_UP = "INSERT INTO teams VALUES (9)"
MODE = "agent_effective_mode('alice', 'teams/9')"
HAS_SCOPE = "exists (SELECT FROM scopes WHERE path = 'teams/9')"


@pytest.mark.parametrize(
    "statement",
    [
        SIGN_UP,
        f"{SIGN_UP} RETURNING id",
        f"{SIGN_UP} ON CONFLICT (id) DO UPDATE SET name = 'x' RETURNING id",
        f"{SIGN_UP}, (10), (11)",
        "INSERT INTO teams VALUES (10), (9) ON CONFLICT DO NOTHING",
        "MERGE INTO teams USING (SELECT) s ON id = 9 WHEN NOT MATCHED THEN INSERT VALUES (9)",
    ],
)
def test_the_first_row_grants_the_mode(world, alice, statement):
    alice.do(statement)
    assert alice.do(MODE) == 7
    alice.do("INSERT INTO boards VALUES (91, 9); INSERT INTO cards VALUES (911, 91)")
    bob = world.agent("bob")
    assert seen(bob, "teams") == []
    bob.expect_all("out_of_scope", SIGN_UP, f"{SIGN_UP} ON CONFLICT DO NOTHING")


@pytest.mark.parametrize(("mode", "number"), [("'rw-'", 6), ("4", 4), ("'-w-'", 2)])
def test_it_grants_no_more_than_the_mode(world, alice, mode, number):
    world.op.do(f"protect('teams', scope_path => 'teams/{{id}}', creator => {mode})")
    alice.do(SIGN_UP)
    assert world.op.do(MODE) == number


def test_it_makes_the_whole_path_and_grants_on_the_first_placeholder(world, alice):
    world.op.do("""
        CREATE TABLE t (id int, k text); protect('t', scope_path => 'h/{k:.}', creator => 'rwx')
    """)
    alice.do("INSERT INTO t VALUES (1, 'a.b.c'), (2, 'a.d')")
    alice.expect({"agent_effective_mode('alice', 'h/a')": 7, "scope_id('h/a/b/c') IS NULL": False})
    assert world.agent("bob").tries("INSERT INTO t VALUES (3, 'a.new')") == "out_of_scope"


def test_a_row_that_is_not_written_grants_nothing(world, alice):
    world.op.do("CREATE UNIQUE INDEX ON teams (name); UPDATE teams SET name = id")
    alice.do("INSERT INTO teams VALUES (9, '8') ON CONFLICT DO NOTHING; INSERT INTO teams SELECT 1")
    alice.do("INSERT INTO teams VALUES (9, '7') ON CONFLICT (name) DO UPDATE SET name = 'x'")
    alice.do(f"SAVEPOINT s; {SIGN_UP}; ROLLBACK TO s; INSERT INTO teams VALUES (2)")
    assert world.op.do(HAS_SCOPE) is False


def test_only_an_insert_into_that_table_creates(world, alice):
    alice.expect_all("out_of_scope", "UPDATE teams SET id = 9", "INSERT INTO boards VALUES (91, 9)")


def test_the_key_must_reach_the_path(world, alice):
    for limit in ["floor => '{teams/7}'", "kind => 'supervisor'", "verbs => '{memory:read}'"]:
        assert world.key("alice", limit).tries(SIGN_UP) == "out_of_scope", limit
    assert world.key("alice", "floor => '{teams}'").tries(SIGN_UP) == 1
    assert world.nobody.tries(SIGN_UP) == "forbidden"


@pytest.mark.parametrize(
    ("template", "column_type", "value"),
    [
        ("teams/{k}", "int", "9"),
        ("teams/{k}/files/{id}", "text", "9"),
        ("teams/{k->>team}", "jsonb", '{"team": 9}'),
        ("teams/{k:.}", "text", "9.a.b"),
    ],
)
def test_a_row_of_any_table_keeps_the_path(world, alice, template, column_type, value):
    world.op.do(f"""
        CREATE TABLE t (id int, k {column_type}); INSERT INTO t VALUES (1, '{value}');
        protect('t', scope_path => '{template}')
    """)
    alice.expect({SIGN_UP: "out_of_scope", "INSERT INTO teams VALUES (90)": 1})
    writer = world.agent("writer", {"teams": "-w-"})
    assert writer.tries(f"{SIGN_UP}; {ids('t')}") == []


def test_a_deleted_or_empty_scope_is_not_free(world, alice):
    world.scopes("teams/9")
    assert alice.tries(SIGN_UP) == "out_of_scope"
    world.op.do("delete_scope('teams/9')")
    assert alice.tries(SIGN_UP) == "out_of_scope"
    world.op.do("delete_scope('teams')")
    assert alice.tries("INSERT INTO teams VALUES (10)") == "out_of_scope"


def test_it_counts_towards_the_limit_on_scopes(world, alice):
    world.op.do("set_context_rules(max_scopes_per_agent => 1)")
    alice.expect({SIGN_UP: 1, f"{SIGN_UP}, (10)": "limit_exceeded"})


@pytest.mark.parametrize(
    ("before", "after"),
    [("INSERT INTO teams VALUES (9)", "SELECT 1"), (SIGN_UP, "DELETE FROM teams WHERE id = 9")],
)
def test_an_old_snapshot_does_not_free_a_path(world, op, app, alice, before, after):
    op.run(before)
    alice.begin("REPEATABLE READ")
    op.run(after)
    assert alice.outcome(f"{SIGN_UP} ON CONFLICT DO NOTHING") == "out_of_scope"
    app.run("ROLLBACK")


def race(op, first, end, second, statement):
    """The outcome of the second's statement, which waits until the first's transaction ends."""
    with ThreadPoolExecutor() as pool:
        running = pool.submit(second.outcome, statement)
        waited = op.sees_waiting(second.connection, running)
        first.connection.run(end)
        assert waited, f"it gave {running.result()} without waiting"
        return running.result()


@pytest.mark.parametrize("rival", ["alice", "bob"])
@pytest.mark.parametrize(
    ("rest", "result", "notes"),
    [
        ("(2, 9, 'b')", 1, ["a", "b"]),
        ("(2, 9, 'b') RETURNING note", "b", ["a", "b"]),
        ("(1, 9, 'b') ON CONFLICT (id) DO UPDATE SET note = 'b'", 1, ["b"]),
        (
            "(1, 9, 'b') ON CONFLICT (id) DO UPDATE SET note = t.note || 'b' RETURNING note",
            "ab",
            ["ab"],
        ),
    ],
)
def test_a_creator_can_race_with_itself_and_nobody_else_can(
    world, op, connect, alice, rival, rest, result, notes
):
    world.op.do("""
        CREATE TABLE t (id int PRIMARY KEY, k int, note text);
        protect('t', scope_path => 'teams/{k}', creator => 'rwx')
    """)
    second = (alice if rival == "alice" else world.agent(rival)).on(connect())
    alice.begin()
    second.begin()
    alice.step("INSERT INTO t VALUES (1, 9, 'a')")
    outcome = race(op, alice, "COMMIT", second, f"INSERT INTO t VALUES {rest}")
    second.connection.run("COMMIT")
    read = "array(SELECT note FROM t ORDER BY id)"
    # PostgreSQL itself refuses a conflict with a hidden row.
    refusal = "42501" if "ON CONFLICT" in rest else "out_of_scope"
    expected = [result, notes, notes] if rival == "alice" else [refusal, ["a"], []]
    assert [outcome, alice.tries(read), second.tries(read)] == expected


@pytest.mark.parametrize("isolation", ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"])
@pytest.mark.parametrize("end", ["COMMIT", "ROLLBACK"])
def test_one_of_two_creators_wins(world, op, connect, alice, isolation, end):
    world.op.do("""
        CREATE TABLE t (id int, k int); protect('t', scope_path => 'teams/{k}', creator => 'rwx')
    """)
    bob = world.agent("bob").on(connect())
    alice.begin(isolation)
    bob.begin(isolation)
    alice.step("INSERT INTO t VALUES (1, 9)")
    outcome = race(op, alice, end, bob, "INSERT INTO t VALUES (2, 9) RETURNING id")
    assert outcome in (["out_of_scope", "40001"] if end == "COMMIT" else [2])
    bob.connection.run("COMMIT")
    assert [seen(alice, "t"), seen(bob, "t")] == ([[1], []] if end == "COMMIT" else [[], [2]])


def test_a_creator_cannot_lie_in_wait_for_a_serial_id(world, alice):
    world.op.do("ALTER TABLE teams ALTER id ADD GENERATED BY DEFAULT AS IDENTITY (START 9)")
    eve = world.agent("eve")
    eve.do("INSERT INTO teams VALUES (9); grant_mode('*', 'teams/9', 'rwx'); DELETE FROM teams")
    sign_up = "INSERT INTO teams (name) VALUES ('secret')"
    assert alice.tries(sign_up) == "forbidden"
    alice.do(sign_up)  # The sequence has moved on.
    assert [seen(alice, "teams"), seen(eve, "teams")] == [[7, 10], []]


def test_nor_for_a_serial_id_that_is_only_the_start_of_a_path(world, alice):
    world.op.do("""
        CREATE TABLE t (id int GENERATED BY DEFAULT AS IDENTITY, k int DEFAULT 1);
        protect('t', scope_path => 'h/{id}/{k}', creator => 'rwx')
    """)
    eve = world.agent("eve")
    eve.do("INSERT INTO t VALUES (1); grant_mode('*', 'h/1', 'rwx'); DELETE FROM t")
    assert alice.tries("INSERT INTO t DEFAULT VALUES") == "forbidden"


def test_the_admin_of_the_house_can_make_a_scope_for_somebodys_first_row(world, alice):
    admin = world.agent("admin", {"teams": "rwx"})
    admin.do("create_scope('teams/9'); grant_mode('alice', 'teams/9', 'rwx')")
    assert alice.tries("INSERT INTO teams VALUES (9)") == 1


def test_a_creator_whose_path_a_null_ends(world, alice):
    world.op.do("""
        CREATE TABLE t (a text, b text);
        protect('t', scope_path => 'h/{a}/{b}', when_null => 'above', creator => 'rwx')
    """)
    assert alice.tries("INSERT INTO t VALUES ('x', NULL)") == 1
