"""Verbs and modes, how grants resolve, and `ambit.permissions` under its own row security."""

import pytest

from harness.world import ROUTES, TOMORROW, YESTERDAY, row_of

BUNDLES = {
    4: ["memory:read", "scope:read"],
    2: ["memory:write", "scope:create"],
    1: ["memory:forget", "scope:delete", "grant:manage"],
}
VERBS = [verb for bundle in BUNDLES.values() for verb in bundle]
MODES = ["---", "--x", "-w-", "-wx", "r--", "r-x", "rw-", "rwx"]
BRANCH = ["a", "a/b", "a/b/c"]
HELD_ON_B = f"array(SELECT verb FROM unnest(ARRAY{VERBS}) verb WHERE can(verb, 'a/b'))"


@pytest.fixture
def world(world):
    world.notes(*BRANCH, "z")
    return world


@pytest.fixture
def alice(world):
    return world.agent("alice", {"a": "rwx"})


@pytest.fixture
def bob(world):
    return world.agent("bob")


def test_modes_as_numbers_and_letters(world):
    for number, letters in enumerate(MODES):
        both = f"mode_to_string({number}), mode_from_string('{letters}')"
        world.nobody.expect({both: (letters, number)})
    world.nobody.expect_all(None, "mode_to_string(NULL)", "mode_from_string(NULL)")
    world.nobody.expect_all(
        "invalid_argument",
        "mode_to_string(8)",
        "mode_to_string(-1)",
        *[f"mode_from_string('{text}')" for text in ("", "wr-", "rwxx", "abc")],
    )


def test_a_mode_is_its_bundles_of_verbs(alice, bob, route):
    for mode, letters in enumerate(MODES):
        alice.do(route.grant("bob", "a", letters))
        verbs = [verb for bit, bundle in BUNDLES.items() if mode & bit for verb in bundle]
        bob.expect({HELD_ON_B: verbs, "agent_effective_mode('bob', 'a/b')": mode})
        bob.expect(
            {f"agent_has_mode('bob', 'a', {asked})": mode & asked == asked for asked in range(1, 8)}
        )


def test_verbs_are_independent(alice, bob, route):
    for verb in VERBS:
        alice.do(route.grant_verb("bob", "a", verb))
        bob.expect({HELD_ON_B: [verb], "agent_effective_mode('bob', 'a')": 0})
        alice.do(route.revoke("bob", "a"))
    bob.expect({HELD_ON_B: []})


def test_verbs_add_up_to_a_bit_and_come_off_again(alice, bob):
    alice.do("grant_verbs('bob', 'a', '{memory:read}'); grant_verbs('bob', 'a', '{scope:read}')")
    bob.expect({"agent_effective_mode('bob', 'a')": 4})
    alice.do("revoke_verbs('bob', 'a', '{scope:read,grant:manage}')")
    bob.expect({HELD_ON_B: ["memory:read"]})
    alice.do("grant_mode('bob', 'a', 6); revoke_verbs('bob', 'a', '{scope:create}')")
    bob.expect({HELD_ON_B: ["memory:read", "scope:read", "memory:write"]})


