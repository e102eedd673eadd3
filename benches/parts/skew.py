"""Rows that are spread unevenly, where only the right plan keeps up with a hand-written policy."""

from harness import Cluster, Connection
from loading import Step, sql_file
from targets import Cases
from timing import prepared, unprepared
from workload import VARIANTS, Database


def with_twins(name: str, agent: str, last_tenant: int) -> Step:
    variables = f"\\set agent {agent}\n\\set last_tenant {last_tenant}\n"
    return Step(name, name, variables + sql_file("twins") + sql_file(name))


BIG_TENANT = with_twins("big_tenant", "big", 30_000)
PARTITIONS = with_twins("partitions", "member", 999)
FIRST_PAGE = Step("first_page", "first_page", sql_file("first_page"))
TENANT_TARGET = 2
FIRST_PAGE_TARGET = 3
ORDERS = {
    "newest 50": "SELECT * FROM {0}.orders ORDER BY id DESC LIMIT 50",
    "join": "SELECT count(*) FROM {0}.orders JOIN {0}.payments USING (ref) WHERE ref % 2 = 0",
}


def race(
    cases: Cases, label: str, conn: Connection, query: str, schema: str, target: float
) -> None:
    """Each schema has a twin under a hand-written policy. Both are asked in both ways."""
    by_hand = cases.db.connect("app")
    by_hand.run("SELECT set_config(name, value, false) FROM by_hand_settings")
    with by_hand:
        for send in (prepared, unprepared):
            ambit = send(conn, query.format(schema))
            baseline = send(by_hand, query.format(f"{schema}_by_hand"))
            cases.race(f"{label}, {send.__name__}", ambit, baseline, target)


def callers(db: Database, agent: str, *schemas: str) -> list[tuple[str, Connection, str]]:
    """The label, connection and schema of the plain case, those variants and a confined role."""
    app, confined = (db.with_key(role, agent) for role in ("app", "confined"))
    variants = [(VARIANTS[schema], app, schema) for schema in schemas]
    return [("`scope_column`", app, "by_scope"), *variants, ("confined", confined, "by_scope")]


def big_tenant(cluster: Cluster) -> None:
    db = Database(cluster, BIG_TENANT.database)
    cases = Cases(db, "One big tenant among 30,000 small", "tenant policy")
    for kind, conn, schema in callers(db, "big", *VARIANTS):
        for name, query in ORDERS.items():
            race(cases, f"{kind}, {name}", conn, query, schema, TENANT_TARGET)


def partitions(cluster: Cluster) -> None:
    db = Database(cluster, PARTITIONS.database)
    cases = Cases(db, "128 partitions by tenant, for an agent of one", "tenant policy")
    for kind, conn, schema in callers(db, "member", "by_path", "by_via", "early_policy"):
        race(cases, f"{kind}, count", conn, "SELECT count(*) FROM {}.events", schema, TENANT_TARGET)


def first_page(cluster: Cluster) -> None:
    db = Database(cluster, FIRST_PAGE.database)
    cases = Cases(db, "The first page of a row-list table", "hand-written policy")
    query = "SELECT * FROM {}.notes ORDER BY id LIMIT 100"
    for kind, role in (("first 100", "app"), ("confined, first 100", "confined")):
        race(cases, kind, db.with_key(role, "u1"), query, "lists", FIRST_PAGE_TARGET)
