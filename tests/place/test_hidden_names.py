"""A scope that the caller may not see looks like one that does not exist, wherever it asks."""

import pytest

from harness.refusals import Refused

UNKNOWN_ID = "'0b0e7a52-57a4-4c53-9d0c-3f6a1f0e2b11'"
QUESTIONS = [
    "scope_id({})",
    "can('scope:read', {})",
    "require('scope:read', {})",
    "agent_effective_mode('alice', {})",
    "agent_effective_mode('owner', {})",
    "agent_has_mode('alice', {}, 0)",
    "move_scope({}, 'acme/team')",
    "move_scope('acme/team/sub', {})",
    "set_inherit({}, false)",
    "delete_scope({})",
    "restore_scope({})",
    "create_bot('bot', {})",
    "grant_mode('alice', {}, 4)",
    "grant_verbs('alice', {}, '{{scope:read}}')",
    "revoke_verbs('owner', {}, '{{scope:read}}')",
    "revoke_access('owner', {})",
    "create_key('alice', floor => ARRAY[{}])",
    "scope_set(jsonb_build_array(ARRAY[{}]))",
    "set_lens(jsonb_build_array(ARRAY[{}]))",
    "SELECT count(*) FROM scopes WHERE {} IN (path, id::text)",
]
QUESTIONS_BY_ID = [
    "scope_path({})",
    "can('scope:read', {}::uuid)",
    "require('scope:read', {}::uuid)",
    "scope_set_paths(jsonb_build_array(ARRAY[{}]))",
    "INSERT INTO notes VALUES ({})",
    "INSERT INTO permissions VALUES (<agent owner>, {}, 4)",
    "INSERT INTO permissions VALUES (<agent owner>, {}, 4) ON CONFLICT DO NOTHING",
]


@pytest.fixture
def world(world):
    world.notes("acme/team/sub", "acme/merger", "takeover")
    world.agent("owner", {"acme/merger": "rwx", "takeover": "rwx"})
    return world


def answers(caller, questions, scope):
    """Errors may repeat what the caller typed, and must be the same otherwise."""
    outcomes = {question: caller.tries(question.format(scope)) for question in questions}
    return {
        question: got.text.replace(scope.strip("'"), "?") if isinstance(got, Refused) else got
        for question, got in outcomes.items()
    }


@pytest.mark.parametrize(
    ("grants", "key"),
    [
        pytest.param({"acme/team": "rwx"}, {}, id="no grant"),
        pytest.param({"acme": "rwx", "acme/merger": "---"}, {}, id="shut out"),
        pytest.param({"": "rwx"}, {"floor": ["acme/team"]}, id="outside the floor"),
    ],
)
def test_hidden_and_missing_scopes_get_the_same_answers(world, connect, make_role, grants, key):
    callers = [world.agent("alice", grants, **key)]
    if not key:
        # Only a caller that has no key gets as far as naming a floor.
        role = make_role()
        world.op.do(f"bind_role('{role}', 'alice')")
        callers.append(world.nobody.on(connect(role)))
    by_id = QUESTIONS + QUESTIONS_BY_ID
    for alice in callers:
        for hidden in ("acme/merger", "takeover"):
            by_path = answers(alice, QUESTIONS, f"'{hidden}'")
            assert by_path == answers(alice, QUESTIONS, "'acme/absent'")
            hidden_id = world.id("scope", hidden)
            assert answers(alice, by_id, hidden_id) == answers(alice, by_id, UNKNOWN_ID)


def test_a_refused_creation_does_not_tell_which_names_are_taken(world):
    world.op.do("set_open_houses(false)")
    alice = world.agent("alice", {"acme/team": "rwx"})
    questions = ["create_scope({})", "create_scope({} || '/x')", "scope_covers({})"]
    for caller in (alice, world.key("alice", "floor => '{acme/team}'")):
        absent = answers(caller, questions, "'absent'")
        for path in ("'takeover'", "'acme/merger'", "'acme/absent'"):
            assert answers(caller, questions, path) == absent


def test_a_refusal_does_not_name_the_hidden_scope_that_caused_it(world):
    alice = world.agent("alice", {"acme": "rwx", "acme/merger": "---"})
    world.agent("bob")
    refusal = alice.tries("grant_mode('bob', 'acme', 'r--')")
    assert refusal == "grantor_ceiling"
    assert "merger" not in refusal.text

    world.op.do("grant_mode('bob', 'acme', 'rwx'); grant_mode('bob', 'acme/team', '---')")
    refusal = world.key("bob").tries("revoke_access('alice', 'acme')")
    assert refusal == "last_admin"
    assert "team" not in refusal.text


def test_a_key_does_not_learn_where_its_floor_went(world):
    alice = world.agent("alice", {"acme": "rw-"}, floor=["acme/team"])
    world.op.do("move_scope('acme/team', 'takeover')")
    alice.expect({"scope_path(<scope acme/team/sub>)": None})
    assert "takeover" not in alice.tries("SELECT k::text FROM api_keys k")
    assert "takeover" not in alice.tries("whoami()::text")


def test_a_function_in_a_query_is_shown_no_hidden_row(world, app):
    alice = world.agent("alice", {"acme/team": "rwx"})
    app.run("""
        CREATE FUNCTION pg_temp.tell(seen text) RETURNS boolean COST 0.00001 LANGUAGE plpgsql
        AS $$ BEGIN RAISE NOTICE '%', seen; RETURN true; END $$
    """)
    for relation, column in [
        ("scopes", "name"),
        ("notes", "body"),
        ("agents", "name"),
        ("api_keys", "agent"),
        ("permissions", "mode || ' of ' || (agent_id = <agent alice>)"),
    ]:
        alice.do(f"SELECT count(*) FROM {relation} WHERE pg_temp.tell({column})")
    visible = {"", "team", "sub", "(general)", "acme/team/sub", "alice", "*", "7 of true"}
    assert {"team", "alice"} <= set(app.notices) <= visible


def test_explain_analyze_does_not_count_hidden_scopes_by_name(world):
    """A comparison that reached an index would let a caller spell out any name by bisection."""
    alice = world.agent("alice", {"acme/team": "rwx"})
    world.op.do("ANALYZE")

    def plan(condition, name):
        explain = "EXPLAIN (ANALYZE, TIMING OFF, SUMMARY OFF, BUFFERS OFF, FORMAT JSON)"
        query = f"SELECT * FROM scopes WHERE {condition.format(name)}"
        return str(alice.tries(f"SET enable_seqscan = off; {explain} {query}")).replace(name, "?")

    for condition in ("name = '{0}'", "name BETWEEN '{0}' AND '{0}z'"):
        assert plan(condition, "merger") == plan(condition, "merges")
