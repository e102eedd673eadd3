"""`explain`, `who_has_access`, `accessible_scopes` and `tree`, against what the policies do."""

import pytest

from harness import refused
from harness.attempts import assert_outcomes, attempt, perform

PATHS = ["", "acme", "acme/eng", "acme/eng/api", "acme/hr", "acme/hr/pay", "acme/old", "other"]
STATEMENTS = {
    "memory:read": "SELECT path FROM notes",
    "memory:write": "UPDATE notes SET touched = true",
    "memory:forget": "DELETE FROM notes",
}


@pytest.fixture
def agents(op, make_agent):
    for path in PATHS[1:]:
        op.run("SELECT ambit.create_scope(%s)", path)
    agents = [
        make_agent("admin", {"acme": "rwx", "acme/hr": "rwx"}),
        make_agent("bob", {"acme/eng": "rw-"}),
        make_agent("carol", {"acme": "rw-", "acme/eng": "---"}),
        make_agent("bot", {"acme/hr/pay": "-w-"}, agent_kind="bot"),
    ]
    op.run("""
        SELECT ambit.create_agent('staff', 'group'), ambit.create_agent('desk', 'group');
        SELECT ambit.add_member('staff', 'desk'), ambit.add_member('desk', 'bob');
        SELECT ambit.grant_mode('staff', 'acme', 'r--'), ambit.grant_mode('*', 'other', 'r--');
        SELECT ambit.grant_verbs('bob', 'acme/eng/api', '{memory:forget}');
        SELECT ambit.grant_mode('carol', 'acme/eng/api', 'rwx', '2000-01-01Z');
        SELECT ambit.set_inherit('acme/hr', false);
        CREATE TABLE notes AS SELECT id AS scope_id, path, false AS touched FROM ambit.scopes;
        GRANT ALL ON notes TO app;
        SELECT ambit.protect('notes', 'scope_id'), ambit.delete_scope('acme/old');
    """)
    return {agent.name: agent for agent in agents}


def allowed_by_policies(op, caller):
    """The pairs of verb and path for which a statement reaches the row, read back past RLS."""
    evidence = {
        "memory:write": "SELECT path FROM notes WHERE touched",
        "memory:forget": "SELECT unnest(%s::text[]) EXCEPT SELECT path FROM notes",
    }
    allowed = set()
    for verb, statement in STATEMENTS.items():
        with op.raw.transaction(force_rollback=True):
            op.run("SET LOCAL SESSION AUTHORIZATION app")
            paths = perform(op, caller, statement)
            op.run("RESET SESSION AUTHORIZATION")
            if verb in evidence:
                paths = op.column(evidence[verb], *([PATHS] if verb == "memory:forget" else []))
        allowed |= {(verb, path) for path in paths}
    return allowed


def explained(connection, caller, name):
    """The same pairs, from the last step of each explanation."""
    query = "SELECT e::text FROM ambit.explain(%s, %s) e ORDER BY step DESC LIMIT 1"
    results = {path: attempt(connection, caller, query, name, path)[0] for path in PATHS}
    return {(verb, path) for path in PATHS for verb in STATEMENTS if verb in results[path]}


def test_the_tools_agree_with_the_policies(op, app, agents, make_agent):
    manager = make_agent("root", kind="management")
    holders = """SELECT verb, path FROM ambit.scopes, ambit.who_has_access(id), unnest(verbs) verb
                 WHERE agent = %s AND verb LIKE 'memory:%%'"""
    for name, agent in agents.items():
        allowed = allowed_by_policies(op, agent)
        assert explained(app, agent, name) == explained(app, manager, name) == allowed, name
        assert set(attempt(app, manager, holders, name)) == allowed, name

    limits = [
        "floor => '{acme/eng}'",
        "kind => 'supervisor'",
        "kind => 'management'",
        "name => 'x'",
    ]
    listed = "SELECT verb, path FROM unnest(%s::text[]) verb, ambit.accessible_scopes(verb)"
    for limit in [*limits, "verbs => '{memory:write}'"]:
        key = op.value(f"SELECT ambit.create_key('bob', {limit})")
        allowed = allowed_by_policies(op, key)
        assert explained(app, key, "bob") == allowed, limit
        assert set(attempt(app, key, listed, list(STATEMENTS))) == allowed, limit


def steps(connection, caller, agent, scope):
    query = "SELECT subject, at_scope, access, note FROM ambit.explain(%s, %s) ORDER BY step"
    return attempt(connection, caller, query, agent, scope)


def test_explain_shows_each_step_and_the_row_that_decided(app, agents):
    *walk, result = steps(app, agents["bob"], "bob", "acme/eng/api")
    assert [(subject, scope, "decides" in note) for subject, scope, _, note in walk] == [
        ("bob", "acme/eng/api", False),
        ("bob", "acme/eng", True),
        ("staff", "acme/eng/api", False),
        ("staff", "acme/eng", False),
        ("staff", "acme", True),
    ]
    assert "memory:forget" in walk[0][2] and (walk[1][2], walk[4][2]) == ("rw-", "r--")
    assert result[2].startswith("rw-")
    by_id = "SELECT count(*) FROM ambit.explain(ambit.agent_id(), ambit.scope_id('acme/eng/api'))"
    assert attempt(app, agents["bob"], by_id) == [6]


