"""Place, capability and row lists on one table, where each alone can deny."""

import pytest

from harness import refused
from harness.attempts import assert_outcomes, attempt, perform

SELECT = "SELECT id FROM memories"
INSERT = "INSERT INTO memories (id, scope_id) VALUES (2, '00000000-0000-4000-8000-000000000001')"
UPDATE = "UPDATE memories SET body = 'new' WHERE id = 1"
DELETE = "DELETE FROM memories WHERE id = 1"

OUT, MISSING, FORBIDDEN = "out_of_scope", "missing_scope", "forbidden"
SHARED = "UPDATE memories SET owner = 'bob', access_policy = 'shared', "
# What is taken from alice, and then how the four statements end under 'skip' and under 'error'.
DENIALS = {
    "SELECT 'nothing'": ([[1], 1, 1, 1], [[1], 1, 1, 1]),
    "SELECT ambit.grant_mode('alice', 'acme', 0)": ([[], OUT, 0, 0], [[], OUT, 0, 0]),
    "SELECT ambit.grant_mode('alice', 'acme', 4)": ([[1], OUT, 0, 0], [[1], OUT, OUT, OUT]),
    "SELECT ambit.grant_mode('alice', 'acme', 6)": ([[1], 1, 1, 0], [[1], 1, 1, OUT]),
    "SELECT ambit.delete_scope('acme')": ([[], OUT, 0, 0], [[], OUT, 0, 0]),
    "SELECT ambit.unassign_role('alice', 'worker')": ([[], MISSING, 0, 0], [MISSING] * 4),
    "SELECT ambit.define_role('worker', 'read')": ([[1], MISSING, 0, 0], [[1]] + [MISSING] * 3),
    "SELECT ambit.define_role('worker', 'write')": ([[1], 1, 1, 0], [[1], 1, 1, MISSING]),
    "UPDATE memories SET owner = 'bob'": ([[], 1, 0, 0], [[], 1, 0, 0]),
    SHARED + "readers = '{alice}'": ([[1], 1, 0, 0], [[1], 1, FORBIDDEN, FORBIDDEN]),
    SHARED + "readers = '{*}', writers = '{alice}'": ([[1], 1, 1, 0], [[1], 1, 1, FORBIDDEN]),
}


@pytest.fixture
def alice(op, make_agent):
    op.run("SELECT ambit.create_scope('acme', id => '00000000-0000-4000-8000-000000000001')")
    make_agent("bob", {"acme": "rwx"})
    alice = make_agent("alice", {"acme": "rwx"})
    op.run("""
        SELECT ambit.use_preset('rekall');
        SELECT ambit.define_role('worker', 'admin'), ambit.assign_role('alice', 'worker');
        CREATE TABLE memories (id int PRIMARY KEY, scope_id uuid, owner text, readers text[],
                               writers text[], access_policy text, body text);
        INSERT INTO memories VALUES (1, ambit.scope_id('acme'), 'alice');
        GRANT SELECT, INSERT, UPDATE, DELETE ON memories TO app;
    """)
    return alice


def protect(op, on_denied="skip", resource="memories"):
    query = "SELECT ambit.protect('memories', 'scope_id', %s, acl => true, on_denied => %s)"
    op.run(query, resource, on_denied)


@pytest.mark.parametrize("on_denied", ["skip", "error"])
def test_each_layer_alone_denies(op, alice, on_denied):
    protect(op, on_denied)
    for denial, (skipping, raising) in DENIALS.items():
        with op.raw.transaction(force_rollback=True):
            op.run(denial)
            op.run("SET LOCAL SESSION AUTHORIZATION app")
            outcomes = [attempt(op, alice, query) for query in (SELECT, INSERT, UPDATE, DELETE)]
        assert outcomes == (skipping if on_denied == "skip" else raising), denial


