"""Whether, and how often, a caller's expression is evaluated does not depend on hidden rows.

Each statement runs on two schemas that differ in one hidden row. All that the client hears of
the two is compared.
"""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import psycopg
import pytest

from harness import create_agent
from harness.plans import plan_nodes

# The statistics are taken before the schemas differ, so both get the same plans. With no index
# on the scope, every hidden row that the caller's conditions find is fetched.
TWIN = """
    CREATE SCHEMA {0};
    GRANT USAGE ON SCHEMA {0} TO app;
    SET search_path = {0}, public;
    CREATE TABLE staff (id int, scope_id uuid, salary int, grade int, code int, hired timestamptz,
                        seen timestamptz, body text, area circle, padding char(200) DEFAULT '') {1};
    {2}
    INSERT INTO staff
    SELECT i, ambit.scope_id(CASE WHEN i % 100 = 0 THEN 'acme' ELSE 'globex' END),
           i % 1000, i % 997, i,
           now() - i % 991 * interval '1 day', now() - i % 983 * interval '1 day',
           CASE WHEN i % 10 = 0 THEN md5(i::text) END,
           CASE WHEN i = 100 THEN circle(point(9, 9), 1) END
    FROM generate_series(1, 6000) i;
    CREATE INDEX ON staff (salary);
    CREATE INDEX ON staff (grade);
    CREATE INDEX ON staff (hired);
    CREATE INDEX ON staff (seen);
    CREATE INDEX ON staff USING hash (code);
    CREATE INDEX trigrams ON staff USING gin (body gin_trgm_ops);
    CREATE INDEX ON staff USING gist (area) WHERE area IS NOT NULL;
    GRANT ALL ON staff TO app;
    SELECT ambit.protect('staff', 'scope_id', searchable => '{{body}}');
    DROP INDEX staff_scope_id_idx;
    ANALYZE staff;
    RESET search_path;
"""
LAYOUTS = {
    "plain": ("WITH (autovacuum_enabled = false)", ""),
    "partitioned": (
        "PARTITION BY RANGE (id)",
        "CREATE TABLE early PARTITION OF staff FOR VALUES FROM (-10) TO (4000)"
        " WITH (autovacuum_enabled = false);"
        " CREATE TABLE late PARTITION OF staff DEFAULT WITH (autovacuum_enabled = false);",
    ),
}
HELPERS = """
    CREATE EXTENSION pg_trgm;
    SELECT ambit.create_scope('globex');
    CREATE FUNCTION told(value int) RETURNS int STABLE COST 1 LANGUAGE plpgsql
    AS $$ BEGIN RAISE NOTICE 'told %', value; RETURN value; END $$;
"""
SECRET = """
    INSERT INTO found.staff VALUES (0, ambit.scope_id('{}'), 187345, 5, -1, now() + '1 year', now(),
                                    'the password is zebra', circle(point(1, 1), 1))
"""
BOOM = "(SELECT 1 / (random() * 0)::int)"
DIVISION_BY_ZERO = "22012"
# Fetching a row costs so much that two indexes are better than one.
BITMAPS = "-c enable_seqscan=off -c enable_indexscan=off -c cpu_tuple_cost=1 -c jit=off"
NO_INDEXES = "-c enable_indexscan=off -c enable_bitmapscan=off -c jit=off"
FINDS_SECRET = "salary BETWEEN (SELECT 187345) AND (SELECT 999999)"
# The arms make it the dearer scan, which PostgreSQL runs second.
LATER = "(grade BETWEEN (SELECT 0) AND {} OR grade BETWEEN (SELECT 1) AND (SELECT 0))"


@pytest.fixture
def layout():
    return "plain"


@pytest.fixture(scope="module")
def templates(cluster):
    """For each layout, a database with both schemas, and alice in it."""
    with ExitStack() as stack:
        made = {}
        for layout, parts in LAYOUTS.items():
            name = stack.enter_context(cluster.database())
            with cluster.connect(name) as op:
                made[layout] = name, create_agent(op, "alice", {"acme": "rwx"})
                op.run(HELPERS)
                for schema in ["found", "missed"]:
                    op.run(TWIN.format(schema, *parts))
                op.run(SECRET.format("globex"))
        yield made


@pytest.fixture
def template_database(templates, layout):
    return templates[layout][0]


