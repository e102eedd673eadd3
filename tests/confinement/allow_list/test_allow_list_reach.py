"""The allow-list finds a function or a relation wherever a statement holds it."""

import pytest

from harness.findings import damage

# Each runs with something open in place of {}.
FUNCTION_PLACES = [
    "SELECT {}",
    "SELECT * FROM {}",
    "SELECT * FROM ROWS FROM (generate_series(1, 2), {})",
    "SELECT FROM notes, LATERAL (SELECT {}) s",
    "SELECT FROM notes a JOIN notes b ON {} > 0",
    "SELECT FROM notes WHERE false AND {} > 0",
    "SELECT CASE WHEN false THEN {} END",
    "SELECT FROM notes ORDER BY {}",
    "SELECT FROM notes GROUP BY ROLLUP ({})",
    "SELECT FROM notes HAVING {} > 0",
    "SELECT DISTINCT ON ({}) id FROM notes",
    "SELECT LIMIT {}",
    "SELECT OFFSET {}",
    "SELECT FROM notes TABLESAMPLE bernoulli ({} * 0)",
    "SELECT FROM notes TABLESAMPLE system (1) REPEATABLE ({})",
    "SELECT sum({})",
    "SELECT count(*) FILTER (WHERE {} > 0)",
    "SELECT array_agg(1 ORDER BY {})",
    "SELECT percentile_disc({} * 0) WITHIN GROUP (ORDER BY 1)",
    "SELECT rank() OVER (PARTITION BY {})",
    "SELECT count(*) OVER (ROWS {} PRECEDING)",
    "SELECT WINDOW unused AS (ORDER BY {})",
    "VALUES (1), ({})",
    "SELECT 1 UNION SELECT {}",
    "WITH unused AS (SELECT {}) SELECT",
    "WITH RECURSIVE r (n) AS (SELECT 1 UNION SELECT {} FROM r) SELECT FROM r",
    "SELECT EXISTS (SELECT {})",
    "SELECT {} IN (SELECT 1)",
    "SELECT 1 = ANY (ARRAY[{}])",
    "SELECT (ARRAY[1])[{}]",
    "SELECT (ROW({}, 1)).f1",
    "SELECT (1, 1) < (1, {})",
    "SELECT coalesce(1, greatest(1, nullif(1, {})))",
    'SELECT {}::text::name COLLATE "C"',
    "SELECT ARRAY[{}]::text[]",
    "SELECT make_interval(days => {})",
    "SELECT set_config('application_name', {}::text, true)",
    "SELECT ambit.readable('notes', {})",
    "INSERT INTO notes VALUES (3, {})",
    "INSERT INTO notes VALUES (3) RETURNING {}",
    "INSERT INTO notes VALUES (1) ON CONFLICT (id) DO UPDATE SET body = {}",
    "INSERT INTO notes VALUES (1) ON CONFLICT (id) DO UPDATE SET body = '' WHERE {} > 0",
    "UPDATE notes SET (id, body) = (SELECT 1, {})",
    "WITH gone AS (DELETE FROM notes RETURNING {}) SELECT",
    "MERGE INTO notes USING (SELECT {}) s ON true WHEN MATCHED THEN DELETE",
    "MERGE INTO notes USING (SELECT) s ON {} > 0 WHEN MATCHED THEN DELETE",
    "MERGE INTO notes USING (SELECT) s ON true WHEN MATCHED AND {} > 0 THEN DELETE",
    "MERGE INTO notes USING (SELECT) s ON true WHEN MATCHED THEN UPDATE SET body = {}",
    "MERGE INTO notes USING (SELECT) s ON false WHEN NOT MATCHED THEN INSERT VALUES (3, {})",
    "COPY (SELECT {}) TO STDOUT",
    "COPY (DELETE FROM notes RETURNING {}) TO STDOUT",
]
RELATION_PLACES = [
    "TABLE {}",
    "SELECT FROM ONLY {} WHERE false",
    "SELECT FROM notes n LEFT JOIN {} x USING (id)",
    "SELECT (SELECT count(*) FROM {})",
    "SELECT 1 EXCEPT SELECT id FROM {}",
    "WITH unused AS (TABLE {}) SELECT",
    "SELECT FROM generate_series(1, (SELECT max(id) FROM {}))",
    "INSERT INTO {} VALUES (3)",
    "UPDATE notes n SET body = '' FROM {} x",
    "DELETE FROM notes n USING {} x",
    "WITH gone AS (DELETE FROM {}) SELECT",
    "MERGE INTO notes n USING {} x ON false WHEN MATCHED THEN DELETE",
    "MERGE INTO {} x USING (SELECT) s ON true WHEN MATCHED THEN DELETE",
    "COPY {} TO STDOUT",
    "COPY (TABLE {}) TO STDOUT",
    "SELECT ambit.readable('{}', 1)",
]
INVOKER = "WITH (security_invoker)"


