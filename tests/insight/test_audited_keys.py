"""The log shows a row's primary key only to those who could read the row."""

import pytest

SCHEMA = """
    SELECT ambit.use_preset('rekall'), ambit.define_role('all', 'admin'),
           ambit.assign_role('*', 'all');
    CREATE TABLE scoped (email text PRIMARY KEY, scope_id uuid, seen boolean);
    CREATE TABLE capable (LIKE scoped INCLUDING ALL);
    CREATE TABLE listed (LIKE scoped INCLUDING ALL, owner text, readers text[], writers text[],
                         access_policy text);
    CREATE TABLE sets (email text PRIMARY KEY, scopes jsonb, seen boolean);
    GRANT ALL ON ALL TABLES IN SCHEMA public TO app;
    SELECT ambit.protect('scoped', 'scope_id', audit => true),
           ambit.protect('capable', 'scope_id', 'memories', audit => true),
           ambit.protect('listed', 'scope_id', acl => true, audit => true),
           ambit.protect('sets', 'scopes', audit => true);
"""
ROWS = """
    INSERT INTO scoped VALUES ('scoped', <scope acme>);
    INSERT INTO capable VALUES ('capable', <scope acme>);
    INSERT INTO listed VALUES ('listed', <scope acme>, NULL, NULL, '{friend}', '{writer}', 'x');
    INSERT INTO sets VALUES ('sets', scope_set('[["acme"]]'))
"""
TABLES = ["capable", "listed", "scoped", "sets"]
KEYS = """array(SELECT DISTINCT detail #>> '{key,email}' FROM mutations
                WHERE detail -> 'key' ? 'email' ORDER BY 1)"""


@pytest.fixture(autouse=True)
def rows(op, alice):
    op.run(SCHEMA)
    alice.do(ROWS)


def test_an_admin_sees_the_keys_of_the_rows_that_it_reads(world, alice, boss):
    blind = world.agent("blind", {"acme": "--x"})
    blind.expect({KEYS: [], "count(*) FROM mutations WHERE action = 'insert'": 3})
    blind.expect({"""count(*) FROM mutations WHERE detail @> '{"key": {"email": "scoped"}}'""": 0})
    world.agent("stranger", {"acme": "r-x"}).expect({KEYS: ["capable", "scoped"]})
    world.agent("friend", {"acme": "r-x"}).expect({KEYS: ["capable", "listed", "scoped"]})
    world.key("friend", "capabilities => 'hives:read'").expect({KEYS: ["listed", "scoped"]})
    for caller in [alice, boss, world.op]:
        caller.expect({KEYS: TABLES})


def test_a_blind_write_does_not_show_its_author_the_keys(world):
    writer = world.agent("writer", {"acme": "-wx"})
    for table in TABLES:
        assert writer.do(f"UPDATE {table} SET seen = true") == 1
    assert writer.do("DELETE FROM sets") == 1
    writer.expect({KEYS: [], "count(*) FROM mutations WHERE actor = 'writer'": 5})
    world.op.do("grant_mode('writer', 'acme', 'rw-')")
    writer.expect({KEYS: ["capable", "scoped", "sets"]})
