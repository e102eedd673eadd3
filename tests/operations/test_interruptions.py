"""Killed backends lose nothing committed, and long work stops when it is told to."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from threading import Semaphore, Timer

import psycopg
import pytest

from harness import create_agent, refused, unique_name
from harness.attempts import perform

QUERY_CANCELED = "57014"

# Everything about one house is made by one transaction, in many of Ambit's tables.
FOUND_A_HOUSE = """
    SELECT ambit.create_scope('{name}/room'), ambit.create_bot('bot of {name}', '{name}');
    SELECT ambit.create_invite('{name}', 'r--');
    INSERT INTO notes VALUES (ambit.scope_id('{name}/room'), '{name}');
    SELECT ambit.grant_mode('heir', '{name}', 'rwx');
    SELECT ambit.revoke_access('founder', '{name}');
"""
HOUSES_IN_EACH_PLACE = [
    "SELECT path FROM ambit.scopes WHERE path ~ '^[^/]+$'",
    "SELECT split_part(path, '/', 1) FROM ambit.scopes WHERE name = 'room'",
    "SELECT ambit.scope_path(house_id) FROM ambit.agents WHERE kind = 'bot'",
    "SELECT ambit.scope_path(scope_id) FROM ambit.permissions WHERE mode = 7",
    "SELECT scope FROM ambit.invites",
    "SELECT scope FROM ambit.mutations WHERE action = 'create_invite'",
    "SELECT body FROM notes",
]


def test_killing_backends_keeps_whole_transactions_and_only_those(make_cluster):
    cluster, committed, progress = make_cluster(), set(), Semaphore(0)
    with cluster.connect() as op:
        op.run("""
            CREATE EXTENSION ambit;
            CREATE ROLE app LOGIN;
            CREATE TABLE notes (scope_id uuid, body text);
            GRANT ALL ON notes TO app;
            SELECT ambit.protect('notes', 'scope_id', audit => true);
        """)
        founder, heir = create_agent(op, "founder"), create_agent(op, "heir")

    def found_houses(app):
        with app, pytest.raises(psycopg.OperationalError):
            while True:
                name = unique_name("house")
                with app.login(founder.key):
                    app.run(FOUND_A_HOUSE.format(name=name))
                committed.add(name)
                progress.release()

    for death in [signal.SIGTERM, signal.SIGKILL, signal.SIGKILL, "immediate shutdown"]:
        writers = [cluster.connect_once_ready("app") for _ in range(3)]
        backends = [writer.pid for writer in writers]
        with ThreadPoolExecutor(len(writers)) as pool:
            work = [pool.submit(found_houses, writer) for writer in writers]
            made_progress = all(progress.acquire(timeout=60) for _ in range(20))
            if death == "immediate shutdown":
                cluster.restart("immediate")
            else:
                # After one SIGKILL the postmaster ends the other backends itself.
                for pid in backends[:1] if death == signal.SIGKILL else backends:
                    os.kill(pid, death)
        assert made_progress and [task.exception() for task in work] == [None] * len(work)

        with cluster.connect_once_ready() as op:
            houses, *other_places = (sorted(op.column(query)) for query in HOUSES_IN_EACH_PLACE)
        # A commit may have been made without its answer arriving.
        assert committed <= set(houses) and len(houses) <= len(committed) + len(writers)
        assert other_places == [houses] * len(other_places)
        committed.update(houses)

    with cluster.connect(role="app") as app:
        with app.login(founder.key):
            assert app.column("SELECT body FROM notes") == []
        with refused("last_admin"), app.login(heir.key):
            assert sorted(app.column("SELECT body FROM notes")) == houses
            app.run("SELECT ambit.revoke_access('heir', %s)", houses[0])


def test_a_killed_backend_lets_go_of_its_house(op, connect, make_agent):
    alice, bob = (make_agent(name, {"acme": "rwx"}) for name in ("alice", "bob"))
    doomed, survivor = connect(), connect()
    doomed.run("BEGIN")
    doomed.run("SELECT ambit.login(%s)", alice.key)
    doomed.run("SELECT ambit.revoke_access('bob', 'acme')")
    with ThreadPoolExecutor() as pool:
        revoking = pool.submit(
            perform, survivor, bob, "SELECT ambit.revoke_access('alice', 'acme')"
        )
        assert op.sees_waiting(survivor, revoking)
        op.run("SELECT pg_terminate_backend(%s)", doomed.pid)
        revoking.result()
    assert op.column("SELECT agent FROM ambit.who_has_access('acme')") == ["bob"]


@pytest.mark.parametrize("times_out", [True, False], ids=["statement_timeout", "cancel"])
@pytest.mark.parametrize(
    "change",
    [
        "grant_mode('alice', 'acme', 'rwx')",
        "grant_mode('alice', '', 'r--')",
        "add_member('outer', 'inner')",
        "use_preset('rekall')",
    ],
)
def test_waiting_for_a_lock_can_be_interrupted(op, connect, make_agent, times_out, change):
    make_agent("alice", {"acme": "r--"})
    op.run("SELECT ambit.create_agent('outer', 'group'), ambit.create_agent('inner', 'group')")
    holder, waiter = connect("postgres"), connect("postgres")
    limit = "SET LOCAL statement_timeout = 100;" if times_out else ""
    with ThreadPoolExecutor() as pool, holder.transaction():
        holder.run(f"SELECT ambit.{change}")
        waiting = pool.submit(waiter.run, f"{limit} SELECT ambit.{change}")
        if not times_out:
            assert op.sees_waiting(waiter, waiting)
            op.run("SELECT pg_cancel_backend(%s)", waiter.pid)
        with refused(None, QUERY_CANCELED) as refusal:
            waiting.result()
    assert ("timeout" in refusal.message) == times_out
    assert waiter.run(f"SELECT ambit.{change}") == 1


# One house of 20,000 rooms. On 2,000 of them `tenant` and the group `crowd` have grants,
# and on 1,000 the group `wardens`, whose only member is the house's owner.
LARGE = """
    CREATE FUNCTION room(int) RETURNS uuid RETURN md5($1::text)::uuid;
    CREATE TABLE rooms AS
        SELECT room(n) AS id, room(CASE WHEN n > 0 THEN n / 200 % n END) AS parent_id
        FROM generate_series(0, 20000) n;
    CREATE TABLE unadopted AS SELECT md5('x' || n)::uuid AS id, NULL::uuid AS parent_id
        FROM generate_series(1, 3000) n;
    CREATE TABLE notes AS SELECT id AS scope_id FROM rooms LIMIT 200;
    CREATE TABLE unprotected AS SELECT id AS scope_id FROM rooms;
    GRANT ALL ON notes TO app;
    SELECT ambit.protect_tree('rooms'), ambit.protect('notes', 'scope_id');
    SELECT ambit.create_agent('owner'), ambit.create_agent('tenant'), ambit.create_scope('annex');
    SELECT ambit.grant_mode('owner', house, 'rwx') FROM unnest(ARRAY[room(0)::text, 'annex']) house;
    SELECT ambit.create_agent('crowd', 'group'), ambit.add_member('crowd', 'tenant');
    SELECT ambit.grant_mode('crowd', room(0)::text, 'r--');
    SELECT ambit.add_member('crowd', ambit.create_agent('member ' || n)::text),
        ambit.grant_mode('tenant', room(n)::text, 'r-x'),
        ambit.grant_mode('crowd', room(n)::text, 1)
        FROM generate_series(1, 2000) n;
    SELECT ambit.create_agent('wardens', 'group'), ambit.add_member('wardens', 'owner');
    SELECT ambit.grant_mode('wardens', room(n)::text, 'rwx') FROM generate_series(1, 1000) n;
    ANALYZE;
