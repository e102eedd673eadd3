"""The ways in which a database of an earlier release comes to run under the build under test."""

from collections.abc import Iterator
from contextlib import contextmanager

from harness import Cluster, locations
from upgrade import dumps, releases

WAYS = ["update", "dump", "update and dump"]


@contextmanager
def upgraded(cluster: Cluster, way: str) -> Iterator[Cluster]:
    """The cluster is one of `releases.cluster_with`."""
    if "update" in way:
        releases.install(locations.bundle(), cluster)
        cluster.psql("ALTER EXTENSION ambit UPDATE")
    if "dump" in way:
        with dumps.restored(cluster, "plain") as restored:
            yield restored
    else:
        yield cluster
