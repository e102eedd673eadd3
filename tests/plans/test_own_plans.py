"""Whoever ran a prepared statement first, each caller gets its own rows and its own plan."""

import json
from contextlib import contextmanager

import pytest

from harness import create_agent

ROWS, TENANTS = 12000, 300
SCHEMA = f"""
    CREATE TABLE tenants AS
    SELECT n, ambit.create_scope('t/' || n) AS id FROM generate_series(0, {TENANTS}) n;
    CREATE TABLE orders (id int PRIMARY KEY, tenant int, scope_id uuid, paid int DEFAULT 0);
    INSERT INTO orders SELECT i, n, t.id FROM generate_series(1, {ROWS}) i
    JOIN tenants t ON n = CASE WHEN i % 5 = 0 THEN 0 ELSE 1 + i / 5 % {TENANTS} END ORDER BY i;
    CREATE TABLE by_path (LIKE orders INCLUDING ALL);
    CREATE TABLE parted (LIKE orders INCLUDING DEFAULTS) PARTITION BY HASH (scope_id);
    DO $$ BEGIN FOR n IN 0..15 LOOP
        EXECUTE format('CREATE TABLE parted_%s PARTITION OF parted
                        FOR VALUES WITH (MODULUS 16, REMAINDER %1$s)', n);
    END LOOP; END $$;
    INSERT INTO by_path TABLE orders; INSERT INTO parted TABLE orders;
    CREATE INDEX ON orders (scope_id, id); CREATE INDEX ON by_path (tenant, id);
    GRANT ALL ON orders, by_path, parted TO PUBLIC;
    SELECT ambit.protect('orders', 'scope_id'), ambit.protect('parted', 'scope_id');
    SELECT ambit.protect('by_path', scope_path => 't/{{tenant}}');
    ANALYZE;
"""
TABLES = ["orders", "by_path", "parted"]
# Tenant 0 has a fifth of the rows.
TENANTS_OF = {
    "one": [7],
    "wide": range(TENANTS + 1),
    "other": [8],
    "three": [1, 2, 3],
    "big": [0],
    "none": [],
    "twenty": range(10, 30),
}
TURNS = [*TENANTS_OF, *reversed(TENANTS_OF)]
PARALLEL = """SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0;
              SET min_parallel_table_scan_size = 0; SET min_parallel_index_scan_size = 0;
              SET parallel_leader_participation = off"""


