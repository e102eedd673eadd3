"""A backend keeps its callers while others commit, and each snapshot still gets its own answer."""

import re
import time
from pathlib import Path

import jwt
import pytest
from kept_callers import (
    ALL,
    GRANT,
    GRANT_LOOKUPS,
    ISSUER_SECRET,
    NOISE,
    REVOKE,
    REVOKED,
    SCHEMA,
    SEEN,
    fill,
    is_worked_out,
    log_in,
    no_clearing,
    seen,
)

from harness import refused

DELETE_GRANTS = "DELETE FROM ambit.permissions"
# A change, what alice then sees, and the change that takes it back.
CHANGES = [
    (REVOKE, REVOKED, GRANT),
    (
        "SELECT ambit.grant_mode('alice', 'globex', 'r--')",
        ALL | {"globex"},
        "SELECT ambit.revoke_access('alice', 'globex')",
    ),
    (
        "SELECT ambit.remove_member('staff', 'alice')",
        set(),
        "SELECT ambit.add_member('staff', 'alice')",
    ),
    ("SELECT ambit.disable_agent('alice')", set(), "SELECT ambit.enable_agent('alice')"),
    (
        "SELECT ambit.set_key_capabilities(id, 'hives:read') FROM ambit.api_keys",
        ALL - {"memories:read"},
        "UPDATE ambit._keys SET capabilities = NULL",
    ),
    (
        "SELECT ambit.revoke_key(id) FROM ambit.api_keys",
        set(),
        "UPDATE ambit._keys SET revoked_at = NULL",
    ),
    (
        "SELECT ambit.set_inherit('acme/hr', false)",
        ALL - {"acme/hr"},
        "SELECT ambit.set_inherit('acme/hr', true)",
    ),
    (
        "SELECT ambit.delete_scope('acme/hr')",
        ALL - {"acme/hr"},
        "SELECT ambit.restore_scope('acme/hr')",
    ),
    (
        "SELECT ambit.move_scope('acme/hr', 'globex')",
        ALL - {"acme/hr"},
        "SELECT ambit.move_scope('globex/hr', 'acme')",
    ),
    (
        "SELECT ambit.unassign_role('staff', 'keeper')",
        ALL - {"memories:read"},
        "SELECT ambit.assign_role('staff', 'keeper')",
    ),
    (
        "SELECT ambit.define_role('keeper', 'memories:read hives:read')",
        ALL | {"hives:read"},
        "SELECT ambit.define_role('keeper', 'memories:read')",
    ),
    (
        "SELECT ambit.define_policy('team', writers => '{staff}')",
        ALL - {"letter"},
        "SELECT ambit.define_policy('team', '{staff}')",
    ),
    (
        "UPDATE ambit.permissions SET mode = 0",
        REVOKED,
        "UPDATE ambit.permissions SET mode = 4",
    ),
    (DELETE_GRANTS, REVOKED, GRANT),
    (
        "MERGE INTO ambit._members USING (SELECT) one ON true WHEN MATCHED THEN DELETE",
        set(),
        "SELECT ambit.add_member('staff', 'alice')",
    ),
    (
        "TRUNCATE ambit._role_assignments",
        ALL - {"memories:read"},
        "SELECT ambit.assign_role('staff', 'keeper')",
    ),
]
WRITING_SUBTRANSACTIONS = f"SAVEPOINT s; {NOISE}; " * 70
ROUTES = {
    "plain": "{}",
    "replica": "SET LOCAL session_replication_role = replica; {}",
    "savepoint": "SAVEPOINT s; {}; RELEASE s",
    "after a rollback": f"SAVEPOINT s; {DELETE_GRANTS}; ROLLBACK TO s; {{}}",
    "before a rollback": f"{{}}; SAVEPOINT s; {DELETE_GRANTS}; ROLLBACK TO s",
    "overflowed": WRITING_SUBTRANSACTIONS + "{}",
}


@pytest.fixture
def key(op):
    op.run(SCHEMA)
    return fill(op)


@pytest.fixture
def reader(app, key):
    """Alice, who has been worked out."""
    assert seen(log_in(app, key)) == ALL
    return app


