"""No condition of the caller's runs before Ambit's predicates, so counters tell nothing of it."""

import re

import pytest

from harness.attempts import assert_outcomes, attempt

SCHEMA = """
    CREATE TABLE scoped (scope_id uuid, body text);
    CREATE TABLE loud (LIKE scoped);
    CREATE TABLE parted (LIKE scoped, year int) PARTITION BY LIST (year);
    CREATE TABLE parted_1 (year int, body text, scope_id uuid);
    ALTER TABLE parted ATTACH PARTITION parted_1 DEFAULT;
    CREATE TABLE sets (scopes jsonb, body text);
    CREATE TABLE listed (LIKE scoped, owner text, readers text[], writers text[],
                         access_policy text);
    CREATE TABLE records (id uuid PRIMARY KEY, parent_id uuid, body text);
    GRANT ALL ON ALL TABLES IN SCHEMA public TO app;
    SELECT ambit.protect('scoped', 'scope_id'), ambit.protect('parted', 'scope_id'),
           ambit.protect('loud', 'scope_id', on_denied => 'error', audit => true),
           ambit.protect('sets', 'scopes'), ambit.protect('listed', 'scope_id', acl => true),
           ambit.protect_tree('records');
    INSERT INTO scoped VALUES (ambit.create_scope('acme'), 'open'),
                              (ambit.create_scope('globex'), 'pin 4711');
    INSERT INTO loud TABLE scoped;
    INSERT INTO parted TABLE scoped;
    INSERT INTO listed SELECT *, 'eve' FROM scoped;
    INSERT INTO sets SELECT jsonb_build_array(ARRAY[scope_id]), body FROM scoped;
    INSERT INTO records SELECT gen_random_uuid(), * FROM scoped;
"""
TABLES = ["scoped", "loud", "parted", "parted_1", "sets", "listed", "records"]
NO_INDEXES = "-c enable_indexscan=off -c enable_bitmapscan=off"
OWN_TABLE = """
    CREATE TEMP TABLE guesses (body text);
    ALTER TABLE guesses ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
    CREATE POLICY ambit_select ON guesses USING (body = 'guess');
"""
BARRIER = """
    CREATE TEMP VIEW barrier_{0} WITH (security_barrier) AS SELECT * FROM {0} WHERE body = 'guess'
"""
STATEMENTS = [
    "SELECT FROM {} WHERE body = 'guess'",
    "SELECT FROM {} WHERE starts_with(body, 'guess') FOR UPDATE",
    "SELECT FROM {0} WHERE body > 'guess' UNION ALL SELECT FROM {0} WHERE body < 'guess'",
    "SELECT FROM {} JOIN guesses USING (body)",
    "SELECT FROM barrier_{}",
    "UPDATE barrier_{} SET body = ''",
    "DELETE FROM barrier_{}",
    "UPDATE {} SET body = '' WHERE body = 'guess'",
    "UPDATE {} t SET body = '' FROM guesses g WHERE t.body = g.body",
    "DELETE FROM {} WHERE body = 'guess'",
    "MERGE INTO {} t USING (SELECT) s ON t.body = 'guess' WHEN MATCHED THEN DELETE",
]
OWN_POLICIES = {
    "none": [],
    "restrictive": [
        "aa ON {} AS RESTRICTIVE",
        '"0" ON {} AS RESTRICTIVE',
        "zz ON {} AS RESTRICTIVE",
    ],
    "permissive": ["aa ON {}", "zz ON {}"],
}


@pytest.fixture(autouse=True)
def eve(op, make_agent):
    op.run(SCHEMA)
    return make_agent("eve", {"acme": "rwx"})


def assert_predicates_go_first(app, statement, guess="guess"):
    plan = app.column(f"EXPLAIN (COSTS OFF) {statement}")
    filters = [line for line in plan if "Filter:" in line and "ambit." in line and guess in line]
    assert filters, f"{statement}: {plan}"
    for line in filters:
        assert "ambit." not in line[line.index(guess) :], f"{statement}: {line}"


