"""A small schema behind a confined role, for tests that drive other people's clients."""

from functools import cache
from pathlib import Path
from urllib.parse import quote

from harness.cluster import Cluster
from harness.connection import Connection
from harness.identities import create_agent, create_role
from harness.system import locations, programs

CLIENTS = locations.REPO / "tests/confinement/clients"
NO_TELEMETRY = {"DO_NOT_TRACK": "1", "OTEL_SDK_DISABLED": "true"}

BODIES = "SELECT body FROM notes ORDER BY id"
VISIBLE = {"alice": ["Buy Globex", "Book the offsite"], "bob": ["Not for sale"]}


class ConfinedDatabase:
    """Fills a database from clients/schema.sql. Alice runs acme, and Bob runs globex."""

    def __init__(self, cluster: Cluster, name: str, op: Connection) -> None:
        self.cluster, self.name = cluster, name
        self.keys = {
            agent: create_agent(op, agent, {house: "rwx"}).key
            for agent, house in [("alice", "acme"), ("bob", "globex")]
        }
        self.role = create_role(op, "agent_sql")
        op.run((CLIENTS / "schema.sql").read_text())
        op.run(
            f"GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO {self.role}"
        )
        op.run("SELECT ambit.confine_role(%s)", self.role)

    def options(self, agent: str) -> str:
        return f"-c ambit.key={self.keys[agent]}"

    def url(self, agent: str) -> str:
        """All that a client is given. The host is the directory of the cluster's socket."""
        server = f"{quote(self.cluster.host, safe='')}:{self.cluster.port}"
        return f"postgresql://{self.role}@{server}/{self.name}?options={quote(self.options(agent))}"


@cache
def node_modules(folder: Path = CLIENTS) -> Path:
    """Installs the locked npm packages, the first time."""
    programs.run(locations.REPO / "scripts/testing/node-env.sh", folder.relative_to(locations.REPO))
    return folder / "node_modules"


@cache
def postgres_mcp() -> str:
    """Installs the program, the first time."""
    return programs.run(locations.REPO / "scripts/testing/postgres-mcp-env.sh").stdout.strip()
