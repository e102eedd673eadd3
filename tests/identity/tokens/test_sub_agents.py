"""Minted tokens that have less than their key, and a label for whoever holds them."""

import pytest

from harness.tokens import SECRET, claims_of, token
from harness.world import GENERAL, VISIBLE_NOTES

READ, WRITE, DELETE = "memories:read", "memories:write", "memories:delete"
LIMITS = f"floor => '{{acme/eng/api}}', verbs => '{{memory:read}}', capabilities => '{READ}'"


@pytest.fixture
def world(world):
    world.notes("acme", "acme/eng", "acme/eng/api", "acme/hr")
    world.op.do(f"""
        set_signing_secret('{SECRET}');
        use_preset('rekall'); define_role('all', 'admin'); assign_role('*', 'all')
    """)
    return world


@pytest.fixture
def planner(world, alice):
    limits = f"floor => '{{acme/eng}}', capabilities => '{READ} {WRITE}'"
    return world.key("alice", f"name => 'planner', {limits}")


@pytest.fixture
def door(door):
    """Its own names for claims must not touch minted tokens."""
    door.open("subject_claim => 'oid', agent_prefix => 'idp:', capabilities_claim => ''")
    return door


def test_the_token_has_what_it_was_minted_with(door, planner):
    helper = door.using(planner.do(f"mint_token('1 minute', {LIMITS}, actor => 'researcher')"))
    helper.expect(
        {
            VISIBLE_NOTES: [GENERAL, "acme/eng/api"],
            "DELETE FROM notes": 0,
            "INSERT INTO notes VALUES (<scope acme/eng/api>)": "out_of_scope",
            "mint_token()": "wrong_key_kind",
            f"mint_token({LIMITS})": "wrong_key_kind",
            "create_key('alice')": "wrong_key_kind",
        }
    )
    expected = {"agent": "alice", "actor": "researcher", "floor": ["acme/eng/api"]}
    expected |= {"verbs": ["memory:read"], "capabilities": [READ]}
    assert helper.do("whoami()").items() >= expected.items()
    assert planner.sees() == [GENERAL, "acme/eng", "acme/eng/api"]


def test_asking_for_more_gives_no_more(world, door, planner):
    door.using(planner.do("mint_token(floor => ARRAY[''], capabilities => 'admin')")).expect(
        {VISIBLE_NOTES: planner.sees(), "granted_scopes()": [READ, WRITE]}
    )
    for limits in ("verbs => '{memory:read}'", "kind => 'supervisor'"):
        minted = world.key("alice", limits).do("mint_token(verbs => '{memory:read,memory:forget}')")
        door.using(minted).expect({"whoami()->'verbs'": ["memory:read"], "DELETE FROM notes": 0})
    minted = world.agent("boss", kind="management").do("mint_token(floor => '{acme}')")
    assert door.using(minted).sees() == [GENERAL]


def test_no_claim_takes_it_past_its_key_or_its_own_limits(door, planner, world):
    claims = claims_of(planner.do(f"mint_token({LIMITS})"))
    house = world.id("scope", "acme").strip("'")
    wide = {"floor": [house], "verbs": ["memory:read", "memory:forget"], "capabilities": ["admin"]}
    door.claiming(**claims, **wide, scope="admin", scp="admin").expect(
        {
            VISIBLE_NOTES: [GENERAL, "acme/eng/api"],
            "DELETE FROM notes": 0,
            "granted_scopes()": [READ],
        }
    )
    door.claiming(**claims, scope=WRITE).expect({"granted_scopes()": []})

    def rewritten(only):
        return token(**claims | {"ambit_key": claims["ambit_key"] | {"only": only}})

    door.using(rewritten(wide)).expect(
        {VISIBLE_NOTES: planner.sees(), "granted_scopes()": [READ, WRITE]}
    )
    assert door.using(rewritten({"verbs": ["everything"]})).sees() == []
    door.assert_shut(*map(rewritten, [{"floor": "acme"}, {"kind": "management"}, None]))


def test_both_floors_hold_when_scopes_move(world, door, planner):
    helper = door.using(planner.do("mint_token(floor => '{acme/eng/api}')"))
    world.op.do("move_scope('acme/eng/api', 'acme/hr')")
    helper.expect({VISIBLE_NOTES: [GENERAL], "whoami()->'floor'": []})
    world.op.do("move_scope('acme/eng', 'acme/hr/api')")
    assert helper.sees() == [GENERAL, "acme/eng"]


