"""Measures Ambit, and prints the tables of docs/performance.md."""

import argparse
import gc
import os
import re
from collections.abc import Callable
from pathlib import Path

import loading
import report
import targets
import timing
from harness import Cluster
from parts import (
    cells,
    confinement,
    optimizations,
    overheads,
    pool,
    reuse,
    scale,
    search,
    shapes,
    skew,
    tenants,
    variants,
)
from server import running_cluster
from workload import BASELINE_POLICIES, DOCS_VARIANTS, FOREST

PARTS: dict[str, tuple[Callable[[Cluster], None], list[loading.Step]]] = {
    "cells": (cells.measure, [FOREST, BASELINE_POLICIES]),
    "reuse": (reuse.measure, [FOREST, DOCS_VARIANTS]),
    "variants": (variants.measure, [FOREST, DOCS_VARIANTS]),
    "search": (search.measure, [FOREST, search.NOTES]),
    "range": (search.ranges, [FOREST, DOCS_VARIANTS]),
    "pool": (pool.measure, [FOREST, BASELINE_POLICIES, pool.KEYS]),
    "memory": (pool.memory, [FOREST, pool.KEYS]),
    "big-tenant": (skew.big_tenant, [skew.BIG_TENANT]),
    "partitions": (skew.partitions, [skew.PARTITIONS]),
    "first-page": (skew.first_page, [skew.FIRST_PAGE]),
    "scans": (shapes.scans, [shapes.SHAPES]),
    "groups": (shapes.groups, [shapes.SHAPES]),
    "overheads": (overheads.measure, [FOREST, overheads.BATCH]),
    "confinement": (confinement.measure, [FOREST, confinement.CROWDED, confinement.ALONE]),
    "tenants": (tenants.measure, [tenants.TENANTS]),
    "shapes": (shapes.measure, [shapes.SHAPES]),
    "optimizations": (optimizations.measure, optimizations.STEPS),
    "scale": (scale.measure, [FOREST, scale.LARGE_FOREST]),
}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("benches/run", description=__doc__, allow_abbrev=False)
    add = parser.add_argument
    # benches/run acts on these two itself. They are here for --help.
    add("--pg-config", metavar="PATH", help="the server to use (default: pg_config on PATH)")
    add("--no-build", action="store_true", help="measure the last successful build")
    add("--only", nargs="+", choices=PARTS, default=PARTS, metavar="PART", help=", ".join(PARTS))
    add("--case", type=re.compile, default="", metavar="REGEX", help="only the cases that match")
    add("--seconds", type=float, default=timing.seconds_per_comparison, help="for each comparison")
    add("--keep", type=Path, metavar="DIR", help="reuse the cluster in DIR, and leave it running")
    add("--reload", action="store_true", help="load the parts' kept databases anew")
    return parser.parse_args()


def main() -> None:
    arguments = parse_arguments()
    timing.seconds_per_comparison = arguments.seconds
    targets.wanted = arguments.case
    for variable in [name for name in os.environ if name.startswith("PG")]:
        del os.environ[variable]

    parts = {name: part for name, part in PARTS.items() if name in arguments.only}
    with running_cluster(arguments.keep) as cluster:
        steps = [step for _, needed in parts.values() for step in needed]
        loading.load(cluster, steps, anew=arguments.reload)
        for name, (measure, _) in parts.items():
            with report.progress(f"Measuring {name}"):
                measure(cluster)
            # Closes the part's connections.
            gc.collect()


if __name__ == "__main__":
    main()
