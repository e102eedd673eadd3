"""Agents, groups and bots, and the contexts that keep them apart."""

from uuid import UUID

import pytest

from harness.world import GENERAL, TOMORROW, VISIBLE_NOTES, World

CHOSEN = "0b0e7a52-57a4-4c53-9d0c-3f6a1f0e2b11"
FOR_MANAGERS = [
    "create_agent('new')",
    "add_member('staff', 'alice')",
    "remove_member('staff', 'bob')",
    "disable_agent('bob')",
    "enable_agent('bob')",
    "delete_agent('bob')",
    "add_issuer('idp', secret => repeat('s', 32))",
    "remove_issuer('idp')",
    "set_signing_secret(repeat('s', 32))",
]
FOR_OPERATORS = [
    "create_context('new')",
    "set_open_houses(false)",
    "trust_operator('app')",
    "trust_gateway('app')",
    "bind_role('app', 'bob')",
    "untrust_role('app')",
    "act_as('bob')",
    "protect('notes', 'scope_id')",
    "unprotect('notes')",
]


@pytest.fixture
def world(world):
    world.notes("acme", "acme/hr", "globex")
    world.op.do("create_agent('staff', 'group')")
    return world


@pytest.fixture
def other(world, connect, app):
    """A second context, with the same names as the first."""
    other = World(connect("postgres"), app, "other")
    other.notes("acme", "acme/theirs")
    return other


def test_who_may_administer(world, boss, connect, make_role):
    alice, _ = world.agent("alice", {"": "rwx"}), world.agent("bob")
    alice.expect_all("forbidden", *FOR_MANAGERS, *FOR_OPERATORS)
    world.nobody.expect_all("unauthenticated", *FOR_MANAGERS)
    world.nobody.expect_all("forbidden", *FOR_OPERATORS)
    boss.expect_all("allowed", *FOR_MANAGERS)
    boss.expect_all("forbidden", *FOR_OPERATORS)

    role = make_role()
    world.op.do(f"trust_operator('{role}')")
    world.op.on(connect(role)).expect_all("allowed", *FOR_MANAGERS, *FOR_OPERATORS)


def test_creating_agents(boss):
    kind_of = "SELECT kind FROM agents WHERE name = 'user:new'"
    boss.expect(
        {
            f"create_agent('user:new'); {kind_of}": "human",
            f"create_agent('user:new', 'bot'); {kind_of}": "bot",
            f"create_agent('user:new', 'group'); {kind_of}": "group",
            "create_agent('a') = create_agent('a')": True,
            "create_agent('a') = create_agent('A')": False,
            f"create_agent('a', id => '{CHOSEN}')": UUID(CHOSEN),
            "create_agent(repeat('a', 255))": "allowed",
            "create_agent(repeat('a', 256))": "limit_exceeded",
        }
    )
    boss.expect_all(
        "invalid_argument",
        "create_agent('a', 'robot')",
        "create_agent('')",
        "create_agent(NULL)",
        "create_agent(E'a\\nb')",
        "create_agent('*')",
        "create_agent('staff', 'human')",
        "create_agent('a', id => <agent boss>)",
        "create_agent(<agent boss>)",
        f"create_agent('a'); create_agent('a', id => '{CHOSEN}')",
    )
    boss.expect_all(
        "not_found",
        *[f"{verb}_agent('absent')" for verb in ("disable", "enable", "delete")],
        "add_member('staff', 'absent')",
        "add_member('absent', 'boss')",
    )


def test_a_disabled_agent_has_nothing_until_it_is_enabled(world, boss):
    alice = world.agent("alice", {"globex": "rwx"})
    boss.do("disable_agent('alice'); disable_agent(<agent alice>)")
    world.nobody.expect({f"login('{alice.credential}')": "invalid_credential"})
    boss.expect({"agent_effective_mode('alice', 'globex')": 0})
    boss.do("enable_agent('alice'); enable_agent('alice')")
    assert alice.sees() == [GENERAL, "globex"]


def test_deleting_an_agent_removes_what_it_had_and_retires_its_name(world, boss):
    alice = world.agent("alice", {"acme": "rw-"})
    boss.do("delete_agent('alice'); delete_agent('alice')")
    world.nobody.expect({f"login('{alice.credential}')": "invalid_credential"})
    boss.expect(
        {
            "SELECT count(*) FROM permissions": 0,
            "array(SELECT agent FROM api_keys)": ["boss"],
            "create_agent('alice')": "invalid_argument",
            "create_agent('alice2', id => <agent alice>)": "invalid_argument",
            "create_bot('alice', 'acme')": "invalid_argument",
            "enable_agent('alice')": "not_found",
            "grant_mode('alice', 'acme', 4)": "not_found",
            "INSERT INTO permissions VALUES (<agent alice>, <scope acme>, 4)": "not_found",
        }
    )


