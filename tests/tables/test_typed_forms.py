"""Policies and names as people type them: near misses are refused, and normal forms all match."""

import pytest

from harness import refused
from harness.findings import damage

NEAR_MISSES = ["Owner-Only", "owner_only", "owner only", "OwnerOnly", "PUBLIC", "pub_lic"]
COMPOSED, DECOMPOSED, MIXED = "Vi\u1ec7t", "Vie\u0323\u0302t", "Vi\u00ea\u0323t"
BODIES = "array(SELECT body FROM docs ORDER BY body)"


def insert(body, **columns):
    values = ", ".join(f"'{value}'" for value in columns.values())
    return f"INSERT INTO docs (body, {', '.join(columns)}) VALUES ('{body}', {values})"


@pytest.fixture
def world(world):
    world.op.do("""
        CREATE TABLE docs (body text, owner text, readers text[], writers text[],
                           access_policy text);
        GRANT ALL ON docs TO app;
        protect('docs', acl => true, default_policy => 'shared')
    """)
    return world


def store_as_version_0_1_0_did(world, script):
    world.op.do(f"""
        ALTER TABLE docs DISABLE TRIGGER zz_ambit_lists; {script};
        ALTER TABLE docs ENABLE TRIGGER zz_ambit_lists
    """)


def test_a_near_miss_of_a_built_in_policy_is_refused_wherever_it_is_written(world, alice, boss):
    alice.do(insert("a", access_policy="owner-only"))
    for typed in [*NEAR_MISSES, " owner-only", "public\u00a0"]:
        writes = insert("b", access_policy=typed), f"UPDATE docs SET access_policy = '{typed}'"
        for caller in (alice, boss, world.op):
            caller.expect_all("invalid_argument", *writes)
        world.op.expect_all(
            "invalid_argument",
            f"protect('docs', acl => true, default_policy => '{typed}')",
            f"define_policy('{typed}')",
            f"apply_config(jsonb_build_object('policies', '{{\"{typed}\": {{}}}}'::jsonb))",
        )
    with refused("invalid_argument") as refusal:
        alice.do(insert("b", access_policy="Owner_Only"))
    assert "owner-only" in refusal.hint
    others = ("public", "public-read", "owner", "Shared")
    alice.expect_all(1, *(insert("b", access_policy=name) for name in others))


def test_a_generated_policy_is_checked_too(world, alice):
    world.op.do("""
        CREATE TABLE made (kind text, owner text, readers text[], writers text[],
                           access_policy text GENERATED ALWAYS AS (kind) STORED);
        GRANT ALL ON made TO app; protect('made', acl => true)
    """)
    alice.expect(
        {
            "INSERT INTO made VALUES ('Public')": "invalid_argument",
            "INSERT INTO made VALUES ('public')": 1,
        }
    )


def test_a_row_that_has_a_slip_can_still_be_changed_and_mended(world, alice):
    slips = insert("a", owner="alice", access_policy="Public", readers=f"{{{MIXED}}}")
    store_as_version_0_1_0_did(world, slips)
    alice.expect_all(
        1,
        "UPDATE docs SET body = 'b'",
        "UPDATE docs SET readers = readers || 'bob'::text",
        "UPDATE docs SET access_policy = 'public'",
    )


def test_check_setup_mends_stored_slips_that_admit_too_many(world, alice, op):
    fixes = "SELECT fix FROM ambit.check_setup() WHERE finding = 'mistyped_policy'"
    for policy in ("owner-only", "Public", "owner"):
        store_as_version_0_1_0_did(world, insert(policy, readers="{alice}", access_policy=policy))
    assert op.column(fixes) == []
    store_as_version_0_1_0_did(world, insert("row", readers="{alice}", access_policy="Owner_Only"))
    assert alice.tries(BODIES) == ["Public", "owner", "row"]
    op.run(op.value(fixes))
    assert (alice.tries(BODIES), op.column(fixes)) == (["Public", "owner"], [])

    settings = op.value("""SELECT pg_get_triggerdef(oid) FROM pg_trigger
                           WHERE tgrelid = 'docs'::regclass AND tgname = 'ambit_settings'""")
    damage(op, settings.replace("CREATE", "CREATE OR REPLACE").replace("shared", "OwnerOnly"))
    op.run(op.value(fixes))
    assert op.column("SELECT default_policy FROM ambit.protected_tables") == ["owner-only"]


@pytest.mark.parametrize("created", [COMPOSED, DECOMPOSED, MIXED])
def test_every_form_of_a_name_is_one_agent(world, alice, boss, created):
    viet = world.agent(created)
    assert viet.tries("agent_name()") == COMPOSED
    for form in (COMPOSED, DECOMPOSED, MIXED):
        assert world.op.tries(f"act_as('{form}')") == viet.tries("agent_id()")
        assert boss.tries(f"create_agent('{form}')") == viet.tries("agent_id()")
        alice.expect(
            {
                f"grant_mode('{form}', 'acme', 4); agent_effective_mode('{form}', 'acme')": 4,
                f"create_bot('{form}', 'acme')": "invalid_argument",
            }
        )


@pytest.mark.parametrize("stored", [COMPOSED, DECOMPOSED])
def test_lists_find_an_agent_in_either_normal_form(world, alice, boss, stored):
    viet = world.agent(COMPOSED)
    world.op.do(f"UPDATE ambit._agents SET name = '{stored}' WHERE name = '{COMPOSED}'")
    for form in (COMPOSED, DECOMPOSED):
        boss.do(f"""apply_config('{{"policies": {{"team": {{"readers": ["{form}"]}}}}}}')""")
        alice.do(insert("listed", readers=f"{{{form}}}"))
        alice.do(insert("by policy", access_policy="team"))
        viet.do(insert("own", owner=form))
        assert viet.tries(BODIES) == ["by policy", "listed", "own"]
        shape = viet.tries("shape_filter('docs')")
        assert world.op.do(f"SELECT count(*) FROM docs WHERE {shape}") == 3
        assert boss.tries(f"create_agent('{form}')") == viet.tries("agent_id()")
        world.op.do("DELETE FROM docs")
    alice.expect({insert("a", readers=f"{{{MIXED}}}"): "invalid_argument"})
    config = f"""apply_config('{{"policies": {{"team": {{"readers": ["{MIXED}"]}}}}}}')"""
    boss.expect({config: "invalid_argument"})


def test_agents_that_were_stored_in_different_forms_stay_apart(world, alice):
    agents = {form: world.agent(f"a{n}") for n, form in enumerate((COMPOSED, DECOMPOSED, MIXED))}
    for n, form in enumerate(agents):
        world.op.do(f"UPDATE ambit._agents SET name = '{form}' WHERE name = 'a{n}'")
    for form in agents:
        alice.do(insert(form, readers=f"{{{form}}}"))
    for form, agent in agents.items():
        assert agent.tries(BODIES) == [form]
        assert world.op.tries(f"act_as('{form}')") == agent.tries("agent_id()")


@pytest.mark.parametrize(("name", "other"), [("Kate", "\u212aate"), ("\u795e", "\ufa19")])
def test_a_character_that_normalizing_replaces_makes_another_name(world, alice, name, other):
    first = world.agent(name)
    world.op.expect({f"act_as('{other}')": "not_found"})
    second = world.agent(other)
    assert second.tries("agent_name()") == other
    for each in (name, other):
        alice.do(insert(each, readers=f"{{{each}}}"))
    assert (first.tries(BODIES), second.tries(BODIES)) == ([name], [other])