@pytest.mark.parametrize("way", ROUTES.values(), ids=ROUTES)
def test_every_change_shows_with_its_commit(op, connect, reader, way):
    other = connect()
    for change, after, undo in CHANGES:
        for statement, old, new in [(change, ALL, after), (undo, after, ALL)]:
            with op.transaction():
                op.run(way.format(statement))
                # A later transaction ends first. TRUNCATE's lock would hold the reader up.
                other.run(NOISE)
                assert "TRUNCATE" in statement or seen(reader) == old, statement
            assert seen(reader) == new, statement


def test_a_caller_is_kept_until_access_changes(op, reader):
    for commit in [NOISE, "UPDATE notes SET body = body", f"BEGIN; {REVOKE}; ROLLBACK"]:
        op.run(commit)
        assert not is_worked_out(reader), commit
    assert not is_worked_out(reader, first=NOISE)
    op.run(REVOKE)
    assert [is_worked_out(reader), is_worked_out(reader)] == [True, False]


def test_a_connections_first_transaction_keeps_its_caller_too(op, connect, key):
    app, lookups = connect(), []
    with app.login(key):
        for _ in range(3):
            op.run(NOISE)
            assert seen(app) == ALL
            lookups.append(app.value(GRANT_LOOKUPS))
        assert lookups[1] == lookups[2]
        op.run(REVOKE)
        assert seen(app) == REVOKED


def test_a_pool_keeps_several_callers(op, app, key, make_agent):
    logins = [f"SELECT ambit.login('{one}')" for one in (key, make_agent("bob").key)]
    app.run("SELECT ambit.agent_id()")
    for is_new in (True, False, False):
        for login in logins:
            op.run(NOISE)
            assert is_worked_out(app, login) == is_new


def test_a_caller_outlasts_changes_of_other_agents_grants(op, connect, reader):
    op.run("SELECT ambit.create_agent('a' || n) FROM generate_series(1, 40) n")
    assert seen(reader) == ALL
    with no_clearing(connect("postgres")):
        op.run("SELECT ambit.grant_mode('a1', 'acme', 4), ambit.grant_mode('a2', 'acme', 4)")
    assert not is_worked_out(reader)

    others = "SELECT ambit.grant_mode('a' || n, 'globex', {}) FROM generate_series(1, 40) n"
    staff = "(SELECT id FROM ambit.agents WHERE name = 'staff')"
    for change, after in [
        ("SELECT ambit.grant_mode('*', 'globex', 4)", ALL | {"globex"}),
        ("SELECT ambit.revoke_access('*', 'globex')", ALL),
        (f"{others.format(4)}; {REVOKE}", REVOKED),
        (f"SAVEPOINT s; {others.format(6)}; {GRANT}; ROLLBACK TO s; {GRANT}", ALL),
        (f"DELETE FROM ambit.permissions WHERE agent_id = {staff}", REVOKED),
    ]:
        with op.transaction():
            op.run(change)
        assert seen(reader) == after, change


def test_a_change_of_grants_leaves_keys_and_groups_known(op, connect, app, key):
    lookups = """SELECT sum(pg_stat_get_xact_numscans(oid)) FROM pg_class
                 WHERE relname IN ('_keys_by_hash', '_keys_pkey', '_members_pkey')"""

    def looks_up():
        with app.transaction():
            before = app.value(lookups)
            app.run(f"SELECT ambit.login('{key}'); {SEEN}")
            return app.value(lookups) > before

    app.run("SELECT ambit.agent_id()")
    assert looks_up()
    with no_clearing(connect("postgres")):
        op.run(REVOKE)
    assert not looks_up()
    op.run("SELECT ambit.create_key('alice')")
    assert looks_up()


def test_a_serializable_transaction_makes_its_own_reads(op, reader):
    assert [is_worked_out(reader, isolation="SERIALIZABLE") for _ in range(2)] == [True, True]


def test_a_serializable_writer_conflicts_with_its_revocation(op, reader):
    reader.run(f"BEGIN ISOLATION LEVEL SERIALIZABLE; {SEEN}")
    op.run(f"BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT count(*) FROM noise; {REVOKE}; COMMIT")
    with refused(None, "40001"):
        reader.run(f"{NOISE}; COMMIT")


def test_an_elevation_from_another_connection(connect, reader, key):
    other = log_in(connect(), key)
    other.run("SELECT ambit.elevate('cleanup')")
    assert seen(reader) == ALL | {"memories:delete"}
    other.run("SELECT ambit.end_elevation('cleanup')")
    assert seen(reader) == ALL


