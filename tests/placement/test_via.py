"""`via`: a row is where the row that it refers to is."""

import pytest

from harness import teams
from harness.teams import ids, seen


@pytest.fixture
def world(world):
    return teams.install(world)


@pytest.fixture
def alice(world):
    return world.agent("alice", {"teams/7": "rwx"})


LOOSE = {
    "undeclared": "",
    "not valid": "ALTER TABLE cards ADD FOREIGN KEY (board_id) REFERENCES boards NOT VALID",
}
DROP_KEY = "ALTER TABLE cards DROP CONSTRAINT cards_board_id_fkey"


@pytest.mark.parametrize(
    ("mode", "outcomes"),
    [
        ("r--", [[711, 721], "out_of_scope", 0, 0]),
        ("-w-", [[], 1, 2, 0]),
        ("--x", [[], "out_of_scope", 0, 2]),
    ],
)
def test_each_command_needs_its_own_verb(world, mode, outcomes):
    bob = world.agent("bob", {"teams/7": mode})
    writes = ["INSERT INTO cards VALUES (1, 71)", "UPDATE cards SET name = ''", "DELETE FROM cards"]
    assert [seen(bob, "cards"), *map(bob.tries, writes)] == outcomes


def test_a_hidden_parent_looks_like_a_missing_one(alice):
    hidden, missing = (alice.tries(f"INSERT INTO cards VALUES (1, {board})") for board in (81, 99))
    assert (hidden, hidden.text) == ("out_of_scope", missing.text)


def test_pointing_elsewhere_is_a_change_of_scope(world, alice):
    alice.expect(
        {
            "UPDATE cards SET board_id = 72": 2,
            "UPDATE cards SET board_id = 81": "out_of_scope",
            "UPDATE cards SET board_id = NULL": "out_of_scope",
        }
    )
    blind = world.agent("blind", {"teams/7": "rw-", "teams/8": "-w-"})
    assert seen(blind, "cards", "UPDATE cards SET board_id = 71") == [711, 721]


def test_rows_go_with_their_parent_at_once(world, op, app, alice):
    with app.login(alice.credential):
        app.run("PREPARE q AS SELECT id FROM cards ORDER BY id")
        assert app.column("EXECUTE q") == [711, 721]
        op.run("UPDATE boards SET team_id = 15 - team_id")
        assert app.column("EXECUTE q") == [811]


PARENTS = {
    "scope column": ("scope_id(p)", "protect('parents', 'place')"),
    "scope set": ("scope_set(jsonb_build_array(ARRAY[p]))", "protect('parents', 'place')"),
    "tree": ("substr(p, 7)", "protect_tree('parents', 'u', NULL, under => 'teams/{place}')"),
}


@pytest.mark.parametrize("kind", PARENTS)
def test_any_kind_of_table_can_be_followed(world, alice, kind):
    place, call = PARENTS[kind]
    world.op.do(f"""
        CREATE TABLE parents AS SELECT id, gen_random_uuid() AS u, {place} AS place
        FROM (VALUES (1, 'teams/7'), (2, 'teams/8')) v (id, p);
        ALTER TABLE parents ADD PRIMARY KEY (id);
        CREATE TABLE t (id bigint REFERENCES parents); INSERT INTO t VALUES (1), (2);
        {call}; protect('t', via => 'id')
    """)
    assert seen(alice, "t") == [1]
    alice.expect({"INSERT INTO t VALUES (1)": 1, "INSERT INTO t VALUES (2)": "out_of_scope"})


def test_chains_have_up_to_eight_tables(world, alice):
    parent = "cards"
    for table in [f"t{length}" for length in range(3, 10)]:
        world.op.do(f"""
            CREATE TABLE {table} (id int PRIMARY KEY REFERENCES {parent});
            INSERT INTO {table} VALUES (711), (811)
        """)
        if table != "t9":
            world.op.do(f"protect('{table}', via => 'id')")
        parent = table
    assert seen(alice, "t8") == [711]
    assert alice.tries("DELETE FROM t8 WHERE id = 811") == 0
    for call in ["protect('t9', via => 'id')", "protect('boards', via => 'team_id')"]:
        assert "more than 8" in world.op.tries(call).text


