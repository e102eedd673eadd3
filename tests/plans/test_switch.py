"""`ambit._optimize` turns off all that only makes plans faster."""

import psycopg
import pytest

SCAN = "SELECT id FROM notes ORDER BY id"


@pytest.fixture
def reader(world):
    world.op.do("""
        CREATE TABLE notes (id int, team int);
        GRANT SELECT ON notes TO PUBLIC;
        INSERT INTO notes SELECT n, n FROM generate_series(1, 100) n;
        protect('notes', scope_path => 'teams/{team}')
    """)
    return world.agent("reader", {"teams/7": "r--"})


@pytest.mark.parametrize("value", ["on", "off"])
def test_it_changes_the_plan_and_not_the_rows(op, database, connect, reader, value):
    op.run(f"ALTER DATABASE {database} SET ambit._optimize = {value}")
    app = connect()
    with app.login(reader.credential):
        assert ("_slot" in str(app.column(f"EXPLAIN {SCAN}"))) == (value == "on")
        assert app.column(SCAN) == [7]


def test_only_a_superuser_sets_it(app):
    app.run("SELECT ambit.whoami()")
    with pytest.raises(psycopg.errors.InsufficientPrivilege):
        app.run("SET ambit._optimize = off")


@pytest.mark.parametrize("value", ["on", "off", "no_plan_variants"])
def test_a_scrolling_cursor_knows_its_row(op, database, connect, make_agent, value):
    op.run(f"""
        CREATE TABLE notes AS
        SELECT id, 'agent' || id % 500 AS owner, NULL::text[] AS readers, NULL::text[] AS writers,
               'shared' AS access_policy
        FROM generate_series(1, 5000) id;
        GRANT SELECT, UPDATE ON notes TO PUBLIC;
        SELECT ambit.protect('notes', acl => true);
        ANALYZE notes;
        ALTER DATABASE {database} SET ambit._optimize = {value}""")
    app = connect()
    with app.login(make_agent("agent7").key):
        app.run("DECLARE c SCROLL CURSOR FOR SELECT id FROM notes; MOVE 2 IN c; MOVE PRIOR IN c")
        assert app.column("UPDATE notes SET id = id WHERE CURRENT OF c RETURNING id") == [7]
