"""Each finding of `check_setup` fires on its fault, and its SQL clears it."""

import pytest

from harness.attempts import attempt, perform
from harness.findings import FINDINGS, FIXES, assert_found_and_mended, damage

CLEAN = """
    SELECT ambit.use_preset('rekall');
    CREATE TABLE notes (id bigserial PRIMARY KEY, scope_id uuid, slug text,
                        UNIQUE (scope_id, slug));
    CREATE TABLE "Odd 'docs'" (id uuid PRIMARY KEY, "the scopes" jsonb, owner text, readers text[],
                               writers text[], access_policy text);
    CREATE TABLE records (id uuid PRIMARY KEY, parent_id uuid REFERENCES records, name text);
    CREATE TABLE events (year int, scope_id uuid REFERENCES records) PARTITION BY LIST (year);
    CREATE TABLE events_1 PARTITION OF events FOR VALUES IN (1);
    CREATE VIEW recent WITH (security_invoker = on) AS TABLE notes;
    CREATE TABLE plain (name text PRIMARY KEY);
    CREATE VIEW of_plain AS TABLE plain;
    GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO app;
    SELECT ambit.protect('notes', 'scope_id', audit => true, searchable => '{slug}'),
           ambit.protect('events', 'scope_id');
    SELECT ambit.protect_tree('records');
    SELECT ambit.protect('"Odd ''docs''"', 'the scopes', 'hives',
                         acl => true, on_denied => 'error');
"""
DOCS = "\"Odd 'docs'\""
FAULTS = {
    "role_bypasses_rls": [
        "ALTER ROLE app BYPASSRLS",
        'CREATE ROLE "B I" BYPASSRLS; GRANT SELECT (slug) ON notes TO "B I"',
        "CREATE ROLE gate SUPERUSER; SELECT ambit.trust_gateway('gate')",
        "CREATE ROLE boss SUPERUSER; GRANT boss TO app",
    ],
    "owner_rights_view": [
        "ALTER VIEW recent SET (security_invoker = off)",
        f'CREATE VIEW "a view" AS SELECT 1 WHERE EXISTS (TABLE {DOCS})',
        "CREATE VIEW v AS TABLE events_1",
    ],
    "materialized_view": [
        "CREATE MATERIALIZED VIEW m AS TABLE notes",
        "CREATE MATERIALIZED VIEW m AS TABLE recent",
        "CREATE MATERIALIZED VIEW m AS TABLE notes; CREATE MATERIALIZED VIEW n AS TABLE m",
    ],
    "rls_disabled": [
        "ALTER TABLE notes DISABLE ROW LEVEL SECURITY",
        f"ALTER TABLE {DOCS} NO FORCE ROW LEVEL SECURITY",
        "ALTER TABLE events_1 DISABLE ROW LEVEL SECURITY",
    ],
    "missing_policy": [
        "DROP POLICY ambit_select ON notes",
        "DROP POLICY ambit_permit ON notes",
        "ALTER POLICY ambit_select ON notes USING (true)",
        "ALTER POLICY ambit_update ON notes WITH CHECK (true)",
        "ALTER POLICY ambit_delete ON notes TO postgres",
        "ALTER TABLE notes DISABLE TRIGGER ambit_audit",
        f"DROP TRIGGER zz_ambit_lists ON {DOCS}",
        "DROP POLICY ambit_insert ON records",
        "DROP POLICY ambit_update ON events_1",
    ],
    "missing_settings": [
        "DROP TRIGGER ambit_settings ON events_1",
        "DROP TRIGGER ambit_settings ON notes",
    ],
    "unprotected_parent": [
        "CREATE TABLE base (slug text); ALTER TABLE notes INHERIT base",
        """CREATE TABLE base (LIKE events) PARTITION BY LIST (year);
           ALTER TABLE base ATTACH PARTITION events DEFAULT""",
    ],
    "missing_index": [
        "ALTER TABLE notes DROP CONSTRAINT notes_scope_id_slug_key",
        "DROP INDEX events_scope_id_idx",
        "DROP INDEX \"Odd 'docs'__flat_set_idx\", \"Odd 'docs'__list_keys_idx\"",
    ],
    "unique_key": [
        "ALTER TABLE notes ADD UNIQUE (slug)",
        "CREATE UNIQUE INDEX ON notes (lower(slug)) INCLUDE (scope_id) WHERE id > 0",
        "ALTER TABLE records ADD UNIQUE (name)",
        "ALTER TABLE events ADD UNIQUE (year)",
        "ALTER TABLE notes DROP CONSTRAINT notes_pkey, ADD PRIMARY KEY (slug)",
        "ALTER TABLE notes DROP CONSTRAINT notes_pkey, ADD PRIMARY KEY (id, slug)",
    ],
    "foreign_key": [
        f'ALTER TABLE notes ADD "the doc" uuid REFERENCES {DOCS}',
        "ALTER TABLE notes ADD reply_to bigint REFERENCES notes",
    ],
    "no_admin": [
        "SELECT ambit.create_scope('new/a/b'), ambit.create_scope('newer')",
        "SELECT ambit.create_scope('acme/vault', inherit => false)",
        "SELECT ambit.grant_mode('alice', ambit.create_scope('new')::text, 7, now() + '1 day')",
        "SELECT ambit.disable_agent('alice')",
        "INSERT INTO records VALUES (gen_random_uuid())",
    ],
    "orphaned_bot": [
        "SELECT ambit.revoke_access('bob', 'acme')",
        "SELECT ambit.delete_agent('bob')",
    ],
}


