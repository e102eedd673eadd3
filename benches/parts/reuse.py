"""A prepared statement that another agent ran first, against the agent's own plan."""

import json
from collections.abc import Callable

from harness import Cluster, Connection
from targets import Cases, is_wanted
from timing import Work, prepared, warm_up
from workload import QUERIES, VARIANTS, Forest, agent_for

TARGET = 2
PAIRS = [("wide", "narrow"), ("narrow", "wide"), ("wide", "org"), ("narrow", "org")]
"""The agent that runs a statement first, and the one that is measured."""
Become = Callable[[Connection, str], object]


def measure(cluster: Cluster) -> None:
    forest = Forest(cluster)
    forest.op.run("SELECT ambit.trust_gateway('gateway')")
    cases = Cases(forest, "A plan that another agent ran first", "its own plan")

    def by_login(conn: Connection, agent: str) -> None:
        conn.run("SELECT ambit.login(%s, for_session => true)", forest.key(agent))

    def by_claims(conn: Connection, agent: str) -> None:
        conn.run("SELECT set_config('request.jwt.claims', %s, false)", json.dumps({"sub": agent}))

    def in_transaction(conn: Connection, agent: str) -> None:
        """A confined role cannot log in for the session, so its transaction stays open."""
        conn.run("ROLLBACK")
        conn.run("BEGIN")
        conn.run("SELECT ambit.login(%s)", forest.key(agent))

    ways: dict[str, Become] = {"app": by_login, "gateway": by_claims, "confined": in_transaction}

    def case(kind: str, role: str, table: str, name: str, first: str, agent: str) -> None:
        label = f"{kind}, {name}, {agent} after {first}"
        if is_wanted(label):
            query, become = QUERIES[name].format(table), ways[role]
            first, agent = agent_for(table, first), agent_for(table, agent)
            with forest.connect(role) as shared, forest.connect(role) as own:
                inherited = planned_by(first, shared, become, query)
                become(shared, agent)
                become(own, agent)
                cases.race(label, inherited, prepared(own, query), TARGET)

    for kind, role in (("login", "app"), ("gateway", "gateway")):
        for name in ("count", "newest 20", "scan"):
            for pair in PAIRS:
                case(kind, role, "docs", name, *pair)
    others = [(kind, "app", f"{schema}.docs") for schema, kind in VARIANTS.items()]
    for kind, role, table in [*others, ("confined", "confined", "docs")]:
        case(kind, role, table, "count", "wide", "narrow")
        case(kind, role, table, "newest 20", "narrow", "wide")


def planned_by(agent: str, conn: Connection, become: Become, query: str) -> Work:
    become(conn, agent)
    work = prepared(conn, query)
    warm_up(work)
    return work
