"""API keys: their kinds, floors and limits, and who may manage which."""

import base64

import pytest

from harness.refusals import Refused
from harness.world import GENERAL, VISIBLE_NOTES, YESTERDAY

PLANNER = "org/acme/agent/planner"
SECRET = "sk-made-elsewhere-0123456789"
KEY_CHANGES = [
    "create_key('alice')",
    "revoke_key(<key spare>)",
    "rotate_key(<key spare>)",
    "set_key_capabilities(<key spare>, NULL)",
]


@pytest.fixture
def world(world):
    world.notes("org/acme", PLANNER, f"{PLANNER}/tasks", f"{PLANNER}2", "org/globex")
    return world


@pytest.fixture
def alice(world):
    """Comes in by a key. She has a second one, named spare."""
    alice = world.agent("alice", {"org": "rwx"})
    world.key("alice", "name => 'spare'")
    return alice


@pytest.fixture
def in_person(world, connect, make_role):
    """`in_person("alice")` is a caller that did not come in by key."""

    def bind(agent):
        role = make_role()
        world.op.do(f"bind_role('{role}', '{agent}')")
        return world.nobody.on(connect(role))

    return bind


def test_a_key_is_256_random_bits_behind_a_prefix(world, alice):
    keys = world.op.do("array(SELECT create_key('alice') FROM generate_series(1, 20))")
    assert len(set(keys)) == 20
    for key in keys:
        assert key.startswith("ambit_")
        assert len(base64.urlsafe_b64decode(key.removeprefix("ambit_") + "=")) == 32


def test_a_floor_reaches_its_subtree_and_general_knowledge(world):
    planner = world.agent("planner", {"": "rwx"}, floor=[PLANNER])
    inside = [GENERAL, PLANNER, f"{PLANNER}/tasks"]
    assert planner.sees() == inside
    assert world.agent("twin", {"org/acme": "r--"}, floor=[PLANNER]).sees() == inside
    planner.expect(
        {
            f"INSERT INTO notes VALUES (<scope {PLANNER}/tasks>)": 1,
            "UPDATE notes SET body = ''": 2,
            "DELETE FROM notes": 2,
            f"create_scope('{PLANNER}/new')": "allowed",
            "array(SELECT path FROM scopes ORDER BY 1)": ["", *inside[1:]],
            "agent_effective_mode('planner', 'org/acme')": 0,
            "DELETE FROM permissions": 0,
            f"move_scope('org/globex', '{PLANNER}')": "not_found",
            f"move_scope('{PLANNER}/tasks', 'org/acme')": "not_found",
            "grant_mode('planner', '', 7)": "forbidden",
            "INSERT INTO permissions VALUES (<agent *>, <scope org/acme>, 4)": "forbidden",
        }
    )
    planner.expect_all(
        "out_of_scope",
        "INSERT INTO notes VALUES (scope_id(''))",
        "INSERT INTO notes VALUES (<scope org/acme>)",
        f"INSERT INTO notes VALUES (<scope {PLANNER}2>)",
        "UPDATE notes SET scope_id = <scope org/acme>",
        "require('memory:read', 'org/acme')",
        "create_scope('org/acme/agent/beside')",
        f"move_scope('{PLANNER}', '')",
    )


def test_a_floor_is_a_list_and_gives_nothing_by_itself(world, alice):
    floor = f"floor => ARRAY['{PLANNER}/tasks', <scope org/globex>]"
    assert world.key("alice", floor).sees() == [GENERAL, f"{PLANNER}/tasks", "org/globex"]
    world.agent("bob", {"org/globex": "r--"})
    assert world.key("bob", "floor => '{org}'").sees() == [GENERAL, "org/globex"]
    assert world.key("bob", "floor => '{org/acme}'").sees() == [GENERAL]


def test_a_floor_follows_its_scope_and_not_its_path(world, alice):
    floored = world.key("alice", f"floor => '{{{PLANNER}}}'")
    alice.do(
        f"move_scope('{PLANNER}', 'org/globex'); move_scope('org/globex/planner/tasks', 'org')"
    )
    assert floored.sees() == [GENERAL, PLANNER]
    alice.do("""
        delete_scope('org/globex/planner'); create_scope('org/globex/planner');
        INSERT INTO notes VALUES (scope_id('org/globex/planner'), 'the successor')
    """)
    floored.expect({VISIBLE_NOTES: [GENERAL], "create_scope('home')": "out_of_scope"})