def errors(wire, places, filling):
    """Of each statement, in a transaction that is rolled back."""
    found = {}
    for place in places:
        found[place] = wire.query(f"BEGIN; {place.format(filling)}").error
        wire.query("ROLLBACK")
    return found


def test_a_function_is_found_in_any_place(op, wire):
    op.run("CREATE FUNCTION inlined() RETURNS int IMMUTABLE RETURN 1")
    assert errors(wire, FUNCTION_PLACES, "abs(1)") == dict.fromkeys(FUNCTION_PLACES)
    for closed in ("inlined()", "pg_trigger_depth()", "inet_server_port()"):
        assert errors(wire, FUNCTION_PLACES, closed) == dict.fromkeys(FUNCTION_PLACES, "confined")


def test_a_relation_is_found_in_any_place(op, wire):
    op.run("CREATE TABLE plain (id int PRIMARY KEY)")
    assert errors(wire, RELATION_PLACES, "notes") == dict.fromkeys(RELATION_PLACES)
    assert errors(wire, RELATION_PLACES, "plain") == dict.fromkeys(RELATION_PLACES, "confined")


def test_a_function_is_found_behind_other_syntax(op, role, wire):
    op.run("""
        CREATE TYPE pair AS (n int);
        CREATE TYPE wrapper AS (inside pair);
        CREATE FUNCTION to_pair(int) RETURNS pair IMMUTABLE RETURN ROW($1)::pair;
        CREATE CAST (int AS pair) WITH FUNCTION to_pair AS IMPLICIT;
        CREATE FUNCTION less(int, int) RETURNS boolean IMMUTABLE RETURN $1 < $2;
        CREATE OPERATOR <<< (function = less, leftarg = int, rightarg = int);
        CREATE OPERATOR CLASS own FOR TYPE int USING btree
            AS OPERATOR 1 <<<, OPERATOR 3 =, FUNCTION 1 btint4cmp(int, int);
        CREATE AGGREGATE total(int) (sfunc = int4pl, stype = int);
        CREATE FUNCTION title(notes) RETURNS text RETURN $1.body;
    """)
    uses = [
        "SELECT 1::pair",
        "SELECT ARRAY[1]::int[]::pair[]",
        "SELECT ROW(1)::wrapper",
        "SELECT 1 <<< 2",
        "SELECT 1 <<< ANY ('{{2}}')",
        "SELECT 1 <<< ALL (SELECT 2)",
        "SELECT (1, 1) <<< (2, 2)",
        "SELECT FROM notes ORDER BY id USING <<<",
        "SELECT array_agg(id ORDER BY id USING <<<) FROM notes",
        "SELECT rank() OVER (ORDER BY id USING <<<) FROM notes",
        "SELECT total(1)",
        "SELECT total(1) OVER ()",
        "SELECT notes.title FROM notes",
    ]
    assert errors(wire, uses, "") == dict.fromkeys(uses, "confined")
    for function in ("to_pair", "less", "total", "title"):
        op.run("SELECT ambit.allow_confined(%s, func => %s::regproc)", role, function)
    assert errors(wire, uses, "") == dict.fromkeys(uses)


def test_a_view_is_as_open_as_all_that_it_uses(op, wire):
    op.run("CREATE TABLE plain (body text)")
    sources = {
        "open": f"{INVOKER} AS SELECT body FROM notes",
        "definer": "AS SELECT body FROM notes",
        "table": f"{INVOKER} AS TABLE plain",
        "sublink": f"{INVOKER} AS SELECT body FROM notes WHERE EXISTS (TABLE plain)",
        "function": f"{INVOKER} AS SELECT current_query()",
        "activity": f"{INVOKER} AS SELECT query FROM pg_stat_activity",
        "setting": f"{INVOKER} AS SELECT set_config('timezone', 'CET', false)",
    }
    for name, source in sources.items():
        op.run(
            f"CREATE VIEW of_{name} {source}; CREATE VIEW on_{name} {INVOKER} AS TABLE of_{name}"
        )
        expected = ["ours"] if name == "open" else "confined"
        uses = [f"TABLE of_{name}", f"TABLE on_{name}", f"COPY (TABLE on_{name}) TO STDOUT"]
        assert wire.outcomes(*uses) == dict.fromkeys(uses, expected)
    assert wire.query("UPDATE on_open SET body = 'new' RETURNING body").outcome == ["new"]
    assert wire.query("DELETE FROM on_table").error == "confined"


def test_the_extended_protocol_is_checked_before_anything_is_described(wire):
    assert wire.parse("TABLE pg_stat_activity").describe().sync().error == "confined"
    assert wire.parse("SELECT pg_sleep($1)", "nap").sync().error == "confined"
    assert wire.run_prepared("nap", "0").error == "26000"
    wire.parse("SELECT body FROM notes WHERE id = $1", "lookup").describe("lookup").sync()
    assert [wire.run_prepared("lookup", id).outcome for id in "12"] == [["ours"], []]


