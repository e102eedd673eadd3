"""The forest workload in a database of its own, and connections for each side."""

import os
from functools import cached_property
from pathlib import Path

from harness import Cluster, Connection
from timing import Work, elapsed, prepared

HERE = Path(__file__).parent
CORE = max(os.sched_getaffinity(0))
BASELINES = ("walk", "array", "hash")
BASELINE_TIMEOUT_MS = 3_000
QUERIES = {
    "lookup": "SELECT * FROM {} WHERE id = 5308",
    "count": "SELECT count(*) FROM {}",
    "newest 20": "SELECT * FROM {} ORDER BY created DESC LIMIT 20",
    "scan": "SELECT sum(length(body)) FROM {}",
}

PROTECTED_COPY = """
CREATE TABLE docs AS SELECT * FROM forest.docs ORDER BY id;
ALTER TABLE docs ADD PRIMARY KEY (id);
CREATE INDEX ON docs (created);
SELECT ambit.protect('docs', scope_column => 'scope_id');
GRANT ALL ON docs TO app, no_rls;
VACUUM ANALYZE;
CHECKPOINT;
"""


class Database:
    """A new database with Ambit. `op` is an operator's connection to it."""

    def __init__(self, cluster: Cluster, name: str) -> None:
        self.cluster, self.name = cluster, name
        self.keys: dict[str, str] = {}
        cluster.psql(f"CREATE DATABASE {name}")
        self.op = self.connect("postgres")
        self.op.run("CREATE EXTENSION ambit")

    def psql(self, script: str) -> None:
        self.cluster.psql(script, self.name)

    def connect(self, role: str, **options: str) -> Connection:
        """On the client's core. Left to the scheduler, whichever side landed there would win."""
        conn = self.cluster.connect(self.name, role, **options)
        for pid in (0, conn.pid):
            os.sched_setaffinity(pid, {CORE})
        return conn

    def key(self, agent: str) -> str:
        if agent not in self.keys:
            self.keys[agent] = self.op.value("SELECT ambit.create_key(%s)", agent)
        return self.keys[agent]

    def login(self, agent: str) -> Connection:
        conn = self.connect("app")
        conn.run("SELECT ambit.login(%s, for_session => true)", self.key(agent))
        return conn

    @cached_property
    def commit(self) -> Work:
        """Commits a transaction, after which no snapshot is like an earlier one.

        Run before each statement, it makes Ambit work everything out anew, as on a busy server.
        """
        return prepared(self.connect("postgres"), "SELECT pg_current_xact_id()")


class Forest(Database):
    def __init__(self, cluster: Cluster, orgs: int) -> None:
        super().__init__(cluster, f"forest_{orgs}")
        self.psql(f"\\set orgs {orgs}\n" + (HERE / "forest.sql").read_text())
        self.seconds_to_load = elapsed(lambda: self.psql((HERE / "ambit.sql").read_text()))
        self.psql(PROTECTED_COPY)

    def add_baselines(self) -> None:
        self.psql((HERE / "baselines.sql").read_text())

    def baseline(self, policy: str, agent: str) -> Connection:
        conn = self.connect("postgres")
        conn.run(f"SET ROLE rls_{policy}; SET statement_timeout = {BASELINE_TIMEOUT_MS}")
        conn.run("SELECT set_config('forest.agent', %s, false)", agent)
        return conn
