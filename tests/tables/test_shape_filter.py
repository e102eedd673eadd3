"""`shape_filter` selects what RLS does, for a reader that bypasses it."""

import json

import pytest

from harness import create_agent, wait_until
from harness.attempts import attempt

HOSTILE = "o'b\"r\\i{e},n) OR (true --"
PATHS = ["", "acme", "acme/a", "acme/a/deep", "acme/b", "acme/gone", "other", HOSTILE]
LISTS = 'owner {0}, "read""ers" {0}[], writers {0}[], access_policy text'
ACL = """acl => true, readers_column => 'read"ers'"""
# Each table's deciding columns and the arguments that protect it.
KINDS = {
    "scoped": ('"sco pe" uuid', "'sco pe'"),
    "sets": ("scopes jsonb", "'scopes'"),
    "unscoped": ("body text", "resource => 'hives'"),
    "by_name": (LISTS.format("text"), ACL),
    "by_varchar": (LISTS.format("varchar(99)"), f"{ACL}, default_policy => 'it''s'"),
    "by_id": (LISTS.format("uuid"), f"{ACL}, default_policy => 'public'"),
    "layered": ('"sco pe" uuid, ' + LISTS.format("text"), f"'sco pe', 'hives', {ACL}"),
}
TABLES = [*KINDS, "parted", "tree"]


def build(op):
    """Makes a filled table of every kind, and returns the callers, each with a lens or None."""
    for path in PATHS[1:]:
        op.run("SELECT ambit.create_scope(%s)", path)
    alice = create_agent(op, "alice", {"acme": "rw-", "acme/b": "---", "other": "r--"})
    hostile = create_agent(op, HOSTILE, {HOSTILE: "r--", "acme/a": "-w-"})
    null = create_agent(op, "NULL")
    op.run("""
        SELECT ambit.create_agent('team', 'group'), ambit.add_member('team', 'alice');
        SELECT ambit.use_preset('rekall'), ambit.define_role('worker', 'read');
        SELECT ambit.assign_role('team', 'worker'), ambit.define_policy('it''s', '{team}', '{}');
    """)
    op.run("SELECT ambit.define_policy(%s, %s, '{alice}')", HOSTILE, [HOSTILE])
    for table, (columns, arguments) in KINDS.items():
        op.run(f"CREATE TABLE {table} (n serial, {columns})")
        op.run(f"SELECT ambit.protect('{table}', {arguments})")
    fill(op)
    op.run("SELECT ambit.delete_scope('acme/gone')")

    def key(arguments):
        return op.value(f"SELECT ambit.create_key('alice', {arguments})")

    manager = key("kind => 'management'")
    limits = ["floor => '{acme/a}'", "verbs => '{memory:read}'", "verbs => '{memory:write}'"]
    keys = [key(limit) for limit in [*limits, "capabilities => 'agents:read'"]]
    lenses = [[["acme/a"]], [["acme/a", "other"]], [["acme/a/deep"], ["other"]]]
    callers = [(k, None) for k in [alice.key, hostile.key, null.key, manager, None, *keys]]
    callers += [(k, lens) for k in (alice.key, manager) for lens in lenses]
    callers += [(manager, [[""]]), (manager, [["", "other"]])]
    op.run("SELECT ambit.create_context('foreign'); SET ambit.context = 'foreign'")
    callers.append((create_agent(op, "alice", kind="management").key, None))
    op.run("RESET ambit.context")
    return callers


