"""What a transaction lifts is put back when it commits, and check_setup finds the same faults."""

import pytest

from harness import refused
from harness.attempts import attempt
from harness.findings import damage
from migrations.state import errors, protection

PASS = "CREATE FUNCTION pass() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END'"
DOCS = "SELECT id FROM docs ORDER BY id"
READ = "ambit.can('memory:read', scope_id)"
CHANGES = [
    "ALTER TABLE docs DISABLE ROW LEVEL SECURITY",
    "ALTER TABLE docs NO FORCE ROW LEVEL SECURITY",
    "ALTER TABLE events_1 DISABLE ROW LEVEL SECURITY",
    "ALTER TABLE docs DISABLE TRIGGER USER",
    "ALTER TABLE members DISABLE TRIGGER USER",
    "ALTER TABLE records ENABLE REPLICA TRIGGER _ambit_tree",
    f"ALTER POLICY ambit_select ON docs USING ({READ} OR id > 0)",
    f"ALTER POLICY ambit_permit ON docs USING ({READ})",
    f"ALTER POLICY ambit_update ON docs WITH CHECK ({READ})",
    "ALTER POLICY ambit_delete ON letters TO postgres",
    f"DROP POLICY ambit_select ON docs; CREATE POLICY ambit_select ON docs USING ({READ})",
    f"""DROP POLICY ambit_select ON docs;
        CREATE POLICY ambit_select ON docs AS RESTRICTIVE FOR DELETE USING ({READ})""",
    "CREATE OR REPLACE TRIGGER ambit_truncate BEFORE TRUNCATE ON docs EXECUTE FUNCTION pass()",
    "CREATE OR REPLACE TRIGGER ambit_settings AFTER UPDATE ON docs EXECUTE FUNCTION pass()",
    "ALTER TRIGGER ambit_audit ON docs RENAME TO mine",
]
BY_A_SUPERUSER = [
    f"CREATE OR REPLACE TRIGGER {trigger} FOR EACH ROW {condition} EXECUTE FUNCTION ambit.{call}"
    for trigger, condition, call in [
        ("ambit_audit AFTER INSERT ON docs", "", "_audit_row()"),
        ("ambit_audit AFTER INSERT OR UPDATE OR DELETE ON docs", "WHEN (false)", "_audit_row()"),
        ("ambit_audit AFTER INSERT OR UPDATE OF id OR DELETE ON docs", "", "_audit_row()"),
        ("_ambit_sync AFTER INSERT ON members", "", "_sync_row()"),
    ]
]
DROPS = """
    SELECT format('DROP POLICY %I ON %I', policyname, tablename) FROM pg_policies
    WHERE schemaname = 'public'
    UNION ALL
    SELECT format('DROP TRIGGER %I ON %s', tgname, tgrelid::regclass)
    FROM pg_trigger JOIN pg_class c ON c.oid = tgrelid
    WHERE NOT tgisinternal AND relnamespace = 'public'::regnamespace
"""


def strip(owner, table):
    for statement in owner.column(DROPS):
        if statement.endswith(f" ON {table}"):
            owner.run(statement)


def test_each_change_is_put_back_with_a_warning(op, app, owner, alice):
    owner.run(PASS)
    before, drops = protection(op), op.column(DROPS)
    renames = [f"ALTER POLICY ambit_{name} ON docs RENAME TO x" for name in ("select", "permit")]
    for connection, changes in [(owner, CHANGES + drops + renames), (op, BY_A_SUPERUSER)]:
        for change in [*changes, "; ".join(drops)]:
            connection.notices.clear()
            connection.run(change)
            assert protection(op) == before, change
            assert connection.notices, change
            assert all("ambit.unprotect" in notice for notice in connection.notices), change
    assert errors(op) == []
    assert [attempt(app, caller, DOCS) for caller in (None, alice)] == [[], [1]]
    assert attempt(app, alice, "SELECT id FROM pages") == [1]


