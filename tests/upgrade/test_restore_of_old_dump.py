"""A dump that an earlier release made, restored into the build under test."""

import pytest

from harness import Cluster, refused
from upgrade import releases, ways
from upgrade.databases import snapshots, workload
from upgrade.databases.comparison import BeforeUpgrade

# The releases that gave every table other policies or triggers.
OUTDATED = pytest.mark.parametrize("release", ["0.1.0"], indirect=True)


@pytest.fixture(scope="module")
def old(old_bundle):
    """These tests only dump it, and so can share it."""
    with releases.cluster_with(old_bundle) as cluster:
        yield BeforeUpgrade(cluster)
        assert "terminating any other active server processes" not in cluster.log()


@pytest.fixture(params=ways.FORMATS)
def restored(request, old):
    with ways.restored(old.cluster, request.param) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def fresh():
    with Cluster() as cluster:
        workload.fill(cluster)
        yield cluster


def test_it_has_the_same_rows_and_answers_and_takes_changes_before_any_fix(old, restored):
    old.assert_same_rows_and_answers_in(restored)
    workload.assert_guards_and_writes_work(restored, old.workload)


@OUTDATED
def test_a_table_with_generated_row_lists_takes_no_write_until_it_is_fixed(old, restored):
    """Its old triggers cannot see those columns change."""
    bob, edit = old.workload.credentials["bob"], "UPDATE cards SET body = 'edited'"
    with restored.connect(role="app") as app:
        with refused("forbidden") as refusal, app.login(bob):
            app.run(edit)
        assert "check_setup" in refusal.hint
        ways.apply_fixes(restored)
        with app.login(bob):
            assert app.run(edit) == 1


@OUTDATED
def test_check_setup_gives_a_fix_for_each_outdated_table(old, restored, fresh):
    def outdated():
        found, current = snapshots.protections(restored), snapshots.protections(fresh)
        return {table for table in current if found[table] != current[table]}

    remaining = outdated() - set(workload.PARTITIONS)
    assert remaining
    for table in sorted(remaining):
        fixes = ways.fixes(restored)
        # The fix of a partitioned table covers its partitions, which may be listed or not.
        assert remaining <= set(fixes) <= outdated()
        restored.psql(fixes[table])
        remaining.remove(table)

    assert ways.fixes(restored) == {}
    assert snapshots.findings(restored) == snapshots.findings(fresh)
    snapshots.assert_same_catalogue(restored, fresh)


@OUTDATED
def test_the_fixes_change_no_row_and_no_answer_but_are_logged(old, restored):
    ways.apply_fixes(restored)
    rows = {name: rows for name, rows in old.data.items() if "_mutations" not in name}
    snapshots.assert_data_kept(rows, snapshots.data(restored))

    answers, old_log = workload.answers(restored, old.workload), old.answers["log"]
    assert answers | {"log": answers["log"][: len(old_log)]} == old.answers
    assert {action for action, *_ in answers["log"][len(old_log) :]} == {"protect"}
    workload.assert_guards_and_writes_work(restored, old.workload)