def ids_of(name):
    tenants = set(TENANTS_OF[name])
    return [i for i in range(1, ROWS + 1) if (i % 5 and 1 + i // 5 % TENANTS) in tenants]


IDS = {name: ids_of(name) for name in TENANTS_OF}


@pytest.fixture(scope="module")
def keys(cluster, template_database):
    grants = {name: {f"t/{n}": "rwx" for n in tenants} for name, tenants in TENANTS_OF.items()}
    grants["wide"] = {"t": "rwx"}
    with cluster.connect(template_database) as op:
        op.run(SCHEMA)
        return {name: create_agent(op, name, held).key for name, held in grants.items()}


def nodes(connection, query):
    def walk(node):
        return [node, *(below for child in node.get("Plans", []) for below in walk(child))]

    return walk(connection.value(f"EXPLAIN (FORMAT JSON, ANALYZE) {query}")[0]["Plan"])


def shape(connection, query):
    return [(node["Node Type"], node.get("Index Name")) for node in nodes(connection, query)]


def rows_read(connection, query):
    scans = [node for node in nodes(connection, query) if "Relation Name" in node]
    return sum(node["Actual Rows"] + node.get("Rows Removed by Filter", 0) for node in scans)


@pytest.mark.parametrize("way", ["login", "gateway", "confined", "connection key"])
def test_a_drivers_statement_serves_callers_in_turn(op, connect, make_role, keys, way):
    role = make_role()
    setup = {"gateway": "trust_gateway", "confined": "confine_role"}.get(way)
    op.run(f"SELECT ambit.{setup}('{role}')" if setup else "")
    options = f"-c ambit.key={keys['one']}" if way == "connection key" else ""
    pool = connect(role, prepare_threshold=0, options=options)

    @contextmanager
    def acting_as(name):
        with pool.transaction():
            if way == "gateway":
                claims = json.dumps({"sub": name})
                pool.run("SELECT set_config('request.jwt.claims', %s, true)", claims)
            elif (way, name) != ("connection key", "one"):
                pool.run("SELECT ambit.login(%s)", keys[name])
            yield

    for name in TURNS:
        with acting_as(name):
            for table in TABLES:
                assert pool.value(f"SELECT count(*) FROM {table}") == len(IDS[name])
                page = f"SELECT id FROM {table} WHERE id > %s ORDER BY id LIMIT 9"
                assert pool.column(page, 2000) == [i for i in IDS[name] if i > 2000][:9]


@pytest.mark.parametrize("first", ["one", "wide"])
@pytest.mark.optimized
def test_each_caller_gets_the_plan_that_it_would_alone(app, keys, first):
    queries = [
        query.format(table)
        for table in TABLES
        for query in ["SELECT sum(paid) FROM {}", "SELECT * FROM {} ORDER BY id DESC LIMIT 50"]
    ]
    for number, query in enumerate(queries):
        app.run(f"PREPARE q{number} AS {query}")
        shapes = {}
        for name in [first, "one", "wide", "big", "other", "wide"]:
            with app.login(keys[name]):
                shapes[name] = shape(app, f"EXECUTE q{number}")
                # Partitions differ by chance, since scopes' ids are random.
                if "parted" not in query:
                    assert shapes[name] == shape(app, query), (name, query)
        assert shapes["one"] != shapes["wide"], query


def test_functions_cursors_and_workers(op, app, keys):
    for table in TABLES:
        query = f"SELECT id FROM {table} ORDER BY id"
        op.run(f"""
            CREATE FUNCTION in_plpgsql_{table}(n int) RETURNS SETOF int LANGUAGE plpgsql
            AS 'BEGIN RETURN QUERY {query} OFFSET n; END';
            CREATE FUNCTION inlined_{table}() RETURNS SETOF int STABLE LANGUAGE sql AS '{query}';
            CREATE FUNCTION in_sql_{table}() RETURNS SETOF int LANGUAGE sql AS '{query}';
            CREATE FUNCTION open_{table}(c refcursor) RETURNS void LANGUAGE plpgsql
            AS 'BEGIN OPEN c SCROLL FOR {query}; END'""")
        app.run(f"""
            PREPARE plpgsql_{table} AS SELECT in_plpgsql_{table}(0);
            PREPARE inlined_{table} AS SELECT * FROM inlined_{table}();
            PREPARE sql_{table} AS SELECT in_sql_{table}()""")
        for name in TENANTS_OF:
            with app.login(keys[name]):
                for kind in ("plpgsql", "inlined", "sql"):
                    assert app.column(f"EXECUTE {kind}_{table}") == IDS[name], (name, kind)
                app.run(f"SELECT open_{table}('c'); DECLARE held CURSOR WITH HOLD FOR {query}")
                assert app.column("FETCH ALL c") == IDS[name]
                assert app.column("FETCH BACKWARD ALL c") == IDS[name][::-1]
            assert app.column("FETCH ALL held; CLOSE held") == IDS[name]

    app.run(f"{PARALLEL}; SET enable_indexscan = off; SET enable_bitmapscan = off")
    for table in TABLES:
        app.run(f"PREPARE total_{table} AS SELECT coalesce(sum(id), 0) FROM {table}")
        for name in TENANTS_OF:
            with app.login(keys[name]):
                assert app.value(f"EXECUTE total_{table}") == sum(IDS[name])
        with app.login(keys["one"]):
            assert any(
                node.get("Workers Launched") for node in nodes(app, f"EXECUTE total_{table}")
            )


def test_one_statement_that_changes_its_caller_for_each_row(op, app, keys):
    op.run("""
        CREATE FUNCTION count_as(key text) RETURNS bigint LANGUAGE sql
        AS 'SELECT ambit.login(key); SELECT count(*) FROM by_path'""")
    counts = app.column("SELECT count_as(k) FROM unnest(%s::text[]) k", [keys[n] for n in TURNS])
    assert counts == [len(IDS[name]) for name in TURNS]


def test_prepared_writes_reach_each_callers_rows(app, keys):
    for table in TABLES:
        for write in [
            f"UPDATE {table} SET paid = 1 WHERE id % 11 = 0",
            f"DELETE FROM {table} WHERE id % 11 = 0",
            f"""MERGE INTO {table} USING generate_series(0, {ROWS}, 11) n ON id = n
                WHEN MATCHED THEN UPDATE SET paid = 1""",
        ]:
            app.run(f"DEALLOCATE ALL; PREPARE w AS {write}")
            for name in TENANTS_OF:
                app.run(f"BEGIN; SELECT ambit.login('{keys[name]}')")
                assert app.run("EXECUTE w") == sum(i % 11 == 0 for i in IDS[name]), (name, write)
                app.run("ROLLBACK")


def test_a_kept_plan_follows_ddl(op, app, keys):
    op.run("CREATE FUNCTION least_id() RETURNS int IMMUTABLE RETURN 0")
    app.run("PREPARE q AS SELECT id FROM by_path WHERE id > least_id() ORDER BY id")
    for ddl, passes in [
        ("", lambda i: True),
        ("DROP INDEX by_path_tenant_id_idx", lambda i: True),
        ("ALTER TABLE by_path DROP paid; CREATE INDEX ON by_path (tenant)", lambda i: True),
        ("CREATE OR REPLACE FUNCTION least_id() RETURNS int IMMUTABLE RETURN 99", lambda i: i > 99),
        ("CREATE POLICY a ON by_path AS RESTRICTIVE USING (id > 5000)", lambda i: i > 5000),
    ]:
        op.run(ddl)
        for name in ["wide", "one", "big"]:
            with app.login(keys[name]):
                assert app.column("EXECUTE q") == list(filter(passes, IDS[name])), (ddl, name)


@pytest.mark.optimized
def test_one_tenant_gets_equality_pruning_and_index_order(app, keys):
    with app.login(keys["one"]):
        newest = nodes(app, "SELECT * FROM by_path ORDER BY id DESC LIMIT 5")
        assert [node["Node Type"] for node in newest] == ["Limit", "Index Scan"]
        assert "tenant = ambit._slot" in newest[1]["Index Cond"]
        app.run("PREPARE parted AS TABLE parted")
        # General knowledge may lie in another partition.
        assert nodes(app, "EXECUTE parted")[0]["Subplans Removed"] >= 14


@pytest.mark.parametrize("tenants", ["one", "three"])
@pytest.mark.optimized
def test_a_statement_that_is_sent_once_plans_only_the_callers_partitions(app, keys, tenants):
    locked = """SELECT count(*) FROM pg_locks
                WHERE pid = pg_backend_pid() AND relation::regclass::text ~ '^parted_\\d+$'"""
    query, wire = b"SELECT count(*) FROM parted WHERE id > ", app.raw.pgconn
    for send in [
        lambda: wire.exec_(query + b"0"),
        lambda: wire.exec_params(query + b"0", []),
        lambda: wire.exec_params(query + b"$1", [b"0"]),
    ]:
        with app.login(keys[tenants]):
            assert int(send().get_value(0, 0)) == len(IDS[tenants])
            assert 1 <= app.value(locked) <= len(TENANTS_OF[tenants]) + 1


def test_the_unnamed_statement_serves_whoever_runs_it_next(app, keys):
    wire = app.raw.pgconn
    for name, key in keys.items():
        wire.prepare(name.encode(), f"SELECT ambit.login('{key}', true)".encode())
    for first in ["one", "three"]:
        wire.exec_prepared(first.encode(), [])
        wire.prepare(b"", b"SELECT count(*) FROM parted")
        for turn, name in enumerate([first, *TURNS]):
            if turn > 0:
                wire.exec_prepared(name.encode(), [])
            assert int(wire.exec_prepared(b"", []).get_value(0, 0)) == len(IDS[name]), (first, name)


@pytest.mark.optimized
def test_a_few_scattered_rows_come_straight_from_the_index(op, app, keys):
    op.run("""
        CREATE TABLE sparse WITH (fillfactor = 10) AS TABLE orders;
        GRANT SELECT ON sparse TO app; SELECT ambit.protect('sparse', 'scope_id'); ANALYZE sparse
    """)
    for name, setting, scan in [
        ("one", "", "Index Scan"),
        ("one", "SET LOCAL enable_indexscan = off", "Bitmap Heap Scan"),
        ("twenty", "SET LOCAL enable_seqscan = off", "Bitmap Heap Scan"),
    ]:
        with app.login(keys[name]):
            app.run(setting)
            assert shape(app, "TABLE sparse")[0][0] == scan, name
            assert sorted(app.column("SELECT id FROM sparse")) == IDS[name]
    with app.login(keys["one"]):
        app.run(
            "SET LOCAL cursor_tuple_fraction = 1; DECLARE c SCROLL CURSOR FOR SELECT id FROM sparse"
        )
        assert app.column("FETCH ALL c") == app.column("FETCH BACKWARD ALL c")[::-1]


@pytest.mark.parametrize("table", TABLES[:2])
@pytest.mark.optimized
def test_estimates_follow_the_tenants_size(app, keys, table):
    for name in ["big", "one", "twenty", "wide"]:
        with app.login(keys[name]):
            estimate = nodes(app, f"TABLE {table}")[0]["Plan Rows"]
        assert 1 / 3 < estimate / len(IDS[name]) < 3, name


@pytest.mark.parametrize("policy", ["active_only", "live_only"])
@pytest.mark.optimized
def test_a_restrictive_policy_of_any_name_leaves_the_plans(op, app, keys, policy):
    for table in TABLES:
        op.run(f"CREATE POLICY {policy} ON {table} AS RESTRICTIVE USING (paid = 0)")
    with app.login(keys["one"]):
        assert rows_read(app, "TABLE orders") == rows_read(app, "TABLE by_path") == len(IDS["one"])
        assert rows_read(app, "SELECT * FROM by_path ORDER BY id DESC LIMIT 5") == 5
        assert sum("Relation Name" in node for node in nodes(app, "TABLE parted")) <= 2


@pytest.mark.optimized
def test_the_first_page_of_a_row_list_table_searches_the_lists(op, app, make_agent):
    op.run("""
        CREATE TABLE notes (id int PRIMARY KEY, owner text, readers text[], writers text[],
                            access_policy text);
        INSERT INTO notes
        SELECT i, 'u0', ARRAY['u' || CASE WHEN i > 29970 THEN 1 ELSE 2 + i % 998 END],
               NULL, 'shared'
        FROM generate_series(1, 30000) i;
        GRANT SELECT ON notes TO app; SELECT ambit.protect('notes', acl => true); ANALYZE notes
    """)
    op.run("VACUUM notes")
    with app.login(make_agent("u1").key):
        assert rows_read(app, "SELECT * FROM notes ORDER BY id LIMIT 10") == 30


@pytest.mark.parametrize("name", ["one", "three"])
@pytest.mark.optimized
def test_a_few_scopes_and_general_knowledge_are_merged(op, app, keys, name):
    general = [-1, 2 * ROWS - 1, 2 * ROWS]
    op.run("INSERT INTO orders SELECT unnest(%s::int[]), NULL, ambit.scope_id('')", general)
    expected = sorted(IDS[name] + general, reverse=True)
    page = "SELECT id, paid FROM orders WHERE id < {} ORDER BY id DESC LIMIT 4"
    with app.login(keys[name]):
        assert ("Merge Append", None) in shape(app, page.format(3 * ROWS))
        assert rows_read(app, page.format(3 * ROWS)) <= 8
        paged = [3 * ROWS]
        while rows := app.rows(page.format(paged[-1])):
            paged += [row[0] for row in rows]
    assert paged[1:] == expected


def test_workers_serve_a_small_caller_whose_region_took_a_long_walk(op, app, keys):
    op.run("""SELECT ambit.create_scope('t/7/' || n, inherit => false)
              FROM generate_series(1, 5000) n""")
    app.run(PARALLEL)
    with app.login(keys["one"]):
        app.run("SELECT count(*) FROM ambit.accessible_scopes('memory:read')")
        for _ in range(3):
            assert app.value("SELECT count(*) FROM parted") == len(IDS["one"])


def test_merged_scans_keep_an_order_that_begins_with_the_tenant(op, app, keys):
    op.run("CREATE INDEX ON by_path (tenant, id DESC, paid); DROP INDEX by_path_tenant_id_idx")
    with app.login(create_agent(op, "two", {"t/7": "r--", "t/8": "r--"}).key):
        page = "SELECT tenant, id FROM by_path ORDER BY tenant DESC, id LIMIT 3"
        assert app.rows(page) == [(8, 36), (8, 37), (8, 38)]


@pytest.mark.parametrize("table", TABLES)
def test_a_login_within_a_statement_reaches_its_own_rows(app, keys, table):
    count = f"SELECT (SELECT count(*) FROM {table} WHERE who IS NOT NULL) FROM ambit.login(%s) who"
    with app.login(keys["one"]):
        assert app.value(count, keys["other"]) == len(IDS["other"])


@pytest.mark.optimized
def test_a_page_comes_from_the_scopes_index_unless_the_caller_sees_much(op, app, make_agent):
    op.run("""
        CREATE TABLE pages AS
        SELECT n AS id, scope_id, repeat('x', 40) AS body
        FROM (SELECT s, ambit.create_scope(format('pool/%s/%s', s / 100, s))
              FROM generate_series(0, 499) s) scopes (s, scope_id)
        JOIN generate_series(1, 100000) n ON n % 500 = s ORDER BY n;
        -- With this, ANALYZE reads every row instead of a random sample.
        ALTER TABLE pages ADD PRIMARY KEY (id), ALTER body SET STATISTICS 400;
        GRANT SELECT ON pages TO app;
        SELECT ambit.protect('pages', 'scope_id');
        ANALYZE
    """)
    for path, index in [("pool/0/7", "pages_scope_id_idx"), ("pool/1", "pages_pkey")]:
        with app.login(make_agent(f"reader of {index}", {path: "r--"}).key):
            plan = app.column("EXPLAIN SELECT * FROM pages ORDER BY id DESC LIMIT 20")
        assert index in "".join(plan), plan
