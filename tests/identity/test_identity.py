"""Logging in and out, how long a login lasts, and who is an operator."""

import pytest

from harness import refused
from harness.world import GENERAL, VISIBLE_NOTES

WHO = "SELECT ambit.agent_name()"
NOTES = f"SELECT {VISIBLE_NOTES}"


@pytest.fixture
def world(world):
    world.notes("acme", "globex")
    return world


@pytest.fixture
def alice(world):
    return world.agent("alice", {"acme": "rw-"})


@pytest.fixture
def bob(world):
    return world.agent("bob", {"globex": "rw-"})


def log_in_for_session(connection, caller):
    connection.run("SELECT ambit.login(%s, for_session => true)", caller.credential)


def test_with_no_identity_there_is_nothing(world, alice):
    world.nobody.expect(
        {
            "agent_id(), agent_name(), whoami()": (None, None, None),
            "require_login()": "unauthenticated",
            "logout()": "allowed",
            VISIBLE_NOTES: [],
            "UPDATE notes SET body = ''": 0,
            "DELETE FROM notes": 0,
            "INSERT INTO notes VALUES (<scope acme>)": "forbidden",
        }
        | {
            f"SELECT count(*) FROM {relation}": 0
            for relation in ("scopes", "agents", "permissions", "api_keys")
        }
    )


def test_a_login_says_who_the_caller_is(world, alice):
    alice.expect({"agent_id() = <agent alice>": True, "require_login()": "allowed"})
    world.op.do("use_preset('rekall'); define_role('all', 'admin'); assign_role('alice', 'all')")
    limits = "floor => '{acme}', capabilities => 'memories:read', expires_at => '2999-01-02'"
    me = world.key("alice", f"kind => 'supervisor', {limits}").tries("whoami()")
    assert me["expires_at"].startswith("2999-01-02")
    assert me == me | {
        "agent": "alice",
        "context": "default",
        "via": "key",
        "key_kind": "supervisor",
        "floor": ["acme"],
        "capabilities": ["memories:read"],
    }


def test_only_the_key_itself_logs_in(world, alice):
    key = alice.credential
    stored_hash = world.op.do(f"encode(sha256('{key}'), 'hex')")
    near_misses = ["", "alice", key[:-1], key + "A", key.swapcase(), stored_hash, "Bearer "]
    world.nobody.expect_all(
        "invalid_credential",
        *[f"login('{text}')" for text in near_misses],
        "login(<agent alice>)",
        "login(NULL)",
        "login(repeat('a', 16384))",
    )
    world.nobody.expect(
        {"login(repeat('a', 16385))": "limit_exceeded", f"login('Bearer {key}')": "allowed"}
    )


def test_a_login_lasts_until_the_transaction_ends(app, alice):
    for ending in ("COMMIT", "ROLLBACK", "COMMIT AND CHAIN", "ROLLBACK AND CHAIN"):
        alice.begin()
        assert app.value(NOTES) == [GENERAL, "acme"]
        app.run(ending)
        assert (app.value(WHO), app.value(NOTES)) == (None, [])
        app.raw.rollback()
    assert app.notices == []


def test_outside_a_transaction_block_it_warns_and_does_not_last(app, alice):
    app.run("SELECT ambit.login(%s)", alice.credential)
    assert app.value(WHO) is None
    assert ["transaction block" in notice for notice in app.notices] == [True]


def test_what_ends_a_session_login(app, alice):
    for ending in ("SELECT ambit.logout()", "RESET ALL", "DISCARD ALL"):
        log_in_for_session(app, alice)
        assert app.value(NOTES) == [GENERAL, "acme"]
        app.run(ending)
        assert (app.value(WHO), app.value(NOTES)) == (None, [])
    assert app.notices == []
    alice.expect_all([], f"logout(); {VISIBLE_NOTES}", f"RESET ALL; {VISIBLE_NOTES}")


def test_a_transactions_login_lies_over_the_sessions(app, alice, bob):
    log_in_for_session(app, alice)
    assert bob.do(VISIBLE_NOTES) == [GENERAL, "globex"]
    assert app.value(WHO) == "alice"
    bob.do("logout()")
    assert app.value(WHO) is None


def test_rolling_back_undoes_a_login(world, app, alice, bob):
    as_bob = f"login('{bob.credential}')"
    for_session = f"login('{bob.credential}', for_session => true)"
    world.nobody.expect(
        {
            f"SAVEPOINT s; {as_bob}; {VISIBLE_NOTES}; ROLLBACK TO s; {VISIBLE_NOTES}": [],
            f"SAVEPOINT s; {for_session}; ROLLBACK TO s; agent_name()": None,
            f"SAVEPOINT s; {as_bob}; RELEASE s; agent_name()": "bob",
            f"SAVEPOINT a; SAVEPOINT b; {as_bob}; RELEASE b; ROLLBACK TO a; agent_name()": None,
            for_session: "allowed",
        }
    )
    assert app.value(WHO) is None
    alice.expect(
        {f"SAVEPOINT s; {as_bob}; {VISIBLE_NOTES}; ROLLBACK TO s; {NOTES}": [GENERAL, "acme"]}
    )
    with app.transaction():
        app.run(f"""
            DO $$ BEGIN PERFORM ambit.{as_bob}; RAISE 'undone';
            EXCEPTION WHEN raise_exception THEN END $$
        """)
        assert app.value(WHO) is None


