"""`searchable` through DDL and dumps, and the indexes that `check_setup` and `protect` care for."""

import pytest

from harness import refused
from harness.findings import FINDINGS, assert_found_and_mended
from harness.plans import searched_indexes

SCHEMA = """
    CREATE TABLE notes (id int, scope_id uuid, email text, tags text[], meta jsonb)
    PARTITION BY RANGE (id);
    CREATE TABLE part PARTITION OF notes DEFAULT;
    GRANT SELECT ON notes TO app;
    SELECT ambit.protect('notes', 'scope_id', audit => true, searchable => '{tags,email,tags}');
"""
UNUSED = "SELECT object, problem, fix FROM ambit.check_setup() WHERE finding = 'unused_index'"


@pytest.fixture(autouse=True)
def notes(op):
    op.run(SCHEMA)


def searchable(op, table="notes"):
    return op.value("SELECT searchable FROM ambit.protected_tables WHERE tbl = %s::regclass", table)


def call(op, table):
    return op.value("SELECT ambit._describe_protection(%s) ->> 'call'", table)


def test_the_names_are_checked_and_each_call_replaces_them(op):
    with refused("not_found"):
        op.run("SELECT ambit.protect('notes', 'scope_id', searchable => '{lower(email)}')")
    with refused("invalid_argument"):
        op.run("SELECT ambit.protect('notes', 'scope_id', searchable => '{email,NULL}')")
    assert searchable(op) == ["email", "tags"]
    op.run("SELECT ambit.protect('notes', 'scope_id')")
    assert searchable(op) == []


@pytest.mark.parametrize("command", ["TABLE", "VIEW", "MATERIALIZED VIEW", "FOREIGN TABLE"])
@pytest.mark.optimized
def test_an_owners_rename_is_followed_into_partitions(op, app, connect, make_role, command):
    owner = make_role("owner")
    op.run(f"ALTER TABLE notes OWNER TO {owner}; ALTER TABLE part OWNER TO {owner}")
    op.run("CREATE INDEX ON notes USING gin (tags); DROP INDEX notes_scope_id_idx")
    migration = connect(owner)
    quoted = '"l\'é, ""b"""'
    migration.run(f"ALTER {command} notes RENAME COLUMN tags TO {quoted}")
    assert migration.notices == []
    assert searchable(op) == ["email", 'l\'é, "b"']
    op.run("ALTER TABLE notes ADD tags text[]; CREATE INDEX other ON part USING gin (tags)")
    app.run("SET enable_seqscan = off")
    search = f"SELECT FROM notes WHERE {quoted} @> '{{a}}' AND tags @> '{{a}}'"
    assert searched_indexes(app, search) == {"part_tags_idx"}
    op.run(call(op, "notes"))
    assert searchable(op) == ["email", 'l\'é, "b"']


def test_renames_of_other_things_change_nothing(op):
    before = call(op, "part")
    op.run("""
        CREATE TABLE other (email text);
        ALTER TABLE other RENAME email TO meta;
        ALTER TABLE IF EXISTS missing RENAME email TO meta;
        ALTER TABLE notes RENAME meta TO data;
    """)
    with op.raw.transaction(force_rollback=True):
        op.run("ALTER TABLE notes RENAME email TO address")
    assert call(op, "part") == before
    assert op.rows(FINDINGS) == []


def test_a_rename_through_a_type_or_an_unprotected_parent(op):
    op.run("""
        CREATE TYPE shape AS (email text);
        CREATE TABLE typed OF shape;
        CREATE TABLE parent (email text);
        CREATE TABLE child () INHERITS (parent);
        SELECT ambit.protect(t, searchable => '{email}') FROM unnest('{typed,child}'::regclass[]) t;
        ALTER TYPE shape RENAME ATTRIBUTE email TO address CASCADE;
        ALTER TABLE parent RENAME email TO address;
    """)
    assert searchable(op, "typed") == searchable(op, "child") == ["address"]


@pytest.mark.parametrize(
    "lift",
    [
        "DROP TRIGGER ambit_settings ON notes; DROP TRIGGER ambit_settings ON part",
        "DROP POLICY ambit_select ON notes",
        "ALTER TABLE notes DISABLE ROW LEVEL SECURITY, DISABLE TRIGGER ALL",
    ],
    ids=["settings", "policy", "rls"],
)
def test_a_rename_while_the_protection_is_lifted(op, lift):
    with op.transaction():
        op.run(f"{lift}; ALTER TABLE notes RENAME email TO address")
        with op.raw.transaction(force_rollback=True):
            op.run("ALTER TABLE notes RENAME tags TO labels")
    for table in ["notes", "part"]:
        assert "searchable => ARRAY['address', 'tags']" in call(op, table)
    assert op.rows(FINDINGS) == []


