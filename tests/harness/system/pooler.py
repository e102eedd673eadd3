"""PgBouncer in transaction mode, on a socket of its own."""

import shutil
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import psycopg

from harness.cluster import Cluster
from harness.connection import Connection
from harness.system import locations, programs
from harness.system.waiting import wait_until

PORT = 6432


@contextmanager
def pgbouncer(
    cluster: Cluster, database: str, role: str, pool_size: int, settings: str = ""
) -> Iterator[str]:
    """Yields the host to connect to. Every client gets a server connection of `role`."""
    with ExitStack() as stack:
        directory = locations.scratch_directory("pooler")
        stack.callback(shutil.rmtree, directory)
        directory.chmod(0o700)
        programs.give_to_server_user(directory)
        config, log = directory / "pgbouncer.ini", directory / "log"
        config.write_text(
            f"[databases]\n{database} = host={cluster.host} port={cluster.port} user={role}\n"
            f"[pgbouncer]\nunix_socket_dir = {directory}\nlisten_port = {PORT}\n"
            f"auth_type = any\npool_mode = transaction\ndefault_pool_size = {pool_size}\n"
            f"logfile = {log}\n{settings}\n"
        )
        config.chmod(0o644)
        user = ["--user", programs.SERVER_USER] if programs.SERVER_USER else []
        pooler = stack.enter_context(subprocess.Popen(["pgbouncer", "--quiet", *user, config]))
        stack.callback(pooler.kill)

        def is_up() -> bool:
            assert pooler.poll() is None, log.read_text()
            return _accepts_connections(str(directory), database)

        wait_until(is_up, log.read_text)
        yield str(directory)


def _accepts_connections(host: str, database: str) -> bool:
    try:
        Connection(host=host, port=PORT, dbname=database).close()
    except psycopg.OperationalError:
        return False
    return True