@pytest.fixture(autouse=True)
def alice(templates, layout, template_database):
    return templates[layout][1]


def heard(connection, statement):
    """The rows, or every field of the error, and the notices."""
    connection.notices.clear()
    try:
        cursor = connection.raw.execute(statement)
        outcome = cursor.fetchall() if cursor.description is not None else cursor.rowcount
    except psycopg.Error as error:
        fields = [error.pgresult.error_field(field) for field in psycopg.pq.DiagnosticField]
        outcome = (error.sqlstate, fields)
    return outcome, list(connection.notices)


@pytest.fixture
def twins(connect, alice):
    """Runs a statement on both schemas, and returns the outcome and the plan's nodes."""

    def run(statement, options, *, key=alice.key):
        seen = []
        for schema in ["found", "missed"]:
            settings = f"{options} -c search_path={schema},public"
            # It is the connection's first statement, so the library is loaded as it is planned.
            with connect(options=settings + (f" -c ambit.key={key}" if key else "")) as app:
                first, again = heard(app, statement), heard(app, statement)
                seen.append((first, again))
                nodes = plan_nodes(app, statement)
        assert seen[0] == seen[1], statement
        return again[0], nodes

    return run


def kinds(nodes):
    return {node["Node Type"] for node in nodes}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.optimized
def test_a_bitmap_and_evaluates_the_keys_of_the_scans_that_it_skips(twins):
    later = LATER.format(BOOM)
    for statement in [
        f"SELECT FROM staff WHERE {FINDS_SECRET} AND {later}",
        f"SELECT FROM staff WHERE body LIKE (SELECT '%zebra%') AND {later}",
        f"SELECT FROM staff WHERE {FINDS_SECRET} AND {later} FOR UPDATE",
        f"DELETE FROM staff WHERE {FINDS_SECRET} AND {later}",
        f"MERGE INTO staff USING (SELECT) s ON {FINDS_SECRET} AND {later} WHEN MATCHED THEN DELETE",
        f"SELECT FROM staff WHERE ({FINDS_SECRET} AND {later}) OR code = -5",
        f"""SELECT (SELECT count(*) FROM staff
                    WHERE {FINDS_SECRET} AND {LATER.format("(SELECT 1 / n)")})
            FROM generate_series(0, 0) n""",
    ]:
        outcome, nodes = twins(statement, BITMAPS)
        assert "BitmapAnd" in kinds(nodes), statement
        assert outcome[0] == DIVISION_BY_ZERO, statement


def test_so_it_does_with_no_login(twins):
    statement = f"SELECT FROM staff WHERE {FINDS_SECRET} AND {LATER.format(BOOM)}"
    outcome, nodes = twins(statement, BITMAPS, key=None)
    assert "BitmapAnd" in kinds(nodes)
    assert outcome[0] == DIVISION_BY_ZERO


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_bitmap_and_keeps_its_answers_and_its_scans(op, twins):
    """The keys come from subqueries, from the outer side of a join, and from the clock."""
    for condition in [
        "salary BETWEEN (SELECT 0) AND (SELECT 300) AND grade BETWEEN 100 AND (SELECT 400)",
        "salary BETWEEN n AND (SELECT 300) AND grade BETWEEN (SELECT 0) AND n",
        "salary = ANY (ARRAY(SELECT 100)) AND grade BETWEEN n AND (SELECT 110)",
        "hired BETWEEN now() - interval '110 days' AND now() - interval '90 days'"
        " AND seen BETWEEN now() - interval '110 days' AND now() - interval '90 days'",
        "salary = 100 AND grade BETWEEN (SELECT 0)"
        f" AND CASE WHEN (SELECT true) THEN 200 ELSE {BOOM} END",
    ]:
        query = f"SELECT n, id FROM unnest('{{100,200}}'::int[]) n, staff WHERE {condition}"
        rows, nodes = twins(f"{query} ORDER BY 1, 2", BITMAPS)
        assert "BitmapAnd" in kinds(nodes), condition
        copy = query.replace("staff", "missed.staff")
        assert rows == op.rows(f"{copy} AND id % 100 = 0 ORDER BY 1, 2") != [], condition


