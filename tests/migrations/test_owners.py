"""A table's owner never gets a silent nothing, and its foreign keys hold for every row."""

import pytest

from harness import refused
from harness.attempts import attempt, perform

COPIES = [
    "UPDATE docs SET body = ''",
    "DELETE FROM docs",
    "DELETE FROM events_1",
    "INSERT INTO docs VALUES (3, gen_random_uuid())",
    "MERGE INTO docs USING plain ON true WHEN MATCHED THEN DELETE",
    "WITH gone AS (DELETE FROM docs RETURNING 1) TABLE gone",
    "INSERT INTO plain SELECT id FROM docs",
    "DELETE FROM plain WHERE id NOT IN (SELECT id FROM docs)",
    "CREATE TABLE copy AS TABLE docs",
    "SELECT * INTO copy FROM of_docs",
    "CREATE MATERIALIZED VIEW copy AS TABLE docs",
    "REFRESH MATERIALIZED VIEW kept",
    "COPY docs TO STDOUT",
    "COPY (SELECT id FROM docs) TO STDOUT",
    "DO $$ BEGIN CREATE TABLE copy AS TABLE docs; END $$",
    "DO $$ DECLARE n int := (SELECT count(*) FROM docs); BEGIN INSERT INTO plain SELECT n; END $$",
]
COUNTER = """
    ALTER TABLE docs ADD replies int DEFAULT 0;
    CREATE TABLE replies (doc int);
    GRANT INSERT ON replies TO app;
    CREATE FUNCTION bump() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS $$
        BEGIN UPDATE docs SET replies = replies + 1 WHERE id <= NEW.doc; RETURN NULL; END $$;
    CREATE TRIGGER bump AFTER INSERT ON replies FOR EACH ROW EXECUTE FUNCTION bump();
"""


def assert_names_the_ways(refusal):
    assert "BYPASSRLS" in refusal.hint and "management key" in refusal.hint


def test_changing_or_copying_rows_is_refused(connect, owner, owner_role):
    owner.run("""
        CREATE TABLE plain (id int);
        CREATE VIEW of_docs AS TABLE docs;
        CREATE MATERIALIZED VIEW kept AS TABLE docs WITH NO DATA;
    """)
    for statement in COPIES:
        # Each is its connection's first, so the library has yet to be loaded.
        with connect(owner_role) as fresh, refused("forbidden") as refusal:
            fresh.run(statement)
        assert_names_the_ways(refusal)
    with refused("unauthenticated") as refusal:
        owner.run("TABLE letters")
    assert_names_the_ways(refusal)


def test_a_plain_read_gets_one_warning(owner):
    hints = []
    owner.raw.add_notice_handler(lambda notice: hints.append(notice.message_hint))
    owner.run("EXPLAIN UPDATE docs SET body = ''")
    assert owner.rows("SELECT FROM docs, docs other") == []
    owner.run("DO $$ BEGIN FOR n IN 1..3 LOOP PERFORM FROM docs; END LOOP; END $$")
    assert ["public.docs" in notice for notice in owner.notices] == [True, True]
    assert all("BYPASSRLS" in hint for hint in hints)


def test_a_transaction_that_reads_nothing_and_then_writes_cannot_commit(op, owner, alice):
    with refused("forbidden") as refusal, owner.transaction():
        assert owner.rows("TABLE docs") == []
        owner.run("ALTER TABLE docs DROP body")
    assert_names_the_ways(refusal)
    assert op.column("SELECT body FROM docs ORDER BY id") == ["ours", "theirs"]
    with owner.transaction():
        owner.run("ALTER TABLE docs ADD title text; TABLE docs")
    with owner.transaction():
        owner.run("TABLE docs")
        owner.run("SELECT ambit.login(%s)", alice.key)
        assert owner.run("UPDATE docs SET title = body") == 1


def test_both_ways_of_the_hint_reach_every_row(op, owner, owner_role, make_agent):
    assert perform(owner, make_agent("root", kind="management"), "UPDATE docs SET body = ''") == 2
    op.run(f"ALTER ROLE {owner_role} BYPASSRLS")
    assert owner.run("UPDATE docs SET body = ''") == 2
    assert owner.notices == []


def test_other_roles_are_told_nothing(app, owner):
    owner.run("CREATE VIEW of_docs AS TABLE docs; GRANT SELECT ON of_docs TO app")
    assert [app.run(query) for query in ("TABLE docs", "TABLE of_docs", "DELETE FROM docs")] == [
        0
    ] * 3
    assert app.notices == []


