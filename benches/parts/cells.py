"""Ambit against the best hand-written policy, for three agents and four queries."""

from statistics import geometric_mean

import report
from harness import Cluster
from targets import is_wanted, verdict
from timing import compare, prepared
from workload import BASELINES, QUERIES, Forest

WORST_TARGET = 1.0
MEAN_TARGET = 0.5


def measure(cluster: Cluster) -> None:
    forest = Forest(cluster)
    columns = (*BASELINES, "Ambit", "ratio, busy", "ratio, quiet")
    report.table("Against hand-written policies (ms)", "agent, query", *columns)
    ratios: list[tuple[float, float]] = []
    for agent in ("narrow", "org", "wide"):
        ambit = forest.login(agent)
        baselines = {policy: forest.baseline(policy, agent) for policy in BASELINES}
        for label, query in QUERIES.items():
            if not is_wanted(f"{agent}, {label}"):
                continue
            sides = {
                name: prepared(conn, query.format("forest.docs"))
                for name, conn in baselines.items()
            }
            sides["Ambit"] = prepared(ambit, query.format("docs"))
            busy = compare(sides, forest.commit)
            if any(t.has_finished and t.rows != busy["Ambit"].rows for t in busy.values()):
                raise RuntimeError(f"Ambit timed out, or the sides disagree, on {agent}, {label}")
            best = min(sides.keys() - {"Ambit"}, key=lambda name: busy[name].seconds)
            quiet = compare({name: sides[name] for name in (best, "Ambit")})
            busy_ratio, quiet_ratio = (t["Ambit"].seconds / t[best].seconds for t in (busy, quiet))
            ratios.append((busy_ratio, quiet_ratio))
            times = (report.ms(timing.seconds) for timing in busy.values())
            report.row(f"{agent}, {label}", *times, f"{busy_ratio:.3f}", f"{quiet_ratio:.3f}")
    if len(ratios) == 3 * len(QUERIES):
        summarize(ratios)


def summarize(ratios: list[tuple[float, float]]) -> None:
    report.table("The twelve cells", "figure", "ratio, quiet", "ratio, busy", "target", "")
    busy, quiet = zip(*ratios, strict=True)
    report.row("worst", max(quiet), max(busy), *verdict(max(busy), WORST_TARGET))
    mean = geometric_mean(busy)
    report.row("geometric mean", geometric_mean(quiet), mean, *verdict(mean, MEAN_TARGET))