@pytest.mark.parametrize("policies", OWN_POLICIES)
def test_predicates_go_first_in_every_statement(op, connect, eve, policies):
    app = connect(options=NO_INDEXES)
    app.run(OWN_TABLE)
    for table in TABLES:
        app.run(BARRIER.format(table))
        for policy in OWN_POLICIES[policies]:
            op.run(f"CREATE POLICY {policy.format(table)} USING (body <> 'draft')")
        with app.login(eve.key):
            for statement in STATEMENTS:
                assert_predicates_go_first(app, statement.format(table))
            assert app.column(f"SELECT body FROM {table} WHERE body > ''") == ["open"]


def test_predicates_go_first_in_the_statement_that_loads_the_library(op, connect):
    op.run("CREATE POLICY aa ON scoped AS RESTRICTIVE USING (body <> 'draft')")
    for statement in [
        *[STATEMENTS[0].format(table) for table in TABLES if table != "loud"],
        *[statement.format("scoped") for statement in STATEMENTS[-2:]],
    ]:
        with connect(options=NO_INDEXES) as fresh:
            assert_predicates_go_first(fresh, statement)


def test_a_right_guess_costs_as_many_probes_as_a_wrong_one(connect, eve):
    count = """SELECT sum(pg_stat_get_xact_numscans(oid)) FROM pg_class
               WHERE relnamespace = 'ambit'::regnamespace"""

    def probes(table, guess):
        with connect(options=NO_INDEXES) as app, app.login(eve.key):
            before = app.value(count)
            assert app.rows(f"SELECT FROM {table} WHERE starts_with(body, '{guess}')") == []
            return app.value(count) - before

    for table in ["scoped", "parted", "sets", "records"]:
        assert probes(table, "pin 4") == probes(table, "pin 5") > 0, table


def test_merge_tests_no_hidden_row(app, eve):
    app.run("CREATE TEMP SEQUENCE calls")
    for table in TABLES:
        for action in ["DELETE", "UPDATE SET body = ''"]:
            with app.login(eve.key):
                start = app.value("SELECT nextval('calls')")
                app.run(f"""MERGE INTO {table} USING (SELECT) s ON true
                            WHEN MATCHED AND nextval('calls') < 0 THEN {action}""")
                assert app.value("SELECT currval('calls')") - start == 1, (table, action)
    with app.login(eve.key):
        assert app.run("MERGE INTO scoped USING (SELECT) s ON true WHEN MATCHED THEN DELETE") == 1


def test_merge_tests_no_hidden_grant(app):
    app.run("""
        CREATE TEMP SEQUENCE calls;
        MERGE INTO ambit.permissions USING (SELECT) s ON true
        WHEN MATCHED AND nextval('calls') < 0 THEN DELETE
    """)
    assert not app.value("SELECT is_called FROM calls")


def test_a_namesake_of_ambits_policy_leaves_merge_alone(app):
    app.run("""
        SELECT ambit.agent_id();
        CREATE TEMP TABLE t AS SELECT 1 AS n;
        ALTER TABLE t ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
        CREATE POLICY p ON t USING (true);
        CREATE POLICY ambit_update ON t AS RESTRICTIVE USING (n = (SELECT 1))
    """)
    assert attempt(app, None, "MERGE INTO t USING (SELECT) s ON true WHEN MATCHED THEN DELETE") == 1


ID_COLUMNS = [
    *["agents.id", "scopes.id", "scopes.parent_id", "permissions.agent_id", "permissions.scope_id"],
    *["api_keys.id", "api_keys.agent_id", "invites.id", "invites.inviter_id", "mutations.agent_id"],
]
LOW, HIGH = "00000000-0000-0000-0000-000000000001", "ffffffff-ffff-0000-0000-000000000000"