def test_a_chain_needs_a_protected_end(world):
    world.op.do("CREATE TABLE plain (id int PRIMARY KEY)")
    for call, words in {
        "protect('cards', via => 'id', via_table => 'plain')": "Protect it first",
        "protect('cards', via => 'id', via_table => 'cards')": "follow itself",
        "protect('boards', via => 'id', via_table => 'cards')": "follow itself",
        "unprotect('boards')": "Unprotect that table first",
    }.items():
        assert words in world.op.tries(call).text
    world.op.do("unprotect('cards'); unprotect('boards')")


@pytest.mark.parametrize("via", ["n, Code", '"Code",n'])
def test_a_composite_key(world, alice, via):
    world.op.do(f"""
        CREATE TABLE parents (team int, code text, n bigint, UNIQUE (code, n));
        CREATE TABLE t (id int, n int, "Code" varchar,
                        FOREIGN KEY ("Code", n) REFERENCES parents (code, n));
        INSERT INTO parents VALUES (7, 'a', 1), (8, 'a', 2), (8, 'b', 1);
        INSERT INTO t VALUES (1, 1, 'a'), (2, 2, 'a'), (3, 1, 'b'), (4, NULL, 'a'), (5, 1, NULL);
        protect('parents', scope_path => 'teams/{{team}}'); protect('t', via => '{via}')
    """)
    assert seen(alice, "t") == [1]
    alice.expect_all("out_of_scope", "UPDATE t SET n = 2", "INSERT INTO t VALUES (6, 1, 'b')")


def test_a_null_key_can_be_general_knowledge(world, alice):
    world.op.do(f"""
        {DROP_KEY}; ALTER TABLE cards ADD FOREIGN KEY (board_id) REFERENCES boards
                                          ON DELETE SET NULL;
        INSERT INTO cards VALUES (1, NULL)
    """)
    assert seen(alice, "cards") == [711, 721]
    assert alice.tries("DELETE FROM boards") == 2
    teams.protect(world, "cards", "when_null => 'general'")
    assert seen(alice, "cards") == [1, 711, 721]
    assert alice.tries("DELETE FROM cards WHERE id = 1") == 0
    alice.expect_all("out_of_scope", "INSERT INTO cards VALUES (2, NULL)", "DELETE FROM boards")


def test_cascades_follow_the_parent(world, alice):
    world.op.do(f"""
        {DROP_KEY}; ALTER TABLE cards ADD FOREIGN KEY (board_id) REFERENCES boards
                                          ON UPDATE CASCADE ON DELETE CASCADE
    """)
    assert seen(alice, "cards", "UPDATE boards SET id = id + 2") == [711, 721]
    alice.do("DELETE FROM boards")
    assert world.op.do(ids("cards")) == [811]


@pytest.mark.parametrize("key", LOOSE)
def test_an_agent_cannot_adopt_orphans(world, alice, boss, key):
    world.op.do(f"""
        {DROP_KEY}; DELETE FROM boards WHERE id = 81; {LOOSE[key]};
        protect('cards', via => 'board_id', via_table => 'boards')
    """)
    assert seen(alice, "cards") == [711, 721]
    alice.expect(
        {
            "INSERT INTO boards VALUES (81, 7)": "forbidden",
            "UPDATE boards SET id = 81 WHERE id = 72": "forbidden",
            "INSERT INTO boards VALUES (73, 7)": 1,
            "INSERT INTO boards VALUES (71, 7) ON CONFLICT (id) DO UPDATE SET name = 'x'": 1,
        }
    )
    assert boss.tries("INSERT INTO boards VALUES (81, 7)") == 1


def test_the_parents_lists_count(world, alice):
    teams.add_lists(world, "boards")
    reader, writer = (world.agent(name, {"teams/7": "rwx"}) for name in ["reader", "writer"])
    world.op.do("""
        UPDATE boards SET owner = 'alice';
        UPDATE boards SET readers = '{reader}', writers = '{writer}' WHERE id = 71
    """)
    assert [seen(who, "cards") for who in (alice, reader, writer)] == [[711, 721], [711], []]
    writes = ["INSERT INTO cards VALUES (1, 71)", "UPDATE cards SET name = ''", "DELETE FROM cards"]
    assert list(map(reader.tries, writes)) == ["forbidden", 0, 0]
    assert list(map(writer.tries, writes)) == [1, 1, 1]
    own_board = "INSERT INTO boards VALUES (73, 7); UPDATE cards SET board_id = 73"
    assert seen(writer, "cards", own_board) == []