def test_resolution(world, bob):
    world.op.do("create_agent('team', 'group'); add_member('team', 'bob')")
    modes = ", ".join(f"agent_effective_mode('bob', '{path}')" for path in BRANCH)
    rw_on_a, read = "grant_mode('bob', 'a', 6)", "'{memory:read,scope:read}'"
    cases = {
        "grant_mode('bob', 'z', 7)": (0, 0, 0),
        "grant_mode('bob', '', 4)": (4, 4, 4),
        "grant_mode('bob', 'a/b', 6)": (0, 6, 6),
        # The nearest mode wins.
        f"{rw_on_a}; grant_mode('bob', 'a/b', 4)": (6, 4, 4),
        f"{rw_on_a}; grant_mode('bob', 'a/b', 1)": (6, 1, 1),
        f"{rw_on_a}; grant_mode('bob', 'a/b', 0)": (6, 0, 0),
        f"{rw_on_a}; grant_mode('bob', 'a/b', 0); grant_mode('bob', 'a/b/c', 4)": (6, 0, 4),
        # Verbs add, and do not stop the walk.
        f"grant_mode('bob', 'a', 2); grant_verbs('bob', 'a/b', {read})": (2, 6, 6),
        f"grant_verbs('bob', 'a', {read}); grant_mode('bob', 'a/b', 2)": (4, 2, 2),
        f"{rw_on_a}; grant_mode('bob', 'a/b', 0); grant_verbs('bob', 'a/b', {read})": (6, 4, 4),
        # A seal stops it.
        f"{rw_on_a}; set_inherit('a/b', false)": (6, 0, 0),
        f"{rw_on_a}; set_inherit('a/b', false); grant_verbs('bob', 'a/b', {read})": (6, 4, 4),
        # An expired row neither gives nor restricts.
        f"grant_mode('bob', 'a', 6, {TOMORROW})": (6, 6, 6),
        f"grant_mode('bob', 'a', 6, {YESTERDAY})": (0, 0, 0),
        f"grant_verbs('bob', 'a', {read}, {YESTERDAY})": (0, 0, 0),
        f"{rw_on_a}; grant_mode('bob', 'a/b', 0, {YESTERDAY})": (6, 6, 6),
        # Each subject walks on its own.
        "grant_mode('team', 'a', 4); grant_mode('bob', 'a/b', 2)": (4, 6, 6),
        "grant_mode('team', 'a', 4); grant_mode('bob', 'a/b', 0)": (4, 4, 4),
        f"{rw_on_a}; grant_mode('*', 'a/b', 0)": (6, 6, 6),
        "grant_mode('team', 'a', 4); grant_mode('team', 'a/b/c', 0)": (4, 4, 0),
        "grant_verbs('*', 'a', '{scope:read}'); grant_verbs('bob', 'a/b', '{memory:read}')": (
            (0, 4, 4)
        ),
    }
    for asker in ("", "act_as('bob'); "):
        world.op.expect({f"{grants}; {asker}{modes}": held for grants, held in cases.items()})


def test_the_checks_take_names_and_ids(alice):
    agents = ["'alice'", "<agent alice>", "<agent alice>::uuid"]
    for path, held in [("a/b", True), ("z", False)]:
        for scope in (f"'{path}'", f"<scope {path}>", f"<scope {path}>::uuid"):
            alice.expect(
                {
                    f"can('memory:read', {scope})": held,
                    f"require('memory:read', {scope})": "allowed" if held else "out_of_scope",
                }
                | {f"agent_effective_mode({agent}, {scope})": 7 * held for agent in agents}
                | {f"agent_has_mode({agent}, {scope}, 6)": held for agent in agents}
                | {f"agent_has_mode({agent}, {scope}, 'rw-')": held for agent in agents}
            )


def test_null_and_nonsense_never_allow(world, alice):
    alice.expect(
        {
            "can(NULL, 'a') IS TRUE": False,
            "can('memory:read', NULL::uuid) IS TRUE": False,
            "can('memory:read', NULL::text) IS TRUE": False,
            "agent_has_mode(NULL, 'a', 4) IS TRUE": False,
            "agent_has_mode('alice', NULL, 4) IS TRUE": False,
            "agent_has_mode('alice', 'a', NULL::int) IS TRUE": False,
            "agent_effective_mode(NULL, 'a')": 0,
            "agent_effective_mode('alice', NULL)": 0,
            "agent_effective_mode('absent', 'a')": 0,
            "require('memory:read', NULL)": "out_of_scope",
            "require(NULL, 'a')": "invalid_argument",
            "can('memory:steal', 'a')": "invalid_argument",
            "can('', 'a')": "invalid_argument",
            "agent_has_mode('alice', 'a', 8)": "invalid_argument",
        }
    )
    world.nobody.expect(
        {"can('memory:read', '')": False, "require('memory:read', '')": "unauthenticated"}
    )