def fill(op):
    op.run("""
        CREATE TEMP VIEW places AS
            SELECT id FROM ambit.scopes UNION ALL VALUES (NULL), (md5('unknown')::uuid);
        CREATE TEMP VIEW principals AS
            SELECT id, name FROM ambit.agents UNION ALL SELECT NULL, NULL;
        INSERT INTO scoped ("sco pe") TABLE places;
        INSERT INTO unscoped (body) VALUES ('one'), ('two');
        INSERT INTO sets (scopes) SELECT unnest(ARRAY[
                jsonb_build_array(jsonb_build_array(a.id, b.id)),
                jsonb_build_array(jsonb_build_array(a.id), jsonb_build_array(b.id))])
            FROM places a, places b;
        INSERT INTO sets (scopes)
            SELECT replace(replace(odd, 'ID', id::text), 'UP', upper(id::text))::jsonb
            FROM ambit.scope_id('acme') id, unnest(ARRAY[
                NULL, 'null', '[]', '[[]]', '{}', '"ID"', '["ID"]', '[["ID"], []]', '[["ID"], 1]',
                '[["ID"], "ID"]', '[["ID"], ["acme"]]', '[["ID"], [["ID"]]]', '[["UP"]]',
                '[["ID"], ["UP"]]', '{"a": ["ID"]}', '[["ID"], ["ID\\n"]]', '[["ID", "ID"]]',
                '[["ID"], ["00000000-0000-0000-0000-000000000000"]]']) odd;
        INSERT INTO sets (scopes) SELECT jsonb_agg(jsonb_build_array(ambit.scope_id('acme')))
            FROM generate_series(1000, 1001) size, generate_series(1, size) GROUP BY size;
        CREATE TABLE parted (LIKE scoped) PARTITION BY HASH (n);
        CREATE TABLE parted_rows PARTITION OF parted FOR VALUES WITH (MODULUS 1, REMAINDER 0);
        INSERT INTO parted TABLE scoped;
        SELECT ambit.protect('parted', 'sco pe');
        CREATE TABLE tree (n serial, id uuid, parent_id uuid, gone boolean);
        INSERT INTO tree (id, parent_id, gone)
            SELECT gen_random_uuid(), id, gone FROM ambit.scopes, unnest('{t,f}'::boolean[]) gone
            WHERE path <> '';
        SELECT ambit.protect_tree('tree', deleted_column => 'gone');
        GRANT SELECT ON ALL TABLES IN SCHEMA public TO app;
    """)
    policies = [None, "owner-only", "public", "shared", "it's", HOSTILE]
    for table, spelling in [("by_name", "name"), ("by_varchar", "name"), ("by_id", "id")]:
        op.run(
            f"""INSERT INTO {table} (owner, "read""ers", writers, access_policy)
                SELECT a.{spelling}, ARRAY[b.{spelling}], ARRAY[b.{spelling}], policy
                FROM principals a, principals b, unnest(%s::text[]) policy""",
            policies,
        )
    op.run("""INSERT INTO layered ("sco pe", owner, "read""ers", access_policy)
              SELECT id, owner, "read""ers", access_policy FROM places, by_name WHERE n % 5 = 0""")


def seen_and_filter(app, key, lens, table):
    with app.transaction():
        if key:
            app.run("SELECT ambit.login(%s)", key)
        app.run("SELECT ambit.set_lens(%s)", lens and json.dumps(lens))
        seen = set(app.column(f"SELECT n FROM {table}"))
        return seen, app.value("SELECT ambit.shape_filter(%s)", table)


def test_it_selects_the_rows_of_rls_for_every_table_and_caller(op, app):
    callers, wrong = build(op), []
    for table in [*TABLES, "parted_rows"]:
        results = set()
        for number, (key, lens) in enumerate(callers):
            seen, clause = seen_and_filter(app, key, lens, table)
            assert "ambit" not in clause and "SELECT" not in clause
            # It must hold as one operand, and for a reader with other settings.
            assert op.column(f"SELECT n FROM {table} WHERE false AND {clause}") == []
            op.run(f"SET standard_conforming_strings = {number % 2}")
            selected = set(op.column(f"SELECT n FROM {table} WHERE {clause}"))
            if selected != seen:
                wrong.append((table, number, lens, selected ^ seen))
            results.add(frozenset(seen))
        assert len(results) >= (2 if table == "unscoped" else 4), table
    assert wrong == []


