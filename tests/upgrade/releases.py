"""The released versions of Ambit, and servers that run them."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from harness import REPO, Cluster, locations, programs, servers

# Each release's commit. The build under test has to upgrade from all of them.
RELEASES = {
    "0.1.0": "e7a7e4e768f25b7c53489b9dd2faca3899c10df8",
    "0.2.0": "4e1137e10e8b1b4bed5523479f25b49d429a6fb3",
}
# Servers that no cluster uses now. To copy one takes far longer than to replace its Ambit.
_SPARE_SERVERS: list[Path] = []


@cache
def bundle_of(commit: str) -> Path:
    """Builds the commit for the server under test, unless an earlier run has."""
    options = [] if os.environ["AMBIT_TEST_MAY_BUILD"] == "true" else ["--no-build"]
    # The private copy's path is new on each run, which would make pgrx compile afresh.
    original = os.environ["AMBIT_TEST_PG_CONFIG"]
    built = programs.run(REPO / "scripts/testing/build-commit.sh", *options, commit, original)
    return Path(built.stdout.strip())


@contextmanager
def cluster_with(bundle: Path, standby_of: Cluster | None = None) -> Iterator[Cluster]:
    """A running cluster on a server of its own, into which another build can be installed."""
    if _SPARE_SERVERS:
        bindir = _SPARE_SERVERS.pop()
        for file in Path(servers.pg_config_value(bindir, "--sharedir")).glob("extension/ambit*"):
            file.unlink()
        _install(bundle, bindir)
    else:
        bindir = servers.copy_server(locations.scratch_directory("server"), bundle)
    with Cluster(bindir=bindir, standby_of=standby_of) as cluster:
        yield cluster
    _SPARE_SERVERS.append(bindir)


def install(bundle: Path, cluster: Cluster) -> None:
    """Replaces Ambit's files under a running cluster. New connections load the new library."""
    _install(bundle, cluster.bindir)


def _install(bundle: Path, bindir: Path) -> None:
    unpacked = locations.scratch_directory("bundle")
    programs.run("tar", "-xf", bundle, cwd=unpacked)
    programs.run(unpacked / "install.sh", "--pg-config", bindir / "pg_config")
    shutil.rmtree(unpacked)