def test_it_follows_its_key_and_dies_with_it(world, door, planner):
    minted = planner.do(f"mint_token(capabilities => '{READ} {DELETE}')")
    world.op.do(f"set_key_capabilities(<key planner>, '{WRITE}')")
    assert door.using(minted).do("granted_scopes()") == []
    planner = world.using(world.op.do("rotate_key(<key planner>)"))
    door.assert_shut(minted)
    minted = planner.do(f"mint_token({LIMITS})")
    world.op.do("revoke_key(<key planner>)")
    door.assert_shut(minted)


def test_an_empty_list_never_means_all(world, planner):
    world.op.do("set_capability_rules(false, true)")
    minted = planner.do("mint_token(verbs => '{}', capabilities => '{}')")
    world.using(minted).expect({VISIBLE_NOTES: [], "granted_scopes()": []})


def test_an_elevation_does_not_pass_its_list(world, alice):
    world.op.do(f"""
        define_role('all', '{READ}'); define_elevation('cleanup', '{DELETE}', '{{all}}')
    """)
    helper = world.using(alice.do(f"mint_token(capabilities => '{READ}')"))
    alice.do("elevate('cleanup')")
    assert helper.do("granted_scopes()") == [READ]


def test_only_the_key_or_a_whole_token_starts_and_ends_its_elevations(world, door, alice):
    world.op.do(f"""
        define_role('all', '{READ}'); define_elevation('cleanup', '{DELETE}', '{{all}}')
    """)
    for limits in (*LIMITS.split(", "), "actor => 'helper'"):
        helper = door.using(alice.do(f"mint_token({limits})"))
        helper.expect_all("wrong_key_kind", "elevate('cleanup')", "end_elevation('cleanup')")
    door.using(alice.do("mint_token()")).do("elevate('cleanup')")
    assert alice.do("granted_scopes()") == helper.do("granted_scopes()") == [DELETE, READ]


def test_faulty_limits_are_refused(world, planner):
    planner.expect(
        {
            "mint_token(floor => '{acme/hr}')": "not_found",
            "mint_token(floor => '{acme/absent}')": "not_found",
            "mint_token(floor => '{}')": "invalid_argument",
            "mint_token(verbs => '{fly}')": "invalid_argument",
            "mint_token(capabilities => 'memories:fly')": "invalid_argument",
            "mint_token(actor => '')": "invalid_argument",
            "mint_token('2 hours', actor => 'late')": "invalid_argument",
            "mint_token(NULL, actor => 'timeless')": "invalid_argument",
            "mint_token(actor => repeat('a', 256))": "limit_exceeded",
            "mint_token(floor => array_fill('acme/eng'::text, '{400}'))": "limit_exceeded",
        }
    )
    largest = planner.do("mint_token(floor => array_fill('acme/eng'::text, '{300}'))")
    assert world.using(largest).sees() == planner.sees()


def test_the_log_shows_which_of_them_wrote_a_row(world, door, planner):
    world.op.do("protect('notes', 'scope_id', audit => true)")
    insert = "INSERT INTO notes VALUES (<scope acme/eng>)"
    planner.do(insert)
    for label in ("researcher", 'it"s'):
        door.using(planner.do("mint_token(actor => %s)", label)).do(insert)
    writes = """
        SELECT actor, detail->>'actor' FROM ambit.mutations
        WHERE action = 'insert' AND key_id IS NOT NULL ORDER BY id
    """
    expected = [("alice", None), ("alice", "researcher"), ("alice", 'it"s')]
    assert world.op.connection.rows(writes) == expected


def test_a_sub_agent_cannot_put_its_rows_down_to_another(world, planner):
    world.op.do("protect('notes', 'scope_id', audit => true)")
    first, second = (planner.do("mint_token(actor => %s)", label) for label in ("first", "second"))
    switch = f"INSERT INTO notes VALUES (<scope acme/eng>) RETURNING login('{second}')"
    world.using(first).expect({switch: "forbidden"})


def test_a_floor_of_its_own_hides_the_keys_other_acts(world, alice):
    world.op.do("""
        CREATE TABLE plans (id int PRIMARY KEY); GRANT ALL ON plans TO app;
        protect('plans', resource => 'memories', audit => true)
    """)
    alice.do("INSERT INTO plans VALUES (1)")
    writes = "SELECT count(*) FROM mutations WHERE action = 'insert'"
    for limits, count in {"actor => 'a'": 1, "floor => '{acme/eng}'": 0}.items():
        world.using(alice.do(f"mint_token({limits})")).expect({writes: count})
