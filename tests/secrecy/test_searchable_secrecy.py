"""No hidden row that a search's index finds reaches an error, a notice or a function."""

import pytest

from harness import refused
from harness.plans import plan_nodes, searched_indexes

# With no index on the scope, every hidden row that a search's index finds is fetched.
SCHEMA = """
    CREATE EXTENSION pg_trgm;
    CREATE FUNCTION told(value text) RETURNS text IMMUTABLE COST 1 LANGUAGE plpgsql
    AS $$ BEGIN RAISE NOTICE '%', value; RETURN left(value, 1); END $$;
    CREATE TABLE notes (id int, scope_id uuid, body text, meta jsonb, padding char(300) DEFAULT '')
    WITH (fillfactor = 10, autovacuum_enabled = false);
    INSERT INTO notes
    SELECT i, ambit.scope_id(team), body, jsonb_build_object('says', body)
    FROM generate_series(1, 1500) i,
         (VALUES ('acme', 'open plan'), ('globex', 'secret plan')) kinds (team, body)
    ORDER BY i;
    GRANT ALL ON notes TO app;
    GRANT CREATE ON SCHEMA public TO app;
    SELECT ambit.protect('notes', 'scope_id', searchable => '{body,meta}');
    DROP INDEX notes_scope_id_idx;
    ANALYZE notes;
"""
STATEMENTS = [
    "SELECT FROM notes WHERE {}",
    "SELECT FROM notes WHERE {} FOR UPDATE",
    "SELECT FROM notes WHERE ({}) OR body LIKE '%nothing%'",
    "UPDATE notes SET id = 0 WHERE {}",
    "DELETE FROM notes WHERE {}",
    "MERGE INTO notes USING (SELECT) s ON {} WHEN MATCHED THEN DELETE",
]
TRIGRAMS = "CREATE INDEX wanted ON notes USING gin (body gin_trgm_ops)"
BAD_ESCAPE = "22025"


@pytest.fixture(autouse=True)
def alice(op, app, make_agent):
    op.run("SELECT ambit.create_scope('globex')")
    agent = make_agent("alice", {"acme": "rwx"})
    op.run(SCHEMA)
    app.run("SELECT ambit.login(%s, for_session => true)", agent.key)
    app.run("SET enable_seqscan = off; SET jit = off")


def bitmap_scan(app, statement):
    """Runs it, and checks that the test which follows the index met rows and turned them down."""
    nodes = plan_nodes(app, statement, analyze=True)
    (scan,) = [node for node in nodes if node["Node Type"] == "Bitmap Heap Scan"]
    assert scan["Rows Removed by Index Recheck"] > 0, (statement, scan)
    return scan


@pytest.mark.parametrize("method", ["gin", "gist"])
@pytest.mark.optimized
def test_a_pattern_that_raises_where_it_matches(op, app, method):
    op.run(TRIGRAMS.replace("gin", method))
    joined = "SELECT FROM notes, unnest(ARRAY['%secret\\']) pattern WHERE body LIKE pattern"
    for statement in [*(each.format("body LIKE '%secret\\'") for each in STATEMENTS), joined]:
        assert bitmap_scan(app, statement)["Actual Rows"] == 0
        with refused(None, BAD_ESCAPE):
            app.run(statement.replace("secret", "open"))


@pytest.mark.parametrize(
    "barrier",
    [
        "CREATE POLICY own ON notes AS RESTRICTIVE USING (body <> 'draft plan')",
        "CREATE POLICY own ON notes AS RESTRICTIVE USING (nullif(body, 'draft plan') > '')",
        "CREATE POLICY own ON notes USING (body <> 'draft plan');"
        " SELECT ambit.protect('notes', 'scope_id', searchable => '{body}');"
        " DROP INDEX notes_scope_id_idx",
        "CREATE OR REPLACE VIEW shown WITH (security_invoker, security_barrier) AS"
        " SELECT * FROM notes WHERE body <> 'draft plan'",
    ],
    ids=["restrictive", "null", "permissive", "view"],
)
@pytest.mark.optimized
def test_rows_that_the_tables_own_policy_or_a_view_hides(op, app, barrier):
    op.run(f"""
        INSERT INTO notes VALUES (0, ambit.scope_id('acme'), 'draft plan');
        CREATE VIEW shown WITH (security_invoker) AS TABLE notes;
        GRANT ALL ON shown TO app;
        {TRIGRAMS}; {barrier}
    """)
    assert bitmap_scan(app, "DELETE FROM shown WHERE body LIKE '%draft\\'")["Actual Rows"] == 0


