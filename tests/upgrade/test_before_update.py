"""The new library under an earlier release's catalogue, as it runs until the UPDATE."""

import psycopg

from harness import locations, refused
from upgrade import releases
from upgrade.databases import workload

UPDATE = "ALTER EXTENSION ambit UPDATE"

# One of the workload's credentials, or None for an operator, and a change that it may make.
CHANGES = [
    ("alice", "INSERT INTO memories VALUES ('new', ambit.scope_id('acme'))"),
    ("alice", "UPDATE tickets SET body = 'edited' WHERE body = 'at /acme'"),
    ("alice", "INSERT INTO notes (body) VALUES ('new')"),
    ("alice", "UPDATE cards SET body = 'edited'"),
    ("alice", "INSERT INTO records (body) VALUES ('annex')"),
    ("alice", "SELECT ambit.create_scope('acme/new')"),
    ("alice", "SELECT ambit.grant_mode('bob', 'acme', 'r--')"),
    ("alice", "SELECT ambit.create_invite('acme', 'r--')"),
    ("alice", "SELECT ambit.create_bot('second', 'acme')"),
    ("alice", "SELECT ambit.elevate('cleanup')"),
    ("jwt", "SELECT ambit.create_key('bob')"),
    (None, "SELECT ambit.create_agent('carol')"),
    (None, "SELECT ambit.rotate_key(id) FROM ambit.api_keys WHERE name = 'leaked'"),
    (None, "SELECT ambit.revoke_key(id) FROM ambit.api_keys WHERE name = 'leaked'"),
    (None, "SELECT ambit.protect('tickets', 'scope_id')"),
    (None, "SELECT ambit.unprotect('tickets')"),
    (None, "CREATE TABLE events_later PARTITION OF events DEFAULT"),
    (None, "CREATE TABLE unrelated (n int); ALTER TABLE unrelated ADD m int; DROP TABLE unrelated"),
]


def test_the_new_library_has_every_function_that_the_old_catalogue_names(old):
    releases.install(locations.bundle(), old.cluster)
    missing = []
    with old.cluster.connect() as op:
        functions = op.column("SELECT oid FROM pg_proc WHERE probin = 'ambit'")
        for function in functions:
            try:
                # CREATE FUNCTION's own check: it finds the symbol and its calling convention.
                op.run("SELECT fmgr_c_validator(%s)", function)
            except psycopg.errors.UndefinedFunction as error:
                missing.append(error.diag.message_primary)
    assert len(functions) > 100
    assert missing == []


def test_logins_and_reads_work(old):
    releases.install(locations.bundle(), old.cluster)
    old.assert_same_rows_and_answers_in(old.cluster)


def test_a_change_either_works_or_is_refused_with_a_hint_to_update(old):
    releases.install(locations.bundle(), old.cluster)
    unexplained = []
    for agent, change in CHANGES:
        with old.cluster.connect(role="app" if agent else "postgres") as connection:
            if agent:
                connection.run("SELECT ambit.login(%s, true)", old.workload.credentials[agent])
            try:
                with connection.raw.transaction(force_rollback=True):
                    connection.run(change)
            except psycopg.Error as error:
                if UPDATE not in (error.diag.message_hint or ""):
                    unexplained.append(f"{change}: {error}")
    assert not unexplained, "\n".join(unexplained)


def test_a_standby_that_is_upgraded_first_answers_at_every_step(old, old_bundle):
    primary, alice = old.cluster, old.workload.credentials["alice"]
    with releases.cluster_with(old_bundle, standby_of=primary) as standby:
        releases.install(locations.bundle(), standby)
        old.assert_same_rows_and_answers_in(standby)

        with standby.connect(role="app") as stays_connected:
            # The primary still runs the old library, and the new one follows what that writes.
            with primary.connect() as op:
                key = op.value("SELECT ambit.create_key('alice', name => 'brief')")
                standby.wait_for_replay(primary)
                with stays_connected.login(key):
                    assert workload.seen_by(stays_connected)["records"] == ["house", "room"]
                op.run("SELECT ambit.revoke_key(id) FROM ambit.api_keys WHERE name = 'brief'")
            standby.wait_for_replay(primary)
            with refused("invalid_credential"), stays_connected.login(key):
                pass
            answers = workload.answers(primary, old.workload)

            releases.install(locations.bundle(), primary)
            primary.psql(UPDATE)
            standby.wait_for_replay(primary)
            with stays_connected.login(alice):
                assert workload.seen_by(stays_connected) == answers["alice"]
        assert workload.answers(standby, old.workload) == answers