@pytest.fixture
def alice(op, app, make_agent):
    op.run(CLEAN)
    alice = make_agent("alice", {"acme": "rwx"})
    perform(app, make_agent("bob", {"acme": "rw-"}), "SELECT ambit.create_bot('helper', 'acme')")
    return alice


def test_a_clean_set_up_has_no_finding(op, request):
    assert op.rows(FINDINGS) == []
    request.getfixturevalue("alice")
    assert op.rows(FINDINGS) == []


@pytest.mark.parametrize("finding", FAULTS)
def test_a_fault_is_found_and_its_fix_clears_it(op, alice, finding):
    assert_found_and_mended(op, finding, *FAULTS[finding])


def test_a_fix_restores_the_same_protection(op, alice):
    tables = ["notes", DOCS, "records", "plain"]
    protection = """
        SELECT pg_get_triggerdef(oid) FROM pg_trigger WHERE NOT tgisinternal
        UNION ALL SELECT p::text FROM pg_policies p ORDER BY 1"""
    op.run("SELECT ambit.create_context('other'); SET ambit.context = 'other'")
    op.run("SELECT ambit.protect('plain'); RESET ambit.context; DROP VIEW of_plain")
    before = op.column(protection)
    for table in tables:
        damage(op, f"DROP POLICY ambit_select ON {table}")
    for fix in op.column(FIXES):
        op.run(fix)
    assert op.column(protection) == before


def test_a_table_that_lost_its_settings_stays_closed_until_it_is_protected(op, app, alice):
    op.run("""
        ALTER TABLE events DROP CONSTRAINT events_scope_id_fkey;
        INSERT INTO events VALUES (1, ambit.scope_id('acme')), (1, NULL);
        CREATE POLICY own ON events USING (true);
    """)
    damage(op, "DROP TRIGGER ambit_settings ON events")
    op.run(op.value(FIXES))
    reads = ["SELECT year FROM events", "SELECT year FROM events_1"]
    assert [attempt(app, alice, read) for read in reads] == [[], []]
    op.run("SELECT ambit.protect('events', 'scope_id')")
    assert [attempt(app, alice, read) for read in reads] == [[1], [1]]


def test_the_fix_of_a_foreign_key_makes_hidden_and_missing_rows_alike(op, app, alice):
    op.run("""
        INSERT INTO notes VALUES (1, ambit.scope_id('acme')), (2, NULL);
        CREATE TABLE comments (scope_id uuid, note bigint REFERENCES notes);
        GRANT INSERT ON comments TO app;
        SELECT ambit.protect('comments', 'scope_id');
    """)
    insert = "INSERT INTO comments VALUES (ambit.scope_id('acme'), %s)"
    assert [attempt(app, alice, insert, note) for note in (1, 2, 3)] == [1, 1, "23503"]
    op.run(op.value(FIXES))
    assert [attempt(app, alice, insert, note) for note in (1, 2, 3)] == [1, "42501", "42501"]


def test_it_is_for_operators(op, app, connect, make_role, make_agent, alice):
    for caller in None, alice, make_agent("root", kind="management"):
        assert attempt(app, caller, FINDINGS) == "forbidden"
    role = make_role()
    op.run(f"SELECT ambit.trust_operator('{role}'); ALTER VIEW recent RESET (security_invoker)")
    assert connect(role).rows(FINDINGS) == [("owner_rights_view", "public.recent")]