def test_members_hold_what_their_groups_hold_at_any_depth(world, boss):
    alice = world.agent("alice")
    boss.do("""
        create_agent('team', 'group'); add_member('staff', 'team');
        add_member('team', 'alice'); add_member(<agent staff>, 'team');
        grant_mode('staff', 'acme/hr', 'r--'); grant_mode('team', 'globex', 'r--')
    """)
    assert alice.sees() == [GENERAL, "acme/hr", "globex"]
    boss.do("remove_member('staff', 'team'); remove_member('staff', 'team')")
    assert alice.sees() == [GENERAL, "globex"]
    boss.do("disable_agent('team')")
    assert alice.sees() == [GENERAL]
    boss.do("enable_agent('team'); delete_agent('team')")
    assert alice.sees() == [GENERAL]


def test_groups_nest_sixteen_deep_without_cycles(world, boss):
    alice = world.agent("alice")
    boss.do("""
        SELECT count(create_agent('g' || n, 'group')) FROM generate_series(1, 16) n;
        SELECT count(add_member('g' || n, 'g' || n + 1)) FROM generate_series(1, 15) n;
        add_member('g16', 'alice'); grant_mode('g1', 'globex', 'r--')
    """)
    assert alice.sees() == [GENERAL, "globex"]
    boss.expect(
        {
            "add_member('g16', 'staff')": "limit_exceeded",
            "add_member('staff', 'g1')": "limit_exceeded",
            "add_member('g1', 'g16')": "allowed",
            "add_member('g1', 'g1')": "cycle",
            "add_member('g2', 'g1')": "cycle",
            "add_member('g16', 'g1')": "cycle",
            "add_member('alice', 'boss')": "invalid_argument",
        }
    )


def test_the_group_of_everybody(world, boss, other):
    boss.do("grant_mode('*', 'globex', 'r--')")
    assert world.agent("newcomer").sees() == [GENERAL, "globex"]
    assert other.agent("stranger").sees() == [GENERAL]
    assert world.nobody.sees() == []
    boss.expect_all(
        "invalid_argument",
        "add_member('*', 'boss')",
        "remove_member('*', 'boss')",
        "add_member('staff', '*')",
        "disable_agent('*')",
        "delete_agent('*')",
        "create_key('*')",
    )


def test_a_bot_gets_rw_on_its_house_and_records_its_author(world):
    alice = world.agent("alice", {"acme": "rw-"})
    assert alice.do("create_bot('scribe', 'acme') = create_bot('scribe', <scope acme>)")
    recorded = "kind, author_id = <agent alice>, house_id = <scope acme>"
    alice.expect({f"SELECT {recorded} FROM agents WHERE name = 'scribe'": ("bot", True, True)})
    world.key("scribe").expect(
        {
            VISIBLE_NOTES: [GENERAL, "acme", "acme/hr"],
            "SELECT mode, grantor_id = <agent alice> FROM permissions": (6, True),
        }
    )


def test_making_a_bot_again_does_not_bring_its_access_back(world):
    alice, bob = world.agent("alice", {"acme": "rw-"}), world.agent("bob", {"acme": "rw-"})
    alice.do("create_bot('scribe', 'acme')")
    world.op.do("revoke_access('scribe', 'acme')")
    alice.do("create_bot('scribe', 'acme')")
    bob.expect({"create_bot('scribe', 'acme')": "invalid_argument"})
    assert world.key("scribe").sees() == [GENERAL]


def test_a_bot_needs_lasting_rw_on_all_of_a_house(world):
    bot = "create_bot('scribe', 'acme')"
    world.agent("reader", {"acme": "r-x"}).expect({bot: "forbidden"})
    world.agent("lodger", {"acme/hr": "rwx"}).expect({bot: "not_found"})
    world.agent("floored", {"acme": "rwx"}, floor=["acme/hr"]).expect({bot: "not_found"})
    world.agent("shut", {"acme": "rw-", "acme/hr": "r--"}).expect({bot: "grantor_ceiling"})
    guest = world.agent("guest")
    world.op.do(f"grant_mode('guest', 'acme', 'rw-', {TOMORROW})")
    guest.expect({bot: "grantor_ceiling"})
    world.nobody.expect({bot: "unauthenticated"})
    world.agent("owner", {"": "rwx"}).expect_all(
        "invalid_argument",
        "create_bot('scribe', 'acme/hr')",
        "create_bot('scribe', '')",
        "create_bot('reader', 'acme')",
        "create_bot(<agent reader>, 'acme')",
    )


