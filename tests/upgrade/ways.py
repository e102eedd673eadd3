"""The ways in which a database of an earlier release comes to run under the build under test."""

from collections.abc import Iterator
from contextlib import contextmanager

from harness import Cluster, locations
from harness.cluster import SUPERUSER
from upgrade import releases

WAYS = ["update", "dump", "update and dump"]
FORMATS = ["plain", "custom"]


@contextmanager
def upgraded(cluster: Cluster, way: str) -> Iterator[Cluster]:
    """The cluster is one of `releases.cluster_with`."""
    if "update" in way:
        releases.install(locations.bundle(), cluster)
        cluster.psql("ALTER EXTENSION ambit UPDATE")
    if "dump" in way:
        with restored(cluster, "plain") as later:
            yield later
    else:
        yield cluster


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
