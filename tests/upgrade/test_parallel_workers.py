"""A connection keeps its library through an upgrade, but its parallel workers load the new one."""

import pytest

from harness import locations, refused
from upgrade import releases
from upgrade.databases import application, workload

PARALLEL = """
    SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0;
    SET enable_indexscan = off; SET enable_bitmapscan = off
"""


def upgrade_steps(cluster):
    yield "before"
    releases.install(locations.bundle(), cluster)
    yield "installed"
    cluster.psql("ALTER EXTENSION ambit UPDATE")
    yield "updated"
    assert "terminating any other active server processes" not in cluster.log()


def plan_of(connection, table):
    plan = "\n".join(connection.column(f"EXPLAIN ANALYZE TABLE {table}"))
    assert "Workers Launched" in plan and "Workers Launched: 0" not in plan, plan
    return plan


def test_every_credential_keeps_its_rows(old):
    with old.cluster.connect(role="app") as outdated:
        is_renamed = outdated.raw.info.server_version >= 160000
        outdated.run(f"SET {'debug_parallel_query' if is_renamed else 'force_parallel_mode'} = on")
        for step in upgrade_steps(old.cluster):
            for name in ("alice", "planner", "minted", "jwt"):
                with outdated.login(old.workload.credentials[name]):
                    plan_of(outdated, "memories")
                    for table in workload.TABLES:
                        rows = sorted(outdated.column(f"SELECT body FROM {table}"))
                        assert rows == old.answers[name][table], (step, name, table)


@pytest.fixture
def outdated():
    """A connection of 0.2.0, whose plans carry the caller's tenant in a form of that release's."""
    with application.cluster_of_0_2() as cluster, cluster.connect(role="app") as connection:
        connection.run(PARALLEL)
        yield cluster, connection


@pytest.mark.optimized
def test_a_plan_that_the_caller_steered_keeps_its_rows(outdated):
    cluster, connection = outdated
    expected = application.answers(cluster)
    for step in upgrade_steps(cluster):
        assert {user: application.seen(connection, user) for user in expected} == expected, step
        with connection.login(application.USERS["alice"]):
            assert "_slot" in plan_of(connection, "boards")


def test_workers_that_must_run_such_a_plan_alone_say_to_reconnect(outdated):
    cluster, connection = outdated
    connection.run("SET parallel_leader_participation = off")
    assert len(application.seen(connection, "alice")["boards"]) == 10
    releases.install(locations.bundle(), cluster)
    with refused("forbidden") as refusal:
        application.seen(connection, "alice")
    assert "Reconnect" in refusal.hint