def test_who_may_ask_about_an_agent(world, alice):
    bob = world.agent("bob", {"a": "rw-", "z": "rw-"})
    about_bob = "agent_effective_mode('bob', 'a'), agent_has_mode('bob', 'z', 4)"
    for caller, answer in [
        (bob, (6, True)),
        (world.key("bob", "floor => '{z}'"), (0, True)),
        (world.key("bob", "kind => 'supervisor'"), (4, True)),
        (world.key("bob", "verbs => '{memory:write,scope:create}'"), (2, False)),
        (alice, (6, False)),
        (world.key("alice", "floor => '{a/b}'"), (0, False)),
        (world.key("alice", "kind => 'supervisor'"), (0, False)),
        (world.agent("peer", {"": "rw-"}), (0, False)),
        (world.agent("boss", kind="management"), (6, True)),
        (world.op, (6, True)),
        (world.nobody, (0, False)),
    ]:
        caller.expect({about_bob: answer})


def test_the_checks_work_in_hand_written_policies(world):
    bob = world.agent("bob", {"a/b": "r--"})
    world.op.do("""
        CREATE TABLE own AS SELECT * FROM notes; GRANT SELECT ON own TO app;
        ALTER TABLE own ENABLE ROW LEVEL SECURITY; CREATE POLICY mine ON own USING (false);
        DELETE FROM own WHERE scope_id = scope_id('')
    """)
    for predicate in [
        "can('memory:read', scope_id)",
        "agent_has_mode(agent_id(), scope_id, 4)",
        "agent_effective_mode(agent_id(), scope_id) & 4 = 4",
        "scope_covers(body)",
    ]:
        world.op.do(f"ALTER POLICY mine ON own USING ({predicate})")
        bob.expect({"array(SELECT body FROM own ORDER BY 1)": ["a/b", "a/b/c"]})
        world.nobody.expect({"SELECT count(*) FROM own": 0})
    assert world.op.do("""
        SELECT bool_and(prosecdef AND coalesce(proconfig::text LIKE '%search_path=%', false))
        FROM pg_proc WHERE proname IN ('agent_effective_mode', 'agent_has_mode', 'has_scope')
                        OR (proname, pronargs) = ('scope_covers', 1)
    """)


def test_changing_grants_needs_grant_manage(world, alice):
    bob = world.agent("bob", {"a": "rw-"})
    helpers = [
        "grant_mode('bob', 'a', 4)",
        "grant_verbs('alice', 'a', '{memory:read}')",
        "revoke_verbs('bob', 'a', '{memory:read}')",
        "revoke_access('bob', 'a')",
    ]
    insert = "INSERT INTO permissions VALUES (<agent bob>, <scope a/b>, 4)"
    update = f"UPDATE permissions SET mode = 4 WHERE {row_of('bob', 'a')}"
    delete = f"DELETE FROM permissions WHERE {row_of('bob', 'a')}"
    merge = """
        MERGE INTO permissions USING (SELECT 1) one
        ON agent_id = <agent bob> AND scope_id = <scope a/b>
        WHEN NOT MATCHED THEN INSERT VALUES (<agent bob>, <scope a/b>, 4)
    """
    alice.expect_all("allowed", *helpers)
    alice.expect_all(1, insert, update, delete, merge)
    bob.expect_all("forbidden", *helpers, insert, merge, ROUTES["dml"].grant("bob", "a", "rwx"))
    world.nobody.expect_all("unauthenticated", *helpers, insert)
    for caller in (bob, world.nobody):
        caller.expect_all(0, update, delete, "DELETE FROM permissions")
        # Locking its own row would let an agent hold up its revocation.
        caller.expect({"SELECT count(*) FROM (SELECT FROM permissions FOR SHARE) locked": 0})
    alice.expect(
        {
            f"UPDATE permissions SET scope_id = <scope z> WHERE {row_of('bob', 'a')}": "forbidden",
            "TRUNCATE permissions": "42501",
        }
    )


