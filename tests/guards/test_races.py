"""The guards hold between concurrent transactions, and separate houses do not wait."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import psycopg
import pytest

from harness.refusals import Refused
from harness.world import ROUTES

LEVELS = ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"]
SERIALIZATION_FAILURE = "40001"


class Second(NamedTuple):
    outcome: Any
    waited: bool


@pytest.fixture(params=LEVELS)
def level(request):
    return request.param


@pytest.fixture
def race(op, connect, level):
    """Both take their snapshots, the first acts, and the second acts before the first commits.

    With `overlap=False` the first commits earlier, and only the second's snapshot is old.
    """
    connections = connect(), connect()

    def run(first, first_script, second, second_script, overlap=True):
        first, second = first.on(connections[0]), second.on(connections[1])
        first.begin(level)
        second.begin(level)
        assert not isinstance(first.outcome(first_script), Refused), first_script
        if not overlap:
            first.step("COMMIT")
        with ThreadPoolExecutor(1) as thread:
            acting = thread.submit(second.outcome, second_script)
            waited = op.sees_waiting(second.connection, acting)
            first.connection.raw.commit()
            outcome = acting.result()
        try:
            second.connection.raw.commit()
        except psycopg.Error as error:
            outcome = Refused.of(error)
        return Second(outcome, waited)

    return run


@pytest.fixture
def assert_second_loses(race, level):
    """Above READ COMMITTED, being told to retry is as good as the refusal."""

    def check(*contest, refusals, overlap=True):
        retry = [] if level == "READ COMMITTED" else [SERIALIZATION_FAILURE]
        assert race(*contest, overlap).outcome in [*refusals, *retry], contest[1::2]

    return check


def test_two_admins_leaving_at_once_keep_one(world, assert_second_loses):
    alice, bob = world.agent("alice", {"acme": "rwx"}), world.agent("bob", {"acme": "rwx"})
    for route in ROUTES.values():
        for overlap in (True, False):
            for alices, bobs, refusals in [
                (route.revoke("alice", "acme"), route.revoke("bob", "acme"), ["last_admin"]),
                (
                    route.grant("alice", "acme", "rw-"),
                    route.grant("bob", "acme", "rwx", "now() + '1 day'"),
                    ["last_admin"],
                ),
                (
                    route.revoke("bob", "acme"),
                    route.revoke("alice", "acme"),
                    ["forbidden", "not_found", 0],
                ),
            ]:
                assert_second_loses(alice, alices, bob, bobs, refusals=refusals, overlap=overlap)
                admins = "SELECT count(*) FROM permissions WHERE mode = 7 AND expires_at IS NULL"
                assert world.op.do(admins) == 1
                world.op.do("grant_mode('alice', 'acme', 7); grant_mode('bob', 'acme', 7)")


def test_different_ways_of_losing_an_admin_keep_one(world, boss, assert_second_loses):
    """Alice's own row and bob's group each make an admin of `{n}/team`."""
    alice_loses = [
        "revoke_access('alice{n}', '{n}')",
        "grant_mode('alice{n}', '{n}/team', 0)",
        "delete_agent('alice{n}')",
        "set_inherit('{n}/team', false)",
        "move_scope('{n}/team', 'unowned{n}')",
    ]
    bob_loses = ["remove_member('group{n}', 'bob')", "revoke_access('group{n}', '{n}/team')"]
    pairs = [(a, b) for a in alice_loses for b in bob_loses]
    world.op.do("create_agent('bob'); create_agent('keeper')")
    for n, (first, second) in enumerate(pairs + [(b, a) for a, b in pairs]):
        world.op.do(f"""
            create_scope('{n}/team'), create_scope('unowned{n}');
            create_agent('alice{n}'), create_agent('group{n}', 'group');
            add_member('group{n}', 'bob'), grant_mode('group{n}', '{n}/team', 7);
            grant_mode('alice{n}', '{n}', 7);
            grant_mode('keeper', '{n}', 7), grant_mode('keeper', '{n}/team', 0)
        """)
        scripts = boss, first.format(n=n), boss, second.format(n=n)
        assert_second_loses(*scripts, refusals=["last_admin"])


def test_opposite_moves_and_memberships_make_no_cycle(world, boss, assert_second_loses):
    alice = world.agent("alice", {"": "rwx"})
    for n, overlap in enumerate((True, False)):
        world.scopes(f"one{n}/a", f"one{n}/b", f"left{n}/x", f"right{n}/y")
        world.op.do(f"create_agent('g{n}', 'group'), create_agent('h{n}', 'group')")
        for caller, function, first, second in [
            (alice, "move_scope", (f"one{n}/a", f"one{n}/b"), (f"one{n}/b", f"one{n}/a")),
            (alice, "move_scope", (f"left{n}", f"right{n}/y"), (f"right{n}", f"left{n}/x")),
            (boss, "add_member", (f"g{n}", f"h{n}"), (f"h{n}", f"g{n}")),
        ]:
            if function == "move_scope":
                second = tuple(world.id("scope", path).strip("'") for path in second)
            scripts = caller, f"{function}{first}", caller, f"{function}{second}"
            assert_second_loses(*scripts, refusals=["cycle"], overlap=overlap)
    # A scope on a cycle would have no path.
    assert world.op.do("SELECT count(*) FROM scopes") == 1 + 2 * 7


def test_the_ceiling_and_the_depth_limit_count_a_concurrent_change(
    world, boss, assert_second_loses
):
    alice = world.agent("alice", {"": "rwx"})
    world.agent("owner", {"": "rwx"})
    world.op.do("create_agent('bob')")
    for name, route in ROUTES.items():
        world.scopes(f"{name}/hr")
        shut_out, grant = f"grant_mode('alice', '{name}/hr', 0)", route.grant("bob", name, "r--")
        assert_second_loses(boss, shut_out, alice, grant, refusals=["grantor_ceiling"])

    deep = "/".join(["n"] * 63)
    world.scopes(deep, "leaf")
    grow, sink = "create_scope('leaf/child')", f"move_scope('leaf', '{deep}')"
    assert_second_loses(alice, grow, alice, sink, refusals=["limit_exceeded"])


def test_two_creators_of_one_house_do_not_share_it(world, assert_second_loses):
    alice, bob = world.agent("alice"), world.agent("bob")
    create = "create_scope('home')"
    assert_second_loses(alice, create, bob, create, refusals=["forbidden"])
    assert world.op.do("array(SELECT agent_id = <agent alice> FROM permissions)") == [True]


@pytest.mark.parametrize("level", LEVELS[:2])
def test_work_in_different_houses_does_not_wait(world, boss, race):
    alice, bob = world.agent("alice"), world.agent("bob")
    world.op.do("create_agent('heir')")

    def work(agent, house):
        return f"""
            create_scope('{house} annex'); create_scope('{house}/b/c');
            grant_mode('heir', '{house}', 7); create_bot('bot of {house}', '{house}');
            move_scope('{house}/a', '{house}/b'); set_inherit('{house}', false);
            delete_scope('{house}/b/c'); {ROUTES["dml"].revoke(agent, house)}
        """

    alice.do("create_scope('acme/a')")
    bob.do("create_scope('globex/a')")
    assert race(alice, work("alice", "acme"), bob, work("bob", "globex")) == Second(1, False)

    # Nor can an open transaction keep a manager from stopping its agent.
    stop = "revoke_key(id) FROM api_keys WHERE agent = 'alice'; disable_agent('alice')"
    busy = "create_bot('second', 'acme annex')"
    assert race(alice, busy, boss, stop) == Second("", False)
    grant = "grant_mode('heir', 'globex annex', 4)"
    assert race(bob, grant, boss, "delete_scope('globex annex')").waited, "one house takes turns"
