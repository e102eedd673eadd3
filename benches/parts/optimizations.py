"""What each optimisation is worth: a statement without it, over the same statement with it."""

import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass

import psycopg

import report
from harness import Cluster, Connection
from loading import Step
from parts import pool, search, shapes, skew, tenants
from targets import is_wanted
from timing import Work, compare, in_turn, prepared, statement, unprepared, warm_up
from workload import DOCS_VARIANTS, FOREST, ORGS, QUERIES, Database

WORTH_KEEPING = 1.02
POOL_USERS = 2_000
MEMBERS = Step(
    tenants.TENANTS.database,
    "members",
    "SELECT ambit.protect('members', scope_path => 'teams/{team_id}'); ANALYZE members;",
)
STEPS = [
    *(FOREST, DOCS_VARIANTS, search.NOTES, pool.KEYS),
    *(skew.BIG_TENANT, skew.PARTITIONS, shapes.SHAPES, tenants.TENANTS, MEMBERS),
]

Send = Callable[[Database, Connection], Work]


@dataclass(frozen=True)
class Case:
    label: str
    data: Step
    send: Send
    before_each: str | None = None
    """An operator's statement, in place of a commit that changes nothing."""


def login(db: Database, conn: Connection, agent: str) -> None:
    conn.run("SELECT ambit.login(%s, for_session => true)", db.key(agent))


def asks(agent: str, query: str, send: Callable[[Connection, str], Work] = prepared) -> Send:
    def work(db: Database, conn: Connection) -> Work:
        login(db, conn, agent)
        return send(conn, query)

    return work


def narrow_after_wide(db: Database, conn: Connection) -> Work:
    work = asks("wide", QUERIES["count"].format("by_scope.docs"))(db, conn)
    warm_up(work)
    login(db, conn, "narrow")
    return work


def users_in_turn(db: Database, conn: Connection) -> Work:
    """Each logs in, and finds one of its rows."""
    keys: dict[str, str] = dict(db.op.rows("TABLE forest.keys"))
    begin, end = prepared(conn, "BEGIN"), prepared(conn, "COMMIT")
    log_in = statement(conn, "SELECT ambit.login($1)")
    find = statement(conn, "SELECT count(*) FROM docs WHERE id = $1")
    transactions = [
        in_turn([begin, log_in(keys[f"user{user}"]), find(str(pool.row_of(user, ORGS))), end], 2)
        for user in range(POOL_USERS)
    ]
    for transaction in transactions:
        transaction()
    turns = itertools.cycle(transactions)
    return lambda: next(turns)()


def query(name: str, table: str) -> str:
    return QUERIES[name].format(table)


