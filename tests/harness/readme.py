"""The README's first example, as the proof that an installation works."""

from pathlib import Path

from harness.locations import REPO
from harness.manual import blocks
from harness.stock import StockCluster


def assert_readme_example_runs(bindir: Path, checkout: Path = REPO) -> None:
    example = blocks(checkout / "README.md", "sql")[0]
    with StockCluster(bindir=bindir) as cluster:
        cluster.psql(example)
        with cluster.connect() as connection:
            protected = "SELECT count(*) FROM pg_class WHERE relforcerowsecurity"
            assert connection.value(f"{protected} AND relnamespace = 'public'::regnamespace") > 0
