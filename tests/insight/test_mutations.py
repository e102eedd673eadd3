"""The log of changes to access, and of writes to audited tables."""

import pytest

from harness.attempts import assert_outcomes, attempt, perform

LAST = "SELECT coalesce(max(id), 0) FROM ambit.mutations"
WRITES = """SELECT action, actor, detail -> 'key' FROM ambit.mutations
            WHERE action IN ('insert', 'update', 'delete', 'truncate') ORDER BY id"""


@pytest.fixture
def alice(make_agent):
    return make_agent("alice", {"acme": "rwx", "home": "rwx"})


@pytest.fixture
def bob(make_agent):
    return make_agent("bob", {"acme": "rw-"})


@pytest.fixture
def notes(op):
    op.run("""
        CREATE TABLE notes (id int, tag text DEFAULT 'a', scope_id uuid, body text,
                            PRIMARY KEY (id, tag));
        GRANT ALL ON notes TO app;
        SELECT ambit.protect('notes', 'scope_id', audit => true);
    """)


def test_every_change_by_a_manager_is_logged_and_its_repeat_is_not(op, make_role):
    role, key = make_role(), "(id) FROM ambit.api_keys"
    op.run("CREATE TABLE notes (scope_id uuid)")
    repeatable = [
        "create_agent('bob')",
        "create_agent('team', 'group')",
        "add_member('team', 'bob')",
        "remove_member('team', 'bob')",
        "create_scope('a')",
        "create_scope('b')",
        "grant_mode('bob', 'a', 4)",
        "grant_verbs('bob', 'a', '{memory:write}')",
        "revoke_verbs('bob', 'a', '{memory:write}')",
        "revoke_access('bob', 'a')",
        "set_inherit('b', false)",
        "delete_scope('b')",
        "restore_scope('b')",
        "disable_agent('bob')",
        "enable_agent('bob')",
        "use_preset('rekall')",
        "set_capability_rules(true, false)",
        "define_role('worker', 'read')",
        "assign_role('bob', 'worker')",
        "unassign_role('bob', 'worker')",
        "define_elevation('more', 'admin', '{worker}')",
        "define_tool('search', 'hives:read')",
        "define_policy('shared', '{bob}', '{}')",
        """apply_config('{"tools": {}}')""",
    ]
    others = [
        "move_scope('b', 'a')",
        "create_key('bob')",
        f"rotate_key{key}",
        "set_key_capabilities(id, 'read') FROM ambit.api_keys",
        f"revoke_key{key}",
        "create_invite('a', 4)",
        "revoke_invite(id) FROM ambit.invites",
        "add_issuer('idp', secret => repeat('hush', 8))",
        "remove_issuer('idp')",
        "set_signing_secret(repeat('hush', 8))",
        "set_open_houses(false)",
        f"bind_role('{role}', 'bob')",
        f"untrust_role('{role}')",
        f"trust_gateway('{role}')",
        f"trust_operator('{role}')",
        "protect('notes', 'scope_id')",
        "unprotect('notes')",
        "delete_agent('bob')",
    ]

    def is_logged(call):
        before = op.value(LAST)
        op.run(f"SELECT ambit.{call}")
        return op.value(LAST) > before

    for call in repeatable:
        assert is_logged(call) and not is_logged(call), call
    for call in others:
        assert is_logged(call), call
    assert op.column("SELECT DISTINCT role FROM ambit.mutations") == ["postgres"]
    assert op.column("SELECT action FROM ambit.mutations m WHERE m::text ~ 'hush'") == []


def test_an_entry_says_who_by_which_key_and_when_on_every_route(op, app, alice, bob):
    key_id = op.value("SELECT id FROM ambit.api_keys WHERE agent = 'alice'")
    start, began = op.value(LAST), op.value("SELECT now()")
    for statement in [
        "SELECT ambit.grant_mode('bob', 'acme', 4)",
        f"INSERT INTO ambit.permissions VALUES ('{bob.id}', ambit.scope_id('home'), 4)",
        """UPDATE ambit.permissions SET mode = 6
           WHERE scope_id = ambit.scope_id('home') AND mode = 4""",
        "DELETE FROM ambit.permissions WHERE mode = 6",
        "SELECT ambit.create_scope('new')",
    ]:
        perform(app, alice, statement)
    assert attempt(app, alice, "SELECT 1 FROM ambit.grant_mode('bob', 'acme', 7)") == [1]

    since = f"FROM ambit.mutations WHERE id > {start}"
    assert attempt(app, alice, f"SELECT action, agent, scope {since} ORDER BY id") == [
        ("grant", "bob", "acme"),
        ("grant", "bob", "home"),
        ("grant", "bob", "home"),
        ("revoke", "bob", "home"),
        ("create_scope", None, "new"),
        ("grant", "alice", "new"),
    ]
    authors = f"SELECT DISTINCT actor, key_id, role, at BETWEEN %s AND now() {since}"
    assert attempt(app, alice, authors, began) == [("alice", key_id, "app", True)]