"""

# Who asks, and a statement whose work is all inside one call of Ambit's.
LONG_LOOPS = {
    "loading the whole set": ("owner", "SELECT count(*) FROM notes"),
    "loading many grants": ("tenant", "SELECT count(*) FROM ambit.accessible_scopes('scope:read')"),
    "accessible_scopes": ("owner", "SELECT count(*) FROM ambit.accessible_scopes('scope:read')"),
    "shape_filter": ("owner", "SELECT length(ambit.shape_filter('notes'))"),
    "tree": ("owner", "SELECT count(*) FROM ambit.tree()"),
    "who_has_access": ("owner", "SELECT count(*) FROM ambit.who_has_access(room(0))"),
    "the ceiling": ("tenant", "SELECT ambit.grant_mode('owner', room(1)::text, 'r-x')"),
    "move_scope": ("owner", "SELECT ambit.move_scope(room(0)::text, 'annex')"),
    "remove_member": (None, "SELECT ambit.remove_member('wardens', 'owner')"),
    "delete_agent": (None, "SELECT ambit.delete_agent('tenant')"),
    "protect": (None, "SELECT ambit.protect('unprotected', 'scope_id')"),
    "protect_tree": (None, "SELECT ambit.protect_tree('unadopted')"),
    "check_setup": (None, "SELECT count(*) FROM ambit.check_setup()"),
    "apply_config": (
        None,
        "SELECT jsonb_array_length(ambit.apply_config(jsonb_build_object('capabilities',"
        " jsonb_object_agg('thing' || n || ':read', 'text')))) FROM generate_series(1, 2000) n",
    ),
}

# These counters also keep what a rolled-back savepoint did.
WORK_DONE = """
    SELECT sum(pg_stat_get_xact_blocks_fetched(oid))::bigint
    FROM pg_class WHERE relnamespace = 'ambit'::regnamespace
