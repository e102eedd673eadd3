"""Other ways to protect the same rows, which should get the plans that a scope column gets."""

from harness import Cluster
from targets import Cases
from timing import prepared
from workload import QUERIES, VARIANTS, Forest, agent_for

TARGET = 2
CELLS = [("narrow", "count"), ("narrow", "newest 20"), ("wide", "newest 20"), ("wide", "scan")]


def measure(cluster: Cluster) -> None:
    forest = Forest(cluster)
    cases = Cases(forest, "The same rows, protected in another way", "`scope_column`")
    for schema, kind in VARIANTS.items():
        table = f"{schema}.docs"
        for agent, name in CELLS:
            # The tables hold a row's place in different columns.
            query = QUERIES[name].replace("SELECT *", "SELECT id, created, body")
            with forest.login(agent_for(table, agent)) as conn, forest.login(agent) as plain:
                baseline = prepared(plain, query.format("by_scope.docs"))
                label = f"{kind}, {agent}, {name}"
                cases.race(label, prepared(conn, query.format(table)), baseline, TARGET)
