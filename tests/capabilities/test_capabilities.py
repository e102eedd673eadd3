"""The catalogue, its rules and presets, roles, and what a caller holds."""

import time

import jwt
import pytest

from harness import refused
from harness.attempts import assert_outcomes, attempt, perform


def product(resources, actions):
    return [f"{resource}:{action}" for resource in resources.split() for action in actions.split()]


REKALL_RESOURCES = "memories entities relationships workflows agents hives"
REKALL = product(REKALL_RESOURCES, "read write") + product("memories entities", "delete")
NENJO_RESOURCES = "tickets projects documents pipelines executions agents councils"
NENJO = product(NENJO_RESOURCES, "read write") + product("chat graph", "read")
PRESETS = {"rekall": REKALL, "nenjo": NENJO}
SECRET = "an issuer's secret of at least 32 bytes"


@pytest.fixture
def holder(op, make_agent):
    """`holder("memories:read")` makes alice, with a role that has that list."""

    def make(role_list, preset="rekall", **key_arguments):
        op.run("SELECT ambit.use_preset(%s)", preset)
        op.run("SELECT ambit.define_role('worker', %s)", role_list)
        alice = make_agent("alice", **key_arguments)
        op.run("SELECT ambit.assign_role('alice', 'worker')")
        return alice

    return make


def granted(app, caller):
    return attempt(app, caller, "SELECT unnest(ambit.granted_scopes())")


def key_with(op, capabilities):
    return op.value("SELECT ambit.create_key('alice', capabilities => %s::text[])", capabilities)


def token_with(op, **claims):
    op.run("SELECT ambit.add_issuer('idp', secret => %s)", SECRET)
    return jwt.encode({"sub": "alice", "exp": int(time.time()) + 600, **claims}, SECRET)


@pytest.mark.parametrize(("preset", "size"), [("rekall", 14), ("nenjo", 16)])
def test_every_capability_of_a_preset_against_every_other(op, app, holder, preset, size):
    names = PRESETS[preset]
    alice = holder(names, preset)
    assert len(names) == size
    assert sorted(attempt(app, alice, "SELECT name FROM ambit.capabilities")) == sorted(names)

    for held in names:
        implied = held.replace(":write", ":read") if preset == "nenjo" else held
        expected = sorted({held, implied})
        key = key_with(op, [held])
        asked = "SELECT c FROM unnest(%s::text[]) c WHERE {} ORDER BY 1"
        assert attempt(app, key, asked.format("ambit.has_scope(c)"), names) == expected
        in_list = asked.format("ambit.has_scope(ARRAY[%s], c)")
        assert attempt(app, alice, in_list, names, held) == expected
        assert granted(app, key) == expected


def test_the_legacy_aliases_on_roles_keys_and_tokens(op, app, holder):
    alice = holder("admin")
    aliases = {
        "read": product(REKALL_RESOURCES, "read"),
        "write": product(REKALL_RESOURCES, "read write"),
        "admin": REKALL,
    }
    assert [len(names) for names in aliases.values()] == [6, 12, 14]
    for alias, names in aliases.items():
        assert granted(app, key_with(op, [alias])) == sorted(names)
        assert granted(app, token_with(op, scope=alias)) == sorted(names)
    for alias, names in aliases.items():
        op.run("SELECT ambit.define_role('worker', %s)", alias)
        assert granted(app, alice) == sorted(names)


@pytest.mark.parametrize("write_implies_read", [False, True])
@pytest.mark.parametrize("empty_means_all", [False, True])
def test_empty_and_null_lists_under_both_rules(
    op, app, holder, write_implies_read, empty_means_all
):
    alice = holder("memories:write")
    op.run("SELECT ambit.set_capability_rules(%s, %s)", write_implies_read, empty_means_all)
    by_role = ["memories:read", "memories:write"] if write_implies_read else ["memories:write"]

    assert granted(app, key_with(op, None)) == by_role
    assert granted(app, key_with(op, [])) == (by_role if empty_means_all else [])
    assert granted(app, token_with(op)) == by_role
    # Narrowing that leaves nothing never means everything.
    assert granted(app, key_with(op, ["hives:read"])) == []
    for claim in ["", " ", "openid profile"]:
        assert granted(app, token_with(op, scope=claim)) == []
    assert_outcomes(
        app,
        alice,
        {
            "SELECT ambit.has_scope('{}', 'hives:read')": [empty_means_all],
            "SELECT ambit.has_scope('{}', 'unknown:read')": [False],
            "SELECT ambit.has_scope(NULL, 'hives:read')": [False],
            "SELECT ambit.has_scope('{NULL}', 'hives:read')": [False],
            "SELECT ambit.has_scope('{unknown}', 'hives:read')": [False],
            "SELECT ambit.has_scope('{hives:write}', 'hives:read')": [write_implies_read],
            "SELECT ambit.has_scope('{hives:read}', 'hives:write')": [False],
            "SELECT ambit.has_scope('{memories:write}', 'memories:delete')": [False],
        },
    )

    op.run("SELECT ambit.define_role('worker', '{}'::text[])")
    assert granted(app, alice) == (sorted(REKALL) if empty_means_all else [])
    op.run("SELECT ambit.unassign_role('alice', 'worker')")
    assert granted(app, alice) == granted(app, key_with(op, [])) == []


