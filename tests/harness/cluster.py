"""A throwaway PostgreSQL cluster that listens only on a socket in its own directory."""

import getpass
import os
import shutil
import socket
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self
from urllib.parse import urlencode

from harness.connection import Connection
from harness.system import locations, programs

SUPERUSER = "postgres"
PORT = 5432

Settings = Mapping[str, str | int]

# False under `tests/run --no-optimize`.
OPTIMIZES = os.environ.get("AMBIT_TEST_OPTIMIZE") != "off"

_BASE_SETTINGS: Settings = {
    "listen_addresses": "",
    "port": PORT,
    # Killing a backend loses nothing without fsync; only a machine crash would.
    "fsync": "off",
    "timezone": "UTC",
    # Compiling takes longer than any test's query, and a disabled plan's cost would start it.
    "jit": "off",
    # Turns a hang into a failure. A test that needs longer sets its own.
    "statement_timeout": "2min",
    **({} if OPTIMIZES else {"ambit._optimize": "off"}),
}

# What initdb made for each version of the server. A copy takes a tenth of the time.
_INITIALISED: dict[str, Path] = {}


class Cluster:
    """Initialised on construction; `with` starts it, then stops and deletes it.

    `bindir` picks another server than the one under test. With `standby_of` the cluster is a
    streaming standby of that running cluster.
    """

    def __init__(
        self,
        settings: Settings | None = None,
        *,
        bindir: Path | None = None,
        standby_of: "Cluster | None" = None,
    ) -> None:
        self.bindir = bindir or locations.server_bindir()
        self.directory = locations.scratch_directory("cluster")
        self.data = self.directory / "data"
        self.log_file = self.directory / "server.log"
        self.host = str(self.directory)
        self.port = PORT
        try:
            # The socket trusts whoever reaches it.
            self.directory.chmod(0o700)
            programs.give_to_server_user(self.directory)
            self._create_data_directory(standby_of)
            self.configure(
                {**_BASE_SETTINGS, "unix_socket_directories": self.host, **(settings or {})}
            )
        except BaseException:
            self.destroy()
            raise

    def _create_data_directory(self, primary: "Cluster | None") -> None:
        common: list[str | Path] = ["--pgdata", self.data, "--no-sync", "--username", SUPERUSER]
        version = programs.run(self.bindir / "postgres", "--version").stdout
        if primary:
            source = ["--host", primary.host, "--port", str(primary.port), "--checkpoint=fast"]
            self.run_as_server("pg_basebackup", *common, *source, "--write-recovery-conf")
        elif version in _INITIALISED:
            programs.run("cp", "--archive", _INITIALISED[version], self.data)
        else:
            # Checksums are the default from 18 on, and pg_upgrade needs both sides to agree.
            options = ["--encoding=UTF8", "--locale=C", "--auth=trust", "--data-checksums"]
            self.run_as_server("initdb", *common, *options)
            _INITIALISED[version] = locations.scratch_directory("initdb") / "data"
            programs.run("cp", "--archive", self.data, _INITIALISED[version])

    def __enter__(self) -> Self:
        try:
            self.start()
        except BaseException:
            self.destroy()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()

    def configure(self, settings: Settings) -> None:
        """Adds settings, which apply from the next start."""
        with (self.data / "postgresql.conf").open("a") as conf:
            for name, value in settings.items():
                quoted = str(value).replace("'", "''")
                conf.write(f"{name} = '{quoted}'\n")

    def start(self) -> None:
        try:
            self.run_as_server("pg_ctl", "start", "--pgdata", self.data, "--log", self.log_file)
        except RuntimeError as error:
            raise RuntimeError(f"the server did not start:\n{self.log()}") from error

    def stop(self, mode: str = "fast") -> None:
        self.run_as_server("pg_ctl", "stop", "--pgdata", self.data, "--mode", mode)

    def restart(self, mode: str = "fast") -> None:
        self.stop(mode)
        self.start()

    def destroy(self) -> None:
        try:
            if (self.data / "postmaster.pid").exists():
                self.stop("immediate")
        finally:
            shutil.rmtree(self.directory, ignore_errors=True)

    def wait_until_ready(self) -> None:
        """Waits out the recovery that follows a crashed backend."""
        for _ in range(600):
            if self.run("pg_isready", check=False).returncode == 0:
                return
            time.sleep(0.1)
        raise RuntimeError(f"the server does not accept connections:\n{self.log()}")

    def log(self) -> str:
        return self.log_file.read_text(errors="replace") if self.log_file.exists() else ""

    def connect(
        self, database: str = "postgres", role: str = SUPERUSER, **options: Any
    ) -> Connection:
        return Connection(host=self.host, port=self.port, dbname=database, user=role, **options)

    def environment(self, database: str = "postgres", role: str = SUPERUSER) -> dict[str, str]:
        """The variables that point any libpq client at this cluster."""
        return {
            "PGHOST": self.host,
            "PGPORT": str(self.port),
            "PGDATABASE": database,
            "PGUSER": role,
            "PGCLIENTENCODING": "UTF8",
        }

    def url(self, database: str, role: str = "app") -> str:
        options = {"host": self.host, "port": self.port, "user": role}
        return f"postgresql:///{database}?{urlencode(options)}"

    def run(
        self,
        program: str,
        *arguments: str | Path,
        database: str = "postgres",
        role: str = SUPERUSER,
        input: str = "",
        check: bool = True,
    ) -> programs.Result:
        """Runs one of the server's client programs, such as pg_dump, against this cluster."""
        env = self.environment(database, role)
        return programs.run(self.bindir / program, *arguments, input=input, env=env, check=check)

    def psql(self, script: str, database: str = "postgres", role: str = SUPERUSER) -> str:
        """Runs a psql script, failing at its first error, and returns what it printed."""
        options = ["--no-psqlrc", "--quiet", "--set=ON_ERROR_STOP=1"]
        return self.run("psql", *options, database=database, role=role, input=script).stdout

    def run_as_server(self, program: str, *arguments: str | Path) -> programs.Result:
        """Runs one of the server's programs as the user that owns the data directory."""
        command = programs.as_server_user(self.bindir / program, *arguments)
        # A fetched server's WAL receiver would otherwise load the system's older libpq.
        # With backtraces on, each of Ambit's errors would take one.
        env = {"LD_LIBRARY_PATH": str(self.bindir.parent / "lib"), "RUST_BACKTRACE": "0"}
        return programs.run(*command, cwd=self.directory, env=env)


# Debian's pg_hba.conf. The map stands in for `sudo -u postgres`.
_AUTHENTICATION = f"""
local  all  {SUPERUSER}                peer map=sudo
local  all  all                        peer
host   all  all          127.0.0.1/32  scram-sha-256
host   all  all          ::1/128       scram-sha-256
"""


class StockCluster(Cluster):
    """Asks of its clients what a new Debian server does.

    Only the superuser gets in by the socket. Any other role needs localhost and a password.
    """

    def start(self) -> None:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self.port = probe.getsockname()[1]
        self.configure({"listen_addresses": "localhost", "port": self.port})
        (self.data / "pg_hba.conf").write_text(_AUTHENTICATION)
        (self.data / "pg_ident.conf").write_text(f'sudo "{getpass.getuser()}" {SUPERUSER}\n')
        super().start()
