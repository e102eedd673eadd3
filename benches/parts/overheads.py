"""What Ambit costs over having no access control at all."""

import hashlib
import statistics
import tempfile
from pathlib import Path
from uuid import UUID

import report
from harness import Cluster, Connection
from loading import Step
from timing import Work, in_turn, prepared, ratio, unprepared
from workload import FOREST, QUERIES, Forest

LOOKUP, SCAN = (QUERIES[name].format("docs") for name in ("lookup", "scan"))
ROOM_OF_LOOKUP = UUID(hashlib.md5(b"o8/t3/p5/r0").hexdigest())
BATCH = Step(
    FOREST.database,
    "batch",
    """
    CREATE TABLE batch AS
    SELECT i AS id, md5(format('o8/t%s/p%s/r%s', i % 9, i / 9 % 10, i / 90 % 10))::uuid,
           i AS created, md5(i::text) AS body
    FROM generate_series(1, 100000) i;
    CREATE TABLE inserted (LIKE docs INCLUDING INDEXES);
    SELECT ambit.protect('inserted', scope_column => 'scope_id');
    GRANT ALL ON batch, inserted TO app, no_rls;
    """,
)


def measure(cluster: Cluster) -> None:
    forest = Forest(cluster)
    report.table("Against no access control", "figure", "ratio, busy", "ratio, quiet")
    wide, plain = forest.login("wide"), forest.connect("no_rls")

    def both(label: str, side: Work, baseline: Work) -> None:
        report.row(label, ratio(side, baseline, forest.commit), ratio(side, baseline))

    both("`wide` scan", prepared(wide, SCAN), prepared(plain, SCAN))
    parallel = forest.login("wide")
    parallel.run("SET max_parallel_workers_per_gather = 1")
    both("`wide` scan with a worker, over without", prepared(parallel, SCAN), prepared(wide, SCAN))
    by_pgbench = (can_by_pgbench(forest, busy) for busy in (True, False))
    report.row("one `can`, over `SELECT 1`, by pgbench", *by_pgbench)

    def transaction(conn: Connection, login: str, *parameters: str) -> Work:
        steps = [prepared(conn, login, *parameters), prepared(conn, LOOKUP)]
        return in_turn([prepared(conn, "BEGIN"), *steps, prepared(conn, "COMMIT")], answer=2)

    logging_in = transaction(forest.connect("app"), "SELECT ambit.login($1)", forest.key("org"))
    both("BEGIN, login, lookup, COMMIT", logging_in, transaction(plain, "SELECT 1"))
    org = forest.login("org")
    both("a lookup, unprepared", unprepared(org, LOOKUP), unprepared(plain, LOOKUP))
    both("inserting 100,000 rows", *inserts(forest, org, plain))


def inserts(forest: Forest, *connections: Connection) -> list[Work]:
    """Each side fills an empty table like `docs` over the 900 rooms that `org` may write."""
    empty = prepared(forest.op, "TRUNCATE inserted")
    return [in_turn([empty, prepared(c, "INSERT INTO inserted TABLE batch")]) for c in connections]


def can_by_pgbench(forest: Forest, busy: bool) -> float:
    """Busy, a commit runs before each statement, and its own time is taken off."""
    login = "\\if :fresh\nSELECT ambit.login(:key, true);\n\\set fresh 0\n\\endif\n"
    commit = "SELECT pg_current_xact_id();\n" if busy else ""
    # pgbench would take a plain `:read` for a variable.
    statements = [f"SELECT ambit.can(E'memory\\x3aread', '{ROOM_OF_LOOKUP}'::uuid);", "SELECT 1;"]
    with tempfile.TemporaryDirectory() as directory:
        scripts = []
        for number, statement in enumerate([*statements, *([""] if busy else [])]):
            script = Path(directory, f"{number}.sql")
            script.write_text(login + commit + statement)
            scripts.append(f"--file={script}")
        options = ["--no-vacuum", "--protocol=prepared", "--time=2", "--random-seed=0", "--log"]
        options += [f"--log-prefix={directory}/log", "-Dfresh=1", f"-Dkey={forest.key('org')}"]
        forest.cluster.run("pgbench", *options, *scripts, database=forest.name, role="app")
        micros: dict[int, list[int]] = {number: [] for number in range(len(scripts))}
        for line in next(Path(directory).glob("log.*")).read_text().splitlines():
            _, _, latency, script_number, *_ = line.split()
            micros[int(script_number)].append(int(latency))
    can, select_one, *rest = (statistics.median_grouped(sample) for sample in micros.values())
    return (can - sum(rest)) / (select_one - sum(rest))
