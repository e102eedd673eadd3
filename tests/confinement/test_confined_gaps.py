"""What PostgreSQL leaves open to raw SQL, as docs/security.md lists it, is closed when confined."""

from harness.attempts import Actor

# An ordinary role can do each of these.
GAPS = {
    "views with their owner's rights": ["TABLE definer", "TABLE snapshot"],
    "plans and counters": [
        "EXPLAIN ANALYZE SELECT FROM notes WHERE id = 2",
        "EXPLAIN SELECT FROM ambit.agents",
        "SELECT pg_stat_get_xact_numscans('ambit._scopes_pkey'::regclass)",
        "SELECT n_live_tup FROM pg_stat_user_tables",
        "SELECT pg_relation_size('notes')",
        "SET LOCAL enable_indexscan = off",
    ],
    "snapshots that are kept": [
        "DECLARE c CURSOR WITH HOLD FOR TABLE notes",
        "SELECT pg_export_snapshot()",
        "SET LOCAL idle_in_transaction_session_timeout = 0",
    ],
    "others' query text": [
        "SELECT query FROM pg_stat_activity",
        "SELECT pg_stat_get_activity(NULL)",
        "SELECT statement FROM pg_prepared_statements",
    ],
    "things left for the next user": [
        "CREATE TEMP TABLE notes (body text)",
        "CREATE TEMP SEQUENCE s",
        "CREATE FUNCTION pg_temp.f() RETURNS int RETURN 1",
        "CREATE FUNCTION public.json_build_object(text, uuid) RETURNS json RETURN NULL::json",
        "PREPARE lookup AS SELECT 1",
        "SET search_path = pg_temp",
        "ALTER ROLE CURRENT_USER SET ambit.context = 'nope'",
        "ALTER ROLE CURRENT_USER PASSWORD 'mine'",
        "LISTEN changes",
        "SELECT setseed(0)",
        "SELECT lo_create(0)",
    ],
    "locks, signals and slow queries": [
        "LOCK ambit.permissions",
        "SELECT pg_advisory_lock(1)",
        "SELECT pg_cancel_backend(0)",
        "SELECT pg_notify('changes', '')",
        "SELECT pg_sleep(0)",
        "SET statement_timeout = 0",
    ],
    "code in the middle of a statement": [
        "DO 'BEGIN END'",
        "SELECT query_to_xml('SELECT 1', true, false, '')",
        "SELECT table_to_xml('snapshot', true, false, '')",
        "SELECT ts_stat('SELECT ''a''::tsvector')",
        "SELECT ts_rewrite('a', 'SELECT ''a''::tsquery, ''b''::tsquery')",
        "SELECT ambit._refuse_row('place', NULL) WHERE false",
    ],
    "secrets in private tables": ["TABLE ambit._issuers"],
}


def test_what_an_ordinary_role_can_do_is_refused(op, connect, make_role, role, key, agent):
    ordinary = make_role()
    op.run(f"""
        CREATE VIEW definer AS TABLE notes;
        CREATE MATERIALIZED VIEW snapshot AS TABLE notes;
        GRANT CREATE ON SCHEMA public TO PUBLIC;
        GRANT pg_read_all_data TO {role}, {ordinary};
    """)
    statements = [statement for statements in GAPS.values() for statement in statements]
    Actor(connect(ordinary), key).expect_all("allowed", *statements)
    agent.expect_all("confined", *statements)


def test_what_stays_open_meets_ambits_own_guards(op, connect, role, make_agent, key):
    op.run(f"GRANT pg_write_all_data TO {role}")
    eve = Actor(connect(role), make_agent("eve", {"globex": "-w-"}).key)
    eve.do("SELECT ambit.create_scope('mine')")
    hidden = "1 / (length(body) - length('theirs')) = 0"
    eve.expect(
        {
            "UPDATE notes SET scope_id = ambit.scope_id('mine')": 0,
            f"SELECT FROM notes WHERE {hidden}": [],
            f"MERGE INTO notes USING (SELECT) s ON true WHEN MATCHED AND {hidden} THEN DELETE": 0,
            "SELECT name FROM ambit.agents ORDER BY 1": ["*", "eve"],
            "SELECT ambit.grant_mode('*', 'mine', 'r--', '-infinity'), ambit.tree()": "allowed",
            "SELECT ambit.grant_mode('eve', 'globex', 'rwx')": "forbidden",
            "SELECT ambit.unprotect('notes')": "forbidden",
            f"INSERT INTO ambit._trusted_roles VALUES ('{role}', 'operator')": "confined",
            "TRUNCATE notes": "confined",
        }
    )


def test_no_open_catalogue_or_setting_shows_a_stored_secret(op, database, make_role, role, dial):
    op.run(f"""
        ALTER ROLE {make_role()} SET pgrst.jwt_secret = 'hush';
        ALTER DATABASE {database} SET app.jwt_secret = 'hush';
        CREATE FOREIGN DATA WRAPPER wrapper;
        CREATE SERVER remote FOREIGN DATA WRAPPER wrapper OPTIONS (api_key 'hush');
    """)
    shown = dial(role).outcomes(
        "SELECT rolconfig FROM pg_roles",
        "SELECT useconfig FROM pg_user",
        "SELECT srvoptions FROM pg_foreign_server",
        "SHOW app.jwt_secret",
        "SELECT current_setting('app.jwt_secret')",
    )
    assert [query for query, outcome in shown.items() if "hush" in repr(outcome)] == []


def test_no_list_of_settings_and_no_command_is_shown(op, role, wire):
    """These can hold an extension's secret, a password in a connection string, or one in a URL."""
    op.run(f"GRANT pg_read_all_settings TO {role}")
    names = ["archive_command", "restore_command", "ssl_passphrase_command", "Primary_Conninfo"]
    closed = [
        *["SHOW ALL", 'SHOW "aLL"', "TABLE pg_settings", "SELECT pg_show_all_settings()"],
        *(f"SHOW {name}" for name in names),
        *(f"SELECT current_setting('{name}')" for name in names),
        *(f"SELECT current_setting(name) FROM lower('{name}') name" for name in names),
        *(f"SELECT set_config('{name}', NULL, true)" for name in names),
    ]
    assert wire.outcomes(*closed) == dict.fromkeys(closed, "confined")
    assert wire.query("SHOW max_identifier_length").outcome == ["63"]


def test_privileges_withhold_what_counts_hidden_work(op, role, wire):
    """Drivers and ordinary SQL need these, so confinement leaves them to GRANT."""
    columns = [f"SELECT {name} FROM notes" for name in ("ctid", "xmin", "xmax", "cmin", "cmax")]
    counters = [*columns, "SELECT id FROM ambit.mutations"]
    idioms = [
        "INSERT INTO notes VALUES (1) ON CONFLICT (id) DO UPDATE SET id = 1 RETURNING xmax = 0",
        "DELETE FROM notes WHERE ctid IN (SELECT ctid FROM notes WHERE id > 1 LIMIT 5)",
    ]
    assert [wire.query(query).error for query in counters + idioms] == [None] * 8
    op.run(f"""
        REVOKE SELECT ON notes, ambit.mutations FROM PUBLIC;
        GRANT SELECT (id, body, scope_id) ON notes TO {role};
    """)
    assert wire.outcomes(*counters) == dict.fromkeys(counters, "42501")
    assert wire.query("UPDATE notes SET body = 'new' WHERE id = 1 RETURNING *").outcome == ["1"]
    assert wire.query("SELECT body FROM notes").outcome == ["new"]