def test_explain_names_the_reason_for_a_denial(op, app, agents):
    def notes(*arguments):
        return " ".join(note for *_, note in steps(*arguments))

    admin = agents["admin"]
    assert "expired" in notes(app, admin, "carol", "acme/eng/api")
    assert "sealed" in notes(app, admin, "carol", "acme/hr/pay")
    assert "deleted" in notes(op, None, "carol", "acme/old")
    for limit in "kind => 'supervisor'", "verbs => '{memory:read}'":
        key = op.value(f"SELECT ambit.create_key('bob', {limit})")
        assert "cut off" in notes(app, key, "bob", "acme/eng")
    floored = op.value("SELECT ambit.create_key('bob', floor => '{acme/eng}')")
    assert "floor" in notes(app, floored, "bob", "acme")
    with app.login(admin.key):
        app.run("""SELECT ambit.set_lens('[["acme/hr"]]')""")
        assert "lens" in notes(app, None, "admin", "acme/eng")
    op.run("SELECT ambit.disable_agent('carol')")
    assert "disabled" in notes(app, admin, "carol", "acme")


def test_a_hidden_scope_looks_like_a_missing_one(app, agents):
    bob = agents["bob"]
    assert steps(app, bob, "bob", "acme/hr") == steps(app, bob, "bob", "acme/xx")
    for call in "explain('admin', %s)", "who_has_access(%s)", "tree(%s)":
        texts = set()
        for name in "hr", "xx":
            with refused("not_found") as refusal:
                perform(app, bob, f"SELECT * FROM ambit.{call}", f"acme/{name}")
            texts.add(refusal.text.replace(f"acme/{name}", ""))
        assert len(texts) == 1


def test_asking_about_others_needs_grant_manage(app, agents):
    questions = ["SELECT ambit.explain('carol', 'acme')", "SELECT ambit.who_has_access('acme')"]
    assert_outcomes(app, agents["bob"], dict.fromkeys(questions, "forbidden"))
    assert_outcomes(
        app, None, dict.fromkeys([*questions, "SELECT ambit.tree()"], "unauthenticated")
    )
    assert attempt(app, None, "SELECT ambit.accessible_scopes('memory:read')") == []
    assert_outcomes(
        app,
        agents["admin"],
        {
            "SELECT ambit.explain('nobody', 'acme')": "not_found",
            "SELECT ambit.accessible_scopes('memory:raed')": "invalid_argument",
        },
    )


def test_who_has_access_says_through_whom_and_leaves_out_the_disabled(op, app, agents):
    query = "SELECT agent, mode, via FROM ambit.who_has_access('acme/eng')"
    admin, bob = ("admin", 7, ["admin"]), ("bob", 6, ["bob", "staff"])
    assert attempt(app, agents["admin"], query) == [admin, bob]
    op.run("SELECT ambit.disable_agent('bob')")
    assert attempt(app, agents["admin"], query) == [admin]


def test_lists_are_never_cut_short(op, app, make_agent):
    admin = make_agent("admin", {"acme": "rwx"})
    op.run("""
        SELECT ambit.create_scope('acme/' || n), ambit.create_agent('agent ' || n)
        FROM generate_series(1, 1100) n;
        SELECT ambit.grant_mode('*', 'acme', 'r--');
    """)
    assert_outcomes(
        app,
        admin,
        {
            "SELECT count(*) FROM ambit.who_has_access('acme/7')": [1101],
            "SELECT count(*) FROM ambit.accessible_scopes('grant:manage')": [1101],
            "SELECT count(*) FROM ambit.tree('acme')": [1101],
        },
    )


def test_tree_draws_the_visible_scopes_with_the_grants_that_the_caller_may_see(op, app, agents):
    op.run("""
        SELECT ambit.revoke_access('carol', 'acme/eng/api');
        SELECT ambit.revoke_access('bob', 'acme/eng/api');
    """)
    assert attempt(app, agents["admin"], "SELECT ambit.tree()") == [
        "(root)",
        "├── acme  [admin rwx; carol rw-; staff r--]",
        "│   ├── eng  [bob rw-; carol ---]",
        "│   │   └── api",
        "│   └── hr (sealed)  [admin rwx]",
        "│       └── pay  [bot -w-]",
        "└── other",
    ]
    assert attempt(app, agents["bob"], "SELECT ambit.tree('acme')") == [
        "acme",
        "└── eng  [bob rw-]",
        "    └── api",
    ]
    floored = op.value("SELECT ambit.create_key('admin', floor => '{acme/hr/pay}')")
    assert attempt(app, floored, "SELECT ambit.tree()") == ["(root)", "└── acme/hr/pay  [bot -w-]"]


def test_a_grant_to_everyone_lists_the_contexts_agents_unless_a_rule_forbids_it(world):
    world.agent("user:ceo@example.com")
    eve = world.agent("eve")
    eve.do("create_scope('mine')")
    grant, listed = (
        "grant_mode('*', 'mine', 'r--')",
        "array(SELECT agent FROM who_has_access('mine'))",
    )
    eve.expect({listed: ["eve"], f"{grant}; {listed}": ["eve", "user:ceo@example.com"]})
    world.op.do("set_context_rules(grants_to_everyone => false)")
    eve.expect({grant: "forbidden", listed: ["eve"]})
