"""What has to hold across any upgrade, of Ambit or of PostgreSQL."""

from harness import Cluster
from upgrade.databases import snapshots, workload


class BeforeUpgrade:
    """Fills a running cluster, and remembers its data and answers."""

    def __init__(self, cluster: Cluster) -> None:
        self.cluster = cluster
        self.workload = workload.fill(cluster)
        self.answers = workload.answers(cluster, self.workload)
        self.data = snapshots.data(cluster)

    def assert_same_rows_and_answers_in(self, later: Cluster) -> None:
        snapshots.assert_data_kept(self.data, snapshots.data(later))
        assert workload.answers(later, self.workload) == self.answers

    def assert_survived_in(self, upgraded: Cluster) -> None:
        """Nothing is lost, the database is like one that was made afresh, and it can be changed."""
        self.assert_same_rows_and_answers_in(upgraded)
        with Cluster(bindir=upgraded.bindir) as fresh:
            assert workload.answers(fresh, workload.fill(fresh)) == self.answers
            snapshots.assert_same_catalogue(upgraded, fresh)
            assert snapshots.row_counts(upgraded) == snapshots.row_counts(fresh)
            assert snapshots.findings(upgraded) == snapshots.findings(fresh)
        workload.assert_guards_and_writes_work(upgraded, self.workload)
