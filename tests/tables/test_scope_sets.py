"""A jsonb scope column: an OR of AND clauses."""

import json

import pytest

DOCS = {
    "a": [["a"]],
    "a and b": [["a", "b"]],
    "a and b, or c": [["a", "b"], ["c"]],
    "a or b": [["a"], ["b"]],
    "below a": [["a/sub"]],
    "general": [[""]],
    "general and c": [["", "c"]],
}
READ = "array(SELECT title FROM docs)"
MALFORMED = ["[]", "[[]]", "{}", "null", '"a"', "[ID]", "[[ID], []]", "[[ID, 7]]", "[[[ID]]]"]


def scope_set(clauses):
    return f"scope_set('{json.dumps(clauses)}')"


@pytest.fixture
def world(world):
    world.scopes("a", "a/sub", "b", "c")
    world.op.do("""
        CREATE TABLE docs (scopes jsonb, title text); GRANT ALL ON docs TO app;
        protect('docs', 'scopes')
    """)
    for title, clauses in DOCS.items():
        world.op.do(f"INSERT INTO docs VALUES ({scope_set(clauses)}, '{title}')")
    return world


def readable(caller):
    """The same by a scan of the table and by its index."""
    by_scan = caller.tries(f"SET enable_bitmapscan = off; {READ}")
    assert sorted(caller.tries(f"SET enable_seqscan = off; {READ}")) == sorted(by_scan)
    return set(by_scan)


def test_reading_needs_every_scope_of_one_clause(world):
    for held, titles in {
        "": set(),
        "a": {"a", "a or b", "below a"},
        "b": {"a or b"},
        "c": {"a and b, or c", "general and c"},
        "ab": {"a", "a and b", "a and b, or c", "a or b", "below a"},
    }.items():
        caller = world.agent(f"reader of [{held}]", dict.fromkeys(held, "r--"))
        assert readable(caller) == titles | {"general"}, held
    assert readable(world.key("reader of [ab]", "floor => '{b}'")) == {"a or b", "general"}
    assert readable(world.nobody) == set()


def test_writing_and_deleting_need_every_scope_of_every_clause(world):
    alice = world.agent("alice", {"a": "rwx", "b": "rw-", "c": "r--"})
    writable, deletable = {"a", "a and b", "a or b", "below a"}, {"a", "below a"}
    for title, clauses in DOCS.items():
        outcome = 1 if title in writable else "out_of_scope"
        alice.expect(
            {
                f"INSERT INTO docs VALUES ({scope_set(clauses)})": outcome,
                f"UPDATE docs SET scopes = {scope_set(clauses)} WHERE title = 'a'": outcome,
                f"UPDATE docs SET title = '' WHERE title = '{title}'": int(title in writable),
                f"DELETE FROM docs WHERE title = '{title}'": int(title in deletable),
            }
        )
    world.agent("boss", kind="management").expect({"DELETE FROM docs": len(DOCS)})


def test_a_set_follows_its_scopes_through_moves_and_deletion(world):
    alice = world.agent("alice", {"b": "r--", "c": "r--"})
    world.op.do("move_scope('a', 'b'); delete_scope('c')")
    assert readable(alice) == set(DOCS) - {"general and c"}
    world.op.do("delete_scope('b/a')")
    assert readable(alice) == {"a or b", "general"}


def test_paths_read_back_as_far_as_the_caller_sees_them(world):
    read_back = "SELECT scope_set_paths(scopes) FROM docs WHERE title = 'a and b, or c'"
    world.agent("alice", {"": "r--"}).expect(
        {
            read_back: [["a", "b"], ["c"]],
            "scope_set_paths(scope_set(jsonb_build_array(ARRAY['/a/sub/', <scope b>])))": [
                ["a/sub", "b"]
            ],
            "scope_set_paths(NULL)": None,
            "scope_set_paths('[]')": "invalid_argument",
        }
    )
    world.agent("carol", {"c": "r--"}).expect({read_back: [[None, None], ["c"]]})


def test_empty_and_malformed_sets_are_refused_on_write_and_deny_on_read(world, op):
    boss = world.agent("boss", kind="management")
    scope = json.dumps(world.id("scope", "a").strip("'"))
    values = [f"'{text.replace('ID', scope)}'" for text in [*MALFORMED, '[["a"]]']] + ["NULL"]
    boss.expect_all("out_of_scope", *[f"INSERT INTO docs VALUES ({value})" for value in values])
    boss.expect_all("invalid_argument", *[f"scope_set({value})" for value in values[:-2]])
    boss.expect({scope_set([["a", "absent"]]): "not_found"})

    for value in values:
        world.op.do(f"INSERT INTO docs VALUES ({value}, 'malformed')")
    assert readable(boss) == set(DOCS)
    world.op.do("protect('docs', 'scopes')")
    assert op.notices[-1].startswith(f"{len(values)} row")
    world.op.do("unprotect('docs')")
    assert readable(world.nobody) == {*DOCS, "malformed"}


def test_a_long_scan_refuses_hidden_scopes_whose_hashes_resemble_readable_ones(world):
    """Among this many, some hidden scopes lead to the entry of a readable one."""
    alice = world.agent("alice", {"a": "r--"})
    world.op.do("""
        CREATE TABLE pairs AS SELECT create_scope('a/' || n) seen, create_scope('b/' || n) hidden
            FROM generate_series(1, 8500) n;
        TRUNCATE docs;
        INSERT INTO docs SELECT to_jsonb(clauses), title FROM pairs, LATERAL (VALUES
            (ARRAY[[hidden]], 'hidden'), (ARRAY[[hidden, seen]], 'hidden and seen'),
            (ARRAY[[seen]], 'seen'), (ARRAY[[hidden], [seen]], 'hidden or seen')
        ) sets (clauses, title)
    """)
    counts = "array(SELECT title || ': ' || count(*) FROM docs GROUP BY title ORDER BY title)"
    for _ in range(2):
        found = alice.tries(f"SET enable_bitmapscan = off; {counts}")
        assert found == ["hidden or seen: 8500", "seen: 8500"]


def test_a_set_has_at_most_a_thousand_scopes(world):
    alice = world.agent("alice", {"a": "rw-"})
    by_hand = "jsonb_build_array(array_fill(scope_id('a'), '{1001}'))"
    alice.expect(
        {
            f"INSERT INTO docs VALUES ({scope_set([['a'] * 500] * 2)})": 1,
            scope_set([["a"] * 1001]): "limit_exceeded",
            scope_set([["a"]] * 1001): "limit_exceeded",
        }
    )
    assert alice.tries(f"INSERT INTO docs VALUES ({by_hand})") in ("limit_exceeded", "out_of_scope")
