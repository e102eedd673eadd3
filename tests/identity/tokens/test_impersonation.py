"""Nobody gets another agent's place by a token: not by a spelling, a bot's name or a key."""

import pytest

from harness.tokens import SECRET, assert_logs_in, assert_refused, token

TWINS = {"Kate": "\u212aate", "Zo\u00eb": "Zoe\u0308"}


@pytest.mark.parametrize("prefix", ["", "idp:"])
def test_a_subject_in_another_normal_form_is_somebody_else(world, door, prefix):
    door.open(f"agent_prefix => '{prefix}'")
    for name, twin in TWINS.items():
        world.agent(prefix + name)
        assert door.claiming(sub=name).do("agent_name()") == prefix + name
        door.assert_shut(token(sub=twin))


def test_auto_create_gives_no_subject_its_twins_agent(world):
    world.op.do(f"add_issuer('idp', '{SECRET}', auto_create => true)")
    for subject in ("Kate", TWINS["Kate"]):
        assert world.using(token(sub=subject)).do("agent_name()") == subject

    name, twin = "Zo\u00eb", TWINS["Zo\u00eb"]
    assert_refused(world, token(sub=twin), saying="NFC")
    assert world.using(token(sub=name)).do("agent_name()") == name
    assert_refused(world, token(sub=twin), saying="NFC")
    # Version 0.1.0 stored a subject as it came.
    world.op.do(f"UPDATE ambit._agents SET name = '{twin}' WHERE name = '{name}'")
    assert_logs_in(world, token(sub=twin), agent=twin)
    assert_refused(world, token(sub=name))


def test_a_group_in_another_normal_form_is_another_group(world, door, alice):
    door.open("groups_claim => 'groups'")
    for name, twin in TWINS.items():
        world.op.do(f"create_agent('{name}', 'group')")
        assert door.claiming(groups=[name]).do("whoami()->'token_groups'") == [name]
        assert door.claiming(groups=[twin]).do("whoami()->'token_groups'") is None


def test_a_bot_takes_no_name_that_a_provider_may_mean(door, alice):
    door.open("agent_prefix => 'user:', groups_claim => 'groups', group_prefix => 'team:'")
    for name, outcome in {"user:7": "forbidden", "team:hr": "forbidden", "team": "allowed"}.items():
        alice.expect({f"create_bot('{name}', 'acme')": outcome})


def test_whoever_acts_for_an_agent_gets_no_key_of_it(world, door, alice):
    door.open()
    door.claiming().do("create_key('alice', 'laptop'); create_bot('helper', 'acme')")
    learning = ["create_key('alice')", "create_key('helper')", "rotate_key(<key laptop>)"]
    door.claiming().expect_all("allowed", *learning)
    support = door.claiming(act={"sub": "support"})
    support.expect_all("forbidden", *learning)
    support.expect({"revoke_key(<key laptop>)": "allowed"})