def test_check_setup_finds_each_change_and_mends_it(op, owner):
    owner.run(PASS)
    for change in CHANGES + BY_A_SUPERUSER:
        with op.raw.transaction(force_rollback=True):
            damage(op, change)
            assert errors(op), change
            for fix in op.column("SELECT fix FROM ambit.check_setup() WHERE severity = 'error'"):
                op.run(fix)
            assert {finding for finding, _ in errors(op)} <= {"missing_settings"}, change
            assert "ambit_settings" in change or errors(op) == [], change


def test_other_ddl_draws_no_warning(op, owner):
    for statement in [
        "ALTER TABLE docs ADD title text",
        "ALTER TABLE docs DROP title",
        "ALTER TABLE docs RENAME scope_id TO place",
        "ALTER TABLE docs RENAME TO papers",
        "ALTER TABLE papers DISABLE TRIGGER USER; ALTER TABLE papers ENABLE TRIGGER USER",
        "CREATE POLICY own ON papers USING (true); DROP POLICY ambit_permit ON papers",
        "DROP POLICY IF EXISTS ambit_select ON missing",
    ]:
        owner.run(statement)
    assert [notice for notice in owner.notices if "skipping" not in notice] == []
    assert errors(op) == []


def test_a_lift_lasts_until_the_commit(op, app, owner):
    with owner.transaction():
        owner.run("ALTER TABLE docs NO FORCE ROW LEVEL SECURITY")
        assert owner.run("UPDATE docs SET body = upper(body)") == 2
    assert op.column("SELECT body FROM docs ORDER BY id") == ["OURS", "THEIRS"]
    assert owner.column(DOCS) == []


def test_the_last_permissive_policy_of_a_tables_own_is_not_replaced_by_a_wider_one(
    app, owner, alice
):
    owner.run("CREATE POLICY own ON docs USING (id > 1); DROP POLICY ambit_permit ON docs")
    owner.run("DROP POLICY own ON docs; ALTER TABLE docs DISABLE ROW LEVEL SECURITY")
    assert attempt(app, alice, DOCS) == []


def test_a_deciding_column_can_be_renamed_retyped_or_replaced(op, app, owner, alice):
    with owner.transaction():
        strip(owner, "docs")
        strip(owner, "pages")
        owner.run("""
            ALTER TABLE docs DISABLE ROW LEVEL SECURITY, ADD place uuid;
            UPDATE docs SET place = scope_id;
            ALTER TABLE docs DROP scope_id;
            ALTER TABLE docs RENAME place TO scope_id;
            ALTER TABLE pages ALTER doc_id TYPE bigint;
            ALTER TABLE pages RENAME doc_id TO doc;
        """)
    assert errors(op) == []
    assert [attempt(app, alice, f"SELECT id FROM {t}") for t in ("docs", "pages")] == [[1], [1]]


def test_a_table_whose_column_cannot_decide_is_closed_and_stays_so(op, app, owner, alice):
    with owner.transaction():
        strip(owner, "docs")
        owner.run(
            "CREATE POLICY own ON docs USING (true); ALTER TABLE docs ALTER scope_id TYPE text"
        )
    assert "is closed" in owner.notices[0]
    owner.run("ALTER TABLE docs DISABLE ROW LEVEL SECURITY")
    owner.run("DROP POLICY ambit_select ON docs")
    assert attempt(app, alice, DOCS) == []
    op.run("SELECT ambit.unprotect('docs')")
    assert attempt(app, None, DOCS) == [1, 2]


def test_an_operators_calls_in_the_same_transaction_stand(op, app, owner, alice):
    with op.transaction():
        strip(op, "pages")
        op.run("ALTER TABLE docs DISABLE TRIGGER USER; ALTER TABLE members DISABLE TRIGGER USER")
        op.run("SELECT ambit.unprotect('pages'), ambit.protect('docs', 'scope_id')")
        op.run("SELECT ambit.unsync_grants('members')")
    triggers = "SELECT tgname FROM pg_trigger WHERE tgname ~ 'sync|audit|ambit_key'"
    assert (op.column(triggers), errors(op)) == ([], [])
    assert attempt(app, None, "SELECT id FROM pages") == [1, 2]