def test_only_a_reader_of_the_parent_is_told_that_its_lists_refuse(world):
    teams.add_lists(world, "boards")
    reader = world.agent("reader", {"teams/7": "rwx"})
    world.op.do("""
        UPDATE boards SET owner = 'alice';
        UPDATE boards SET readers = '{reader}' WHERE id = 71;
        protect('cards', via => 'board_id', on_denied => 'error')
    """)
    for write in ["INSERT INTO cards VALUES (1, 71)", "DELETE FROM cards"]:
        refusal = reader.tries(write)
        assert refusal == "forbidden" and "the lists of a row that it follows" in refusal.text
    unlisted, elsewhere, missing = (
        reader.tries(f"INSERT INTO cards VALUES (1, {board})") for board in (72, 81, 99)
    )
    assert unlisted == "out_of_scope" and unlisted.text == elsewhere.text == missing.text
    assert "memory:write on that scope" not in unlisted.text
    world.op.do("grant_mode('reader', 'teams/7', 'r-x')")
    assert "memory:write on that scope" in reader.tries("INSERT INTO cards VALUES (1, 71)").text


@pytest.mark.parametrize(
    ("mode", "vacate"), [("-w-", "UPDATE boards SET id = 1000"), ("--x", "DELETE FROM boards")]
)
def test_a_key_that_one_statement_frees_and_takes_brings_no_rows(world, mode, vacate):
    world.op.do("""
        DELETE FROM cards WHERE id < 800; DELETE FROM boards WHERE team_id = 7;
        protect('boards', scope_path => 'teams/{team_id}')
    """)
    blind = world.agent("blind", {"teams/7": "rw-", "teams/8": mode})
    blind.begin()
    blind.outcome(f"""WITH freed AS ({vacate} RETURNING 1)
                      INSERT INTO boards SELECT 81, 7 FROM (SELECT count(*) FROM freed) done""")
    blind.connection.run("COMMIT")
    assert seen(blind, "cards") == []


def test_set_default_brings_no_rows(world):
    world.op.do("""
        ALTER TABLE cards DROP CONSTRAINT cards_board_id_fkey, ALTER board_id SET DEFAULT 71,
            ADD FOREIGN KEY (board_id) REFERENCES boards ON DELETE SET DEFAULT
    """)
    blind = world.agent("blind", {"teams/7": "rw-", "teams/8": "--x"})
    assert blind.tries("DELETE FROM boards") == "out_of_scope"


def test_a_cascade_is_logged_where_the_row_was(world, alice):
    world.op.do("""
        ALTER TABLE cards DROP CONSTRAINT cards_board_id_fkey,
            ADD FOREIGN KEY (board_id) REFERENCES boards ON DELETE CASCADE
    """)
    teams.protect(world, "cards", "audit => true")
    alice.do("DELETE FROM boards WHERE id = 71")
    assert world.op.do("array(SELECT scope FROM mutations WHERE action = 'delete')") == ["teams/7"]


def test_a_time_in_a_key_does_not_depend_on_the_callers_settings(world, alice):
    world.op.do("""
        CREATE TABLE p (at timestamptz PRIMARY KEY, team int);
        CREATE TABLE c (id int, at timestamptz REFERENCES p);
        INSERT INTO p VALUES ('2020-01-01 00:00Z', 8), ('2020-01-01 03:30Z', 7);
        INSERT INTO c SELECT team, at FROM p;
        protect('p', scope_path => 'teams/{team}'); protect('c', via => 'at')
    """)
    settings = "SET LOCAL DateStyle = 'SQL'; SET LOCAL timezone = 'Asia/Kolkata'"
    assert seen(alice, "c", settings) == [7]


@pytest.mark.parametrize(
    "change",
    ["ADD done bool DEFAULT false", "ALTER name TYPE varchar(80)", "ALTER name TYPE varchar"],
)
def test_a_followed_table_can_be_migrated(world, alice, change):
    world.op.do(f"ALTER TABLE boards {change}")
    assert seen(alice, "cards") == [711, 721]