def test_an_agent_sees_its_own_rows_and_those_it_manages(world, alice):
    bob = world.agent("bob", {"a/b": "rw-", "z": "r--"})
    modes = "array(SELECT mode FROM permissions ORDER BY mode)"
    for caller, visible in [
        (alice, [6, 7]),
        (bob, [4, 6]),
        (world.key("bob", "floor => '{z}'"), [4]),
        (world.agent("carol"), []),
        (world.agent("boss", kind="management"), [4, 6, 7]),
        (world.nobody, []),
    ]:
        caller.expect({modes: visible})


def test_the_grantor_is_always_the_real_caller(world, alice, bob):
    carol = world.agent("carol", {"a": "rwx"})
    grantor = f"SELECT grantor_id FROM permissions WHERE {row_of('bob', 'a')}"
    alice_id, carol_id = alice.do("agent_id()"), carol.do("agent_id()")
    insert = "INSERT INTO permissions (agent_id, scope_id, mode, grantor_id) VALUES"
    alice.expect_all(
        alice_id,
        f"{insert} (<agent bob>, <scope a>, 4, <agent carol>); {grantor}",
        f"{insert} (<agent bob>, <scope a>, 4, NULL); {grantor}",
        f"grant_verbs('bob', 'a', '{{memory:read}}'); {grantor}",
    )
    alice.do("grant_mode('bob', 'a', 4)")
    carol.expect_all(
        carol_id,
        f"grant_mode('bob', 'a', 6); {grantor}",
        f"UPDATE permissions SET mode = 6 WHERE {row_of('bob', 'a')}; {grantor}",
        f"UPDATE permissions SET grantor_id = <agent bob>; {grantor}",
    )


def test_faulty_grants_are_refused(alice, bob):
    insert = "INSERT INTO permissions (agent_id, scope_id, mode, verbs) VALUES"
    alice.expect_all(
        "invalid_argument",
        "grant_mode('bob', 'a', 8)",
        "grant_mode('bob', 'a', -1)",
        "grant_mode('bob', 'a', 'all')",
        "grant_mode('bob', 'a', NULL::int)",
        "grant_mode('bob', NULL, 4)",
        "grant_mode(NULL, 'a', 4)",
        "grant_verbs('bob', 'a', '{memory:steal}')",
        "grant_verbs('bob', 'a', '{}')",
        "grant_verbs('bob', 'a', '{NULL}')",
        "revoke_verbs('bob', 'a', '{memory:steal}')",
        f"grant_mode('bob', 'a', 4); grant_verbs('bob', 'a', '{{memory:write}}', {TOMORROW})",
        f"{insert} (<agent bob>, <scope a>, 8, '{{}}')",
        f"{insert} (<agent bob>, <scope a>, NULL, '{{}}')",
        f"{insert} (<agent bob>, <scope a>, NULL, '{{memory:steal}}')",
        f"{insert} (NULL, <scope a>, 4, '{{}}')",
    )
    alice.expect(
        {
            "grant_mode('absent', 'a', 4)": "not_found",
            "grant_mode('bob', 'a/absent', 4)": "not_found",
            f"{insert} (gen_random_uuid(), <scope a>, 4, '{{}}')": "not_found",
            f"{insert} (<agent alice>, <scope a>, 7, '{{}}')": "23505",
        }
    )


def test_changes_are_transactional_and_repeatable(alice, bob, route):
    grant, revoke = route.grant("bob", "a", "rw-"), route.revoke("bob", "a")
    state = "SELECT count(*), agent_effective_mode('bob', 'a') FROM permissions"
    alice.expect(
        {
            f"{grant}; {grant}; {state}": (2, 6),
            f"{grant}; {revoke}; {revoke}; {state}": (1, 0),
            f"SAVEPOINT s; {grant}; {state}; ROLLBACK TO s; {state}": (1, 0),
            f"{grant}; SAVEPOINT s; {revoke}; {state}; ROLLBACK TO s; {state}": (2, 6),
        }
    )
