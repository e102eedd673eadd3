"""The refusal of a new row says what to send, for a NULL that would place it and for an upsert."""

import pytest

from harness import refused

NULLS = {
    "scope_column => 'scope_id'": "scope_id is NULL, so the row is in no scope",
    "scope_column => 'scopes'": "scopes is NULL, so the row is in no scope",
    "scope_path => 'teams/{id}/{Team}'": '"Team" is NULL, so the row is in no scope',
    "scope_path => 'teams/{Team}', creator => 'rwx'": '"Team" is NULL, so the row is in no scope',
    "scope_path => 'teams/{scopes->>team}'": "(scopes ->> 'team') is NULL",
    "scope_path => 'teams/{Team}', when_null => 'above'": '"Team" is NULL, and the caller',
    "scope_path => 'teams/{Team}', when_null => 'general'": "so the row is general knowledge",
    "via => 'Team', via_table => 'teams'": '"Team" is NULL, so the row is in no scope',
}


@pytest.fixture
def bob(world):
    world.op.do("""
        ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO PUBLIC;
        CREATE TABLE teams (id int PRIMARY KEY); INSERT INTO teams VALUES (1);
        protect('teams', scope_path => 'teams/{id}');
        CREATE TABLE t (id int PRIMARY KEY, scope_id uuid, scopes jsonb, "Team" int, body text,
                        owner text, readers text[], writers text[], access_policy text)
    """)
    return world.agent("bob", {"teams/1": "rw-"})


@pytest.mark.parametrize("placing", NULLS)
def test_a_null_is_named(world, app, bob, placing):
    world.op.do(f"protect('t', {placing})")
    with refused("out_of_scope") as refusal, app.login(bob.credential):
        app.run("INSERT INTO t (id) VALUES (1)")
    assert NULLS[placing] in refusal.message
    assert "accessible_scopes('memory:write')" in refusal.hint
    assert refusal.detail["required_verbs"] == ["memory:write"]
    assert world.nobody.tries("INSERT INTO t (id) VALUES (1)") == "forbidden"


def test_only_a_null_is_called_one(world, bob):
    world.op.do("protect('t', scope_column => 'scopes')")
    assert "NULL" not in bob.tries("INSERT INTO t (id, scopes) VALUES (1, '[]')").text
    bob.do("""INSERT INTO t (id, scopes) VALUES (1, scope_set('[["teams/1"]]'))""")
    refusal = bob.tries("UPDATE t SET scopes = NULL")
    assert "scopes is NULL" in refusal.text and "upsert" not in refusal.text


def test_a_tree_table_names_its_null(world, bob):
    world.op.do("protect_tree('t', 'scope_id', NULL, under => 'teams/{Team}')")
    for values, words in {
        "NULL, 1": "scope_id is NULL",
        "gen_random_uuid(), NULL": '"Team"',
    }.items():
        refusal = bob.tries(f'INSERT INTO t (id, scope_id, "Team") VALUES (1, {values})')
        assert refusal == "invalid_argument" and words in refusal.text


MERGE = "MERGE INTO t USING (SELECT) s ON id = 1 WHEN MATCHED THEN UPDATE SET body = 'new'"


def upsert(columns, values):
    return f"""INSERT INTO t (id, body, {columns}) VALUES (1, 'new', {values})
               ON CONFLICT (id) DO UPDATE SET body = excluded.body RETURNING "Team", owner, body"""


def test_an_upsert_sends_the_columns_that_place_its_row(world, bob):
    world.op.do(
        """protect('t', scope_path => 'teams/{Team}'); INSERT INTO t (id, "Team") VALUES (1, 1)"""
    )
    refusal = bob.tries(upsert("owner", "NULL"))
    assert refusal == "out_of_scope" and "An upsert needs it too" in refusal.text
    bob.expect({upsert('"Team"', "1"): (1, None, "new"), MERGE: 1})


def test_a_writers_upsert_leaves_the_owner_out(world, bob):
    world.op.do("""
        protect('t', acl => true, default_policy => 'shared');
        INSERT INTO t (id, owner, readers, writers) VALUES (1, 'alice', '{bob}', '{bob}')
    """)
    refusal = bob.tries(upsert("owner, writers", "'alice', '{bob}'"))
    assert refusal == "forbidden" and "In an upsert, leave it out" in refusal.text
    bob.expect({upsert("writers", "'{bob}'"): (None, "alice", "new"), MERGE: 1})