def test_claims_bots_and_elevations_are_logged(op, app, alice, bob):
    op.run("""
        SELECT ambit.use_preset('rekall'), ambit.define_role('worker', 'read');
        SELECT ambit.assign_role('bob', 'worker');
        SELECT ambit.define_elevation('more', 'admin', '{worker}');
    """)
    [token] = perform(app, alice, "SELECT ambit.create_invite('home', 4)")
    calls = [f"claim_invite('{token}')", "create_bot('helper', 'acme')"]
    for call in [*calls, "elevate('more')", "end_elevation('more')"]:
        perform(app, bob, f"SELECT ambit.{call}")
    actions = set(attempt(app, bob, "SELECT action FROM ambit.mutations"))
    assert actions >= {"claim_invite", "grant", "create_bot", "elevate", "end_elevation"}


def test_a_caller_sees_its_own_acts_and_the_scopes_that_it_manages(op, app, alice, bob, make_agent):
    perform(app, bob, "SELECT ambit.create_scope('acme/by-bob'), ambit.create_scope('private')")
    perform(app, alice, "SELECT ambit.create_scope('home/by-alice')")
    created = "SELECT scope FROM ambit.mutations WHERE action = 'create_scope' ORDER BY id"
    floored = op.value("SELECT ambit.create_key('alice', floor => '{acme}')")
    manager = make_agent("root", kind="management")
    op.run("SELECT ambit.create_context('other'); SET ambit.context = 'other'")
    for caller, scopes in [
        (alice, ["acme", "home", "acme/by-bob", "home/by-alice"]),
        (floored, ["acme", "acme/by-bob"]),
        (bob, ["acme/by-bob", "private"]),
        (manager, ["acme", "home", "acme/by-bob", "private", "home/by-alice"]),
        (make_agent("foreign root", kind="management"), []),
        (None, []),
    ]:
        assert attempt(app, caller, created) == scopes


def test_clients_cannot_change_it(app, make_agent):
    statements = [
        "INSERT INTO ambit.mutations (action) VALUES ('grant')",
        "UPDATE ambit.mutations SET action = ''",
        "DELETE FROM ambit.mutations",
        "DELETE FROM ambit._mutations",
        "TRUNCATE ambit._mutations",
        "TABLE ambit._mutations",
        "SELECT setval('ambit._mutations_id_seq', 1)",
        """CREATE TEMP TABLE own (); CREATE TRIGGER forge AFTER INSERT ON own
           FOR EACH ROW EXECUTE FUNCTION ambit._audit_row()""",
    ]
    manager = make_agent("root", kind="management")
    for statement in statements:
        # 55000 is PostgreSQL's answer for a view that cannot be written.
        assert attempt(app, manager, statement) in ("42501", "55000"), statement


def test_an_audited_write_logs_its_key_and_operation_and_no_value(op, app, alice, bob, notes):
    insert = "INSERT INTO notes VALUES (1, 'a', ambit.scope_id('acme'), 'secret')"
    perform(app, bob, insert)
    perform(app, bob, f"{insert} ON CONFLICT DO NOTHING")
    perform(app, bob, f"{insert} ON CONFLICT (id, tag) DO UPDATE SET body = 'secret too'")
    perform(app, bob, "DELETE FROM notes")
    perform(app, alice, "DELETE FROM notes")
    op.run("TRUNCATE notes")
    key = {"id": 1, "tag": "a"}
    writes = [("insert", "bob", key), ("update", "bob", key), ("delete", "alice", key)]
    assert attempt(app, alice, WRITES) == writes
    assert attempt(app, bob, WRITES) == writes[:2]
    assert op.rows(WRITES) == [*writes, ("truncate", None, None)]
    assert op.column("SELECT action FROM ambit.mutations m WHERE m::text ~ 'secret'") == []

    op.run("SELECT ambit.protect('notes', 'scope_id')")
    perform(app, bob, insert)
    assert attempt(app, bob, WRITES) == writes[:2]


def test_a_writer_cannot_dodge_the_audit(app, bob, notes):
    insert = "INSERT INTO public.notes VALUES (1, 'a', ambit.scope_id('acme'))"
    assert_outcomes(
        app,
        bob,
        {
            f"{insert} RETURNING ambit.logout()": "unauthenticated",
            f"SET session_replication_role = replica; {insert}": "42501",
            f"""{insert} RETURNING set_config('search_path', '', true),
                                   set_config('row_security', 'off', true);
                SELECT count(*) FROM ambit.mutations""": [1],
        },
    )


def test_the_admin_of_a_scope_sees_that_a_row_was_moved_out_of_it(op, app, alice, bob, notes):
    op.run("INSERT INTO notes VALUES (1, 'a', ambit.scope_id('acme'))")
    perform(app, bob, "SELECT ambit.create_scope('private')")
    perform(app, bob, "UPDATE notes SET scope_id = ambit.scope_id('private')")
    assert ("update", "bob", {"id": 1, "tag": "a"}) in attempt(app, alice, WRITES)


@pytest.mark.parametrize("scope_column", ["scopes", None])
def test_a_key_with_a_floor_learns_no_key_of_a_row_outside_it(op, app, alice, scope_column):
    op.run("CREATE TABLE people (email text PRIMARY KEY, scopes jsonb); GRANT ALL ON people TO app")
    op.run("SELECT ambit.protect('people', %s, audit => true)", scope_column)
    perform(app, alice, """INSERT INTO people VALUES ('a@b', ambit.scope_set('[["home"]]'))""")
    floored = op.value("SELECT ambit.create_key('alice', floor => '{acme}')")
    assert attempt(app, alice, WRITES) == [("insert", "alice", {"email": "a@b"})]
    assert_outcomes(app, floored, {"TABLE people": [], WRITES: []})