def test_savepoints_and_rollbacks_are_followed(op, owner):
    before = protection(op)
    with op.raw.transaction(force_rollback=True):
        strip(op, "pages")
    with op.transaction():
        with op.transaction():
            strip(op, "pages")
        with op.raw.transaction(force_rollback=True):
            op.run("SELECT ambit.unprotect('pages')")
    assert protection(op) == before
    assert len(op.notices) == len(set(op.notices))


def test_a_procedure_that_commits_and_a_prepared_transaction(make_cluster):
    with make_cluster({"max_prepared_transactions": 1}).connect() as op:
        op.run("CREATE EXTENSION ambit; CREATE TABLE t (); SELECT ambit.protect('t')")
        before, lift = protection(op), "DROP POLICY ambit_select ON t"
        op.run(f"DO $$ BEGIN {lift}; COMMIT; {lift}; END $$")
        op.run(f"BEGIN; {lift}; PREPARE TRANSACTION 'lift'")
        op.run("COMMIT PREPARED 'lift'")
        assert (protection(op), len(op.notices)) == (before, 3)


def test_a_transaction_that_cannot_put_it_back_does_not_commit(op, owner):
    before = protection(op)
    with refused(None, "25006"), owner.transaction():
        owner.run("ALTER TABLE docs DISABLE ROW LEVEL SECURITY; SET TRANSACTION READ ONLY")
    assert protection(op) == before


@pytest.mark.parametrize("ending", ["", "ALTER TABLE records ENABLE TRIGGER USER"])
def test_scopes_and_grants_catch_up_with_rows_written_during_a_lift(op, owner, ending):
    a, b, c = (f"00000000-0000-4000-8000-00000000000{letter}" for letter in "abc")
    op.run(f"INSERT INTO records VALUES ('{a}', NULL), ('{b}', '{a}')")
    owner.run(f"""
        ALTER TABLE records DISABLE TRIGGER USER, NO FORCE ROW LEVEL SECURITY;
        ALTER TABLE members DISABLE TRIGGER USER, NO FORCE ROW LEVEL SECURITY;
        INSERT INTO records VALUES ('{c}', '{a}');
        UPDATE records SET parent_id = '{c}' WHERE id = '{b}';
        INSERT INTO members VALUES ('ann', 'red');
        {ending}
    """)
    assert op.value("SELECT ambit.scope_path(%s::uuid)", b) == f"{a}/{c}/{b}"
    assert op.value("SELECT ambit.agent_has_mode('user:ann', 'teams/red', 'rw-')")


def test_a_stranger_cannot_lock_a_table_by_trying_to_lift_it(op, connect, owner):
    with op.transaction(), refused(None, "42501"):
        op.run("LOCK docs")
        connect(options="-c lock_timeout=5s").run("ALTER TABLE docs DISABLE ROW LEVEL SECURITY")


@pytest.mark.parametrize(
    "removal",
    [
        "DROP TABLE events",
        "ALTER TABLE events RENAME TO old",
        "DROP POLICY ambit_select ON events; DROP TABLE events",
        "DROP SCHEMA public CASCADE; CREATE SCHEMA public",
    ],
)
def test_a_table_that_is_made_again_is_reported_until_an_operator_decides(op, owner, removal):
    op.run(removal)
    assert errors(op) == []
    op.run("CREATE TABLE events (scope_id uuid)")
    assert errors(op) == [("recreated_table", "public.events")]
    fix = op.value("SELECT fix FROM ambit.check_setup() WHERE severity = 'error'")
    for decision in ["SELECT ambit.protect('events')", "SELECT ambit.unprotect('events')", fix]:
        with op.raw.transaction(force_rollback=True):
            op.run(decision)
            assert errors(op) == []