def test_both_rules_are_off_at_first(op, app, make_agent):
    op.run("""
        SELECT ambit.define_capability('notes:read', 'See notes');
        SELECT ambit.define_capability('notes:write');
    """)
    assert_outcomes(
        app,
        make_agent("alice"),
        {
            "SELECT ambit.has_scope('{notes:write}', 'notes:read')": [False],
            "SELECT ambit.has_scope('{}', 'notes:read')": [False],
            "SELECT name, description FROM ambit.capabilities ORDER BY 1": [
                ("notes:read", "See notes"),
                ("notes:write", None),
            ],
        },
    )


def test_lists_may_be_typed_with_commas_or_spaces(op, app, holder):
    alice = holder("admin")
    expected = ["hives:read", "memories:read"]
    spellings = [
        "'memories:read,hives:read'",
        "'memories:read hives:read'",
        "E' memories:read ,\\n hives:read, '",
        "'{memories:read,hives:read}'",
        "ARRAY['memories:read', 'hives:read', 'hives:read']",
        "ARRAY['memories:read, hives:read']",
    ]
    for typed in spellings:
        key = op.value(f"SELECT ambit.create_key('alice', capabilities => {typed})")
        assert granted(app, key) == expected, typed
    for typed in spellings:
        op.run(f"SELECT ambit.define_alias('pair', {typed})")
        op.run(f"SELECT ambit.define_role('worker', {typed})")
        assert granted(app, alice) == granted(app, key_with(op, ["pair"])) == expected, typed


def test_unknown_names_are_refused_when_stored_ignored_in_tokens_and_false(op, app, holder):
    alice = holder("admin")
    key_id = op.value("SELECT id FROM ambit.api_keys")
    for call in [
        "define_role('other', 'memories:read memories:raed')",
        "define_alias('other', 'memories:raed')",
        "define_tool('search', 'memories:raed')",
        "define_elevation('other', 'memories:raed', '{worker}')",
        "create_key('alice', capabilities => 'memories:raed')",
        f"set_key_capabilities('{key_id}', 'memories:raed')",
    ]:
        with refused("invalid_argument") as refusal:
            op.run(f"SELECT ambit.{call}")
        assert "memories:raed" in refusal.message
    assert granted(app, token_with(op, scope="openid memories:read x:y")) == ["memories:read"]
    for name in ["memories:raed", "Memories:Read", "memories", "memories:*", "*", "", None]:
        assert attempt(app, alice, "SELECT ambit.has_scope(%s::text)", name) == [False]


def test_bad_definitions_are_refused(op, holder):
    holder("read")
    assert_outcomes(
        op,
        None,
        {
            "SELECT ambit.use_preset('other')": "not_found",
            "SELECT ambit.define_capability('')": "invalid_argument",
            "SELECT ambit.define_capability(NULL)": "invalid_argument",
            "SELECT ambit.define_capability('two words')": "invalid_argument",
            "SELECT ambit.define_capability('a,b')": "invalid_argument",
            "SELECT ambit.define_capability('admin')": "invalid_argument",
            "SELECT ambit.define_capability(repeat('x', 256))": "limit_exceeded",
            "SELECT ambit.define_alias('memories:read', 'hives:read')": "invalid_argument",
            "SELECT ambit.define_role('blank', ' , ')": "invalid_argument",
            "SELECT ambit.define_role('blank', NULL)": "invalid_argument",
            "SELECT ambit.define_role('number', 7)": "invalid_argument",
            "SELECT ambit.set_capability_rules(NULL, true)": "invalid_argument",
            "SELECT ambit.assign_role('alice', 'other')": "not_found",
            "SELECT ambit.assign_role('other', 'worker')": "not_found",
        },
    )


