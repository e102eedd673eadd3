"""A context's definitions as one document."""

import json

import pytest

from harness import refused
from harness.attempts import attempt, perform

CONFIG = {
    "rules": {"write_implies_read": True, "empty_means_all": False},
    "capabilities": {"notes:read": "Lire les notes privées", "notes:write": None, "x:read": None},
    "aliases": {"all": ["notes:write", "x:read"]},
    "roles": {"editor": ["notes:write"], "viewer": ["notes:read"]},
    "elevations": {"wide": {"additional": ["all"], "roles": ["editor"], "max_ttl_seconds": 600}},
    "tools": {"search": "notes:read"},
    "policies": {"team": {"readers": ["*"], "writers": ["alice"]}},
}


@pytest.fixture
def manager(app, make_agent):
    """The ordinary role's connection, logged in with a management key."""
    app.run("SELECT ambit.login(%s, true)", make_agent("root", kind="management").key)
    return app


@pytest.fixture(autouse=True)
def alice(make_agent):
    return make_agent("alice")


def apply(connection, config):
    text = config if isinstance(config, str) else json.dumps(config)
    changes = connection.value("SELECT ambit.apply_config(%s)", text)
    return {(change["section"], change["name"], change["change"]) for change in changes}


def export(connection):
    return connection.value("SELECT ambit.export_config()")


def reversed_keys(value):
    if not isinstance(value, dict):
        return value
    return {key: reversed_keys(value[key]) for key in reversed(value)}


def test_the_functions_and_the_document_define_the_same(op, manager):
    manager.run("""
        SELECT ambit.set_capability_rules(true, false);
        SELECT ambit.define_capability('notes:read', 'Lire les notes privées');
        SELECT ambit.define_capability('notes:write'), ambit.define_capability('x:read');
        SELECT ambit.define_alias('all', 'notes:write x:read');
        SELECT ambit.define_role('editor', 'notes:write');
        SELECT ambit.define_role('viewer', 'notes:read');
        SELECT ambit.define_elevation('wide', 'all', '{editor}', '10 minutes');
        SELECT ambit.define_tool('search', 'notes:read');
        SELECT ambit.define_policy('team', '{*}', '{alice}');
    """)
    assert export(manager) == CONFIG
    assert manager.value("SELECT ambit.apply_config(ambit.export_config())") == []

    op.run("SELECT ambit.create_context('other'); SET ambit.context = 'other'")
    assert export(op)["capabilities"] == {}
    op.run("SELECT ambit.apply_config(%s::jsonb)", json.dumps(CONFIG))
    assert export(op) == CONFIG
    assert any("alice" in notice for notice in op.notices)


def test_a_config_as_people_save_it_applies_like_a_clean_one(manager):
    pretty = json.dumps(CONFIG, indent=2, ensure_ascii=False)
    saved = {
        "byte-order mark": "\ufeff" + pretty,
        "CRLF": pretty.replace("\n", "\r\n") + "\r\n",
        "both": "\ufeff" + pretty.replace("\n", "\r\n"),
        "tabs and blank lines": "\n\n" + json.dumps(CONFIG, indent="\t") + "\n\n",
        "one line, escaped": json.dumps(CONFIG, separators=(",", ":")),
        "uses before definitions": json.dumps(reversed_keys(CONFIG)),
        "a list as text": json.dumps(CONFIG | {"aliases": {"all": "x:read, notes:write"}}),
    }
    for form, text in saved.items():
        with manager.raw.transaction(force_rollback=True):
            apply(manager, text)
            assert export(manager) == CONFIG, form


def test_applying_returns_what_changed_and_leaves_absent_sections(manager):
    assert ("roles", "editor", "added") in apply(manager, CONFIG)
    assert apply(manager, CONFIG) == apply(manager, {}) == set()
    roles = {"editor": ["all"], "guest": []}
    assert apply(manager, {"roles": roles}) == {
        ("roles", "editor", "changed"),
        ("roles", "guest", "added"),
        ("roles", "viewer", "removed"),
    }
    assert export(manager) == CONFIG | {"roles": roles}