def test_a_function_in_a_key_is_called_as_often(twins):
    for condition, has_and in {
        f"{FINDS_SECRET} AND {LATER.format('told(7)')}": True,
        f"salary BETWEEN told(187345) AND (SELECT 999999) AND {LATER.format('told(7)')}": False,
    }.items():
        # The cost of a call would not make up for a second index.
        _, nodes = twins(f"SELECT FROM staff WHERE {condition}", BITMAPS)
        assert ("BitmapAnd" in kinds(nodes)) == has_and, condition


def test_a_subquery_that_eval_plan_qual_starts_again(op, connect, alice):
    later = LATER.format("(SELECT 1 / own.grade)")
    subquery = f"SELECT count(*) FROM staff WHERE {FINDS_SECRET} AND {later}"
    update = f"UPDATE staff own SET code = CASE WHEN grade = 0 THEN ({subquery}) END WHERE id = 100"
    watcher, outcomes = connect("postgres"), []
    for schema in ["found", "missed"]:
        app = connect(options=f"{BITMAPS} -c search_path={schema} -c ambit.key={alice.key}")
        assert "BitmapAnd" in kinds(plan_nodes(app, update))
        with ThreadPoolExecutor() as pool:
            with op.transaction():
                op.run(f"UPDATE {schema}.staff SET grade = 0 WHERE id = 100")
                outcome = pool.submit(heard, app, update)
                watcher.sees_waiting(app, outcome)
            outcomes.append(outcome.result())
    assert outcomes[0] == outcomes[1]
    assert outcomes[0][0][0] == DIVISION_BY_ZERO


@pytest.mark.optimized
def test_a_pattern_that_the_index_cannot_compile(op, twins):
    search = "(body ~ (SELECT '(') OR body ~ (SELECT 'a') OR body ~ (SELECT 'b'))"
    outcome, nodes = twins(f"SELECT FROM staff WHERE {FINDS_SECRET} AND {search}", BITMAPS)
    assert "BitmapAnd" in kinds(nodes)
    assert outcome[0] == "2201B"

    op.run("CREATE EXTENSION btree_gist")
    for schema in ["found", "missed"]:
        op.run(f"""DROP INDEX {schema}.trigrams, {schema}.staff_salary_idx;
                   CREATE INDEX both_keys ON {schema}.staff
                   USING gist (salary, body gist_trgm_ops)""")
    _, nodes = twins("SELECT FROM staff WHERE salary = 187345 AND body ~ (SELECT '(')", BITMAPS)
    assert "both_keys" in {node.get("Index Name") for node in nodes}


@pytest.mark.parametrize("options", [BITMAPS, "-c enable_seqscan=off"], ids=["bitmap", "any"])
def test_a_lossy_index_evaluates_no_key_again_for_a_hidden_row(twins, options):
    _, nodes = twins("SELECT FROM staff WHERE code = told(-1)", options)
    assert "staff_code_idx" in {node.get("Index Name") for node in nodes}
    assert "Bitmap Heap Scan" in kinds(nodes)


def test_a_key_that_tells_nothing_keeps_its_plain_scan(twins):
    for statement in [
        "SELECT FROM staff WHERE code = (SELECT 100)",
        "SELECT FROM staff WHERE salary = told(100) ORDER BY salary LIMIT 1",
        "SELECT FROM staff WHERE area IS NOT NULL ORDER BY area <-> point((SELECT 0), 0) LIMIT 1",
    ]:
        rows, nodes = twins(statement, "-c enable_seqscan=off -c enable_bitmapscan=off")
        assert "Index Scan" in kinds(nodes) and "Sort" not in kinds(nodes), statement
        assert len(rows) == 1


def test_a_distance_is_not_worked_out_again_for_a_hidden_row(twins):
    query = (
        "SELECT id FROM staff WHERE area IS NOT NULL ORDER BY area <-> point(told(0), 0) LIMIT 1"
    )
    rows, _ = twins(query, "-c enable_seqscan=off -c enable_sort=off")
    assert rows == [(100,)]


