"""`protect` with a uuid scope column: what each verb allows on a row, and general knowledge."""

import pytest

from harness.world import GENERAL, VISIBLE_NOTES

EVERY_NOTE = [GENERAL, "acme", "acme/hr", "globex"]


@pytest.fixture
def world(world):
    world.notes("acme", "acme/hr", "globex")
    return world


def test_each_statement_needs_its_verb(world):
    statements = [
        "SELECT count(*) FROM notes WHERE scope_id = <scope globex>",
        "INSERT INTO notes VALUES (<scope globex>)",
        "UPDATE notes SET body = ''",
        "DELETE FROM notes",
    ]
    for verbs, outcomes in {
        "memory:read": [1, "out_of_scope", 0, 0],
        "memory:write": [0, 1, 1, 0],
        "memory:forget": [0, "out_of_scope", 0, 1],
        "scope:read,scope:create,scope:delete,grant:manage": [0, "out_of_scope", 0, 0],
    }.items():
        caller = world.agent(verbs)
        world.op.do(f"grant_verbs('{verbs}', 'globex', '{{{verbs}}}')")
        caller.expect(dict(zip(statements, outcomes, strict=True)))


def test_an_update_needs_write_on_the_old_and_the_new_scope(world):
    world.agent("alice", {"acme": "rw-", "globex": "r--"}).expect(
        {
            "UPDATE notes SET scope_id = <scope acme/hr> WHERE body = 'acme'": 1,
            "UPDATE notes SET scope_id = <scope globex> WHERE body = 'acme'": "out_of_scope",
            "UPDATE notes SET scope_id = <scope acme> WHERE body = 'globex'": 0,
            "UPDATE notes SET scope_id = NULL": "out_of_scope",
        }
    )


def test_everybody_reads_general_knowledge_and_only_a_manager_writes_it(world):
    root_holder = world.agent("root holder", {"": "rwx"})
    insert = "INSERT INTO notes VALUES (scope_id(''), 'new')"
    update = f"UPDATE notes SET body = '' WHERE body = '{GENERAL}'"
    delete = f"DELETE FROM notes WHERE body = '{GENERAL}'"
    for caller in (root_holder, world.agent("stranger"), world.agent("shut out", {"": "---"})):
        caller.expect(
            {
                f"SELECT count(*) FROM notes WHERE body = '{GENERAL}'": 1,
                "can('memory:read', ''), can('memory:write', '')": (True, False),
                insert: "out_of_scope",
                update: 0,
                delete: 0,
            }
        )
    root_holder.expect({"UPDATE notes SET scope_id = scope_id('')": "out_of_scope"})
    assert world.key("stranger").sees() == [GENERAL]
    world.agent("boss", kind="management").expect_all(1, insert, update, delete)


def test_a_null_or_unknown_scope_denies_everybody_and_is_reported(world, op):
    world.op.do("""
        INSERT INTO notes VALUES (NULL, 'a'), (NULL, 'b'), (gen_random_uuid(), 'c');
        protect('notes', 'scope_id')
    """)
    assert op.notices[-1].startswith("3 row")
    world.agent("boss", kind="management").expect(
        {
            VISIBLE_NOTES: EVERY_NOTE,
            "DELETE FROM notes": 4,
            "INSERT INTO notes VALUES (NULL)": "out_of_scope",
            "INSERT INTO notes VALUES (gen_random_uuid())": "out_of_scope",
        }
    )


def test_unprotect_opens_the_table_and_protect_closes_it_again(world):
    world.op.do("unprotect('notes'); unprotect('notes')")
    assert world.nobody.sees() == EVERY_NOTE
    world.op.do("protect('notes', 'scope_id'); protect('notes', 'scope_id')")
    assert world.nobody.sees() == []
    world.op.expect(
        {
            "SELECT count(*) FROM pg_indexes WHERE tablename = 'notes'": 1,
            "protect('notes', 'absent')": "not_found",
            "protect('notes', 'body')": "invalid_argument",
        }
    )