def test_a_mistake_is_named_with_its_place_and_changes_nothing(manager):
    apply(manager, CONFIG)
    wide = CONFIG["elevations"]["wide"]
    mistakes = [
        ({"roles": {"editor": ["notes:wirte"]}}, "roles.editor"),
        ({"roles": {"editor": 3}}, "roles.editor"),
        ({"roles": {"editor": None}}, "roles.editor"),
        ({"roles": ["editor"]}, "roles"),
        ({"rolls": {}}, "rolls"),
        ({"roles": {}}, "elevations.wide"),
        ({"capabilities": {}}, "aliases.all"),
        ({"capabilities": CONFIG["capabilities"] | {"a b": None}}, "capabilities.a b"),
        ({"capabilities": CONFIG["capabilities"] | {"nul": "\0"}}, "capabilities.nul"),
        ({"aliases": {"all": ["all"]}}, "aliases.all"),
        ({"rules": {"write_implies_read": "yes"}}, "rules.write_implies_read"),
        ({"rules": {"empty_means_al": True}}, "empty_means_al"),
        ({"rules": [True, True]}, "rules"),
        ({"elevations": {"wide": wide | {"roles": ["nobody"]}}}, "elevations.wide"),
        ({"elevations": {"wide": wide | {"max_ttl_seconds": 0}}}, "elevations.wide"),
        ({"elevations": {"wide": {"roles": ["editor"]}}}, "elevations.wide"),
        ({"tools": {"search": "notes:find"}}, "tools.search"),
        ({"policies": {"public": {}}}, "policies.public"),
        ({"policies": {"team": {"reader": []}}}, "policies.team"),
        ({"policies": {"team": {"readers": [1]}}}, "policies.team.readers[0]"),
        ({"policies": {"team": [["alice"], ["*"]]}}, "policies.team"),
        ('{"tools": {"a": "x:read", "a": "notes:read"}}', "tools"),
        ('{"tools": {}, "tools": {}}', "tools"),
        ('{\r\n"tools": {\r\n"a": "x:read",\r\n}}', "line 4"),
        ("{} {}", "line 1"),
        ("[]", "config"),
        ("null", "config"),
        ("", "config"),
    ]
    for mistake, place in mistakes:
        sound_part = {"tools": {"new": "x:read"}}
        with refused("invalid_argument") as refusal:
            apply(manager, mistake if isinstance(mistake, str) else sound_part | mistake)
        assert place in refusal.message
        assert export(manager) == CONFIG


def test_a_config_has_at_most_8_mib(manager):
    assert apply(manager, "{}".ljust(8 << 20)) == set()
    with refused("limit_exceeded"):
        apply(manager, "{}".ljust((8 << 20) + 1))


def test_a_removed_role_or_elevation_does_not_come_back_with_its_name(manager, connect, alice):
    app, held = connect(), "SELECT unnest(ambit.granted_scopes())"
    apply(manager, CONFIG)
    manager.run("SELECT ambit.assign_role('alice', 'editor')")
    perform(app, alice, "SELECT ambit.elevate('wide')")
    assert attempt(app, alice, held) == ["notes:read", "notes:write", "x:read"]
    for removal, left in [
        ({"elevations": {}}, ["notes:read", "notes:write"]),
        ({"elevations": {}, "roles": {}}, []),
    ]:
        apply(manager, removal)
        apply(manager, CONFIG)
        assert attempt(app, alice, held) == left


def test_a_key_whose_capabilities_were_removed_does_not_become_unrestricted(op, app, alice):
    apply(op, {"rules": {"empty_means_all": True}, "capabilities": {"a": None, "b": None}})
    op.run("SELECT ambit.define_role('all', '{}'), ambit.assign_role('alice', 'all')")
    key = op.value("SELECT ambit.create_key('alice', capabilities => 'a')")
    apply(op, {"capabilities": {"b": None}})
    assert attempt(app, key, "SELECT ambit.granted_scopes()") == [[]]