def test_a_subscriber_receives_the_rows_of_rls(make_cluster):
    cluster = make_cluster({"wal_level": "logical", "wal_retrieve_retry_interval": "20ms"})
    cluster.psql("CREATE ROLE app LOGIN; CREATE DATABASE copy; CREATE EXTENSION ambit")
    with (
        cluster.connect() as op,
        cluster.connect(role="app") as app,
        cluster.connect("copy") as copy,
    ):
        (alice, _), *_ = build(op)
        clauses = {table: seen_and_filter(app, alice, None, table)[1] for table in TABLES}
        op.run("CREATE PUBLICATION shape WITH (publish_via_partition_root)")
        for table, clause in clauses.items():
            op.run(f"ALTER PUBLICATION shape ADD TABLE {table} WHERE ({clause})")
            columns = op.value(
                """SELECT string_agg(format('%%I %%s', attname, atttypid::regtype), ', ')
                   FROM pg_attribute WHERE attrelid = %s::regclass AND attnum > 0""",
                table,
            )
            copy.run(f"CREATE TABLE {table} ({columns})")
        # Within one cluster a subscription cannot make its own slot.
        op.run("SELECT pg_create_logical_replication_slot('shape', 'pgoutput')")
        source = f"host={cluster.host} port={cluster.port} dbname=postgres user=postgres"
        copy.run(f"""CREATE SUBSCRIPTION shape CONNECTION '{source}' PUBLICATION shape
                     WITH (create_slot = false)""")

        def assert_caught_up():
            seen = {table: seen_and_filter(app, alice, None, table)[0] for table in TABLES}

            def received():
                return {table: set(copy.column(f"SELECT n FROM {table}")) for table in TABLES}

            wait_until(lambda: received() == seen, lambda: (received(), seen))
            assert all(seen.values())

        assert_caught_up()
        # A filter names scopes, so a tree table's later rows need a new one.
        for table in set(TABLES) - {"tree"}:
            op.run(f"""
                CREATE TEMP TABLE again AS TABLE {table};
                UPDATE again SET n = -n;
                INSERT INTO {table} TABLE again;
                DROP TABLE again;
            """)
        assert_caught_up()
        # PostgreSQL filters an UPDATE only by columns of the replica identity.
        for side in op, copy:
            side.run("ALTER TABLE scoped REPLICA IDENTITY FULL")
        op.run("""UPDATE scoped SET "sco pe" = CASE WHEN n > 0 THEN ambit.scope_id('acme') END""")
        assert_caught_up()


@pytest.fixture
def alice(op, make_agent):
    alice = make_agent("alice", {"acme": "r--"})
    op.run("""
        CREATE TABLE notes AS SELECT n, ambit.scope_id('acme') FROM generate_series(1, 2) n;
        GRANT SELECT ON notes TO app;
    """)
    return alice


def test_it_never_selects_more_than_the_other_policies_leave(op, alice):
    selected_beside = {
        "USING (n = 1)": "invalid_argument",
        "AS RESTRICTIVE USING (n = 1)": "invalid_argument",
        "FOR INSERT WITH CHECK (true)": [],
        "TO postgres USING (true)": [],
        "USING (true)": [1, 2],
        "AS RESTRICTIVE FOR DELETE USING (n = 1)": [1, 2],
    }
    for policy, selected in selected_beside.items():
        with op.raw.transaction(force_rollback=True):
            op.run(
                f"CREATE POLICY own ON notes {policy}; SELECT ambit.protect('notes', 'scope_id')"
            )
            op.run("SET LOCAL SESSION AUTHORIZATION app")
            seen = attempt(op, alice, "SELECT n FROM notes")
            answer = attempt(op, alice, "SELECT ambit.shape_filter('notes')")
            op.run("RESET SESSION AUTHORIZATION")
            if selected != "invalid_argument":
                assert seen == selected, policy
                answer = op.column(f"SELECT n FROM notes WHERE {answer[0]}")
            assert answer == selected, policy


def test_it_needs_a_protected_table_and_the_privilege_to_read_it(op, app, alice):
    query = "SELECT ambit.shape_filter('notes')"
    assert attempt(app, alice, query) == "invalid_argument"
    op.run("CREATE POLICY own ON notes USING (true); SELECT ambit.protect('notes', 'scope_id')")
    [clause] = attempt(app, alice, query)
    assert op.column(f"SELECT n FROM notes WHERE {clause}") == [1, 2]
    op.run("REVOKE SELECT ON notes FROM app")
    assert attempt(app, alice, query) == attempt(app, None, query) == ["false"]


def test_names_match_exactly_in_a_column_that_ignores_case(op, app, alice, loose_collation):
    op.run("""
        CREATE TABLE docs (n int, owner text COLLATE loose, readers text[] COLLATE loose,
                           writers text[], access_policy text COLLATE loose);
        INSERT INTO docs VALUES (1, 'alice', NULL, NULL, NULL), (2, 'ALICE', NULL, NULL, NULL),
            (3, 'bob', '{ALICE}', NULL, 'shared'), (4, 'bob', NULL, NULL, 'PUBLIC');
        GRANT SELECT ON docs TO app;
        SELECT ambit.protect('docs', acl => true);
    """)
    seen, clause = seen_and_filter(app, alice.key, None, "docs")
    assert set(op.column(f"SELECT n FROM docs WHERE {clause}")) == seen == {1}