def test_a_table_that_was_unprotected_first_is_not_reported(op, owner):
    op.run("SELECT ambit.unprotect('events'); DROP TABLE events; CREATE TABLE events ()")
    assert errors(op) == []


def test_a_partitioned_table_is_protected_again_and_takes_in_a_protected_one(op, app, alice):
    op.run("""
        CREATE TABLE n (LIKE letters) PARTITION BY LIST (id);
        CREATE TABLE n1 PARTITION OF n FOR VALUES IN (1);
        CREATE TABLE n2 (LIKE n);
        INSERT INTO n1 VALUES (1, 'bob');
        INSERT INTO n2 VALUES (2, 'bob');
        GRANT SELECT ON n, n1, n2 TO app;
        SELECT ambit.protect(t, acl => true, default_policy => 'public')
        FROM unnest('{n,n2}'::regclass[]) t;
    """)
    reads = [f"SELECT id FROM {table}" for table in ("n", "n1", "n2")]
    assert [attempt(app, alice, read) for read in reads] == [[1], [1], [2]]
    op.run("SELECT ambit.protect('n', acl => true); ALTER TABLE n ATTACH PARTITION n2 DEFAULT")
    assert [attempt(app, alice, read) for read in reads] == [[], [], []]
    indexes = op.column("SELECT indexdef FROM pg_indexes WHERE tablename IN ('n', 'n1', 'n2')")
    assert ["owner-only" in index for index in indexes] == [True] * 3


def test_a_policy_that_a_cascade_takes_is_put_back(op, owner):
    op.run("""
        CREATE TYPE rank AS ENUM ('lead');
        ALTER TABLE members ADD rank rank;
        SELECT ambit.sync_grants('members', 'user:{person}', 'teams/{team}',
                                 role_column => 'rank', modes => '{"lead": "rwx"}');
    """)
    op.run("DROP TYPE rank CASCADE")
    assert errors(op) == [("sync_broken", "public.members")]


def test_the_extension_can_be_dropped_after_a_lift(op, owner):
    op.run("ALTER TABLE docs DISABLE ROW LEVEL SECURITY; DROP EXTENSION ambit CASCADE")
    assert owner.column(DOCS) == [1, 2]


def test_a_table_as_an_earlier_version_left_it_is_renewed_only_if_it_is_lifted(op, owner):
    current = protection(op)
    settings = op.value("""SELECT pg_get_triggerdef(oid) FROM pg_trigger
                           WHERE tgrelid = 'letters'::regclass AND tgname = 'ambit_settings'""")
    without_revision = settings.replace("CREATE", "CREATE OR REPLACE").rsplit(",", 1)[0] + ")"
    damage(op, f"{without_revision}; ALTER POLICY ambit_insert ON letters WITH CHECK (false)")
    outdated = protection(op)
    owner.run("ALTER TABLE letters DISABLE ROW LEVEL SECURITY")
    assert (protection(op), errors(op)) == (outdated, [("outdated_protection", "public.letters")])
    owner.run("DROP POLICY ambit_select ON letters")
    assert protection(op) == current


@pytest.mark.parametrize(
    "addition",
    [
        "CREATE TABLE events_2 PARTITION OF events FOR VALUES IN (2)",
        "CREATE TABLE events_2 (LIKE events); ALTER TABLE events ATTACH PARTITION events_2 DEFAULT",
        "CREATE TABLE events_2 () INHERITS (docs)",
    ],
)
def test_a_child_that_is_added_during_a_lift_is_protected(op, app, owner, addition):
    owner.run(f"""
        DROP TRIGGER ambit_settings ON events; DROP TRIGGER ambit_settings ON docs;
        {addition}; GRANT SELECT ON events_2 TO app
    """)
    op.run("INSERT INTO events_2 SELECT 2, scope_id FROM docs")
    assert (app.rows("TABLE events_2"), errors(op)) == ([], [])