def test_a_login_writes_nothing(world, alice):
    world.nobody.expect(
        {
            f"SET TRANSACTION READ ONLY; login('{alice.credential}'); {VISIBLE_NOTES}; logout(); "
            "pg_current_xact_id_if_assigned()": None
        }
    )


def test_changes_reach_a_session_with_its_next_snapshot(world, app):
    changes = {
        "revoke_access('{0}', 'acme')": [GENERAL],
        "grant_mode('{0}', 'globex', 4)": [GENERAL, "acme", "globex"],
        "revoke_key(<key {0}>)": [],
        "rotate_key(<key {0}>)": [],
        "disable_agent('{0}')": [],
        "delete_agent('{0}')": [],
    }
    for number, (change, afterwards) in enumerate(changes.items()):
        name = f"agent{number}"
        world.agent(name, {"acme": "r--"})
        log_in_for_session(app, world.key(name, f"name => '{name}'"))
        with app.transaction():
            assert app.value(NOTES) == [GENERAL, "acme"]
            world.op.do(change.format(name))
            assert app.value(NOTES) == afterwards, change
        assert app.value(NOTES) == afterwards, change


def test_an_old_snapshot_keeps_its_reads_but_changes_no_access(world, app, alice):
    with refused("unauthenticated"), app.login(alice.credential, "REPEATABLE READ"):
        world.op.do("disable_agent('alice')")
        assert app.value(NOTES) == [GENERAL, "acme"]
        app.run("SELECT ambit.create_scope('acme/late')")


def test_an_operator_is_a_superuser_or_a_trusted_role_until_untrusted(
    world, alice, connect, make_role
):
    role = make_role()
    caller, member = world.op.on(connect(role)), world.op.on(connect(make_role()))
    caller.expect({"create_agent('new')": "unauthenticated"})
    world.op.do(f"trust_operator('{role}'); trust_operator('{role}')")
    caller.expect(
        {
            "create_agent('new')": "allowed",
            "UPDATE permissions SET mode = 7": 1,
            VISIBLE_NOTES: [],
            f"act_as('alice'); {VISIBLE_NOTES}": [GENERAL, "acme"],
        }
    )
    world.op.do(f"GRANT {role} TO {member.do('current_user')}")
    member.expect({f"SET ROLE {role}; create_agent('new')": "allowed"})

    caller.do("act_as('alice', for_session => true)")
    world.op.do(f"untrust_role('{role}'); untrust_role('{role}')")
    caller.expect({VISIBLE_NOTES: [], "logout(); create_agent('new')": "unauthenticated"})
    world.op.expect(
        {
            "SET ROLE app; create_agent('new')": "unauthenticated",
            "trust_operator('absent')": "not_found",
        }
    )


def test_trust_does_not_pass_to_a_new_role_of_the_same_name(world, connect, make_role):
    role = make_role()
    world.op.do(f"trust_operator('{role}'); DROP ROLE {role}; CREATE ROLE {role} LOGIN")
    world.op.on(connect(role)).expect({"create_agent('new')": "unauthenticated"})


def test_an_operator_with_an_identity_has_only_its_rights(world, alice):
    for becoming in ("act_as('alice')", "act_as(<agent alice>)", f"login('{alice.credential}')"):
        table = {
            "agent_name()": "alice",
            "scope_id('globex')": None,
            "create_agent('new')": "forbidden",
            "trust_operator('app')": "forbidden",
            "grant_mode('alice', 'acme', 7)": "forbidden",
            "UPDATE permissions SET mode = 7": "forbidden",
            "logout(); create_agent('new')": "allowed",
        }
        world.op.expect({f"{becoming}; {script}": outcome for script, outcome in table.items()})
    world.op.expect(
        {
            "act_as('absent')": "not_found",
            "act_as('*')": "invalid_credential",
            "disable_agent('alice'); act_as('alice')": "invalid_credential",
        }
    )


def test_a_dead_login_does_not_fall_back_to_the_operator(world, alice, connect):
    operator = world.op.on(connect("postgres"))
    log_in_for_session(operator.connection, alice)
    world.op.do("disable_agent('alice')")
    operator.expect_all("unauthenticated", "create_agent('new')", "DELETE FROM permissions")


def test_the_extension_creates_no_role_and_needs_utf8(cluster, op):
    roles = op.column("SELECT rolname FROM pg_roles ORDER BY 1")
    op.run("DROP EXTENSION ambit; CREATE EXTENSION ambit")
    assert op.column("SELECT rolname FROM pg_roles ORDER BY 1") == roles

    op.run("CREATE DATABASE latin1 ENCODING 'LATIN1' TEMPLATE template0")
    with cluster.connect("latin1") as latin1, refused("invalid_argument") as refusal:
        latin1.run("CREATE EXTENSION ambit")
    op.run("DROP DATABASE latin1")
    assert "UTF8" in refusal.message
