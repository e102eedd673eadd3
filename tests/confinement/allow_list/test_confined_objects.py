"""Which of a database's own relations and functions are open, and opening more."""

from harness import refused
from harness.findings import damage


def test_only_protected_tables_are_open_whatever_was_granted(op, agent):
    op.run("""
        CREATE TABLE plain AS TABLE notes;
        CREATE TABLE own_policy AS TABLE notes;
        ALTER TABLE own_policy ENABLE ROW LEVEL SECURITY;
        CREATE POLICY everything ON own_policy USING (true);
        CREATE TABLE disabled AS TABLE notes;
        SELECT ambit.protect('disabled', 'scope_id');
        CREATE MATERIALIZED VIEW snapshot AS TABLE notes;
        CREATE FOREIGN DATA WRAPPER nothing;
        CREATE SERVER nowhere FOREIGN DATA WRAPPER nothing;
        CREATE FOREIGN TABLE remote (body text) SERVER nowhere;
    """)
    damage(op, "ALTER TABLE disabled DISABLE ROW LEVEL SECURITY")
    closed = ("plain", "own_policy", "disabled", "snapshot", "remote")
    agent.expect_all("confined", *(f"TABLE {name}" for name in closed))
    agent.expect({"SELECT body FROM notes": ["ours"]})
    with refused("confined") as refusal:
        agent.do("TABLE plain")
    assert (refusal.detail["kind"], refusal.detail["name"]) == ("relation", "public.plain")
    assert "allow_confined" in refusal.hint


def test_partitions_show_what_their_table_does(op, agent):
    op.run("""
        CREATE TABLE events (LIKE notes) PARTITION BY RANGE (id);
        CREATE TABLE early PARTITION OF events FOR VALUES FROM (0) TO (10);
        SELECT ambit.protect('events', 'scope_id');
        CREATE TABLE late PARTITION OF events DEFAULT;
        INSERT INTO events SELECT id + step, body, scope_id FROM notes, unnest('{0,10}'::int[]) step
    """)
    agent.expect(
        {
            "SELECT body FROM events": ["ours", "ours"],
            "SELECT body FROM early": ["ours"],
            "SELECT body FROM late": ["ours"],
        }
    )


def test_ambits_public_names_are_open_and_its_private_ones_closed(op, role, agent):
    op.run(f"GRANT pg_read_all_data, pg_write_all_data TO {role}")
    relations = op.column("""
        SELECT relname FROM pg_class
        WHERE relnamespace = 'ambit'::regnamespace AND relkind IN ('r', 'v', 'S')
    """)
    assert {"scopes", "_keys"} <= set(relations)
    agent.expect(
        {f"TABLE ambit.{name}": "confined" if name[0] == "_" else "allowed" for name in relations}
    )
    agent.expect(
        {
            "SELECT ambit.create_scope('acme/new')": "allowed",
            "SELECT ambit.create_agent('eve')": "forbidden",
            "SELECT ambit._visible_agents()": "confined",
            "SELECT ambit._agent_name(ambit.agent_id())": "confined",
        }
    )


def test_readable_needs_a_constant_table(agent):
    agent.expect(
        {
            "SELECT ambit.readable('notes', n) FROM generate_series(1, 2) n": [True, False],
            "SELECT ambit.readable(tableoid, 1) FROM notes": "confined",
            "SELECT ambit.readable('notes'::text::regclass, 1)": "confined",
            "SELECT ambit.readable('pg_statistic', 1)": "confined",
        }
    )


def test_an_extensions_functions_are_open_if_they_only_compute(op, agent):
    for extension in ("pg_trgm", "pgcrypto", "tablefunc", "tsm_system_rows", "pgrowlocks"):
        op.run(f"CREATE EXTENSION {extension}")
    agent.expect_all(
        "allowed",
        "SELECT body % 'our', similarity(body, 'our') FROM notes",
        "SELECT digest('a', 'sha1'), gen_random_bytes(1)",
    )
    agent.expect_all(
        "confined",
        "SELECT set_limit(0.9)",
        "SELECT FROM crosstab2('SELECT ''a'', ''b'', current_query()')",
        "SELECT FROM notes TABLESAMPLE system_rows (1)",
        "SELECT pgrowlocks('notes')",
    )


def test_an_allowance_opens_one_thing_to_one_role_at_once(op, role, confine, dial, wire):
    op.run("""
        CREATE TABLE plain AS SELECT 'a' AS code;
        CREATE VIEW definer AS TABLE plain;
        CREATE FUNCTION lookup(int) RETURNS text LANGUAGE sql STABLE AS 'TABLE plain';
        CREATE FUNCTION lookup(text) RETURNS text LANGUAGE sql STABLE AS 'TABLE plain';
    """)
    other = dial(confine())
    for argument, use in {
        "tbl => 'plain'": "TABLE plain",
        "tbl => 'definer'": "TABLE definer",
        "func => 'lookup(int)'": "SELECT lookup(1)",
        "func => 'pg_sleep'": "SELECT 'a' FROM pg_sleep(0)",
    }.items():
        assert wire.query(use).error == "confined"
        op.run(f"SELECT ambit.allow_confined('{role}', {argument})")
        wire.parse(use, argument).sync()
        assert [wire.run_prepared(argument).outcome for _ in range(7)] == [["a"]] * 7
        assert other.query(use).error == wire.query("SELECT lookup('')").error == "confined"
        op.run(f"SELECT ambit.disallow_confined('{role}', {argument})")
        assert wire.run_prepared(argument).error == wire.query(use).error == "confined"


def test_an_allowance_gives_no_privilege(op, role, agent):
    op.run("CREATE TABLE plain (); REVOKE ALL ON plain FROM PUBLIC")
    op.run("SELECT ambit.allow_confined(%s, 'plain')", role)
    agent.expect({"TABLE plain": "42501"})


def test_only_a_superuser_confines_and_allows(op, connect, make_role, role, agent):
    operator = make_role("operator")
    op.run("SELECT ambit.trust_operator(%s)", operator)
    calls = [
        f"confine_role('{role}', statement_timeout => NULL)",
        f"unconfine_role('{role}')",
        f"allow_confined('{role}', func => 'pg_sleep')",
        f"disallow_confined('{role}', 'notes')",
    ]
    for connection in (connect(operator), connect("app"), agent.connection):
        for call in calls:
            with refused("forbidden"):
                connection.run(f"SELECT ambit.{call}")


def test_bad_arguments_are_refused(op, role):
    for code, call in [
        ("not_found", "confine_role('missing')"),
        ("invalid_argument", f"confine_role('{role}', statement_timeout => '-1 second')"),
        ("invalid_argument", f"confine_role('{role}', statement_timeout => '1 microsecond')"),
        ("invalid_argument", f"confine_role('{role}', transaction_timeout => '1 year')"),
        ("invalid_argument", f"confine_role('{role}', read_only => NULL)"),
        ("invalid_argument", f"allow_confined('{role}')"),
    ]:
        with refused(code):
            op.run(f"SELECT ambit.{call}")