def test_a_list_of_verbs_narrows_and_never_adds(world):
    world.agent("bob", {"org/globex": "rw-"})
    world.key("bob", "verbs => '{memory:read,memory:forget}'").expect(
        {
            VISIBLE_NOTES: [GENERAL, "org/globex"],
            "INSERT INTO notes VALUES (<scope org/globex>)": "out_of_scope",
            "DELETE FROM notes": 0,
            "create_scope('org/globex/new')": "forbidden",
        }
    )
    world.key("bob", "verbs => '{}'").expect({"can('memory:read', 'org/globex')": False})


def test_a_supervisor_key_reads_the_same_and_writes_nothing(world, alice):
    supervisor = world.key("alice", "kind => 'supervisor', verbs => NULL")
    assert supervisor.sees() == alice.sees()
    supervisor.expect_all(
        0,
        "UPDATE notes SET body = ''",
        "DELETE FROM notes",
        "UPDATE permissions SET mode = 7",
        "DELETE FROM permissions",
    )
    supervisor.expect({"INSERT INTO notes VALUES (<scope org/acme>)": "out_of_scope"})
    supervisor.expect_all(
        "wrong_key_kind",
        *KEY_CHANGES,
        "create_scope('home')",
        "move_scope('org/acme', 'org/globex')",
        "set_inherit('org', false)",
        "delete_scope('org')",
        "restore_scope('org')",
        "create_bot('bot', 'org')",
        "grant_mode('*', 'org', 4)",
        "grant_verbs('*', 'org', '{memory:read}')",
        "revoke_verbs('*', 'org', '{memory:read}')",
        "revoke_access('*', 'org')",
        "INSERT INTO permissions VALUES (<agent *>, <scope org>, 4)",
    )
    with_write = world.key("alice", "kind => 'supervisor', verbs => '{memory:write}'")
    with_write.expect({"can('memory:write', 'org')": False})


def test_an_agent_key_manages_no_key_not_even_its_bots(world, alice):
    alice.do("create_bot('bot', 'org')")
    alice.expect_all("wrong_key_kind", *KEY_CHANGES, "create_key('bot')")
    alice.expect({"SELECT count(*) FROM api_keys": 1})
    world.nobody.expect_all("unauthenticated", *KEY_CHANGES)


def test_a_manager_manages_any_key(world, alice):
    for manager in (world.agent("boss", kind="management"), world.op):
        manager.expect_all("allowed", *KEY_CHANGES, "create_key('alice', kind => 'management')")
        manager.expect({"SELECT count(*) FROM api_keys": 3})


def test_a_person_manages_its_own_keys_and_its_bots(world, alice, in_person):
    world.agent("author", {"org": "rw-"}).do("create_bot('bot', 'org')")
    world.agent("housemate", {"org": "rw-", "org/acme": "rwx"})
    world.key("bot", "name => 'bots'")
    world.key("alice", "name => 'master', kind => 'management'")
    of_the_bot = [change.replace("alice", "bot").replace("spare", "bots") for change in KEY_CHANGES]

    herself = in_person("alice")
    herself.expect_all("allowed", *KEY_CHANGES, *of_the_bot)
    herself.expect(
        {
            "create_key('alice', kind => 'supervisor', floor => '{org/acme}')": "allowed",
            "create_key('alice', kind => 'management')": "forbidden",
            f"create_key('alice', secret => '{SECRET}')": "forbidden",
            "create_key('author')": "forbidden",
            "rotate_key(<key master>)": "not_found",
            "set_key_capabilities(<key master>, NULL)": "not_found",
        }
    )
    in_person("author").expect_all("allowed", *of_the_bot)
    housemate = in_person("housemate")
    housemate.expect({"array(SELECT agent FROM api_keys)": ["housemate"]})
    for create, *changes in (KEY_CHANGES, of_the_bot):
        housemate.expect({create: "forbidden"} | dict.fromkeys(changes, "not_found"))


