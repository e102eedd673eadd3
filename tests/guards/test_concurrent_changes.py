"""Changes from several connections at once end as if they had been made one after another."""

import copy
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from random import Random
from threading import Barrier

import psycopg
import pytest

from harness.refusals import SQLSTATES
from reference import invariants
from reference.changes import DUPLICATE, POLICY_VIOLATION, Change, Refused
from reference.comparison import FIRST_MANAGER, Comparison, tree_and_grants
from reference.operations import BY_MANAGERS, WEIGHTS, agents, grants, permissions, scopes
from reference.operations.draw import Draw
from reference.server import Server
from reference.world import Caller

WORKERS, TRANSACTIONS = 4, 100
DEADLOCK, SERIALIZATION_FAILURE = "40P01", "40001"
RETRYABLE = {
    "READ COMMITTED": {DEADLOCK},
    "REPEATABLE READ": {DEADLOCK, SERIALIZATION_FAILURE},
    "SERIALIZABLE": {DEADLOCK, SERIALIZATION_FAILURE},
}
RACING = [
    grants.grant_mode,
    grants.grant_verbs,
    grants.revoke_verbs,
    grants.revoke_access,
    permissions.insert_permission,
    permissions.update_permissions,
    permissions.redirect_permission,
    permissions.delete_permissions,
    scopes.move_scope,
    scopes.set_inherit,
    agents.add_member,
    agents.remove_member,
]


class RacingDraw(Draw):
    """Draws only what means the same whenever it runs: ids, not paths, and one row at a time."""

    def named(self, scope):
        return self.server.scope_ids[scope]

    def permissions_to_change(self):
        return self.granted()


@pytest.fixture(params=RETRYABLE)
def isolation(request, op, database):
    op.run(f"ALTER DATABASE {database} SET default_transaction_isolation = '{request.param}'")
    op.run(f"ALTER DATABASE {database} SET deadlock_timeout = '10ms'")
    return request.param


def in_parallel(work):
    with ThreadPoolExecutor(WORKERS) as pool:
        return list(pool.map(work, range(WORKERS)))


def test_random_changes_replay_in_the_model_in_commit_order(
    model_schema, op, connect, make_role, isolation
):
    gateway = make_role("gateway")
    comparison = Comparison(Server(op, connect(), connect(gateway)), seed=len(isolation))
    comparison.populate()
    start, committed, outcomes = comparison.world, {}, Counter()
    op.run("CREATE SEQUENCE turns; GRANT ALL ON turns TO PUBLIC")

    def work(seed):
        random, server = Random(seed), copy.copy(comparison.server)
        server.op, server.app, server.gateway = connect("postgres"), connect(), connect(gateway)
        # A serializable reader could itself be chosen to fail.
        observer = copy.copy(server)
        observer.op = connect("postgres")
        observer.op.run("SET default_transaction_isolation = 'REPEATABLE READ'")
        for number in range(20 * TRANSACTIONS):
            # What is refused depends on who comes first.
            if number >= TRANSACTIONS and outcomes["last_admin"] and outcomes["grantor_ceiling"]:
                break
            now = observer.stored_world()
            invariants.assert_no_cycle(now)
            invariants.assert_admins_kept(start, now)

            kinds = random.choices(RACING, [WEIGHTS[k] for k in RACING], k=random.choice((1, 1, 2)))
            caller = Caller(f"human{random.randint(1, 4)}")
            if BY_MANAGERS.keys() & kinds or random.random() < 0.2:
                caller = FIRST_MANAGER
            draw = RacingDraw(random, replace(now, keys=start.keys), server, caller)
            operations = list(filter(None, map(draw.operation, kinds)))
            try:
                with server.transaction(caller) as connection:
                    effective = [o for o in operations if connection.run(o.sql, *o.parameters)]
                    # Drawn while the locks are held, so conflicting changes get theirs in order.
                    turn = connection.value("SELECT nextval('turns')")
                committed[turn] = caller, effective
            except Refused as refusal:
                is_dml = any("permission" in kind.__name__ for kind in kinds)
                from_postgres = {DUPLICATE, POLICY_VIOLATION} if is_dml else set()
                assert refusal.codes <= SQLSTATES.keys() | RETRYABLE[isolation] | from_postgres
                outcomes.update(refusal.codes)

    in_parallel(work)

    world = start
    for _, (caller, operations) in sorted(committed.items()):
        for operation in operations:
            print(caller.agent, operation.name, *operation.arguments)
            change = Change(world, caller)
            operation.rule(change, *operation.arguments)
            world = change.after
    assert tree_and_grants(comparison.server.stored_world()) == tree_and_grants(world)
    assert committed and outcomes["last_admin"] and outcomes["grantor_ceiling"], outcomes


def test_everybody_making_the_same_things_at_once_makes_each_once(
    op, connect, make_agent, isolation
):
    key = make_agent("manager", kind="management").key
    op.run("""
        SELECT ambit.use_preset('rekall'), ambit.define_role('staff', 'read');
        SELECT ambit.define_elevation('cleanup', 'admin', '{staff}');
        SELECT ambit.assign_role('*', 'staff');
    """)
    rounds, together = 5, Barrier(WORKERS, timeout=60)
    calls = [
        "create_scope('house{n}/room/shelf')",
        "create_agent('agent{n}')",
        "create_agent('group{n}', 'group')",
        "create_bot('bot{n}', 'house{n}')",
        "add_member('group{n}', 'agent{n}')",
        "grant_mode('group{n}', 'house{n}', 'rwx')",
        "grant_verbs('agent{n}', 'house{n}/room', ARRAY['memory:read'])",
        "define_role('role{n}', 'read')",
        "assign_role('agent{n}', 'role{n}')",
        "elevate('cleanup')",
        "add_issuer('issuer{n}', secret => repeat('s', 32))",
        "delete_scope(id::text) FROM ambit.scopes WHERE path = 'house{n}/room/shelf'",
    ]

    def work(_):
        app, errors = connect(), []
        for call in (call.format(n=n) for n in range(rounds) for call in calls):
            together.wait()
            while True:
                try:
                    with app.login(key):
                        app.run(f"SELECT ambit.{call}")
                except psycopg.Error as error:
                    if error.sqlstate in RETRYABLE[isolation]:
                        continue
                    errors.append(f"{call}: {error}")
                break
        return errors

    assert sum(in_parallel(work), []) == []
    assert op.value("SELECT count(*) FROM ambit.scopes WHERE path <> ''") == 2 * rounds
    assert op.value("SELECT count(*) FROM ambit.agents WHERE name ~ '[0-9]'") == 3 * rounds
    assert op.value("SELECT count(*) FROM ambit.permissions") == 3 * rounds