def test_creating_contexts(world):
    world.op.expect(
        {
            "create_context('a') = create_context('a')": True,
            "create_context('')": "invalid_argument",
            "create_context(repeat('a', 256))": "limit_exceeded",
            "SET ambit.context = absent; create_agent('a')": "not_found",
        }
    )
    world.op.do("create_context('closed', open_houses => false); SET ambit.context = closed")
    alice = world.agent("alice")
    alice.expect({"create_scope('home')": "forbidden", "whoami()->>'context'": "closed"})
    world.op.do("set_open_houses(true)")
    alice.expect({"create_scope('home')": "allowed"})


def test_a_management_key_has_all_of_its_context_and_nothing_of_another(world, other):
    world.agent("alice", {"acme": "rwx"})
    world.key("alice", "name => 'laptop'")
    boss = other.agent("boss", kind="management")
    alice, acme, key = [
        world.id(*named) for named in [("agent", "alice"), ("scope", "acme"), ("key", "laptop")]
    ]
    for setting in ("", "SET ambit.context = 'default'; "):
        table = {
            VISIBLE_NOTES: [GENERAL, "acme", "acme/theirs"],
            "UPDATE notes SET body = ''": 3,
            "DELETE FROM notes": 3,
            "array(SELECT path FROM scopes ORDER BY 1)": ["", "acme", "acme/theirs"],
            "array(SELECT name FROM agents ORDER BY 1)": ["*", "boss"],
            "array(SELECT agent FROM api_keys)": ["boss"],
            "SELECT count(*) FROM permissions": 0,
            "DELETE FROM permissions": 0,
            f"scope_path({acme})": None,
            f"ambit._agent_name({alice})": None,
            f"agent_effective_mode({alice}, {acme})": 0,
            f"INSERT INTO notes VALUES ({acme})": "out_of_scope",
            f"INSERT INTO notes VALUES ({world.id('scope', '')})": "out_of_scope",
            f"set_lens(jsonb_build_array(ARRAY[{acme}]))": "out_of_scope",
            f"INSERT INTO permissions VALUES (<agent boss>, {acme}, 7)": "forbidden",
            f"create_scope('copy', id => {acme})": "invalid_argument",
            f"create_agent('copy', id => {alice})": "invalid_argument",
        } | dict.fromkeys(
            [
                f"INSERT INTO permissions VALUES ({alice}, <scope acme>, 7)",
                f"grant_mode('boss', {acme}, 7)",
                f"grant_mode({alice}, 'acme', 7)",
                f"move_scope({acme}, 'acme')",
                f"move_scope('acme/theirs', {acme})",
                f"set_inherit({acme}, false)",
                f"delete_scope({acme})",
                f"create_bot('bot', {acme})",
                f"add_member({world.id('agent', 'staff')}, 'boss')",
                f"disable_agent({alice})",
                f"delete_agent({alice})",
                f"create_key({alice})",
                f"create_key('boss', floor => ARRAY[{acme}])",
                f"rotate_key({key})",
                f"revoke_key({key})",
                f"set_key_capabilities({key}, NULL)",
            ],
            "not_found",
        )
        boss.expect({setting + script: outcome for script, outcome in table.items()})


def test_the_context_setting_addresses_a_login_and_never_changes_an_identity(world, other):
    ours = world.agent("alice", {"globex": "r--"})
    theirs = other.agent("alice", {"acme": "r--"})
    ours.expect(
        {
            f"SET ambit.context = other; {VISIBLE_NOTES}": [GENERAL, "globex"],
            "SET ambit.context = other; agent_id() = <agent alice>": True,
            "SET ambit.context = absent; whoami()->>'context'": "default",
            "SET ambit.context = other; scope_id('') = <scope >": True,
        }
    )
    world.nobody.expect(
        {
            f"SET ambit.context = other; login('{theirs.credential}')": "allowed",
            f"SET ambit.context = other; login('{ours.credential}')": "invalid_credential",
            f"SET ambit.context = other; {VISIBLE_NOTES}": [],
        }
    )