def test_a_persons_keys_have_no_capability_beyond_its_own(world, alice, in_person):
    alice.do("create_bot('bot', 'org')")
    world.op.do("""
        use_preset('rekall'); define_role('reader', 'read'); define_role('admin', 'admin');
        assign_role('alice', 'reader'); assign_role('bot', 'admin'); create_key('bot', 'bots')
    """)
    herself = in_person("alice")
    herself.expect_all(
        "allowed",
        "create_key('alice')",
        "create_key('bot', capabilities => 'memories:read')",
        "set_key_capabilities(<key bots>, 'read'); rotate_key(<key bots>)",
    )
    herself.expect_all(
        "missing_scope",
        "create_key('alice', capabilities => 'memories:write')",
        "create_key('bot', capabilities => 'admin')",
        "create_key('bot')",
        "rotate_key(<key bots>)",
        "set_key_capabilities(<key spare>, 'write')",
        "set_key_capabilities(<key bots>, NULL)",
    )


def test_faulty_keys_are_refused(world, alice):
    world.op.do("SELECT count(create_scope('many/' || n)) FROM generate_series(1, 1001) n")
    many = "array(SELECT 'many/' || n FROM generate_series(1, {}) n)"
    world.op.expect(
        {
            f"create_key('alice', {arguments})": outcome
            for arguments, outcome in {
                "kind => 'root'": "invalid_argument",
                "kind => NULL": "invalid_argument",
                "floor => '{}'": "invalid_argument",
                "floor => '{}', kind => 'supervisor'": "invalid_argument",
                "floor => '{org}', kind => 'management'": "invalid_argument",
                "floor => ARRAY[NULL::text]": "invalid_argument",
                "floor => '{org,absent}'": "not_found",
                f"floor => {many.format(1000)}": "allowed",
                f"floor => {many.format(1001)}": "limit_exceeded",
                "verbs => '{memory:steal}'": "invalid_argument",
                "capabilities => 'unknown:read'": "invalid_argument",
                "name => repeat('a', 256)": "limit_exceeded",
                "secret => 'short'": "invalid_argument",
                "secret => repeat('a', 16385)": "limit_exceeded",
            }.items()
        }
        | {"create_key('absent')": "not_found", "revoke_key(gen_random_uuid())": "not_found"}
    )


def test_revoked_and_expired_keys_do_not_log_in(world, alice):
    revoked = world.key("alice", "name => 'old'")
    expired = world.key("alice", f"expires_at => {YESTERDAY}")
    world.op.do("revoke_key(<key old>); revoke_key(<key old>)")
    for caller in (revoked, expired):
        world.nobody.expect({f"login('{caller.credential}')": "invalid_credential"})
    alice.expect({"agent_name()": "alice"})
    world.op.expect({"rotate_key(<key old>)": "invalid_argument"})


def test_rotation_changes_the_secret_and_nothing_else(world, alice):
    limits = "kind => 'supervisor', floor => '{org/globex}', expires_at => '2999-01-01'"
    old = world.key("alice", f"name => 'old', {limits}")
    before = old.tries("whoami()")
    new = world.using(world.op.do("rotate_key(<key old>)"))
    assert new.tries("whoami()") == before
    world.nobody.expect({f"login('{old.credential}')": "invalid_credential"})


def test_kind_and_floor_cannot_be_changed(world, alice):
    boss = world.agent("boss", kind="management")
    for change in ("kind = 'management'", "floor = NULL"):
        assert isinstance(boss.tries(f"UPDATE api_keys SET {change}"), Refused)


def test_importing_a_secret(world, alice):
    imported = (
        f"create_key('alice', name => 'old', floor => '{{org/globex}}', secret => '{SECRET}')"
    )
    assert world.op.do(f"{imported}; {imported}") == SECRET
    assert world.using(SECRET).sees() == [GENERAL, "org/globex"]
    world.op.expect_all(
        "invalid_argument",
        f"create_key('alice', secret => '{SECRET}')",
        f"revoke_key(<key old>); {imported}",
    )


def test_require_key_kind(world, alice, in_person):
    kinds = ["agent", "supervisor", "management"]
    for kind in kinds:
        world.key("alice", f"kind => '{kind}'").expect(
            {
                f"require_key_kind('{k}')": "allowed" if k == kind else "wrong_key_kind"
                for k in kinds
            }
        )
    alice.expect(
        {
            "require_key_kind('management', 'agent')": "allowed",
            "require_key_kind(VARIADIC '{}')": "wrong_key_kind",
            "require_key_kind(VARIADIC NULL)": "invalid_argument",
            "require_key_kind('root')": "invalid_argument",
        }
    )
    in_person("alice").expect({"require_key_kind('agent')": "wrong_key_kind"})
    world.nobody.expect({"require_key_kind('agent')": "unauthenticated"})