def test_missing_scope_says_what_was_needed_and_what_is_held(app, holder):
    alice = holder("memories:read hives:read")
    assert attempt(app, alice, "SELECT true FROM ambit.require_scope('hives:read')") == [True]
    with refused("missing_scope") as refusal:
        perform(app, alice, "SELECT ambit.require_scope('memories:write')")
    assert refusal.detail == {
        "error": "missing_scope",
        "message": refusal.message,
        "required_scope": "memories:write",
        "granted_scopes": ["hives:read", "memories:read"],
    }
    assert attempt(app, alice, "SELECT ambit.require_scope('unknown')") == "missing_scope"
    assert attempt(app, alice, "SELECT ambit.require_scope(NULL)") == "missing_scope"


def test_nobody_holds_nothing(op, app, holder):
    holder("admin")
    op.run("SELECT ambit.assign_role('*', 'worker')")
    assert_outcomes(
        app,
        None,
        {
            "SELECT ambit.has_scope('memories:read')": [False],
            "SELECT ambit.granted_scopes()": [[]],
            "SELECT ambit.require_scope('memories:read')": "unauthenticated",
            "SELECT name FROM ambit.capabilities": [],
        },
    )


def test_roles_add_up_through_nested_groups_and_everybody(op, app, holder, make_agent):
    alice, bob = holder("memories:read"), make_agent("bob")
    op.run("""
        SELECT ambit.create_agent('team', 'group'), ambit.create_agent('staff', 'group');
        SELECT ambit.add_member('staff', 'team'), ambit.add_member('team', 'alice');
        SELECT ambit.define_role('keeper', 'hives:write'), ambit.assign_role('staff', 'keeper');
        SELECT ambit.define_role('anyone', 'agents:read'), ambit.assign_role('*', 'anyone');
        SELECT ambit.assign_role('*', 'anyone');
    """)
    assert granted(app, alice) == ["agents:read", "hives:write", "memories:read"]
    assert granted(app, bob) == ["agents:read"]

    app.run("SELECT ambit.login(%s, for_session => true)", alice.key)
    app.run("PREPARE held AS SELECT ambit.granted_scopes()")
    for change, left in [
        ("remove_member('staff', 'team')", ["agents:read", "memories:read"]),
        ("unassign_role('*', 'anyone')", ["memories:read"]),
        ("unassign_role('*', 'anyone')", ["memories:read"]),
        ("define_role('worker', 'hives:read')", ["hives:read"]),
        ("disable_agent('alice')", []),
    ]:
        op.run(f"SELECT ambit.{change}")
        assert app.value("EXECUTE held") == left


def test_a_credential_only_narrows(op, app, holder):
    holder("memories:read memories:write")
    assert granted(app, key_with(op, ["memories:write", "hives:write"])) == ["memories:write"]
    assert granted(app, token_with(op, scope="memories:read hives:read")) == ["memories:read"]
    [minted] = perform(app, key_with(op, ["memories:write"]), "SELECT ambit.mint_token()")
    assert granted(app, minted) == ["memories:write"]
    supervisor = op.value("SELECT ambit.create_key('alice', kind => 'supervisor')")
    assert granted(app, supervisor) == ["memories:read"]


def test_only_managers_define_and_assign(app, holder, make_agent):
    alice, manager = holder("admin"), make_agent("root", kind="management")
    calls = [
        "define_capability('notes:read')",
        "define_alias('pair', 'hives:read')",
        "set_capability_rules(true, true)",
        "use_preset('nenjo')",
        "define_role('worker', 'admin')",
        "assign_role('alice', 'worker')",
        "unassign_role('alice', 'worker')",
        "define_elevation('more', 'admin', '{worker}')",
        "define_tool('search', 'hives:read')",
        "define_policy('team', '{alice}', '{}')",
        "export_config()",
        "apply_config('{}')",
    ]
    for caller, outcome in [(manager, [1]), (alice, "forbidden"), (None, "unauthenticated")]:
        assert_outcomes(app, caller, {f"SELECT 1 FROM ambit.{call}": outcome for call in calls})


def test_each_context_has_its_own_catalogue_and_roles(op, app, holder, make_agent):
    alice = holder("admin")
    op.run("SELECT ambit.create_context('other'); SET ambit.context = 'other'")
    op.run("SELECT ambit.use_preset('nenjo')")
    namesake = make_agent("alice")
    assert attempt(op, None, "SELECT ambit.assign_role('alice', 'worker')") == "not_found"
    assert granted(app, namesake) == []
    assert attempt(app, namesake, "SELECT count(*) FROM ambit.capabilities") == [16]
    assert_outcomes(
        app,
        alice,
        {
            "SET LOCAL ambit.context = 'other'; SELECT count(*) FROM ambit.capabilities": [14],
            "SET LOCAL ambit.context = 'other'; SELECT ambit.has_scope('{}', 'agents:read')": [
                False
            ],
        },
    )
