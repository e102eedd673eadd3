"""A database of 0.2.0 that uses what that release added, by each way of upgrading."""

import pytest

from harness import Cluster, refused
from upgrade import ways
from upgrade.databases import snapshots
from upgrade.databases.application import USERS, answers, cluster_of_0_2, fill, seen


@pytest.fixture
def old():
    with cluster_of_0_2() as cluster:
        yield cluster


@pytest.mark.parametrize("way", ways.WAYS)
def test_it_keeps_its_rows_answers_and_guards_and_becomes_like_a_fresh_one(old, way):
    expected, rows = answers(old), snapshots.data(old)
    with ways.upgraded(old, way) as later:
        snapshots.assert_data_kept(rows, snapshots.data(later))
        assert answers(later) == expected
        with later.connect(role="analyst") as analyst:
            with refused("confined"):
                analyst.run("TABLE pg_stat_activity")
            with refused("last_admin"), analyst.login(USERS["alice"]):
                analyst.run("DELETE FROM members WHERE body = 'alice'")
            with analyst.login(USERS["alice"]):
                analyst.run("INSERT INTO members VALUES (1, 'carol', 'member')")
                assert analyst.run("UPDATE cards SET body = 'edited'") == 10
            assert seen(analyst, "carol")["teams"] == ["team 1", "team 2"]

        ways.apply_fixes(later)
        with Cluster() as fresh:
            fill(fresh)
            snapshots.assert_same_catalogue(later, fresh)
            assert snapshots.findings(later) == snapshots.findings(fresh)
