"""What confinement costs a role, and what one context's scopes cost another context."""

import report
from harness import Cluster, Connection
from loading import Step
from timing import Work, in_turn, prepared, ratio, unprepared
from workload import QUERIES, Database, Forest

LOOKUP = QUERIES["lookup"].format("docs")
OWN_SCOPES = 100
NEIGHBOURS_SCOPES = 50_000
LISTINGS = {
    "`mutations`, count": "SELECT count(*) FROM ambit.mutations",
    "`mutations`, newest 20": "SELECT * FROM ambit.mutations ORDER BY id DESC LIMIT 20",
    "`scopes`, all paths": "SELECT path FROM ambit.scopes ORDER BY path",
}


def measure(cluster: Cluster) -> None:
    lookups(Forest(cluster))
    neighbours(cluster)


def lookups(forest: Forest) -> None:
    report.table("Confined, over unconfined", "lookup", "ratio, busy", "ratio, quiet")
    key = forest.key("org")
    for label, statement in (("prepared", prepared), ("unprepared", unprepared)):
        roles = ("confined", "app")
        by_option = [forest.with_key(role, "org") for role in roles]
        by_login = [forest.connect(role) for role in roles]
        ways = {
            "with `ambit.key`": [statement(conn, LOOKUP) for conn in by_option],
            "with BEGIN, login and COMMIT": [
                logged_in(conn, key, statement(conn, LOOKUP)) for conn in by_login
            ],
        }
        for way, (confined, free) in ways.items():
            report.row(
                f"{label}, {way}", ratio(confined, free, forest.commit), ratio(confined, free)
            )


def logged_in(conn: Connection, key: str, work: Work) -> Work:
    login = prepared(conn, "SELECT ambit.login($1)", key)
    return in_turn([prepared(conn, "BEGIN"), login, work, prepared(conn, "COMMIT")], answer=2)


def neighbours(cluster: Cluster) -> None:
    """Two databases that differ only in how many scopes an agent of another context has made."""
    title = f"Beside another context's {NEIGHBOURS_SCOPES:,} scopes, over none"
    report.table(title, "caller, query", "ratio, busy", "ratio, quiet")
    crowded, alone = (Database(cluster, step.database) for step in (CROWDED, ALONE))
    for database in (crowded, alone):
        manager_key = "SELECT ambit.create_key('boss', kind => 'management')"
        database.keys["boss"] = database.op.value(manager_key)
    for caller, agent in (("an admin", "alice"), ("a manager", "boss")):
        connections = [database.login(agent) for database in (crowded, alone)]
        for label, query in LISTINGS.items():
            side, baseline = (prepared(conn, query) for conn in connections)
            busy = ratio(side, baseline, alone.commit)
            report.row(f"{caller}, {label}", busy, ratio(side, baseline))


def make_scopes(context: str, agent: str, count: int) -> str:
    """A new agent makes a house, and that many scopes in it."""
    return f"""
        BEGIN;
        SET LOCAL ambit.context = '{context}';
        SELECT ambit.create_agent('{agent}');
        SELECT ambit.act_as('{agent}');
        SELECT ambit.create_scope('house');
        SELECT count(ambit.create_scope('house/' || n)) FROM generate_series(1, {count}) n;
        COMMIT;
    """


def beside(database: str, neighbours_scopes: int) -> Step:
    script = f"""
        {make_scopes("default", "alice", OWN_SCOPES)}
        SELECT ambit.create_agent('boss'), ambit.create_context('other');
        {make_scopes("other", "neighbour", neighbours_scopes)}
        VACUUM ANALYZE;
    """
    return Step(database, "scopes", script)


CROWDED, ALONE = beside("crowded", NEIGHBOURS_SCOPES), beside("alone", 0)