def test_a_lossy_bitmap_tests_no_hidden_row(op, connect, twins):
    for schema in ["found", "missed"]:
        op.run(f"""ALTER TABLE {schema}.staff SET (fillfactor = 10);
                   INSERT INTO {schema}.staff (scope_id, salary)
                   SELECT ambit.scope_id('globex'), 200000 FROM generate_series(1, 6000)""")
    op.run(SECRET.format("globex"))
    options = f"{BITMAPS} -c work_mem=64kB"
    for condition in [
        "salary >= 187000 AND salary <= told(999999)",
        # The index has only the first column. The second pair is compared where the first is equal.
        "(salary, id) > (187345, (SELECT told(1))) OR code = -5",
    ]:
        statement = f"SELECT FROM staff WHERE {condition}"
        twins(statement, options)
        nodes = plan_nodes(
            connect(options=f"{options} -c search_path=found,public"), statement, analyze=True
        )
        assert any(node.get("Lossy Heap Blocks") for node in nodes), condition


TELLING = [
    f"CASE WHEN salary = 187345 THEN {BOOM} END = 1",
    "salary = 187345 AND grade = told(5)",
    "CASE WHEN salary = 187345 THEN random() < 0 AND told(1) = 1 END",
    "CASE WHEN salary = 187345 THEN ARRAY[ARRAY[id], ARRAY[id, id]] END IS NOT NULL",
    "CASE WHEN salary = 187345 THEN body COLLATE \"C\" > '' AND a > b END",
    # The planner joins this with the policy's equality.
    f"CASE WHEN salary = 187345 THEN {BOOM} END = sign",
]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kind", ["RESTRICTIVE", "PERMISSIVE"])
def test_no_condition_that_could_tell_runs_before_the_tables_own_policy(op, twins, kind):
    op.run("UPDATE found.staff SET scope_id = ambit.scope_id('acme') WHERE id = 0")
    for schema in ["found", "missed"]:
        op.run(f"""
            ALTER TABLE {schema}.staff ADD sign int DEFAULT 1, ADD a text COLLATE "C" DEFAULT '',
                                       ADD b text COLLATE "POSIX" DEFAULT '';
            CREATE POLICY own ON {schema}.staff AS {kind}
            USING (sign = 1 AND md5(id::text) <> md5('0'));
            CREATE VIEW {schema}.barrier WITH (security_invoker, security_barrier)
            AS TABLE {schema}.staff;
            GRANT ALL ON {schema}.barrier TO app
        """)
        if kind == "PERMISSIVE":
            op.run(f"""DROP POLICY ambit_permit ON {schema}.staff;
                       SELECT ambit.protect('{schema}.staff', 'scope_id')""")
    statements = [
        *[f"SELECT FROM staff WHERE {condition}" for condition in TELLING],
        f"SELECT FROM barrier WHERE {TELLING[0]}",
        f"DELETE FROM barrier WHERE {TELLING[0]}",
    ]
    for statement in statements:
        outcome, nodes = twins(statement, NO_INDEXES)
        assert "Seq Scan" in kinds(nodes) and outcome in ([], 0), statement

    joined = f"""SELECT FROM generate_series(5, 5) n, staff
                 WHERE grade = n AND CASE WHEN salary = 187345 THEN {BOOM} END = n + 1"""
    outcome, nodes = twins(
        joined, "-c enable_seqscan=off -c enable_hashjoin=off -c enable_mergejoin=off"
    )
    assert outcome == [] and any("CASE" in node.get("Filter", "") for node in nodes)

    # A condition that can tell nothing still spares the policy.
    _, nodes = twins("SELECT FROM staff WHERE salary = 187345", NO_INDEXES)
    filters = [node["Filter"] for node in nodes if "Filter" in node]
    assert filters and all(line.index("salary") < line.index("md5") for line in filters)


def test_scans_that_evaluate_everything_before_they_read(twins):
    telling = TELLING[0]
    later = LATER.format("(SELECT 1 / (grade - grade) FROM missed.staff LIMIT 1)")
    parallel = (
        "-c parallel_setup_cost=0 -c parallel_tuple_cost=0 -c min_parallel_table_scan_size=0"
        " -c min_parallel_index_scan_size=0"
    )
    by_join = "-c enable_seqscan=off -c enable_hashjoin=off -c enable_mergejoin=off"
    for statement, options, kind in [
        (
            f"SELECT FROM staff WHERE ctid > '(100,0)' AND {telling}",
            "-c enable_seqscan=off",
            "Tid Range Scan",
        ),
        (f"SELECT FROM staff TABLESAMPLE bernoulli (100) WHERE {telling}", "", "Sample Scan"),
        (
            f"SELECT FROM staff WHERE salary > 187000 AND {telling}",
            "-c enable_bitmapscan=off",
            "Index Scan",
        ),
        (
            f"SELECT FROM staff WHERE {FINDS_SECRET} AND {later}",
            f"{BITMAPS} {parallel}",
            "Gather",
        ),
        (
            f"SELECT FROM generate_series(1, 3) n, staff WHERE salary = 187344 + n AND {telling}",
            by_join,
            "Nested Loop",
        ),
    ]:
        _, nodes = twins(statement, options)
        assert kind in kinds(nodes), statement


