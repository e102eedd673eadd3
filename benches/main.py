"""Measures Ambit, and prints the tables of docs/performance.md."""

import argparse
import functools
import os

import cells
import confinement
import overheads
import scale
import shapes
import tenants
from harness import Cluster
from workload import Forest

SETTINGS = {
    "shared_buffers": "4GB",
    "work_mem": "64MB",
    "maintenance_work_mem": "512MB",
    "max_wal_size": "8GB",
    "max_parallel_workers_per_gather": "0",
    # The baselines' estimates are high enough to start JIT compilation, which only slows them.
    "jit": "off",
    "statement_timeout": "0",
}
PARTS = ("cells", "overheads", "confinement", "tenants", "shapes", "scale")


def main() -> None:
    parser = argparse.ArgumentParser("benches/run [--pg-config PATH]", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="parts to run")
    parts = parser.parse_args().only
    for variable in [name for name in os.environ if name.startswith("PG")]:
        del os.environ[variable]

    with Cluster(SETTINGS) as cluster:
        cluster.psql("CREATE ROLE app LOGIN; CREATE ROLE no_rls LOGIN BYPASSRLS")
        forest = functools.cache(lambda: Forest(cluster, orgs=100))
        if "cells" in parts:
            cells.measure(forest())
        if "overheads" in parts:
            overheads.measure(forest())
        if "confinement" in parts:
            confinement.measure(forest())
        if "tenants" in parts:
            tenants.measure(cluster)
        if "shapes" in parts:
            shapes.measure(cluster)
        if "scale" in parts:
            scale.measure(forest())


if __name__ == "__main__":
    main()
