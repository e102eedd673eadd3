"""Partitions and inheritance children, whenever they join a protected table."""

import pytest

from harness import refused
from harness.attempts import assert_outcomes, attempt, perform

COLUMNS = "year int, scope_id uuid"
PARTITIONED = f"CREATE TABLE notes ({COLUMNS}) PARTITION BY LIST (year)"
PLAIN = f"CREATE TABLE notes ({COLUMNS})"
REORDERED = "CREATE TABLE part (gone int, scope_id uuid, year int); ALTER TABLE part DROP gone"
ATTACH = "ALTER TABLE notes ATTACH PARTITION part DEFAULT"
PROTECT = "SELECT ambit.protect('notes', 'scope_id')"
FAMILIES = {
    "partition": (PARTITIONED, "CREATE TABLE part PARTITION OF notes DEFAULT"),
    "attached": (PARTITIONED, f"{REORDERED}; {ATTACH}"),
    "subpartition": (
        PARTITIONED,
        """CREATE TABLE middle PARTITION OF notes DEFAULT PARTITION BY LIST (year);
           CREATE TABLE part PARTITION OF middle DEFAULT""",
    ),
    "attached family": (
        PARTITIONED,
        """CREATE TABLE middle (LIKE notes) PARTITION BY LIST (year);
           CREATE TABLE part PARTITION OF middle DEFAULT;
           ALTER TABLE notes ATTACH PARTITION middle DEFAULT""",
    ),
    "child": (PLAIN, "CREATE TABLE part (extra text) INHERITS (notes)"),
    "adopted child": (PLAIN, f"{REORDERED}; ALTER TABLE part INHERIT notes"),
    "grandchild": (
        PLAIN,
        "CREATE TABLE middle () INHERITS (notes); CREATE TABLE part () INHERITS (middle)",
    ),
    "in a new schema": (
        PARTITIONED,
        """CREATE SCHEMA s CREATE TABLE part PARTITION OF public.notes DEFAULT;
           ALTER TABLE s.part SET SCHEMA public""",
    ),
}


@pytest.fixture
def alice(op, make_agent):
    op.run("SELECT ambit.create_scope('hidden')")
    return make_agent("alice", {"mine": "rw-"})


def fill(op):
    op.run("""
        GRANT ALL ON notes, part TO app;
        INSERT INTO part (year, scope_id)
        VALUES (1, ambit.scope_id('mine')), (2, ambit.scope_id('hidden'));
    """)


def assert_is_protected(app, alice, table):
    assert_outcomes(
        app,
        alice,
        {
            f"SELECT year FROM {table}": [1],
            f"UPDATE {table} SET year = year": 1,
            f"DELETE FROM {table}": 0,
            f"INSERT INTO {table} (year, scope_id) VALUES (3, ambit.scope_id('mine'))": 1,
            f"INSERT INTO {table} (year, scope_id) VALUES (3, ambit.scope_id(''))": "out_of_scope",
            f"TRUNCATE {table}": "forbidden",
        },
    )


@pytest.mark.parametrize("joins", ["before", "later"])
@pytest.mark.parametrize("family", FAMILIES)
def test_every_member_is_protected_and_indexed(op, app, alice, family, joins):
    top, member = FAMILIES[family]
    for step in [top, member, PROTECT] if joins == "before" else [top, PROTECT, member]:
        op.run(step)
    fill(op)
    assert_is_protected(app, alice, "notes")
    assert_is_protected(app, alice, "part")
    assert op.value("SELECT count(*) FROM pg_indexes WHERE tablename = 'part'") == 1
    op.run("SELECT ambit.unprotect('notes')")
    assert app.column("SELECT year FROM part ORDER BY 1") == [1, 2]


def test_a_partition_made_by_an_ordinary_owner_is_protected(op, app, connect, make_role, alice):
    role = make_role()
    op.run(f"GRANT CREATE ON SCHEMA public TO {role}")
    owner = connect(role)
    owner.run(PARTITIONED)
    op.run(PROTECT)
    owner.run("CREATE TABLE part PARTITION OF notes DEFAULT")
    fill(op)
    assert_is_protected(app, alice, "part")
    assert owner.rows("TABLE part") == []


