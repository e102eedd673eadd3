"""`scope_path` and `via` against the policies that people write for one tenant."""

import report
from harness import Cluster
from loading import Step, sql_file
from timing import Work, compare, prepared
from workload import QUERIES, Database

TENANTS = Step("tenants", "tenants", sql_file("tenants"))
TEAM = "5308"
"""The team of the row that the lookup asks for."""
TABLES = {
    "docs": "`scope_path`",
    "sorted_docs": "`scope_path`, index on team and time",
    "cards": "`via`",
}


def measure(cluster: Cluster) -> None:
    database = Database(cluster, TENANTS.database)
    columns = ("baseline", "Ambit", "ratio, busy", "ratio, quiet")

    report.table("One tenant of 10,000, against a hand-written policy (ms)", "query", *columns)
    member, by_hand = database.login(f"user{TEAM}"), database.connect("app")
    by_hand.run("SELECT set_config('app.team', %s, false)", TEAM)
    for table, kind in TABLES.items():
        for label in ("lookup", "count", "newest 20"):
            ambit = prepared(member, QUERIES[label].format(table))
            baseline = prepared(by_hand, QUERIES[label].format(f"by_hand.{table}"))
            row(database, f"{kind}, {label}", ambit, baseline, are_alike=True)

    report.table("Half of the tenants, against no RLS (ms)", "query", *columns)
    wide, no_rls = database.login("wide"), database.connect("no_rls")
    for table in ("docs", "cards"):
        ambit, baseline = (prepared(conn, QUERIES["scan"].format(table)) for conn in (wide, no_rls))
        row(database, f"{TABLES[table]}, scan", ambit, baseline, are_alike=False)


def row(database: Database, label: str, ambit: Work, baseline: Work, are_alike: bool) -> None:
    sides = {"baseline": baseline, "Ambit": ambit}
    busy, quiet = compare(sides, database.commit), compare(sides)
    if not busy["Ambit"].rows or (busy["Ambit"].rows == busy["baseline"].rows) != are_alike:
        raise RuntimeError(f"a wrong answer for {label}")
    times = (report.ms(busy[side].seconds) for side in sides)
    report.row(label, *times, *(t["Ambit"].seconds / t["baseline"].seconds for t in (busy, quiet)))