def test_ambits_relations_tell_nothing_about_a_range_of_ids(op, connect, eve):
    op.run("""
        SELECT ambit.create_agent('a' || n), ambit.create_scope('s' || n),
               ambit.grant_mode('a' || n, 's' || n, 7), ambit.create_key('a' || n),
               ambit.create_invite('s' || n, 4)
        FROM generate_series(1, 40) n;
        ANALYZE
    """)

    def observed(relation, condition):
        """The estimates of a connection's first statement, and how many rows eve's scans meet."""
        query = f"SELECT FROM ambit.{relation} WHERE {condition}"
        with connect(options="-c enable_seqscan=off") as app:
            estimates = re.findall(r"rows=\d+", str(app.column(f"EXPLAIN {query}")))
            with app.login(eve.key):
                plan = str(app.column(f"EXPLAIN (ANALYZE, COSTS OFF) {query}"))
                returned = len(app.rows(query))
        return estimates, returned + sum(map(int, re.findall(r"Removed by Filter: (\d+)", plan)))

    for relation, column in [name.split(".") for name in ID_COLUMNS]:
        (visible,) = attempt(connect(), eve, f"SELECT count(*) FROM ambit.{relation}")
        (low, few), (high, many) = (observed(relation, f"{column} < '{e}'") for e in (LOW, HIGH))
        assert low == high, (relation, column)
        # Scans that meet only visible rows may differ. The wide range holds 40 hidden ones.
        assert few == many or max(few, many) <= visible < 40, (relation, column)
    other = op.value("SELECT id FROM ambit.agents WHERE name = 'a1'")
    pair = f"agent_id = '{other}' AND (agent_id, scope_id) < ('{other}', '{{}}')"
    assert observed("permissions", pair.format(LOW)) == observed("permissions", pair.format(HIGH))


def test_an_ordered_scan_does_not_tell_where_hidden_ids_lie(op, app, make_agent):
    op.run("SELECT ambit.create_scope('hidden', id => '80000000-0000-4000-8000-000000000000')")
    make_agent("owner", {"hidden": "rwx"})
    newcomer = make_agent("newcomer")

    def passed_over(id):
        """The newcomer's only grant is on a house with that id."""
        with app.login(newcomer.key):
            app.run("SET LOCAL enable_sort = off; SAVEPOINT s")
            app.run("INSERT INTO records VALUES (%s)", id)
            plan = app.column("EXPLAIN ANALYZE TABLE ambit.permissions ORDER BY scope_id LIMIT 1")
            app.run("ROLLBACK TO s")
        return re.findall(r"Removed by Filter: (\d+)", str(plan))

    below, above = (f"{start}-0000-4000-8000-000000000000" for start in ["7fffffff", "80000001"])
    assert passed_over(below) == passed_over(above)


def test_predicates_go_first_on_ambits_relations(connect, eve):
    for relation, condition in {
        "agents": "kind = 'guess'",
        "api_keys": "name = 'guess'",
        "mutations": "action = 'guess'",
        "invites": "mode = 4711",
        "permissions": "mode = 4711",
    }.items():
        with connect(options=NO_INDEXES) as app:
            plan = app.column(f"EXPLAIN SELECT FROM ambit.{relation} WHERE {condition}")
        (line,) = [line for line in plan if condition.split()[-1] in line]
        assert re.search(r"Filter: \(+ambit\._(sees|manages|is_own)", line), line


@pytest.mark.parametrize("kind", ["RESTRICTIVE", "PERMISSIVE"])
def test_an_own_policy_may_hold_a_subquery(op, app, eve, kind):
    op.run(f"""
        CREATE TABLE banned AS SELECT 'spam' AS word;
        GRANT SELECT ON banned TO app;
        CREATE UNIQUE INDEX ON scoped (body);
        CREATE POLICY aa ON scoped AS {kind}
            USING (NOT EXISTS (SELECT FROM banned WHERE word = body) AND body NOT IN (TABLE banned))
    """)
    upsert = """INSERT INTO scoped VALUES (ambit.scope_id('acme'), '{}') ON CONFLICT (body)
                DO UPDATE SET body = 'new' WHERE {}"""
    assert_outcomes(
        app,
        eve,
        {
            upsert.format("open", "scoped.body > ''"): 1,
            upsert.format("open", "scoped.body IN (TABLE banned)"): 0,
            upsert.format("pin 4711", "scoped.body::int > 0"): "42501",
            "MERGE INTO scoped USING (SELECT) s ON true WHEN MATCHED THEN DELETE": 1,
            "DELETE FROM scoped WHERE body > ''": 1,
        },
    )