"""


@contextmanager
def statement_timeout(connection, _, milliseconds):
    connection.run(f"SET LOCAL statement_timeout = {milliseconds}")
    yield


@contextmanager
def cancel(connection, op, milliseconds):
    timer = Timer(milliseconds / 1000, op.run, ["SELECT pg_cancel_backend(%s)", connection.pid])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()


@pytest.fixture(scope="module")
def large_database(cluster):
    with cluster.database() as name:
        with cluster.connect(name) as op:
            op.run(LARGE)
        yield name


@pytest.mark.parametrize("interruption", [statement_timeout, cancel])
@pytest.mark.parametrize("loop", LONG_LOOPS)
def test_a_long_loop_stops_part_way(cluster, large_database, loop, interruption):
    """A loop that ignored the signal would be cancelled too, only afterwards.

    So this counts pages instead of time, and looks for a delay that ends the statement in the
    middle of its work. A loop that cannot be interrupted has no such delay.
    """
    agent, statement = LONG_LOOPS[loop]

    def attempt(milliseconds):
        """The pages read, and the statement's rows: None if it was cancelled."""
        rows = None
        with connection.raw.transaction(force_rollback=True):
            # A write to the tree makes Ambit forget what earlier attempts worked out.
            connection.run("DELETE FROM ambit._scopes WHERE false; SET LOCAL jit = off")
            if agent:
                connection.run("SELECT ambit.act_as(%s)", agent)
                connection.run("SET LOCAL ROLE app")
            before = connection.value(WORK_DONE)
            connection.run("SAVEPOINT attempt")
            with suppress(psycopg.errors.QueryCanceled), interruption(connection, op, milliseconds):
                rows = connection.rows(statement)
            # An interruption that just misses the statement hits the next one.
            with suppress(psycopg.errors.QueryCanceled):
                connection.run("ROLLBACK TO attempt")
            connection.run("ROLLBACK TO attempt")
            return connection.value(WORK_DONE) - before, rows

    with cluster.connect(large_database) as connection, cluster.connect() as op:
        start = time.monotonic()
        all_pages, expected = attempt(100_000)
        shares, milliseconds = [], int((time.monotonic() - start) * 1000 / 3) + 1
        for _ in range(100):
            pages, rows = attempt(milliseconds)
            shares.append(round(pages / all_pages, 2))
            if rows is None and 0.2 < shares[-1] < 0.8:
                break
            milliseconds = (
                int(milliseconds * 1.5) + 1 if shares[-1] <= 0.2 else milliseconds // 2 + 1
            )
        else:
            pytest.fail(f"always stopped at the start or the end: {shares}")
        assert attempt(100_000)[1] == expected is not None