def test_a_removed_issuer(op, app, key):
    log_in(app, jwt.encode({"sub": "alice", "exp": int(time.time()) + 600}, ISSUER_SECRET))
    assert "acme" in seen(app)
    op.run("SELECT ambit.remove_issuer('idp')")
    assert seen(app) == set()


@pytest.mark.parametrize(
    ("trust", "enter"),
    [
        ("trust_gateway('{}')", """SET request.jwt.claims = '{"sub": "alice"}'"""),
        ("trust_operator('{}')", "SELECT ambit.act_as('alice', true)"),
        ("bind_role('{}', 'alice')", "SELECT"),
    ],
)
def test_a_role_that_loses_its_trust(op, connect, make_role, key, trust, enter):
    role = make_role()
    op.run(f"SELECT ambit.{trust.format(role)}")
    (server := connect(role)).run(enter)
    assert seen(server) == ALL
    op.run("SELECT ambit.untrust_role(%s)", role)
    assert seen(server) == set()


@pytest.mark.parametrize("begin", ["", "BEGIN"])
def test_a_role_that_stops_being_a_superuser(op, connect, make_role, key, begin):
    role = make_role("admin", "SUPERUSER IN ROLE app")
    (admin := connect(role)).run("SELECT ambit.act_as('alice', true); SET ROLE app")
    admin.run(begin)
    assert seen(admin) == ALL
    op.run(f"ALTER ROLE {role} NOSUPERUSER")
    assert seen(admin) == set()


@pytest.mark.parametrize(("table", "after"), [("permissions", REVOKED), ("_keys", set())])
def test_expiry_needs_no_commit(op, reader, table, after):
    soon = "clock_timestamp() + '0.5 seconds'"
    end = op.value(f"UPDATE ambit.{table} SET expires_at = {soon} RETURNING expires_at")
    seen(reader)
    op.run("SELECT pg_sleep_until(%s + interval '10 ms')", end)
    assert seen(reader) == after


def test_a_backends_own_changes_and_rollbacks(op, key):
    def as_alice():
        op.run("SELECT ambit.act_as('alice'); SET LOCAL ROLE app")
        answer = seen(op)
        op.run("RESET ROLE; SELECT ambit.logout()")
        return answer

    op.run("BEGIN")
    for statement, expected in [
        ("SAVEPOINT a", ALL),
        (REVOKE, REVOKED),
        ("ROLLBACK TO a", ALL),
        (f"{REVOKE}; SAVEPOINT b", REVOKED),
        (GRANT, ALL),
        ("ROLLBACK TO b", REVOKED),
        ("ROLLBACK AND CHAIN", ALL),
        (f"{REVOKE}; COMMIT AND CHAIN", REVOKED),
    ]:
        op.run(statement)
        assert as_alice() == expected, statement


def test_cursors_keep_their_snapshots(op, reader):
    reader.run("BEGIN")
    for number in range(4):
        reader.run(f"DECLARE c{number} CURSOR FOR {SEEN}")
        op.run([REVOKE, GRANT][number % 2])
        assert seen(reader) == [REVOKED, ALL][number % 2]
    for number in (2, 1, 0, 3):
        assert set(reader.column(f"FETCH ALL c{number}")) == [ALL, REVOKED][number % 2]
        assert seen(reader) == ALL


@pytest.mark.parametrize("is_overtaken", [False, True])
def test_an_imported_snapshot_is_older_than_what_is_kept(op, connect, reader, is_overtaken):
    """Once a later transaction has ended, the two snapshots differ only in who is running."""
    exporter = connect()
    with op.transaction():
        op.run(REVOKE)
        exporter.run(NOISE if is_overtaken else "")
        exporter.run("BEGIN ISOLATION LEVEL REPEATABLE READ")
        snapshot = exporter.value("SELECT pg_export_snapshot()")
    assert seen(reader) == REVOKED
    with reader.transaction("REPEATABLE READ"):
        reader.run(f"SET TRANSACTION SNAPSHOT '{snapshot}'")
        assert seen(reader) == ALL
    assert seen(reader) == REVOKED


def test_repeatable_read_keeps_its_grants_and_no_longer(op, reader):
    with reader.transaction("REPEATABLE READ"):
        reader.run("SELECT")
        op.run(REVOKE)
        reader.run(NOISE)
        assert seen(reader) == ALL
    assert seen(reader) == REVOKED


