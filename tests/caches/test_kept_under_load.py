"""A revocation hides the rows that commit with it: under load, on a standby or a subscriber."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from threading import Event
from types import SimpleNamespace

import pytest
from kept_callers import (
    ALL,
    GRANT,
    NOISE,
    REVOKE,
    REVOKED,
    SCHEMA,
    fill,
    is_worked_out,
    log_in,
    seen,
)

from harness import Cluster, SharedCluster

SETTINGS = {
    "max_prepared_transactions": 4,
    "wal_level": "logical",
    "wal_retrieve_retry_interval": "10ms",
    "hot_standby_feedback": "on",
}
OVERFLOW = f"SAVEPOINT s; {NOISE}; " * 70
ENDINGS = ["COMMIT", "PREPARE TRANSACTION 'change'"]
# The row `secret` exists just while alice is shut out, and the letter `open` just while she is not.
SHUT = f"""{REVOKE}; INSERT INTO notes VALUES ('secret', ambit.scope_id('acme'));
           DELETE FROM letters WHERE body = 'open'"""
OPEN = f"""DELETE FROM notes WHERE body = 'secret'; {GRANT};
           INSERT INTO letters VALUES ('open', 'alice', NULL, NULL, 'owner-only')"""


@pytest.fixture(scope="module")
def clusters():
    with SharedCluster(SETTINGS) as primary, Cluster(standby_of=primary) as standby:
        yield primary, standby


@pytest.fixture(params=["primary", "standby", "subscriber"])
def site(request, clusters):
    """`op` writes, and `reader()` connects as alice to where the changes arrive."""
    primary, standby = clusters
    with ExitStack() as stack:

        def create():
            database = stack.enter_context(primary.database())
            op = stack.enter_context(primary.connect(database))
            op.run(SCHEMA)
            return op, database

        op, source = create()
        target = source
        if request.param == "subscriber":
            subscriber, target = create()
            op.run("CREATE PUBLICATION everything FOR ALL TABLES")
            op.run("SELECT pg_create_logical_replication_slot(%s, 'pgoutput')", source)
            subscriber.run(f"""
                CREATE SUBSCRIPTION {source}
                CONNECTION 'host={primary.host} dbname={source} user=postgres'
                PUBLICATION everything WITH (create_slot = false, copy_data = false)""")
            stack.callback(subscriber.run, f"DROP SUBSCRIPTION {source}")
        key, cluster = fill(op), standby if request.param == "standby" else primary
        standby.wait_for_replay(primary)
        watcher, marks = stack.enter_context(cluster.connect(target)), itertools.count(-1, -1)

        def writer():
            return stack.enter_context(primary.connect(source))

        def arrive(marker=writer()):  # noqa: B008
            mark = marker.value("INSERT INTO noise VALUES (%s) RETURNING n", next(marks))
            watcher.wait_for("EXISTS (SELECT FROM noise WHERE n = %s)", mark)

        def reader():
            return log_in(stack.enter_context(cluster.connect(target, "app")), key)

        arrive()
        yield SimpleNamespace(op=op, writer=writer, reader=reader, arrive=arrive)


def test_a_caller_is_kept_until_a_late_commit_arrives(site):
    reader = site.reader()
    assert seen(reader) == ALL
    for before, ending in itertools.product(["", OVERFLOW], ENDINGS):
        for change, old, new in [(REVOKE, ALL, REVOKED), (GRANT, REVOKED, ALL)]:
            site.op.run(f"BEGIN; {before} {change}")
            site.op.run("" if ending == "COMMIT" else ending)
            site.arrive()
            assert not is_worked_out(reader)
            assert seen(reader) == old
            site.op.run("COMMIT" if ending == "COMMIT" else "COMMIT PREPARED 'change'")
            site.arrive()
            assert seen(reader) == new

    site.op.run(f"BEGIN; {REVOKE}; PREPARE TRANSACTION 'change'")
    site.op.run("ROLLBACK PREPARED 'change'")
    site.arrive()
    assert seen(reader) == ALL
    site.op.run("TRUNCATE ambit._members")
    site.arrive()
    assert seen(reader) == set()


def test_each_snapshot_has_the_rows_and_the_grants_of_one_moment(site):
    site.op.run(OPEN)
    site.arrive()
    done = Event()

    def read(connection):
        answers = set()
        while not done.is_set():
            answers.add(frozenset(seen(connection)))
        return answers

    def make_noise(connection):
        while not done.wait(0.001):
            connection.run(NOISE)

    with ThreadPoolExecutor() as pool:
        readers = [pool.submit(read, site.reader()) for _ in range(3)]
        noise = pool.submit(make_noise, site.writer())
        try:
            for turn in range(300):
                before = OVERFLOW if turn % 25 == 0 else ""
                site.op.run(f"BEGIN; {before} {[SHUT, OPEN][turn % 2]}")
                site.op.run(ENDINGS[turn % 3 == 0])
                site.op.run("COMMIT PREPARED 'change'" if turn % 3 == 0 else "")
                if turn % 15 == 0:
                    site.arrive()
        finally:
            done.set()
    noise.result()
    answers = set().union(*(reader.result() for reader in readers))
    assert answers == {frozenset(ALL | {"open"}), frozenset(REVOKED)}