EVENTS = "SELECT count(*) FROM by_scope.events"
VIA_RANGE = f"{query('scan', 'by_via.docs')} WHERE created BETWEEN 50000 AND 59999"
FULL_TEXT = "SELECT id FROM notes WHERE words @@ plainto_tsquery('simple', 'w309') ORDER BY id"
NEWEST_10 = "SELECT * FROM docs ORDER BY created DESC LIMIT 10"
NO_PARENT_CACHED = "ALTER TABLE by_via.rooms SET (fillfactor = 100)"
BIG, TENANTS, SHAPES = skew.BIG_TENANT, tenants.TENANTS, shapes.SHAPES
MEMBER = f"user{tenants.TEAM}"
CASES = {
    "index_conditions": Case("`org`, count", FOREST, asks("org", query("count", "docs"))),
    "column_statistics": Case(
        "a big tenant's join", BIG, asks("big", skew.ORDERS["join"].format("by_scope"))
    ),
    "own_memberships": Case("a member's own rows", TENANTS, asks(MEMBER, "TABLE members")),
    "plan_variants": Case("`narrow` after `wide`, count", FOREST, narrow_after_wide),
    "tenant_conditions": Case("128 partitions, prepared", skew.PARTITIONS, asks("member", EVENTS)),
    "tenant_constants": Case(
        "128 partitions, unprepared", skew.PARTITIONS, asks("member", EVENTS, unprepared)
    ),
    "limit_costs": Case("a pool's user, newest 10", FOREST, asks("user507", NEWEST_10)),
    "plain_index_scans": Case("`narrow`, scan", FOREST, asks("narrow", query("scan", "docs"))),
    "merge_append": Case(
        "a big tenant's newest 50", BIG, asks("big", skew.ORDERS["newest 50"].format("by_scope"))
    ),
    "searchable": Case("`wide`, full text", FOREST, asks("wide", FULL_TEXT)),
    "combined_calls": Case("a scan of row lists", SHAPES, asks("admin", query("scan", "listed"))),
    "caller_cache": Case("`narrow`, lookup", FOREST, asks("narrow", query("lookup", "docs"))),
    "row_cache": Case("a pool's login and lookup", FOREST, users_in_turn),
    "call_site_cache": Case("`wide`, scan", FOREST, asks("wide", query("scan", "docs"))),
    "parent_cache": Case("`wide`, a range under `via`", FOREST, asks("wide", VIA_RANGE)),
    "parent_lists": Case(
        "`wide`, a first scan under `via`",
        FOREST,
        asks("wide", query("scan", "by_via.docs")),
        NO_PARENT_CACHED,
    ),
    "index_probes": Case(
        "one tenant's count under `via`", TENANTS, asks(MEMBER, query("count", "cards"))
    ),
    "last_change": Case("`narrow`, lookup", FOREST, asks("narrow", query("lookup", "docs"))),
    "cache_sweep": Case("a scan over 100,000 scopes", SHAPES, asks("admin", query("scan", "docs"))),
    "prefetch": Case("a scan of scope sets", SHAPES, asks("admin", query("scan", "sets"))),
}
"""By the name that `ambit._optimize` has after `no_`."""


def measure(cluster: Cluster) -> None:
    columns = ("optimisation", "case", "with", "without", "ratio, busy", "")
    report.table("Without one optimisation, over with it (ms)", *columns)
    with cluster.connect(FOREST.database) as op:
        op.run("LOAD 'ambit'; GRANT SET ON PARAMETER ambit._optimize TO app")
        names = optimizations_of(op)
    if names != CASES.keys():
        raise RuntimeError(f"the library and CASES differ in {names ^ CASES.keys()}")
    for name, case in CASES.items():
        if is_wanted(f"{name}, {case.label}"):
            race(Database(cluster, case.data.database), name, case)


def optimizations_of(op: Connection) -> set[str]:
    """The setting is hidden from `pg_settings`, but the hint of a refusal lists its values."""
    try:
        op.run("SET ambit._optimize = ''")
    except psycopg.errors.InvalidParameterValue as refusal:
        return set(re.findall(r"\bno_(\w+)", refusal.diag.message_hint or ""))
    raise RuntimeError("ambit._optimize takes any value")


def race(db: Database, name: str, case: Case) -> None:
    before_each = prepared(db.op, case.before_each) if case.before_each else db.commit
    sides = {}
    for setting in ("on", f"no_{name}"):
        conn = db.connect("app", f"-c ambit._optimize={setting}")
        sides[setting] = case.send(db, conn)
        # The library drops a value that the role may not set, with only a warning.
        if conn.value("SHOW ambit._optimize") != setting:
            raise RuntimeError(f"ambit._optimize did not take {setting}")
    with_it, without = compare(sides, before_each).values()
    if not with_it.rows or (without.has_finished and without.rows != with_it.rows):
        raise RuntimeError(f"a wrong answer for {case.label}")
    ratio = without.seconds / with_it.seconds
    times = (report.ms(side.seconds) for side in (with_it, without))
    worth = "" if ratio >= WORTH_KEEPING else "NOT SHOWN"
    report.row(f"`{name}`", case.label, *times, ratio, worth)
