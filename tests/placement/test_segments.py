"""A value is data: it stays one segment, and shares that with no other value."""

import pytest

from harness import teams
from harness.teams import seen


@pytest.fixture
def world(world):
    return teams.install(world)


@pytest.fixture
def alice(world):
    return world.agent("alice", {"teams/7": "rwx"})


VALUES = [
    *["a", "A", "a/b", "a%2Fb", "/a", "a/", "..", "%2E%2E", ".", "*", "a/*", "../teams/7"],
    *["", "%", "%%", " ", " a", "a ", "a\u00a0", "a\n", "a\tb", "a'b", 'a"b', "a\\b", "{a,b}"],
    *["caf\u00e9", "cafe\u0301", "\u0301", "\u212b", "\u00c5", "NULL", "\U0001f600"],
    *["x" * 255, "x" * 256, "x" * 257, "\u00e9" * 200, "/" * 100, "x" * 100_000],
]


def create(world, placeholder, more=""):
    world.op.do(f"""
        CREATE TABLE t (id int, k text, j jsonb);
        protect('t', scope_path => 'h/{placeholder}'{more})
    """)


INSERT = "INSERT INTO t SELECT %s, k, jsonb_build_object('k', k) FROM (SELECT %s::text) v (k)"


def test_the_spelling_of_a_segment(op):
    assert op.rows("""
        SELECT ambit.segment(7), ambit.segment('Acme Inc'), ambit.segment('a/b'),
               ambit.segment(''), ambit.segment('..'), ambit.segment(NULL::text)
    """) == [("7", "Acme Inc", "a%2Fb", "%", "%2E%2E", None)]


@pytest.mark.parametrize("placeholder", ["{k}", "{j->>k}", "{k:|}"])
def test_a_grant_on_a_segment_gives_that_value_alone(world, op, placeholder):
    create(world, placeholder)
    for number, value in enumerate(VALUES):
        op.run(INSERT, number, value)
    for number, value in enumerate(VALUES):
        path = "h/" + op.value("SELECT ambit.segment(%s::text)", value)
        assert seen(world.agent(f"a{number}", {path: "r--"}), "t") == [number], value[:20]


@pytest.mark.parametrize("placeholder", ["{k}", "{j->>k}"])
def test_each_value_has_a_creator_of_its_own(world, alice, placeholder):
    create(world, placeholder, ", creator => 'rwx'")
    callers = [alice, world.agent("bob")]
    for number, value in enumerate(VALUES):
        callers[number % 2].do(INSERT, number, value)
        assert callers[1 - number % 2].tries(INSERT, -1, value) == "out_of_scope", value[:20]
    assert seen(alice, "t") == list(range(0, len(VALUES), 2))


@pytest.mark.parametrize("placeholder", ["{k}", "{j->>k}", "{k:|}"])
def test_no_value_that_has_a_row_can_be_claimed(world, op, alice, placeholder):
    create(world, placeholder, ", creator => 'rwx'")
    for number, value in enumerate(VALUES):
        op.run(INSERT, number, value)
        assert alice.tries(INSERT, -1, value) == "out_of_scope", value[:20]


def test_a_split_value_has_a_segment_for_each_piece(world, op):
    create(world, "{k:.}")
    inside = ["a.b", "a.b.", "a.b..c", "a.b./", "a.b" + ".x" * 500]
    outside = ["a", "a.", "a..b", ".a.b", "a.bc", "a.b-", "a.b/", "a/b", "a.b ", ""]
    for number, value in enumerate(inside + outside):
        op.run(INSERT, number, value)
    assert seen(world.agent("bob", {"h/a/b": "r--"}), "t") == list(range(len(inside)))


def test_a_scopes_id_as_a_value_does_not_lead_to_that_scope(world, op, alice):
    create(world, "{k}")
    op.run("INSERT INTO t VALUES (1, ambit.scope_id('teams/7'))")
    assert seen(alice, "t") == []


def test_a_number_has_one_spelling(world):
    world.op.do("INSERT INTO teams VALUES (9)")
    assert seen(world.agent("bob", {"teams/09": "r--", "teams/+9": "r--"}), "teams") == []


def test_a_loose_collation_does_not_join_values(world, loose_collation):
    world.op.do("""
        CREATE TABLE t (id int, k text COLLATE loose); INSERT INTO t VALUES (1, 'a'), (2, 'A');
        protect('t', scope_path => 'h/{k}')
    """)
    bob = world.agent("bob", {"h/a": "rw-"})
    assert seen(bob, "t") == [1]
    assert bob.tries("UPDATE t SET k = 'A'") == "out_of_scope"