def test_clearing_old_changes_hides_none(op, connect, reader):
    late = connect("postgres")
    with no_clearing(op):
        late.run("BEGIN; SELECT ambit.define_policy('team', writers => '{staff}')")
    assert seen(reader) == ALL
    revoker = op.value(f"WITH r AS ({REVOKE}) SELECT pg_current_xact_id()::text::bigint FROM r")
    op.run(f"""
        DO $$ BEGIN
            WHILE EXISTS (SELECT FROM ambit._changes WHERE transaction_id = {revoker}) LOOP
                DELETE FROM ambit._elevations; COMMIT;
            END LOOP;
        END $$""")
    noted = op.column("SELECT transaction_id FROM ambit._changes")
    assert revoker not in noted and len(noted) == 1
    op.run("VACUUM ambit._changes")
    assert seen(reader) == REVOKED
    late.run("COMMIT")
    assert seen(reader) == REVOKED - {"letter"}


def test_nothing_is_kept_while_the_triggers_are_off(op, reader):
    op.run("ALTER TABLE ambit.permissions DISABLE TRIGGER ALL")
    assert seen(reader) == ALL
    op.run(DELETE_GRANTS)
    assert seen(reader) == REVOKED


def test_a_parent_that_changes_takes_its_children_along(op, reader):
    op.run("""
        CREATE TABLE remarks (id int PRIMARY KEY, note text REFERENCES notes);
        INSERT INTO remarks VALUES (1, 'acme'), (2, 'globex');
        GRANT SELECT ON remarks TO app; SELECT ambit.protect('remarks', via => 'note'); ANALYZE
    """)
    reader.run("PREPARE remarks AS SELECT id FROM remarks ORDER BY id")
    for note, scope, expected in [
        ("acme/hr", "globex", [1]),
        ("globex", "acme", [1, 2]),
        ("acme", "globex", [2]),
        ("globex", "globex", []),
    ]:
        op.run("UPDATE notes SET scope_id = ambit.scope_id(%s) WHERE body = %s", scope, note)
        assert reader.column("EXECUTE remarks") == expected


def test_every_table_that_a_caller_is_read_from_notes_its_changes(op, connect, make_role, key):
    role = make_role()
    op.run("SELECT ambit.trust_gateway(%s)", role)
    gateway, read = connect(role), set()
    token = jwt.encode({"sub": "alice", "exp": int(time.time()) + 600}, ISSUER_SECRET)
    scans = """SELECT relname, seq_scan + coalesce(idx_scan, 0) FROM pg_stat_xact_all_tables
               WHERE schemaname = 'ambit' AND relname <> '_changes'"""
    for enter in [
        """SET LOCAL request.jwt.claims = '{"sub": "alice"}'""",
        *(f"SELECT ambit.login('{credential}')" for credential in (key, token)),
    ]:
        with gateway.transaction():
            gateway.run(enter)
            op.run(GRANT + "; DELETE FROM ambit._keys WHERE false")
            before = dict(gateway.rows(scans))
            gateway.run(f"{SEEN}; SELECT ambit.whoami()")
            read |= {table for table, count in gateway.rows(scans) if count > before[table]}
    noting = op.column("""
        SELECT relname FROM pg_trigger JOIN pg_class c ON c.oid = tgrelid
        WHERE (tgname, tgenabled) IN (('note_change', 'A'), ('note_row_change', 'R'),
                                      ('note_row_change', 'A'))
        GROUP BY 1 HAVING count(*) = 2""")
    assert read == set(noting)


def test_what_a_backend_keeps_stays_under_32_mb(op, connect, make_role, key):
    """Each of the callers has a region of 20,000 scopes, which together take over 60 MB."""
    role = make_role()
    op.run(f"""
        SELECT ambit.trust_gateway('{role}');
        INSERT INTO notes SELECT n, ambit.create_scope('acme/' || n)
        FROM generate_series(1, 20000) n;
        ANALYZE
    """)
    gateway = connect(role)

    def megabytes_after(numbers):
        for number in numbers:
            gateway.run(f"""SET request.jwt.claims = '{{"sub": "alice", "jti": "{number}"}}'""")
            assert gateway.value("SELECT count(*) FROM notes") == 20002
        status = Path(f"/proc/{gateway.pid}/status").read_text()
        return int(re.search(r"RssAnon:\s*(\d+)", status)[1]) / 1024

    first = megabytes_after([0])
    assert 8 < megabytes_after(range(1, 130)) - first < 32
