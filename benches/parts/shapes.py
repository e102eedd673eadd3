"""Awkward shapes of tree, grants and tables, each against a plain case of the same job."""

import threading

import report
from harness import Cluster
from loading import Step, sql_file
from targets import Cases
from timing import Work, compare, in_turn, prepared
from workload import QUERIES, Database

SHAPES = Step("shapes", "shapes", sql_file("shapes"))
SCAN_TARGET = 2.5
GROUPS_TARGET = 2


def scans(cluster: Cluster) -> None:
    db = Database(cluster, SHAPES.database)
    cases = Cases(db, "Scanning row lists and scope sets", "no RLS")
    admin, no_rls = db.login("admin"), db.connect("no_rls")
    for label, table, visible in [
        ("half of a row-list table", "listed", "id % 2 = 0"),
        ("all of a scope-set table", "sets", "true"),
    ]:
        scan = QUERIES["scan"].format(table)
        plain = prepared(no_rls, f"{scan} WHERE {visible}")
        cases.race(label, prepared(admin, scan), plain, SCAN_TARGET)


def groups(cluster: Cluster) -> None:
    db = Database(cluster, SHAPES.database)
    lookup = "SELECT * FROM docs WHERE id = 2"
    member, loner = (prepared(db.login(agent), lookup) for agent in ("many_groups", "one_grant"))
    cases = Cases(db, "An agent in 200 groups", "one in none")
    cases.race("lookup", member, loner, GROUPS_TARGET)


def measure(cluster: Cluster) -> None:
    db = Database(cluster, SHAPES.database)
    report.table("Awkward shapes (ms)", "case", "time", "plain case", "its time", "ratio")

    def show(label: str, work: Work, plain_label: str, plain: Work) -> None:
        first, second = (t.seconds for t in compare({"a": work, "b": plain}, db.commit).values())
        report.row(label, report.ms(first), plain_label, report.ms(second), first / second)

    def ask(agent: str, query: str) -> Work:
        return prepared(db.login(agent), query)

    def lookup(agent: str, row: int) -> Work:
        return ask(agent, f"SELECT * FROM docs WHERE id = {row}")

    def undone(agent: str, change: str) -> Work:
        conn = db.login(agent)
        return in_turn([prepared(conn, text) for text in ("BEGIN", change, "ROLLBACK")], answer=1)

    plain = db.connect("no_rls")
    for label, agent, row in [
        ("lookup 64 levels down", "deep", 0),
        ("lookup with 50,000 direct grants", "many_grants", 2),
        ("lookup under 100,000 siblings", "admin", 2),
    ]:
        show(label, lookup(agent, row), "1 grant, 2 levels", lookup("one_grant", 2))
    for label, agent, table in [
        ("scan with 50,000 direct grants", "many_grants", "docs"),
        ("scan in 200 groups", "many_groups", "docs"),
        ("scan over 100,000 siblings", "admin", "docs"),
        ("row lists, 0.1% visible", "one_grant", "listed"),
        ("scope sets, 1 scope visible", "one_grant", "sets"),
    ]:
        scan = QUERIES["scan"].format(table)
        show(label, ask(agent, scan), "no RLS", prepared(plain, scan))

    grant = "SELECT ambit.grant_mode('guest', '{}', 'r--')"
    on_leaf = undone("admin", grant.format("flat/2"))
    show("grant above 100,000 scopes", undone("admin", grant.format("flat")), "on a leaf", on_leaf)
    by_many = undone("many_grants", grant.format("flat/2"))
    show("grant by a holder of 50,000 grants", by_many, "of 2", on_leaf)
    move = "SELECT ambit.move_scope('{}', 'elsewhere')"
    moves = (undone("admin", move.format(path)) for path in ("flat", "flat/2"))
    show("moving 100,000 scopes deeper", next(moves), "moving a leaf", next(moves))

    def beside(change: str) -> float:
        stop, writer = threading.Event(), cluster.connect(db.name)

        def write() -> None:
            while not stop.is_set():
                writer.run(f"DO $$ BEGIN FOR n IN 1..500 LOOP {change}; COMMIT; END LOOP; END $$")

        thread = threading.Thread(target=write)
        thread.start()
        try:
            return compare({"read": lookup("one_grant", 2)})["read"].seconds
        finally:
            stop.set()
            thread.join()

    churn = beside("PERFORM ambit.grant_mode('one_grant', 'flat/2', 4 + n % 2 * 2)")
    other = beside("UPDATE docs SET created = n WHERE id = 3")
    label = "lookup while its own grant changes without pause"
    report.row(label, report.ms(churn), "while a row changes", report.ms(other), churn / other)
