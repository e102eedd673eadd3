"""An invite ends with the key that made it, and a bot's key with the holding that made it."""

import pytest

from harness.world import TOMORROW, Caller

ORPHANED = "SELECT fix FROM ambit.check_setup() WHERE finding = 'orphaned_key'"


def as_agent(world, name, script):
    """Without a key, as a caller must be that makes one."""
    return world.op.do(f"act_as('{name}'); {script}")


def test_an_invite_ends_with_its_key(op, world, alice):
    bob = world.agent("bob")
    for name, end in {
        "rotated": "rotate_key(<key rotated>)",
        "revoked": "revoke_key(<key revoked>)",
        "expired": "UPDATE _keys SET expires_at = now() WHERE name = 'expired'",
    }.items():
        key = world.key("alice", f"'{name}', expires_at => {TOMORROW}")
        minted = world.using(key.do("mint_token()"))
        tokens = [maker.do("create_invite('acme', 'r--')") for maker in (key, minted)]
        bob.expect_all("granted", *[f"claim_invite('{token}')" for token in tokens])
        world.op.do(end)
        for token in tokens:
            bob.expect_all("invalid_invite", f"claim_invite('{token}')", f"invite_info('{token}')")
    token = world.using(world.op.do("rotate_key(<key rotated>)")).do("create_invite('acme', 4)")
    bob.expect({f"claim_invite('{token}')": "granted"})


@pytest.fixture
def bot(world, alice):
    """The bot `helper` is alice's, and `temp` has x on its house through a group."""
    world.agent("temp")
    world.op.do(f"""
        create_agent('standins', 'group'); add_member('standins', 'temp');
        grant_mode('standins', 'acme', '--x', {TOMORROW})
    """)
    as_agent(world, "alice", "create_bot('helper', 'acme')")


def test_a_bots_key_ends_with_the_holding_that_made_it(op, world, bot):
    authors = as_agent(world, "alice", "create_key('helper')")
    as_agent(world, "alice", "create_key('helper', 'old')")
    made = as_agent(world, "temp", "create_key('helper', 'new')")
    rotated = as_agent(world, "temp", "rotate_key(<key old>)")
    minted = world.using(made).do("mint_token()")
    for credential in [made, rotated, minted]:
        assert world.using(credential).tries("agent_name()") == "helper"
        for end in [
            "revoke_access('standins', 'acme')",
            "grant_mode('standins', 'acme', '--x', now())",
            "remove_member('standins', 'temp')",
            "disable_agent('temp')",
            "delete_agent('temp')",
        ]:
            world.op.expect(
                {
                    f"{end}; login('{credential}')": "invalid_credential",
                    f"{end}; login('{authors}')": "allowed",
                }
            )

    session = Caller(world, world.nobody.connection)
    session.do(f"login('{made}', for_session => true)")
    taken_over = as_agent(world, "alice", "rotate_key(<key old>)")
    world.op.do("remove_member('standins', 'temp')")
    assert session.tries("agent_name()") is None
    assert world.using(taken_over).tries("agent_name()") == "helper"


def test_a_bots_key_works_again_when_its_maker_holds_the_house_again(world, bot):
    login = f"""login('{as_agent(world, "temp", "create_key('helper')")}')"""
    world.op.do("remove_member('standins', 'temp')")
    world.nobody.expect({login: "invalid_credential"})
    world.op.do("grant_mode('temp', 'acme', '--x')")
    world.nobody.expect({f"{login}; agent_name()": "helper"})


def test_check_setup_finds_such_a_key_that_an_earlier_version_made(op, world, bot):
    key = as_agent(world, "temp", "create_key('helper')")
    as_agent(world, "alice", "create_key('helper')")
    op.run("UPDATE ambit._keys SET keeper_id = NULL")
    assert op.rows(ORPHANED) == []
    world.op.do("remove_member('standins', 'temp')")
    op.run(op.value(ORPHANED))
    assert op.rows(ORPHANED) == []
    world.nobody.expect({f"login('{key}')": "invalid_credential"})
