"""Elevations: capabilities for a while, for one agent and one credential."""

import time
from datetime import timedelta

import jwt
import pytest

from harness import refused
from harness.attempts import assert_outcomes, attempt, perform

BASE = ["memories:read"]
ELEVATED = ["hives:write", "memories:delete", "memories:read"]
ELEVATE = "SELECT ambit.elevate('cleanup')"


@pytest.fixture
def alice(op, make_agent):
    alice = make_agent("alice", {"acme/a": "rwx", "acme/b": "rwx"})
    op.run("""
        SELECT ambit.use_preset('rekall');
        SELECT ambit.define_role('keeper', 'memories:read'), ambit.assign_role('alice', 'keeper');
        SELECT ambit.define_role('guest', 'memories:read');
        SELECT ambit.define_elevation('cleanup', 'memories:delete hives:write', '{keeper}');
    """)
    return alice


def granted(app, caller):
    return attempt(app, caller, "SELECT unnest(ambit.granted_scopes())")


def test_it_starts_survives_pooling_and_ends(app, connect, alice):
    assert granted(app, alice) == BASE
    perform(app, alice, ELEVATE)
    perform(app, alice, ELEVATE)
    app.run("DISCARD ALL")
    assert granted(app, alice) == granted(connect(), alice) == ELEVATED
    for _ in range(2):
        perform(connect(), alice, "SELECT ambit.end_elevation('cleanup')")
        assert granted(app, alice) == BASE


def test_a_rollback_undoes_it(app, alice):
    assert attempt(app, alice, f"{ELEVATE}; SELECT ambit.granted_scopes()") == [ELEVATED]
    assert granted(app, alice) == BASE


def test_it_expires_within_a_session(app, alice):
    app.run("SELECT ambit.login(%s, for_session => true)", alice.key)
    end = app.value("SELECT ambit.elevate('cleanup', '0.2 seconds')")
    app.run("SELECT ambit.granted_scopes(); PREPARE held AS SELECT ambit.granted_scopes()")
    app.run("SELECT pg_sleep_until(%s + interval '10 ms')", end)
    assert app.value("EXECUTE held") == BASE


def test_it_lasts_for_the_asked_time_and_at_most_the_longest(op, app, alice):
    op.run("SELECT ambit.define_elevation('brief', 'hives:read', '{keeper}', '10 minutes')")
    for arguments, minutes in [("'cleanup'", 60), ("'cleanup', '5 min'", 5), ("'brief'", 10)]:
        query = f"SELECT ambit.elevate({arguments}), now(), clock_timestamp()"
        [(end, before, after)] = attempt(app, alice, query)
        assert before <= end - timedelta(minutes=minutes) <= after
    for ttl in ["11 minutes", "1 month", "0", "-1 minute", "170000000 years"]:
        assert attempt(app, alice, f"SELECT ambit.elevate('brief', '{ttl}')") == "invalid_argument"


def test_who_is_refused(op, app, alice, make_agent):
    bob = make_agent("bob")
    op.run("SELECT ambit.assign_role('bob', 'guest')")
    supervisor = op.value("SELECT ambit.create_key('alice', kind => 'supervisor')")
    outcomes = [attempt(app, caller, ELEVATE) for caller in (bob, supervisor, None)]
    assert outcomes == ["forbidden", "wrong_key_kind", "unauthenticated"]
    assert attempt(app, alice, "SELECT ambit.elevate('other')") == "not_found"
    assert attempt(app, alice, "SELECT ambit.end_elevation('other')") == "not_found"


def test_bad_definitions_are_refused(op, alice):
    calls = ["'{nobody}'", "NULL", "'{keeper}', '0'", "'{keeper}', '-1 hour'", "'{keeper}', NULL"]
    template = "SELECT ambit.define_elevation('other', 'hives:read', {})"
    assert_outcomes(op, None, {template.format(call): "invalid_argument" for call in calls})


def test_a_role_held_through_a_group_opens_it_while_it_is_held(op, app, alice, make_agent):
    bob = make_agent("bob")
    op.run("""
        SELECT ambit.create_agent('team', 'group');
        SELECT ambit.add_member('team', 'bob'), ambit.assign_role('team', 'keeper');
    """)
    perform(app, bob, ELEVATE)
    assert (granted(app, bob), granted(app, alice)) == (ELEVATED, BASE)
    op.run("SELECT ambit.remove_member('team', 'bob')")
    assert granted(app, bob) == []


def test_it_is_tied_to_the_credential(op, app, alice):
    other_key = op.value("SELECT ambit.create_key('alice')")
    perform(app, alice, ELEVATE)
    assert granted(app, other_key) == BASE
    perform(app, other_key, "SELECT ambit.end_elevation('cleanup')")
    assert granted(app, alice) == ELEVATED


def test_it_is_tied_to_a_token_and_stays_inside_its_scope_claim(op, app, alice):
    secret = "an issuer's secret of at least 32 bytes"
    op.run("SELECT ambit.add_issuer('idp', secret => %s)", secret)
    claims = {"sub": "alice", "exp": int(time.time()) + 600}
    narrow = jwt.encode(claims | {"scope": "memories:read hives:write"}, secret)
    perform(app, narrow, ELEVATE)
    assert granted(app, narrow) == ["hives:write", "memories:read"]
    assert granted(app, jwt.encode(claims, secret)) == granted(app, alice) == BASE


def test_it_never_passes_the_list_or_the_floor_of_the_key(op, app, alice):
    op.run("""
        CREATE TABLE memories AS
            SELECT path, ambit.scope_id(path) AS scope_id
            FROM unnest('{acme/a,acme/b}'::text[]) path;
        GRANT SELECT, DELETE ON memories TO app;
        SELECT ambit.protect('memories', 'scope_id', resource => 'memories');
    """)
    key = op.value("""SELECT ambit.create_key('alice', floor => '{acme/a}',
                                              capabilities => 'memories:read memories:delete')""")
    assert attempt(app, key, "DELETE FROM memories RETURNING path") == []
    perform(app, key, ELEVATE)
    assert granted(app, key) == ["memories:delete", "memories:read"]
    assert attempt(app, key, "DELETE FROM memories RETURNING path") == ["acme/a"]


def test_it_cannot_be_made_to_last_by_putting_it_on_a_key(op, app, connect, make_role, alice):
    role = make_role()
    op.run("SELECT ambit.bind_role(%s, 'alice')", role)
    person = connect(role)
    person.run(ELEVATE)
    with refused("missing_scope"):
        person.run("SELECT ambit.create_key('alice', capabilities => 'hives:write')")
    assert granted(app, person.value("SELECT ambit.create_key('alice')")) == BASE
