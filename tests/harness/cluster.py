"""A throwaway PostgreSQL cluster that listens only on a socket in its own directory."""

import getpass
import os
import shutil
import signal
import socket
import subprocess
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, Self
from urllib.parse import urlencode

import psycopg

from harness.connection import Connection
from harness.identities import unique_name
from harness.system import locations, programs
from harness.system.waiting import wait_until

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
    # It would change statistics, and so plans and what backends keep, at random times.
    "autovacuum": "off",
    # Turns a hang into a failure. A test that needs longer sets its own.
    "statement_timeout": "2min",
    **({} if OPTIMIZES else {"ambit._optimize": "off"}),
}

_SHUTDOWN_SIGNALS = {"fast": signal.SIGINT, "immediate": signal.SIGQUIT}

_CATALOGS = """SELECT string_agg(relname, ', ') FROM pg_class
               WHERE relnamespace = 'pg_catalog'::regnamespace AND relkind = 'r'
                 AND NOT relisshared"""

# What initdb made for each version of the server. A copy takes a tenth of the time.
_INITIALISED: dict[str, Path] = {}


@cache
def _version(bindir: Path) -> str:
    return programs.run(bindir / "postgres", "--version").stdout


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
        version = _version(self.bindir)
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
        """Does without pg_ctl, which looks only ten times a second whether the server is ready."""
        with self.log_file.open("a") as log:
            self._server = subprocess.Popen(
                programs.as_server_user(self.bindir / "postgres", "-D", self.data),
                cwd=self.directory,
                env={**os.environ, **self._server_environment()},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        wait_until(lambda: self._is_ready() or self._server.poll() is not None, self.log)
        if self._server.poll() is not None:
            raise RuntimeError(f"the server did not start:\n{self.log()}")

    def _pid_file(self) -> list[str]:
        with suppress(FileNotFoundError):
            return (self.data / "postmaster.pid").read_text().split()
        return []

    def _is_ready(self) -> bool:
        words = self._pid_file()
        return words[-1:] == ["ready"] and Path("/proc", words[0]).exists()

    def stop(self, mode: str = "fast") -> None:
        os.kill(int(self._pid_file()[0]), _SHUTDOWN_SIGNALS[mode])
        wait_until(lambda: self._server.poll() is not None, self.log)

    def restart(self, mode: str = "fast") -> None:
        self.stop(mode)
        self.start()

    def destroy(self) -> None:
        try:
            if self._pid_file():
                self.stop("immediate")
        finally:
            shutil.rmtree(self.directory, ignore_errors=True)

    def connect_once_ready(self, role: str = SUPERUSER) -> Connection:
        """Waits out the recovery that follows a crashed backend."""

        def attempt() -> Connection | None:
            with suppress(psycopg.OperationalError):
                return self.connect(role=role)
            return None

        return wait_until(attempt, self.log)

    def wait_for_replay(self, primary: "Cluster") -> None:
        """Returns once this standby has all that its primary has committed."""
        with primary.connect() as op, self.connect() as watcher:
            # Only a transaction that wrote has a commit record, which flushes what precedes it.
            op.run("SELECT pg_logical_emit_message(true, 'flush', '')")
            position = op.value("SELECT pg_current_wal_flush_lsn()")
            watcher.wait_for("pg_last_wal_replay_lsn() >= %s", position)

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
        return programs.run(*command, cwd=self.directory, env=self._server_environment())

    def _server_environment(self) -> dict[str, str]:
        # A fetched server's WAL receiver would otherwise load the system's older libpq.
        # With backtraces on, each of Ambit's errors would take one.
        return {"LD_LIBRARY_PATH": str(self.bindir.parent / "lib"), "RUST_BACKTRACE": "0"}


class SharedCluster(Cluster):
    """Has the ordinary role `app`, and gives one test after another a database."""

    TEMPLATE = "ambit_template"

    def __enter__(self) -> Self:
        super().__enter__()
        self.admin = self.connect()
        self.admin.run("CREATE ROLE app LOGIN")
        self.admin.run(f"CREATE DATABASE {self.TEMPLATE}")
        with self.connect(self.TEMPLATE) as template:
            template.run("CREATE EXTENSION ambit")
            # This leaves fewer and smaller files to copy. Ambit's tables stay as a user gets them.
            template.run(f"VACUUM (FULL, FREEZE) {template.value(_CATALOGS)}")
        # The first connection leaves a cache of the catalogue, which each copy gets too.
        self.connect(self.TEMPLATE).close()
        return self

    def __exit__(self, *_: object) -> None:
        self.admin.close()
        super().__exit__()

    @contextmanager
    def database(self, template: str = TEMPLATE) -> Iterator[str]:
        """The name of a copy of the template, which by default has only Ambit in it."""
        name = unique_name("test")
        self._end_connections(template)
        self.admin.run(f"CREATE DATABASE {name} TEMPLATE {template} STRATEGY file_copy")
        try:
            yield name
        finally:
            # A client learns of its backend's crash before the server does, so just try.
            try:
                self._drop(name)
            except psycopg.OperationalError:
                self.admin.close()
                self.admin = self.connect_once_ready()
                self._drop(name)

    def _drop(self, database: str) -> None:
        self._end_connections(database)
        self.admin.run(f"DROP DATABASE IF EXISTS {database} WITH (FORCE)")

    def _end_connections(self, database: str) -> None:
        """PostgreSQL would sleep for a tenth of a second on finding one that is still closing."""
        ended = "count(pg_terminate_backend(pid)) = 0 FROM pg_stat_get_activity(NULL)"
        self.admin.wait_for(
            f"{ended} WHERE datid = (SELECT oid FROM pg_database WHERE datname = %s)", database
        )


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