@pytest.mark.optimized
def test_the_parts_of_a_policy_run_in_the_order_of_a_filter(op, app):
    op.run(f"""
        {TRIGRAMS};
        INSERT INTO notes SELECT 0, ambit.scope_id('acme'), 'draft plan', '{{"level": "high"}}'
        UNION ALL SELECT -1, ambit.scope_id('acme'), 'final draft', '{{"level": 1}}'::jsonb;
        CREATE POLICY own ON notes AS RESTRICTIVE
        USING (jsonb_typeof(meta -> 'level') = 'number' AND (meta ->> 'level')::int < 3);
    """)
    assert bitmap_scan(app, "SELECT FROM notes WHERE body LIKE '%draft%'")["Actual Rows"] == 1


@pytest.mark.optimized
def test_a_lossy_bitmap_shows_an_indexs_function_no_other_row_of_the_page(op, app):
    op.run("CREATE INDEX ON notes (told(body))")
    app.run("SET work_mem = '64kB'; SET enable_indexscan = off")
    assert bitmap_scan(app, "SELECT FROM notes WHERE told(body) = 'o'")["Lossy Heap Blocks"] > 0
    assert set(app.notices) == {"open plan"}


@pytest.mark.parametrize("method", ["btree", "hash"])
@pytest.mark.optimized
def test_no_function_meets_a_hidden_row_that_matches(op, app, method):
    op.run(f"{TRIGRAMS}; CREATE INDEX called ON notes USING {method} (told(body))")
    app.run("SET enable_bitmapscan = off")
    for statement in STATEMENTS:
        for condition in ["told(body) = 's'", "body LIKE '%secret%' AND told(body || '') > ''"]:
            app.run(statement.format(condition))
    app.run("RESET enable_bitmapscan")
    for statement in STATEMENTS:
        assert "called" in searched_indexes(app, statement.format("told(body) = 's'"))
        assert app.run(statement.format("told(body) = 's'")) == 0
    assert app.run("SELECT FROM notes WHERE body LIKE '%plan%' AND told(body || '') > ''") == 1500
    assert set(app.notices) == {"open plan"}


def test_an_estimate_shows_no_common_value_to_a_callers_operator(op, app):
    app.run("""
        CREATE FUNCTION noted(a jsonb, b jsonb) RETURNS boolean IMMUTABLE LANGUAGE plpgsql
        AS $$ BEGIN RAISE NOTICE '%', a ->> 'says'; RETURN false; END $$;
        CREATE OPERATOR === (leftarg = jsonb, rightarg = jsonb, function = noted);
        CREATE OPERATOR !== (leftarg = jsonb, rightarg = jsonb, function = jsonb_contains,
                             negator = ===, restrict = neqsel);
    """)
    statement = "SELECT FROM notes WHERE meta !== '{}'"
    assert app.run(statement) == 1500
    assert app.notices == []
    op.run(statement)
    assert "secret plan" in op.notices


def test_an_index_whose_comparisons_can_raise_stays_unused(op, app):
    op.run("""
        CREATE TYPE pair AS (body text, n int);
        ALTER TABLE notes ADD pair pair, ADD spot point;
        UPDATE notes SET pair = ROW(body, 1), spot = point(id, id);
        CREATE INDEX ON notes (pair);
        CREATE INDEX ON notes USING gist (spot);
        SELECT ambit.protect('notes', 'scope_id', searchable => '{pair,spot}');
    """)
    for condition in ["pair = ROW('secret plan'::text, true)", "spot <@ circle '0,0,1'"]:
        statement = f"SELECT FROM notes WHERE {condition}"
        assert searched_indexes(app, statement) <= {"notes_scope_id_idx"}
        assert app.run(statement) == 0