def test_a_column_can_be_retyped_dropped_and_replaced(op):
    op.run("ALTER TABLE notes ALTER email TYPE varchar(80), DROP tags")
    assert searchable(op) == ["email"]
    assert "searchable => ARRAY['email'])" in call(op, "notes")
    op.run("ALTER TABLE notes ADD labels jsonb; ALTER TABLE notes RENAME labels TO tags")
    assert searchable(op) == ["email", "tags"]
    assert op.rows(FINDINGS) == []


def test_a_dump_carries_them(op, cluster, database, target):
    op.run("ALTER TABLE notes RENAME email TO address")
    cluster.psql(cluster.run("pg_dump", database=database).stdout, target)
    with cluster.connect(target) as restored:
        assert searchable(restored) == ["address", "tags"]
        assert call(restored, "part") == call(op, "part")


def test_check_setup_finds_unused_indexes(op):
    op.run("""
        CREATE EXTENSION pg_trgm;
        ALTER TABLE notes ADD body text, ADD words tsvector, ADD price numeric;
    """)
    definitions = [
        "notes ((meta ->> 'host'))",
        "notes (scope_id, lower(body))",
        "notes ((email || body)) WHERE id > 0",
        "notes (price)",
        "notes USING hash (lower(body))",
        "notes USING gin (tags, meta)",
        "notes USING gin (body gin_trgm_ops)",
        "part USING gist (words)",
    ]
    assert_found_and_mended(op, "unused_index", *(f"CREATE INDEX ON {on}" for on in definitions))


def test_one_finding_frees_all_of_a_tables_indexes_and_keeps_its_settings(op):
    op.run("""
        CREATE TABLE rooms (id uuid, up uuid, gone boolean, a jsonb, b text, c text[]);
        SELECT ambit.protect_tree('rooms', 'id', 'up', 'gone', on_denied => 'error',
                                  searchable => '{c}');
        CREATE INDEX one ON rooms USING gin (a);
        CREATE INDEX two ON rooms (lower(b));
        CREATE INDEX three ON rooms USING gin (c);
    """)
    before = call(op, "rooms")
    ((table, problem, fix),) = op.rows(UNUSED)
    assert table == "public.rooms" and "using public.one, public.two." in problem
    op.run(fix)
    assert fix == call(op, "rooms") == before.replace("['c']", "['a', 'b', 'c']")


def test_check_setup_is_silent_where_an_index_works_or_cannot_be_freed(op):
    op.run("""
        CREATE TYPE pair AS (a int, b int);
        CREATE TABLE other (scopes jsonb, owner text, readers text[], writers text[],
                            access_policy text, name varchar(9), at timestamptz, price numeric,
                            pair pair, spot point, span int4range, meta jsonb);
        CREATE TABLE child (own jsonb) INHERITS (other);
        CREATE TABLE pathed (meta jsonb);
        CREATE TABLE unprotected (meta jsonb);
        SELECT ambit.protect('other', 'scopes', acl => true),
               ambit.protect('pathed', scope_path => 'teams/{meta->>team}');
        CREATE INDEX ON unprotected USING gin (meta);
        CREATE INDEX ON child USING gin (own);
        CREATE INDEX ON notes (lower(email));
        CREATE INDEX ON other (name varchar_pattern_ops);
        CREATE INDEX ON other (at, price) INCLUDE (meta);
        CREATE INDEX ON other (pair);
        CREATE INDEX ON other USING hash (name);
        CREATE INDEX ON other USING gist (spot);
        CREATE INDEX ON other USING spgist (span);
        CREATE INDEX ON other USING brin (price);
    """)
    assert op.rows(UNUSED) == []


def test_protect_analyses_the_rows_of_an_index_that_it_estimates_from(op):
    op.run("""
        CREATE TABLE sets (n int, scopes jsonb) PARTITION BY LIST (n);
        CREATE TABLE filled PARTITION OF sets FOR VALUES IN (1);
        CREATE TABLE unfilled PARTITION OF sets DEFAULT;
        INSERT INTO sets VALUES (1, jsonb_build_array(ARRAY[ambit.create_scope('acme')]));
        CREATE TABLE lists (owner text, readers text[], writers text[], access_policy text);
        INSERT INTO lists VALUES ('alice');
        CREATE TABLE plain AS SELECT ambit.scope_id('acme') AS scope_id;
        SELECT ambit.protect('sets', 'scopes'), ambit.protect('lists', acl => true),
               ambit.protect('plain', 'scope_id');
    """)
    with_statistics = """SELECT indrelid::regclass::text FROM pg_index
                         JOIN pg_statistic ON starelid = indexrelid ORDER BY 1"""
    assert op.column(with_statistics) == ["filled", "lists"]
    never_analysed = "SELECT reltuples FROM pg_class WHERE relname = 'unfilled'"
    assert op.value(never_analysed) == -1
    assert op.column("SELECT attname FROM pg_stats WHERE tablename = 'plain'") == []
