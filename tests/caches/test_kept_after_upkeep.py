"""Upkeep of Ambit's own relations leaves no backend with a caller that is out of date."""

import pytest
from kept_callers import ALL, NOISE, REVOKE, REVOKED, SCHEMA, fill, is_worked_out, log_in, seen

from harness import locations
from upgrade import releases

TRIGGERS = "ALTER TABLE ambit.permissions {} TRIGGER ALL"


@pytest.fixture
def reader(op, app):
    op.run(SCHEMA)
    return log_in(app, fill(op))


def test_replica_mode_after_a_restore_has_enabled_all_triggers(op, reader):
    op.run(TRIGGERS.format("DISABLE"))
    op.run(TRIGGERS.format("ENABLE"))
    assert seen(reader) == ALL
    op.run("SET session_replication_role = replica; DELETE FROM ambit.permissions")
    assert seen(reader) == REVOKED


@pytest.mark.parametrize(
    "upkeep",
    [
        [REVOKE, "REFRESH MATERIALIZED VIEW ambit._changes"],
        [TRIGGERS.format("DISABLE"), "DELETE FROM ambit.permissions", TRIGGERS.format("ENABLE")],
        [REVOKE, "VACUUM FULL ambit._changes"],
        [REVOKE, "REINDEX SCHEMA ambit"],
    ],
    ids=["refresh", "triggers", "vacuum", "reindex"],
)
def test_a_caller_from_a_snapshot_before_the_upkeep(op, reader, upkeep):
    with reader.transaction("REPEATABLE READ"):
        reader.run("SELECT")
        for statement in upkeep:
            op.run(statement)
        assert seen(reader) == ALL
    assert seen(reader) == REVOKED


def test_callers_are_kept_only_once_the_extension_is_updated():
    with releases.cluster_with(releases.bundle_of(releases.RELEASES["0.1.0"])) as cluster:
        with cluster.connect() as op:
            op.run(f"CREATE ROLE app LOGIN; CREATE EXTENSION ambit; {SCHEMA}")
            key = fill(op)
        releases.install(locations.bundle(), cluster)
        with cluster.connect() as op, cluster.connect(role="app") as reader:
            assert seen(log_in(reader, key)) == ALL
            op.run("UPDATE ambit.permissions SET mode = 0")
            assert seen(reader) == REVOKED
            op.run(NOISE)
            assert is_worked_out(reader)
            with reader.transaction("REPEATABLE READ"):
                reader.run("SELECT")
                op.run("UPDATE ambit.permissions SET mode = 4; ALTER EXTENSION ambit UPDATE")
                assert seen(reader) == REVOKED
            assert seen(reader) == ALL
            op.run(NOISE)
            assert not is_worked_out(reader)