def test_ambits_own_relations(op, connect, alice):
    op.run("SELECT ambit.create_agent('bob'), ambit.grant_mode('bob', 'globex', 6)")
    op.run("SELECT ambit.create_key('bob', name => 'secret'), ambit.create_invite('globex', 6)")
    for relation, hidden in {
        "api_keys": "name = 'secret'",
        "invites": "mode = 6",
        "permissions": "mode = 6",
        "grants": "mode = 6",
        "agents": f"id = '{op.value('SELECT id FROM ambit.agents WHERE name = %s', 'bob')}'",
        "scopes": f"id = '{op.value('SELECT ambit.scope_id(%s)', 'globex')}'",
    }.items():
        for telling in ["CASE WHEN {} THEN {} END IS NOT NULL", "CASE WHEN {} THEN {} END = 1"]:
            with connect(options=f"{NO_INDEXES} -c ambit.key={alice.key}") as app:
                assert (
                    app.rows(f"SELECT FROM ambit.{relation} WHERE {telling.format(hidden, BOOM)}")
                    == []
                )


def test_merge_tries_no_action_on_a_row_that_was_hidden_meanwhile(op, connect, alice):
    by_source = " WHEN NOT MATCHED BY SOURCE AND {0} THEN DELETE"
    has_by_source = op.value("SELECT current_setting('server_version_num')::int") >= 170000
    actions = "WHEN MATCHED AND {0} THEN DELETE" + (by_source if has_by_source else "")
    condition = "CASE id WHEN 100 THEN coalesce(nullif(body, md5('100')), '1')::int > 0 END"
    app, watcher = connect(options=f"-c ambit.key={alice.key}"), connect("postgres")
    for schema, source in {"found": 100, "missed": 200}.items():
        merge = f"""MERGE INTO {schema}.staff USING (SELECT {source}) s (n) ON id = n
                    {actions.format(condition)}"""
        with ThreadPoolExecutor() as pool:
            with op.transaction():
                op.run(
                    f"""UPDATE {schema}.staff
                        SET scope_id = ambit.scope_id('globex'), body = 'zebra' WHERE id = 100"""
                )
                outcome = pool.submit(app.run, merge)
                watcher.sees_waiting(app, outcome)
            assert outcome.result() == 0


@pytest.mark.parametrize("options", ["", "WITH (security_barrier)", "WITH (check_option = local)"])
def test_a_views_condition_meets_no_row_that_may_only_be_written(connect, make_agent, options):
    writer = make_agent("writer", {"acme": "rwx", "globex": "-wx"})
    app = connect(options=f"-c ambit.key={writer.key}")
    app.run(f"""
        CREATE TEMP VIEW asking {options} AS SELECT * FROM found.staff WHERE id IN (0, 100)
                                             AND told(salary) > 0;
        CREATE TEMP VIEW nested AS TABLE asking;
        CREATE TEMP VIEW whole AS TABLE found.staff
    """)
    statements = [
        "UPDATE asking SET grade = 1",
        "UPDATE nested SET grade = 1",
        "DELETE FROM asking",
    ]
    for statement in statements:
        rows, notices = heard(app, statement)
        assert (rows, set(notices)) == (1, {"told 100"}), statement
    assert app.run("UPDATE whole SET grade = 1") == 6000


def test_the_owners_view_still_picks_rows_that_may_only_be_written(op, connect, make_agent):
    writer = make_agent("writer", {"acme": "rwx", "globex": "-wx"})
    op.run("""CREATE VIEW first WITH (security_invoker) AS SELECT * FROM found.staff WHERE id = 0;
              GRANT UPDATE ON first TO app""")
    app = connect(options=f"-c ambit.key={writer.key}")
    assert app.rows("SELECT FROM found.staff WHERE id = 0") == []
    assert app.run("UPDATE first SET grade = 1") == 1
