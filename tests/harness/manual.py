"""The pages of the manual, and running their SQL as a new user would."""

import re
from pathlib import Path

from harness.cluster import StockCluster
from harness.system.locations import REPO

PAGES = [REPO / "README.md", REPO / "CHANGELOG.md", *sorted((REPO / "docs").glob("*.md"))]


def blocks(page: Path, language: str) -> list[str]:
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


def sql_of(page: Path) -> str:
    return "".join(blocks(page, "sql"))


def run(script: str, *options: str) -> tuple[str, str]:
    """What psql prints, and its errors. Pages create roles, so each gets a cluster of its own.

    An example that makes sure of the extension again starts a session of its own.
    """
    options = ("--no-psqlrc", "--set=ON_ERROR_STOP=on", *options)
    sessions = re.split(r"^(?=CREATE EXTENSION IF)", script, flags=re.M)
    with StockCluster() as cluster:
        results = [cluster.run("psql", *options, input=session) for session in sessions]
    return "".join(run.stdout for run in results), "".join(run.stderr for run in results)


def assert_readme_example_runs(bindir: Path, checkout: Path = REPO) -> None:
    """The README's first example, as the proof that an installation works."""
    example = blocks(checkout / "README.md", "sql")[0]
    with StockCluster(bindir=bindir) as cluster:
        cluster.psql(example)
        with cluster.connect() as connection:
            protected = "SELECT count(*) FROM pg_class WHERE relforcerowsecurity"
            assert connection.value(f"{protected} AND relnamespace = 'public'::regnamespace") > 0