@pytest.mark.parametrize("on_denied", ["skip", "error"])
def test_an_owners_counting_trigger_changes_every_row_or_fails(
    op, app, owner, owner_role, alice, make_agent, on_denied
):
    op.run("SELECT ambit.protect('docs', 'scope_id', on_denied => %s)", on_denied)
    owner.run(COUNTER)
    reader = make_agent("reader", {"acme": "r--"})
    reply, counts = "INSERT INTO replies VALUES (%s)", "SELECT replies FROM docs ORDER BY id"
    for caller, doc, code in [
        (reader, 1, "out_of_scope"),
        (alice, 2, "out_of_scope"),
        (None, 1, "forbidden" if on_denied == "skip" else "unauthenticated"),
    ]:
        with refused(code) as refusal:
            perform(app, caller, reply, doc)
        assert_names_the_ways(refusal)
    assert [perform(app, alice, reply, doc) for doc in (0, 1)] == [1, 1]
    assert op.column(counts) == [1, 0]
    op.run(f"ALTER ROLE {owner_role} BYPASSRLS")
    # Minor releases without the fix of CVE-2026-14666 keep a plan through a change of a role.
    app.run("DISCARD PLANS")
    perform(app, reader, reply, 2)
    assert op.column(counts) == [2, 1]


def test_a_trigger_is_judged_only_on_the_rows_that_its_join_finds(op, app, owner, alice):
    op.run("INSERT INTO events SELECT 1, scope_id FROM docs")
    owner.run("""
        CREATE TABLE requests (scope_id uuid);
        GRANT INSERT ON requests TO app;
        CREATE FUNCTION clear() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS $$
            BEGIN DELETE FROM events USING requests r WHERE r.scope_id = events.scope_id;
                  RETURN NULL; END $$;
        CREATE TRIGGER clear AFTER INSERT ON requests EXECUTE FUNCTION clear();
    """)
    ours, theirs = op.column("SELECT scope_id FROM docs ORDER BY id")
    assert attempt(app, alice, "INSERT INTO requests VALUES (%s)", theirs) == "out_of_scope"
    perform(app, alice, "INSERT INTO requests VALUES (%s)", ours)
    assert op.column("SELECT scope_id FROM events") == [theirs]


def test_an_owners_function_outside_a_trigger_still_passes_over_rows(app, owner, alice):
    owner.run("""CREATE FUNCTION touch() RETURNS SETOF int LANGUAGE sql SECURITY DEFINER
                 AS 'UPDATE docs SET body = body RETURNING id'""")
    assert attempt(app, alice, "SELECT touch()") == [1]


@pytest.mark.parametrize("first", [0, 1])
def test_a_kept_plan_is_loud_in_a_trigger_and_only_there(app, owner, alice, first):
    owner.run("""
        CREATE FUNCTION touch() RETURNS int LANGUAGE plpgsql SECURITY DEFINER AS $$
            DECLARE n int;
            BEGIN UPDATE docs SET body = body; GET DIAGNOSTICS n = ROW_COUNT; RETURN n; END $$;
        CREATE FUNCTION fire() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS $$
            BEGIN PERFORM touch(); RETURN NULL; END $$;
        CREATE TABLE requests (id int);
        GRANT INSERT ON requests TO app;
        CREATE TRIGGER fire AFTER INSERT ON requests EXECUTE FUNCTION fire();
    """)
    calls = [("SELECT touch()", [1]), ("INSERT INTO requests VALUES (1)", "out_of_scope")]
    for statement, outcome in (calls * 3)[first:]:
        assert attempt(app, alice, statement) == outcome


@pytest.mark.parametrize("logged_in", [False, True])
def test_a_foreign_key_is_validated_against_all_rows(connect, owner, owner_role, alice, logged_in):
    owner.run("CREATE TABLE ids AS SELECT 1 AS id; ALTER TABLE ids ADD UNIQUE (id)")
    owner.run("CREATE TABLE refs AS SELECT 2 AS doc")
    orphan = "ALTER TABLE docs ADD CONSTRAINT k FOREIGN KEY (id) REFERENCES ids (id)"
    for statement, outcome in {
        orphan: "23503",
        f"{orphan} NOT VALID; ALTER TABLE docs VALIDATE CONSTRAINT k": "23503",
        "ALTER TABLE refs ADD FOREIGN KEY (doc) REFERENCES docs": -1,
        "ALTER TABLE pages ADD FOREIGN KEY (id) REFERENCES docs": -1,
    }.items():
        assert attempt(connect(owner_role), alice if logged_in else None, statement) == outcome


def test_a_partition_is_not_detached_from_under_hidden_rows(op, owner, owner_role, alice):
    owner.run("""
        CREATE TABLE ids (id int PRIMARY KEY) PARTITION BY LIST (id);
        CREATE TABLE ids_1 PARTITION OF ids FOR VALUES IN (1);
        CREATE TABLE ids_2 PARTITION OF ids FOR VALUES IN (2);
        INSERT INTO ids VALUES (1), (2);
        ALTER TABLE docs ADD FOREIGN KEY (id) REFERENCES ids;
    """)
    detach = "ALTER TABLE ids DETACH PARTITION ids_2"
    assert [attempt(owner, caller, detach) for caller in (None, alice)] == ["forbidden"] * 2
    op.run(f"ALTER ROLE {owner_role} BYPASSRLS")
    assert attempt(owner, None, detach) == "23503"
