"""Loading each data set once, and noticing when a kept one is out of date."""

import hashlib
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import report
from harness import Cluster

LOADERS = 2
NEW_DATABASE = """
CREATE EXTENSION ambit;
CREATE SCHEMA bench;
CREATE TABLE bench.loaded (step text PRIMARY KEY, fingerprint text);
"""


@dataclass(frozen=True)
class Step:
    """A psql script that runs once in a database, after the steps that are listed before it."""

    database: str
    name: str
    script: str


def sql_file(name: str) -> str:
    return (Path(__file__).parent / "data" / f"{name}.sql").read_text()


def load(cluster: Cluster, steps: Sequence[Step], anew: bool) -> None:
    """Fills several databases at once. All is quiet again when it returns."""
    by_database: dict[str, list[Step]] = {}
    for step in dict.fromkeys(steps):
        by_database.setdefault(step.database, []).append(step)
    extension = extension_sql(cluster)

    def fill(database: str) -> bool:
        prints = {step: fingerprint(extension + step.script) for step in by_database[database]}
        loaded = {} if anew else loaded_steps(cluster, database)
        if not loaded or any(loaded.get(s.name, new) != new for s, new in prints.items()):
            cluster.psql(f"DROP DATABASE IF EXISTS {database} (FORCE); CREATE DATABASE {database}")
            cluster.psql(NEW_DATABASE, database)
            loaded = {}
        missing = [step for step in prints if step.name not in loaded]
        for step in missing:
            run_step(cluster, step, prints[step])
        return bool(missing)

    # The last part has by far the largest database, so that starts first.
    databases = list(reversed(by_database))
    with ThreadPoolExecutor(LOADERS) as loaders:
        changes = list(loaders.map(fill, databases))
    for database, has_changed in zip(databases, changes, strict=True):
        if has_changed:
            # Only now does no loader's transaction keep pages from being marked all-visible.
            cluster.psql("VACUUM; CHECKPOINT", database)


def run_step(cluster: Cluster, step: Step, step_fingerprint: str) -> None:
    """A step that breaks off is left with no fingerprint, so the next run starts afresh."""
    begin = f"INSERT INTO bench.loaded VALUES ('{step.name}');"
    end = f"UPDATE bench.loaded SET fingerprint = '{step_fingerprint}' WHERE step = '{step.name}';"
    with report.progress(f"Loading {step.name} into {step.database}"):
        cluster.psql("\n".join((begin, step.script, end)), step.database)


def loaded_steps(cluster: Cluster, database: str) -> dict[str, str | None]:
    with cluster.connect() as op:
        if not op.rows("SELECT FROM pg_database WHERE datname = %s", database):
            return {}
    with cluster.connect(database) as op:
        if op.value("SELECT to_regclass('bench.loaded')") is None:
            return {}
        return dict(op.rows("SELECT step, fingerprint FROM bench.loaded"))


def extension_sql(cluster: Cluster) -> str:
    """The install script, less the comments and the order, which differ from build to build."""
    directory = Path(cluster.run("pg_config", "--sharedir").stdout.strip(), "extension")
    scripts = (path for path in directory.glob("ambit--*.sql") if path.name.count("--") == 1)
    lines = (line.strip() for path in scripts for line in path.read_text().splitlines())
    return "\n".join(sorted(line for line in lines if line and not line.startswith("--")))


def fingerprint(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
