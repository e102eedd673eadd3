"""`update_row` and `delete_row`: who may call them, and on which kinds of table."""

import json

import pytest

from harness import teams
from harness.attempts import Actor


def update(table, key, **changes):
    return f"update_row('{table}', {key}, '{json.dumps(changes)}')"


def delete(table, key):
    return f"delete_row('{table}', {key})"


PAGE = "'00000000-0000-4000-8000-000000000001'"
KINDS = {
    "scope column": ("id int PRIMARY KEY, at uuid", "1, <scope acme/a>", "protect('t', 'at'"),
    "scope set": (
        "id int PRIMARY KEY, at jsonb",
        """1, scope_set('[["acme/a"]]')""",
        "protect('t', 'at'",
    ),
    "path": ("id int PRIMARY KEY, at text", "1, 'a'", "protect('t', scope_path => 'acme/{at}'"),
    "via": ("id int PRIMARY KEY, at int REFERENCES parents", "1, 1", "protect('t', via => 'at'"),
    "tree": ("id uuid, parent_id uuid", f"{PAGE}, <scope acme/a>", "protect_tree('t'"),
    "partitioned": ("id int PRIMARY KEY, at uuid", "1, <scope acme/a>", "protect('t', 'at'"),
}


@pytest.fixture
def world(world):
    world.scopes("acme", "acme/a", "acme/b", "globex")
    world.op.do("ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO PUBLIC; use_preset('rekall')")
    return world


@pytest.fixture
def memories(world):
    world.op.do("""
        CREATE TABLE memories (id int PRIMARY KEY, scope_id uuid, body text, stars int);
        protect('memories', 'scope_id');
        INSERT INTO memories VALUES (1, <scope acme/a>, 'old'), (2, <scope globex>, 'theirs')
    """)


