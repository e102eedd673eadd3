"""Ten times the workload: what should not grow, and what may grow only in step."""

import report
from harness import Cluster
from timing import prepared, ratio
from workload import ORGS, QUERIES, Forest, forest_of, private_megabytes

LARGE_FOREST = forest_of(10 * ORGS)


def measure(cluster: Cluster) -> None:
    forest, large = Forest(cluster), Forest(cluster, 10 * ORGS)
    report.table("At ten times the size, over the usual size", "figure", "ratio, busy")
    cells = [("narrow", label) for label in QUERIES] + [("org", "lookup"), ("wide", "lookup")]
    for agent, label in cells:
        # The same room holds the row at both sizes.
        query = QUERIES[label].format("docs")
        scaled = prepared(large.login(agent), query.replace("5308", str(large.shared_row)))
        usual = prepared(forest.login(agent), query)
        report.row(f"{agent}, {label}", ratio(scaled, usual, forest.commit))
    short, long = (db.op.value("TABLE forest.load_time") for db in (forest, large))
    report.row("loading through the public functions", long / short)
    print(f"\nLoading took {short:.0f} s and {long:.0f} s.")
    memory(large)


def memory(large: Forest) -> None:
    report.table("A backend's private memory with 555,500 visible scopes", "moment", "extra MB")
    conn = large.login("wide")
    conn.run("SET statement_timeout = 0")
    conn.rows(QUERIES["lookup"].format("docs"))
    start = private_megabytes(conn)
    peak = start
    conn.raw.pgconn.send_query(QUERIES["scan"].format("docs").encode())
    while conn.raw.pgconn.is_busy():
        peak = max(peak, private_megabytes(conn))
        conn.raw.pgconn.consume_input()
    while conn.raw.pgconn.get_result():
        pass
    report.row("at most, during the `wide` scan", peak - start)
    report.row("afterwards", private_megabytes(conn) - start)
