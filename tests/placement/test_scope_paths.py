"""Tables whose rows name their place by `scope_path`."""

import pytest

from harness import teams
from harness.teams import ids, seen


@pytest.fixture
def world(world):
    return teams.install(world)


@pytest.fixture
def alice(world):
    return world.agent("alice", {"teams/7": "rwx"})


UUID = "0a0a0a0a-0000-4000-8000-000000000001"
KINDS = {
    "smallint": ("smallint", "{k}", "-7", "8", "-7"),
    "integer": ("int", "{k}", "7", "70", "7"),
    "bigint": ("bigint", "{k}", "9007199254740993", "9007199254740992", "9007199254740993"),
    "text": ("text", "{k}", "Acme", "acme", "Acme"),
    "varchar": ("varchar(9)", "{k}", "acme", "acme ", "acme"),
    "uuid": ("uuid", "{k}", UUID.upper(), UUID.replace("1", "2"), UUID),
    "domain": ("number", "{k}", "7", "8", "7"),
    "domain of a domain": ("slug", "{k}", "a", "b", "a"),
    "field": ("jsonb", "{k->>user}", '{"user": "a"}', '{"user": "b", "x": "a"}', "a"),
    "number field": ("jsonb", "{k->>user}", '{"user": 7}', '{"user": [7]}', "7"),
    "nested field": (
        "jsonb",
        "{k->m->>u}",
        '{"m": {"u": "a"}}',
        '{"m": {"u": "b"}, "u": "a"}',
        "a",
    ),
    "split": ("text", "{k:.}", "a.b.c", "a.bc", "a/b"),
    "split varchar": ("varchar", "{k:/}", "a/b", "a", "a/b"),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_placeholder(world, kind):
    column_type, placeholder, own, other, path = KINDS[kind]
    world.op.do(f"""
        CREATE DOMAIN number AS int; CREATE DOMAIN word AS varchar(9); CREATE DOMAIN slug AS word;
        CREATE TABLE t (id int, k {column_type});
        INSERT INTO t VALUES (1, '{own}'), (2, '{other}'), (3, NULL);
        protect('t', scope_path => 'h/{placeholder}')
    """)
    bob = world.agent("bob", {f"h/{path}": "rwx"})
    assert seen(bob, "t") == [1]
    bob.expect(
        {
            f"INSERT INTO t VALUES (4, '{own}') RETURNING id": 4,
            f"INSERT INTO t VALUES (4, '{other}')": "out_of_scope",
            "INSERT INTO t VALUES (4, NULL)": "out_of_scope",
            f"UPDATE t SET k = '{other}'": "out_of_scope",
            "UPDATE t SET id = 5": 1,
            "DELETE FROM t": 1,
        }
    )
    assert seen(world.agent("wide", {"h": "r--"}), "t") == [1, 2]
    assert world.op.do("count(*) FROM check_setup() WHERE finding = 'missing_index'") == 0


def test_the_deepest_scope_decides(world, alice):
    assert seen(alice, "boards") == [71, 72]
    guest = world.agent("guest", {"teams/7/boards/72": "r--"})
    assert [seen(guest, table) for table in teams.PLACES] == [[], [72], [721]]
    world.agent("admin", {"teams/7/boards/72": "rwx"})
    world.op.do("grant_mode('alice', 'teams/7/boards/72', '---')")
    assert [seen(alice, table) for table in teams.PLACES] == [[7], [71], [711]]
    assert seen(world.nobody, "boards") == []


@pytest.mark.parametrize(
    ("path", "left"), [("teams/7/boards/72", [71]), ("teams/7/boards", []), ("teams", [])]
)
def test_a_deleted_scope_on_the_path_denies(world, alice, path, left):
    world.scopes("teams/7/boards/72", path)
    world.op.do(f"delete_scope('{path}')")
    assert seen(alice, "boards") == left
    assert alice.tries("INSERT INTO cards VALUES (1, 72)") == "out_of_scope"
    world.op.do(f"restore_scope(<scope {path}>)")
    assert seen(alice, "boards") == [71, 72]


@pytest.mark.parametrize(
    ("when_null", "of_team", "of_house", "of_stranger", "insert"),
    [
        ("deny", [1], [1], [], "out_of_scope"),
        ("above", [1, 2], [1, 2, 3, 4], [], 1),
        ("general", [1, 2, 3, 4], [1, 2, 3, 4], [2, 3, 4], "out_of_scope"),
    ],
)
def test_when_null(world, alice, when_null, of_team, of_house, of_stranger, insert):
    world.op.do(f"""
        CREATE TABLE t (id int, a int, b int);
        INSERT INTO t VALUES (1, 7, 1), (2, 7, NULL), (3, NULL, 7), (4, NULL, NULL);
        protect('t', scope_path => 'teams/{{a}}/{{b}}', when_null => '{when_null}')
    """)
    assert seen(alice, "t") == of_team
    assert seen(world.agent("wide", {"teams": "r--"}), "t") == of_house
    assert seen(world.agent("stranger"), "t") == of_stranger
    assert seen(world.nobody, "t") == []
    alice.expect(
        {
            "INSERT INTO t VALUES (5, 7, NULL)": insert,
            "INSERT INTO t VALUES (5, NULL, 7)": "out_of_scope",
            "UPDATE t SET a = NULL": "out_of_scope",
        }
    )


def test_protect_counts_the_rows_that_a_null_denies(world, op):
    world.op.do("INSERT INTO boards VALUES (1, NULL)")
    teams.protect(world, "boards")
    assert any("1 row(s)" in notice and "when_null" in notice for notice in op.notices)


def test_a_template_without_placeholders(world, alice):
    world.op.do("""
        CREATE TABLE t AS SELECT 1 AS id; protect('t', scope_path => 'teams/7/settings')
    """)
    assert seen(alice, "t") == [1]
    assert alice.tries("UPDATE t SET id = 2") == 1
    assert seen(world.agent("bob", {"teams/8": "rwx"}), "t") == []


def test_a_row_moves_only_from_where_the_caller_reads_it(world):
    world.op.do("DELETE FROM cards; DELETE FROM boards WHERE team_id = 7")
    blind = world.agent("blind", {"teams/7": "rw-", "teams/8": "-w-"})
    assert blind.tries(f"UPDATE boards SET team_id = 7; {ids('boards')}") == []
    mover = world.agent("mover", {"teams/7": "rw-", "teams/8": "rw-"})
    assert mover.tries("UPDATE boards SET team_id = 7") == 1


def test_a_generated_column_is_judged_by_its_final_value(world, alice):
    world.op.do("""
        CREATE TABLE t (id int, team int GENERATED ALWAYS AS (id / 10) STORED);
        INSERT INTO t VALUES (71), (81); protect('t', scope_path => 'teams/{team}')
    """)
    assert alice.tries("UPDATE t SET id = 72") == 1
    alice.expect_all("out_of_scope", "UPDATE t SET id = 82", "INSERT INTO t VALUES (82)")


@pytest.mark.parametrize(
    ("table", "column", "own", "other", "hidden"),
    [("boards", "team_id", 7, 8, 81), ("cards", "board_id", 71, 81, 811)],
)
def test_upserts_merges_and_copies(app, alice, table, column, own, other, hidden):
    upsert = f"INSERT INTO {table} VALUES (%s, {own}) ON CONFLICT (id) DO "
    merge = f"""MERGE INTO {table} t USING (VALUES (%s, %s)) s (id, place) ON t.id = s.id
                WHEN MATCHED THEN UPDATE SET {column} = place
                WHEN NOT MATCHED THEN INSERT VALUES (s.id, place)"""
    mine = seen(alice, table)
    alice.expect(
        {
            upsert % mine[0] + "UPDATE SET name = 'x' RETURNING name": "x",
            upsert % mine[0] + f"UPDATE SET {column} = {other}": "out_of_scope",
            upsert % hidden + f"UPDATE SET {column} = {own}": "42501",
            upsert % hidden + "NOTHING": 0,
            merge % (1, own): 1,
            merge % (1, other): "out_of_scope",
            merge % (mine[0], own): 1,
            merge % (mine[0], other): "out_of_scope",
            merge % (hidden, own): "23505",
        }
    )
    with app.login(alice.credential), app.raw.cursor().copy(f"COPY {table} (id) TO STDOUT") as copy:
        assert sorted(int(value) for (value,) in copy.rows()) == mine


def test_a_wrong_call_says_what_to_write(world):
    world.op.do('CREATE TABLE t ("teamId" int, s text, j jsonb, n numeric, a text[], d date)')
    advice = {
        "scope_path => '{s}'": "must be literal",
        "scope_path => ''": "must be literal",
        "scope_path => 'h/x{s}'": "whole segment",
        "scope_path => 'h/{s}{s}'": "whole segment",
        "scope_path => 'h/{s'": "no partner",
        "scope_path => 'h/{}'": "not a placeholder",
        "scope_path => 'h/{j->x}'": "{column->>field}",
        "scope_path => 'h/{s:.}/x'": "must come last",
        "scope_path => 'h/../{s}'": "..",
        "scope_path => 'h/{teamid}'": "write teamId",
        "scope_path => 'h/{gone}'": "needs a column",
        "scope_path => 'h/{j}'": "{j->>field}",
        "scope_path => 'h/{s->>x}'": "must be jsonb",
        "scope_path => 'h/{teamId:.}'": "must be text",
        "scope_path => 'h/{n}'": "integer, text or uuid",
        "scope_path => 'h/{a}'": "integer, text or uuid",
        "scope_path => 'h/{d}'": "integer, text or uuid",
        "scope_path => 'h/{s}', when_null => 'up'": "above",
        "scope_path => 'h/{s}', via => 's'": "only one of",
        "scope_path => 'h/{s}', creator => '---'": "such as rwx",
        "scope_path => 'h', creator => 'rwx'": "needs a placeholder",
        "scope_column => 's'": "scope_path => 'tenants/{s}'",
        "creator => 'rwx'": "needs scope_path",
        "when_null => 'general'": "needs scope_path or via",
        "via => 's'": "via_table",
        "via => 's', via_table => 'teams'": "cannot follow",
        "via => 'n', via_table => 'teams'": "cannot follow",
        "via => 'teamId, s', via_table => 'teams'": "one column for each",
        "via => 'teamId', via_table => 'teams', when_null => 'above'": "needs scope_path",
        "via_table => 'teams'": "needs via",
    }
    for arguments, words in advice.items():
        refusal = world.op.tries(f"protect('t', {arguments})")
        assert refusal in ("invalid_argument", "not_found"), arguments
        assert words in refusal.text, arguments


@pytest.mark.parametrize(("grants", "rows"), [({}, [1]), ({"teams/7": "r--"}, [1, 2])])
def test_a_general_row_can_be_the_first_that_a_statement_meets(world, alice, grants, rows):
    world.op.do("""
        CREATE TABLE t (id int, a int); INSERT INTO t VALUES (1, NULL), (2, 7);
        protect('t', scope_path => 'teams/{a}', when_null => 'general')
    """)
    bob = world.agent("bob", grants)
    alice.do(f"{teams.PLANS['scan']}; PREPARE q AS SELECT {ids('t')}; EXECUTE q")
    assert bob.tries("EXECUTE q") == rows
