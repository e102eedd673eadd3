"""Moving a database into the build under test by dump and restore."""

from collections.abc import Iterator
from contextlib import contextmanager

from harness import Cluster
from harness.cluster import SUPERUSER

FORMATS = ["plain", "custom"]


@contextmanager
def restored(source: Cluster, format: str) -> Iterator[Cluster]:
    with Cluster() as cluster:
        dump = cluster.directory / "dump"
        source.run("pg_dump", "--format", format, "--file", dump)
        roles = source.run("pg_dumpall", "--roles-only").stdout
        cluster.psql(roles.replace(f"CREATE ROLE {SUPERUSER};", ""))
        if format == "plain":
            cluster.psql(dump.read_text())
        else:
            cluster.run("pg_restore", "--exit-on-error", "--jobs=4", "--dbname=postgres", dump)
        yield cluster


def fixes(cluster: Cluster) -> dict[str, str]:
    """The SQL that check_setup gives for each table whose protection is an earlier release's."""
    with cluster.connect() as op:
        query = "SELECT object, fix FROM ambit.check_setup() WHERE finding = 'outdated_protection'"
        return {table.removeprefix("public."): fix for table, fix in op.rows(query)}


def apply_fixes(cluster: Cluster) -> None:
    """As docs/install.md tells the reader to."""
    cluster.psql(
        r"SELECT fix FROM ambit.check_setup() WHERE finding = 'outdated_protection' \gexec"
    )