def test_only_the_top_has_settings_and_a_detached_partition_keeps_them(op, app, alice):
    op.run(f"{PARTITIONED}; {PROTECT}; {REORDERED}; {ATTACH}")
    fill(op)
    for call in "protect('part')", "unprotect('part')":
        with refused("invalid_argument"):
            op.run(f"SELECT ambit.{call}")
    op.run("SELECT ambit.protect('notes', 'scope_id', on_denied => 'error')")
    assert attempt(app, None, "TABLE part") == "unauthenticated"
    op.run(f"{PROTECT}; ALTER TABLE notes DETACH PARTITION part")
    assert_is_protected(app, alice, "part")


def test_a_table_that_joins_takes_the_deciding_column_of_its_parent(op, app, alice):
    op.run(f"""
        {PARTITIONED};
        ALTER TABLE notes ADD origin uuid DEFAULT ambit.scope_id('mine');
        {PROTECT};
        CREATE TABLE part (LIKE notes INCLUDING DEFAULTS);
        SELECT ambit.protect('part', 'origin');
        {ATTACH};
    """)
    fill(op)
    assert_is_protected(app, alice, "part")


def test_a_foreign_table_cannot_join(op, alice):
    op.run(f"{PARTITIONED}; {PROTECT}")
    op.run(
        "CREATE FOREIGN DATA WRAPPER nothing; CREATE SERVER nowhere FOREIGN DATA WRAPPER nothing"
    )
    with refused("invalid_argument"):
        op.run("CREATE FOREIGN TABLE part PARTITION OF notes DEFAULT SERVER nowhere")


@pytest.fixture
def shared_note(op, make_agent, alice):
    """`shared_note(on_denied)` protects two partitions, with a row of bob's that alice writes."""

    def make(on_denied):
        make_agent("bob", {"mine": "rwx"})
        op.run(f"""
            CREATE TABLE notes ({COLUMNS}, owner text, readers text[], writers text[],
                                access_policy text) PARTITION BY LIST (year);
            CREATE TABLE old PARTITION OF notes FOR VALUES IN (1);
            SELECT ambit.protect('notes', 'scope_id', acl => true, on_denied => '{on_denied}',
                                 audit => true);
            CREATE TABLE part PARTITION OF notes DEFAULT;
            INSERT INTO notes
            VALUES (1, ambit.scope_id('mine'), 'bob', NULL, '{{alice}}', 'public');
            GRANT ALL ON notes, part TO app;
        """)

    return make


def test_row_lists_and_the_audit_reach_later_partitions(app, alice, shared_note):
    shared_note("skip")
    insert = "INSERT INTO {} VALUES (2, ambit.scope_id('mine'), %s) RETURNING owner"
    for table in "notes", "part":
        assert attempt(app, alice, insert.format(table), "bob") == "forbidden"
        assert perform(app, alice, insert.format(table), None) == ["alice"]
    assert attempt(app, alice, "SELECT action FROM ambit.mutations") == ["insert", "insert"]


@pytest.mark.parametrize(("on_denied", "code"), [("skip", "forbidden"), ("error", "out_of_scope")])
def test_only_the_owner_moves_a_listed_row_between_partitions(
    op, app, alice, shared_note, on_denied, code
):
    # PostgreSQL shows triggers such a move as a delete and an insert, and both are judged.
    shared_note(on_denied)
    move = "UPDATE notes SET year = 2"
    assert_outcomes(app, alice, {move: code, f"{move}, owner = 'alice'": "forbidden"})
    assert_outcomes(
        app,
        op.value("SELECT ambit.create_key('bob')"),
        {
            f"{move} RETURNING owner": ["bob"],
            f"{move}, scope_id = ambit.scope_id('')": "out_of_scope",
        },
    )


def test_a_writer_moves_a_row_with_no_lists_between_partitions(op, app, alice, shared_note):
    shared_note("skip")
    op.run(PROTECT)
    assert attempt(app, alice, "UPDATE notes SET year = 2 RETURNING year") == [2]