@pytest.mark.parametrize(
    "change",
    [
        "ALTER VIEW shown RESET (security_invoker)",
        f"CREATE OR REPLACE VIEW shown {INVOKER} AS SELECT current_query() AS body",
        "SELECT ambit.unprotect('notes')",
        "ALTER TABLE notes DISABLE ROW LEVEL SECURITY",
    ],
    ids=["definer", "replaced", "unprotected", "disabled"],
)
def test_a_prepared_statement_is_checked_again_after_a_change(op, wire, change):
    op.run(f"CREATE VIEW shown {INVOKER} AS SELECT body FROM notes")
    wire.parse("TABLE shown", "read").sync()
    assert [wire.run_prepared("read").outcome for _ in range(7)] == [["ours"]] * 7
    damage(op, change)
    assert wire.describe("read").sync().error == "confined"
    assert wire.run_prepared("read").error == "confined"


def test_the_fast_path_is_checked(op, wire):
    op.run("CREATE FUNCTION own() RETURNS int RETURN 1")

    def call(function, *arguments):
        return wire.call(op.value("SELECT %s::regproc::oid", function), *arguments).outcome

    for earlier in ("", "SELECT 1 / 0", "BEGIN"):
        wire.query(earlier)
        assert call("chr", "65") == ["A"]
        assert call("own") == "confined"
    wire.query("ROLLBACK")
    assert call("ambit._context") == call("pg_sleep", "0") == "confined"
    assert call("set_config", "statement_timeout", "0", "f") == "confined"
    wire.parse("SELECT generate_series(1, 2)").bind().execute(max_rows=1)
    assert call("own") == "confined"


def test_what_the_owner_attached_runs_as_ever(op, wire):
    op.run("""
        CREATE TABLE history (body text);
        CREATE TABLE kinds (name text PRIMARY KEY);
        INSERT INTO kinds VALUES ('plain');
        CREATE FUNCTION is_fine(text) RETURNS boolean IMMUTABLE LANGUAGE sql AS
            'SELECT $1 <> ''bad'' AND pg_trigger_depth() >= 0';
        CREATE FUNCTION record() RETURNS trigger LANGUAGE plpgsql AS
            'BEGIN INSERT INTO history VALUES (NEW.body); NOTIFY changes; RETURN NULL; END';
        CREATE SEQUENCE serials;
        GRANT USAGE ON serials TO PUBLIC;
        ALTER TABLE notes ADD CHECK (is_fine(body)), ADD serial int DEFAULT nextval('serials'),
            ADD number int GENERATED ALWAYS AS IDENTITY,
            ADD fine boolean GENERATED ALWAYS AS (is_fine(body)) STORED,
            ADD kind text DEFAULT 'plain' REFERENCES kinds DEFERRABLE INITIALLY DEFERRED;
        CREATE INDEX ON notes (is_fine(body));
        CREATE POLICY own ON notes AS RESTRICTIVE USING (EXISTS (TABLE kinds) AND is_fine(kind));
        CREATE CONSTRAINT TRIGGER record AFTER INSERT ON notes INITIALLY DEFERRED
            FOR EACH ROW EXECUTE FUNCTION record();
        CREATE RULE tell AS ON DELETE TO notes DO ALSO NOTIFY changes;
    """)
    insert = "INSERT INTO notes VALUES ({}, '{}') RETURNING serial + number"
    assert wire.query(insert.format(3, "simple")).outcome == ["6"]
    assert wire.parse(insert.format(4, "extended")).run_prepared("").outcome == ["8"]
    assert wire.query(insert.format(5, "bad")).error == "23514"
    assert wire.query("DELETE FROM notes WHERE id = 1").tag == "DELETE 1"
    assert op.column("TABLE history") == ["simple", "extended"]
    direct = ["TABLE history", "SELECT is_fine('')", "SELECT nextval('serials')", "TABLE serials"]
    assert wire.outcomes(*direct) == dict.fromkeys(direct, "confined")


def test_a_deferred_constraint_can_call_its_function_at_sync(op, wire):
    op.run("""
        CREATE FUNCTION folded(text) RETURNS text IMMUTABLE LANGUAGE plpgsql AS
            'BEGIN RETURN lower($1); END';
        ALTER TABLE notes ADD EXCLUDE (folded(body) WITH =) INITIALLY DEFERRED;
    """)
    swap = """WITH new AS (INSERT INTO notes VALUES (3, 'ours') RETURNING id)
              UPDATE notes SET body = 'old' WHERE id = 1 AND EXISTS (TABLE new)"""
    assert wire.parse(swap).run_prepared("").error is None
