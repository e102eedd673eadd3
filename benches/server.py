"""The cluster that the benchmark runs on: a throwaway one, or one that is kept between runs."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import report
from harness import Cluster, locations, programs
from harness.cluster import PORT

SETTINGS = {
    "shared_buffers": "4GB",
    "work_mem": "64MB",
    "maintenance_work_mem": "512MB",
    "max_connections": "200",
    "max_wal_size": "8GB",
    # These two let tables and indexes be built without WAL.
    "wal_level": "minimal",
    "max_wal_senders": "0",
    "max_parallel_workers_per_gather": "0",
    # The baselines' estimates are high enough to start JIT compilation, which only slows them.
    "jit": "off",
    "statement_timeout": "0",
    "autovacuum": "on",
}
ROLES = {
    "app": "LOGIN",
    "confined": "LOGIN",
    "gateway": "LOGIN",
    "no_rls": "LOGIN BYPASSRLS",
    "rls_walk": "NOLOGIN",
    "rls_array": "NOLOGIN",
    "rls_hash": "NOLOGIN",
}


class KeptCluster(Cluster):
    """A running cluster in the given directory, where an earlier run may have left it."""

    def __init__(self, directory: Path) -> None:
        self.bindir, self.directory = locations.server_bindir(), directory
        self.data, self.log_file = directory / "data", directory / "server.log"
        self.host, self.port = str(directory), PORT
        if not self.data.exists():
            # The socket trusts whoever reaches it.
            directory.mkdir(mode=0o700, exist_ok=True)
            programs.give_to_server_user(directory)
            self._create_data_directory(None)
            socket = {"listen_addresses": "", "unix_socket_directories": self.host}
            self.configure({**socket, "port": PORT, "fsync": "off", "timezone": "UTC", **SETTINGS})
        if self.run("pg_isready", check=False).returncode != 0:
            self.start()


@contextmanager
def running_cluster(keep: Path | None) -> Iterator[Cluster]:
    if keep is None:
        with Cluster(SETTINGS) as cluster:
            yield with_roles(cluster)
        return
    kept = KeptCluster(keep / "cluster")
    report.say(f"To connect: psql -h {kept.host} -U postgres DATABASE")
    report.say(f"To stop the server: kill -INT $(head -n 1 {kept.data}/postmaster.pid)")
    yield with_roles(kept)


def with_roles(cluster: Cluster) -> Cluster:
    with cluster.connect() as op:
        for role in ROLES.keys() - op.column("SELECT rolname FROM pg_roles"):
            op.run(f"CREATE ROLE {role} {ROLES[role]}")
    return cluster