def test_delete_needs_write_where_the_catalogue_has_no_delete(op, app, alice):
    protect(op, resource="hives")
    for capabilities, deleted in [("hives:read memories:delete", 0), ("hives:read hives:write", 1)]:
        op.run("SELECT ambit.define_role('worker', %s)", capabilities)
        assert attempt(app, alice, DELETE) == deleted
    op.run("SELECT ambit.define_capability('hives:delete')")
    assert attempt(app, alice, DELETE) == 0


def test_a_resource_that_the_catalogue_lacks_denies_and_warns(op, app, alice):
    protect(op, resource="notes")
    assert any("notes:read" in notice for notice in op.notices)
    assert_outcomes(app, alice, {SELECT: [], INSERT: MISSING, UPDATE: 0, DELETE: 0})


def test_statement_errors_do_not_depend_on_hidden_rows(op, app, alice):
    protect(op, "error")
    op.run("SELECT ambit.define_role('worker', 'hives:read')")
    for query in SELECT, f"{SELECT} WHERE id = 99", f"{SELECT} WHERE false":
        assert attempt(app, None, query) == "unauthenticated"
        with refused(MISSING) as refusal:
            perform(app, alice, query)
        assert refusal.detail["required_scope"] == "memories:read"
        assert refusal.detail["granted_scopes"] == ["hives:read"]


def test_a_fresh_connection_with_no_identity_gets_the_error_too(op, connect, alice):
    protect(op, "error")
    for query in SELECT, f"{SELECT} WHERE false", f"{SELECT} LIMIT 0", INSERT, UPDATE, DELETE:
        assert attempt(connect(), None, query) == "unauthenticated", query
    with refused("unauthenticated"), connect().raw.cursor().copy("COPY memories TO STDOUT") as copy:
        list(copy)


def test_error_raises_only_for_a_row_that_would_really_change(op, app, alice):
    protect(op, "error")
    op.run("INSERT INTO memories VALUES (2, ambit.scope_id('acme'), 'bob', NULL, NULL, 'public')")
    merge = "MERGE INTO memories USING (SELECT) s ON true WHEN MATCHED AND id = {} THEN DELETE"
    assert_outcomes(
        app,
        alice,
        {
            "UPDATE memories SET body = '' WHERE lower(owner) = 'alice'": 1,
            "UPDATE memories m SET body = '' FROM generate_series(0, 1) n WHERE m.id = n + 0": 1,
            "DELETE FROM memories WHERE id IN (SELECT min(id) FROM memories)": 1,
            "UPDATE memories SET body = ''": FORBIDDEN,
            merge.format(1): 1,
            merge.format(2): FORBIDDEN,
        },
    )


def test_capabilities_and_lists_are_worked_out_once_for_a_statement(op, app, alice):
    protect(op)
    op.run("""
        SELECT ambit.define_policy('team', '{alice}', NULL);
        INSERT INTO memories (id, scope_id, access_policy)
        SELECT n, ambit.scope_id('acme'), 'team' FROM generate_series(2, 2000) n;
    """)
    scans = """SELECT sum(seq_scan + idx_scan) FROM pg_stat_xact_all_tables
               WHERE schemaname = 'ambit'"""
    with app.login(alice.key):
        before = app.value(scans)
        assert app.value("SELECT count(*) FROM memories") == 2000
        assert 0 < app.value(scans) - before < 100


def test_parallel_workers_apply_every_layer(op, app, alice):
    protect(op, "error")
    op.run("""
        INSERT INTO memories (id, scope_id, owner)
        SELECT n, CASE WHEN n % 2 = 1 THEN ambit.scope_id('acme') END,
               CASE WHEN n % 5 = 1 THEN 'alice' END FROM generate_series(2, 1000) n;
    """)
    app.run("""
        SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET enable_bitmapscan = off;
        SET min_parallel_table_scan_size = 0; SET parallel_leader_participation = off;
        SET enable_indexscan = off;
    """)
    count = "SELECT count(*) FROM memories WHERE ambit.has_scope('hives:read')"
    assert any("Gather" in line for line in attempt(app, alice, f"EXPLAIN {count}"))
    assert attempt(app, alice, count) == [100]
