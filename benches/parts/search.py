"""Queries that an index of the user's own should serve, against the same queries with no RLS."""

import hashlib

from harness import Cluster
from loading import Step, sql_file
from targets import Cases
from timing import prepared
from workload import FOREST, VARIANTS, Forest, agent_for, variants_of

SEARCH_TARGET = 4
RANGE_TARGET = 3
RANGE_ROWS = 10_000
ONE_ROOM_A_PAGE = "(ctid::text::point)[1] = 1"
PARENT_CHANGES: list[tuple[str, str, float | None]] = [
    (
        "after a foreign key's lock on each page of parents",
        f"SELECT FROM by_via.rooms WHERE {ONE_ROOM_A_PAGE} FOR KEY SHARE",
        RANGE_TARGET,
    ),
    (
        "after an update of 1% of the parents",
        "UPDATE by_via.rooms SET id = id WHERE random() < 0.01",
        None,
    ),
    # The caller and its region stay kept.
    ("with no parent kept", "ALTER TABLE by_via.rooms SET (fillfactor = 100)", None),
]
NOTES = Step(
    FOREST.database,
    "notes",
    sql_file("notes")
    + variants_of(
        "notes",
        indexes=["(lower(email))", "USING gin (words)"],
        options=", searchable => '{words,email}'",
    ),
)


def searches(row: int) -> dict[str, tuple[str, str]]:
    """Conditions with their parameters. Each finds that row of notes.sql, and most find others."""
    digest = hashlib.md5(str(row).encode()).hexdigest()
    return {
        "full text": ("words @@ plainto_tsquery('simple', $1)", f"w{row % 4999}"),
        "ILIKE": ("body ILIKE $1", f"%{digest[:8].upper()}%"),
        "jsonb containment": ("meta @> $1", f'{{"ticket": {row}}}'),
        "jsonb key": ("meta ->> 'ticket' = $1", str(row)),
        "array containment": ("tags @> $1", f"{{tag{row}}}"),
        "array overlap": ("tags && $1", f"{{tag{row},tag1}}"),
        "lower(email)": ("lower(email) = $1", f"user{row}@example.com"),
    }


def measure(cluster: Cluster) -> None:
    forest = Forest(cluster)
    cases, no_rls = Cases(forest, "Searchable columns", "no RLS"), forest.connect("no_rls")
    conditions = searches(forest.shared_row)

    def run(kind: str, role: str, table: str, agent: str, *names: str) -> None:
        with forest.with_key(role, agent_for(table, agent)) as conn:
            for name in names:
                condition, value = conditions[name]
                query = f"SELECT id, body FROM {table} WHERE {condition}"
                ambit = prepared(conn, f"{query} ORDER BY id", value)
                plain = prepared(no_rls, f"{query} AND {forest.seen_by(agent)} ORDER BY id", value)
                cases.race(f"{kind}{agent}, {name}", ambit, plain, SEARCH_TARGET)

    for agent in ("narrow", "org", "wide"):
        run("", "app", "notes", agent, *conditions)
    for schema, kind in VARIANTS.items():
        run(f"{kind}, ", "app", f"{schema}.notes", "wide", "full text", "lower(email)")
    run("confined, ", "confined", "notes", "wide", "full text", "ILIKE", "lower(email)")


def ranges(cluster: Cluster) -> None:
    forest = Forest(cluster)
    cases = Cases(forest, f"A range of {RANGE_ROWS:,} rows by another index", "no RLS")
    no_rls = forest.connect("no_rls")
    in_range = f"created >= 50000 AND created < {50_000 + RANGE_ROWS}"
    others = [(f"{kind}, ", "app", f"{schema}.docs") for schema, kind in VARIANTS.items()]
    for kind, role, table in [("", "app", "docs"), *others, ("confined, ", "confined", "docs")]:
        query = f"SELECT sum(length(body)) FROM {table} WHERE {in_range}"
        plain = prepared(no_rls, f"{query} AND {forest.seen_by('wide')}")
        with forest.with_key(role, agent_for(table, "wide")) as conn:
            ambit = prepared(conn, query)
            cases.race(f"{kind}wide", ambit, plain, RANGE_TARGET)
            if table == "by_via.docs":
                for label, change, target in PARENT_CHANGES:
                    commit = prepared(forest.op, change)
                    cases.race(f"{kind}wide, {label}", ambit, plain, target, commit)