@pytest.mark.parametrize("on_denied", ["skip", "error"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_verb_alone_suffices_on_every_kind_of_table(world, kind, on_denied):
    columns, values, protect = KINDS[kind]
    parts = "PARTITION BY HASH (id); CREATE TABLE part PARTITION OF t"
    parts += " FOR VALUES WITH (MODULUS 1, REMAINDER 0)"
    world.op.do(f"""
        CREATE TABLE parents (id int PRIMARY KEY, at uuid); protect('parents', 'at');
        INSERT INTO parents VALUES (1, <scope acme/a>);
        CREATE TABLE t ({columns}, body text) {parts * (kind == "partitioned")};
        {protect}, on_denied => '{on_denied}', audit => true); INSERT INTO t VALUES ({values})
    """)
    key = PAGE if kind == "tree" else 1
    change, removal = update("t", key, body="new"), delete("t", key)
    writer, deleter = (world.agent(mode, {"acme/a": mode}) for mode in ("-w-", "--x"))
    for caller in (world.agent("reader", {"acme": "r--"}), world.agent("eve", {"acme/b": "rwx"})):
        caller.expect_all("forbidden", change, removal)
    world.nobody.expect_all("unauthenticated", change, removal)
    writer.expect({removal: "forbidden", f"UPDATE t SET body = 'new' WHERE id = {key}": 0})
    deleter.expect({change: "forbidden"})

    writer.do(change)
    assert world.op.do("SELECT body FROM t") == "new"
    deleter.do(removal)
    assert world.op.do("SELECT count(*) FROM t") == 0
    logged = "SELECT actor FROM mutations WHERE action IN ('update', 'delete') ORDER BY id"
    assert world.op.do(f"array({logged})") == ["-w-", "--x"]


def test_a_listed_writer_changes_a_row_that_it_cannot_read(world, alice):
    world.op.do("""
        CREATE TABLE docs (id text PRIMARY KEY, body text, owner text, readers text[],
                           writers text[], access_policy text);
        protect('docs', acl => true)
    """)
    bob = world.agent("bob")
    alice.do("INSERT INTO docs VALUES ('a', 'old', NULL, NULL, '{bob}', 'shared')")
    bob.do(update("docs", "'a'", body="new"))
    assert alice.tries("SELECT body FROM docs") == "new"
    bob.expect_all(
        "forbidden",
        delete("docs", "'a'"),
        update("docs", "'a'", readers=["bob"]),
        # These change nothing, and their success would tell so.
        update("docs", "'a'", owner="alice"),
        update("docs", "'a'", writers=["bob"]),
    )
    alice.do(update("docs", "'a'", readers=["bob"]))
    assert bob.tries("SELECT body FROM docs") == "new"


@pytest.mark.parametrize("on_denied", ["skip", "error"])
def test_one_capability_or_one_verb_of_a_key_suffices(world, memories, alice, on_denied):
    world.op.do(f"""
        protect('memories', 'scope_id', 'memories', on_denied => '{on_denied}');
        define_role('all', 'admin'); assign_role('alice', 'all')
    """)
    change, removal = update("memories", 1, body="new"), delete("memories", 1)
    incapable = "forbidden" if on_denied == "skip" else "missing_scope"
    for limit, outcomes in {
        "capabilities => 'memories:write'": ("allowed", incapable),
        "capabilities => 'memories:delete'": (incapable, "allowed"),
        "verbs => '{memory:write}'": ("allowed", "forbidden"),
        "verbs => '{memory:forget}'": ("forbidden", "allowed"),
        "floor => '{acme/b}'": ("forbidden", "forbidden"),
    }.items():
        world.key("alice", limit).expect(dict(zip((change, removal), outcomes, strict=True)))
    world.key("alice", "kind => 'supervisor'").expect_all(incapable, change, removal)


def test_only_a_reader_moves_a_row(world, memories, alice):
    def move(path):
        return update("memories", 1, scope_id=world.id("scope", path).strip("'"))

    world.agent("writer", {"acme": "-w-"}).expect_all("forbidden", move("acme/a"), move("acme/b"))
    alice.expect({move("acme/b"): "allowed", move("globex"): "out_of_scope"})
    world.agent("sender", {"acme": "rw-", "globex": "-w-"}).expect({move("globex"): "allowed"})


def test_a_field_that_places_a_row_stays_while_the_rest_of_its_column_changes(world):
    world.op.do("""
        CREATE TABLE store (id int PRIMARY KEY, payload jsonb);
        INSERT INTO store VALUES (1, '{"user": "a"}');
        protect('store', scope_path => 'acme/{payload->>user}')
    """)
    world.agent("writer", {"acme": "-w-"}).expect(
        {
            update("store", 1, payload={"user": "a", "text": "new"}): "allowed",
            update("store", 1, payload={"user": "b"}): "forbidden",
        }
    )


def test_a_member_leaves_unseen_and_the_guards_hold(world):
    teams.install(world)
    world.op.do("""
        CREATE TABLE members (team_id bigint, login text, role text, PRIMARY KEY (team_id, login));
        INSERT INTO members VALUES (7, 'ann', 'owner'), (7, 'bob', 'writer'), (7, 'cy', 'member');
        protect('members', scope_path => 'teams/{team_id}');
        sync_grants('members', '{login}', 'teams/{team_id}', role_column => 'role',
                    modes => '{"owner": "rwx", "member": "rw-", "writer": "-w-"}')
    """)
    ann, bob, cy = (f"""'{{"team_id": 7, "login": "{name}"}}'""" for name in ("ann", "bob", "cy"))
    leaving = f"{delete('members', ann)}; SET CONSTRAINTS ALL IMMEDIATE"
    world.key("ann").expect(
        {leaving: "last_admin", update("members", bob, role="owner"): "allowed"}
    )
    world.key("cy").expect({update("members", cy, role="owner"): "grantor_ceiling"})
    world.key("bob").expect({update("members", bob, role="owner"): "grantor_ceiling"})
    # A right guess at another's row fails like a wrong one.
    world.key("bob").expect_all(
        "forbidden",
        update("members", cy, role="owner"),
        update("members", cy, role="member"),
        update("members", cy, login="cy"),
        delete("members", cy),
    )
    world.key("bob").do(delete("members", bob))
    assert world.op.do("agent_effective_mode('bob', 'teams/7')") == 0


def test_privileges_and_the_tables_own_policies_apply(world, memories, alice):
    writer = world.agent("writer", {"acme": "-wx"})
    world.op.do("REVOKE ALL ON memories FROM PUBLIC; GRANT UPDATE (body) ON memories TO app")
    for caller in (alice, writer):
        caller.expect({update("memories", 1, body="new"): "allowed"})
        for key in (1, 2, 3):
            caller.expect_all("42501", update("memories", key, stars=1), delete("memories", key))
    world.op.do("""
        GRANT ALL ON memories TO app;
        CREATE POLICY few ON memories AS RESTRICTIVE FOR UPDATE USING (true) WITH CHECK (stars < 6);
        CREATE POLICY kept ON memories AS RESTRICTIVE FOR DELETE USING (body <> 'old')
    """)
    writer.expect(
        {
            update("memories", 1, stars=5): "allowed",
            update("memories", 1, stars=6): "forbidden",
            delete("memories", 1): "forbidden",
            f"{update('memories', 1, stars=1, body='new')}; {delete('memories', 1)}": "allowed",
        }
    )


def test_keys_and_values_of_many_types(world, op):
    op.run("""
        CREATE EXTENSION citext;
        CREATE TYPE mood AS ENUM ('calm');
        CREATE DOMAIN code AS citext NOT NULL;
        CREATE TABLE "Odd table" (
            "The key" code, day date, n numeric, mood mood, "select" text, tags text[], doc jsonb,
            big bigint, required code DEFAULT 'x', PRIMARY KEY ("The key", day, n, mood));
        INSERT INTO "Odd table" VALUES ('Abc', '2030-01-02', 12345678901234567890.5, 'calm', 'old');
        SELECT ambit.protect('"Odd table"');
    """)
    key = '{"The key": "aBC", "day": "2030-01-02", "n": 12345678901234567890.5, "mood": "calm"}'
    changes = {"select": None, "tags": ["a'", 'b"'], "doc": {"a": [1]}, "big": 2**62 + 1}
    writer = world.agent("writer", verbs=["memory:write"])
    writer.do("""update_row('"Odd table"', %s::jsonb, %s)""", key, json.dumps(changes))
    assert op.rows('SELECT "select", tags, doc, big FROM "Odd table"') == [tuple(changes.values())]


def test_bad_input_is_refused_alike_whatever_the_row(world, memories):
    world.op.do("""
        ALTER TABLE memories ADD short varchar(2),
                             ADD twice int GENERATED ALWAYS AS (id * 2) STORED;
        CREATE TABLE plain (id int PRIMARY KEY); CREATE TABLE keyless (id int); protect('keyless');
        CREATE TABLE pairs (a int, b int, PRIMARY KEY (a, b)); protect('pairs')
    """)
    writer = world.agent("writer", {"acme": "-wx"})
    for key in (1, 2, 3):
        writer.expect(
            {
                update("memories", key, nope=1): "not_found",
                update("memories", key, ctid="(0,1)"): "not_found",
                update("memories", key, stars="many"): "22P02",
                update("memories", key, short="long"): "22001",
                update("memories", key, twice=2): "428C9",
            }
        )
    writer.expect({delete("memories", "'1 OR true'"): "22P02"})
    writer.expect_all(
        "invalid_argument",
        *(f"update_row('memories', 1, {bad})" for bad in ("'{}'", "'[1]'", "'null'", "NULL")),
        delete("memories", "NULL"),
        *(delete(table, 1) for table in ("plain", "keyless", "pairs", "ambit.permissions")),
        *(
            delete("pairs", f"'{key}'")
            for key in ('{"a": 1}', '{"a": 1, "b": null}', '{"a": 1, "b": 2, "c": 3}', "[1, 2]")
        ),
    )


def test_a_key_that_two_children_share_changes_neither(world, memories, alice):
    world.op.do("""
        CREATE TABLE older () INHERITS (memories);
        INSERT INTO older VALUES (1, <scope acme/a>), (3, <scope acme/a>)
    """)
    alice.expect({delete("memories", 1): "forbidden", delete("memories", 3): "allowed"})


def test_a_role_that_bypasses_rls_changes_any_row(world, memories):
    world.op.do(f"{update('memories', 2, body='new')}; {delete('memories', 1)}")
    assert world.op.do("array(SELECT body FROM memories)") == ["new"]


def test_a_confined_role_may_call_them_unless_it_only_reads(world, memories, connect, make_role):
    writer = world.agent("writer", {"acme": "-wx"})
    for read_only, outcome in [(False, "allowed"), (True, "confined")]:
        role = make_role("confined")
        world.op.do(f"confine_role('{role}', read_only => {read_only})")
        confined = Actor(connect(role), writer.credential)
        calls = update("memories", 1, body="new"), delete("memories", 1)
        confined.expect_all(outcome, *(f"SELECT ambit.{call}" for call in calls))


def test_a_confined_role_changes_a_tree_row_through_its_scope(world, alice, connect, make_role):
    role = make_role("confined")
    world.op.do(f"""
        CREATE TABLE t (id uuid, parent_id uuid, gone bool); confine_role('{role}');
        protect_tree('t', deleted_column => 'gone'); INSERT INTO t VALUES ({PAGE}, <scope acme>)
    """)
    Actor(connect(role), alice.credential).do(f"SELECT ambit.delete_scope({PAGE})")
    assert world.op.do("SELECT gone FROM t")
