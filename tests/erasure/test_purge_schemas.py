"""`purge_scope` among awkward values, keys, triggers and other transactions."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import refused
from harness.world import World

PURGE = "SELECT coalesce(jsonb_object_agg(tbl, rows), '{}') FROM purge_scope('acme')"
DOCS = """
    CREATE TABLE docs (id int PRIMARY KEY, scope_id uuid, edits int); protect('docs', 'scope_id');
    INSERT INTO docs VALUES (1, create_scope('acme')), (2, create_scope('globex'))
"""


def trigger(op, when, table, body):
    op.run(f"""
        CREATE FUNCTION on_{table}() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {body}; END $$;
        CREATE TRIGGER own {when} DELETE ON {table} FOR EACH ROW EXECUTE FUNCTION on_{table}()
    """)


LONG = "x" * 300


@pytest.mark.parametrize(
    ("template", "segments", "gone", "kept"),
    [
        ("{a}", ["Ab"], ["Ab"], ["ab", "Ab ", "Abc", None]),
        ("{a}", ["a/b"], ["a/b"], ["a", "a%2Fb"]),
        ("{a}", [LONG], [LONG], [LONG + "y"]),
        ("{a:.}", ["a"], ["a", "a.", "a.b.c"], ["ab", "b.a", ""]),
        ("{a:.}", ["a", ""], ["a.", "a..b"], ["a", "a.b"]),
        ("{a:.}", [""], ["", ".a"], ["a"]),
        ("{a:.}", ["a.b"], [], ["a.b", "a.b.c"]),
        ("{a:.}", [LONG], [LONG, LONG + ".a"], [LONG + "y"]),
        ("{j->>user}/x", ["it's"], ["it's"], ["its"]),
    ],
    ids=lambda value: str(value)[:12],
)
def test_exactly_the_rows_at_a_path_go(world, op, request, template, segments, gone, kept):
    collation = "COLLATE loose" if template == "{a}" else ""
    if collation:
        request.getfixturevalue("loose_collation")
    op.run(f"CREATE TABLE t (a text {collation}, j jsonb)")
    fill = "INSERT INTO t SELECT a, jsonb_build_object('user', a) FROM unnest(%s::text[]) a"
    op.run(fill, gone + kept)
    op.run("SELECT ambit.protect('t', scope_path => %s)", f"h/{template}")
    path = "/".join(["h", *(op.value("SELECT ambit.segment(%s::text)", s) for s in segments)])
    for function in ("create_scope", "delete_scope", "purge_scope"):
        op.run(f"SELECT ambit.{function}(%s)", path)
    assert op.column("SELECT a FROM t") == kept


@pytest.mark.parametrize(("when_null", "left"), [("deny", 1), ("above", 1), ("general", 2)])
def test_general_knowledge_stays(world, when_null, left):
    world.op.do(f"""
        CREATE TABLE t (a int, b int); INSERT INTO t VALUES (1, 1), (1, NULL), (NULL, 1);
        protect('t', scope_path => 'h/{{a}}/{{b}}', when_null => '{when_null}');
        create_scope('h/1'); delete_scope('h/1'); SELECT count(*) FROM purge_scope('h/1')
    """)
    assert world.op.do("SELECT count(*) FROM t") == left


def test_another_contexts_rows_at_the_same_path_stay(world, boss, connect, app):
    other = World(connect("postgres"), app, "other")
    other.op.do("""
        CREATE TABLE t (a int); INSERT INTO t VALUES (1); protect('t', scope_path => 'acme/{a}');
        sync_grants('t', 'user:{a}', 'acme/{a}', mode => 4)
    """)
    assert boss.do(f"create_scope('acme'); delete_scope('acme'); {PURGE}") == {}


def test_tables_that_refer_to_each_other_go_together(world, boss, make_role):
    world.op.do(f"""{DOCS};
        CREATE TABLE covers (id int PRIMARY KEY, doc int NOT NULL REFERENCES docs);
        protect('covers', via => 'doc'); INSERT INTO covers VALUES (1, 1), (2, 2);
        ALTER TABLE docs ADD FOREIGN KEY (edits) REFERENCES covers ON DELETE RESTRICT;
        ALTER TABLE covers OWNER TO {make_role("owner")};
        UPDATE docs SET edits = id; delete_scope('acme')
    """)
    assert boss.do(PURGE) == {"covers": 1, "docs": 1}


def test_a_key_from_outside_acts_as_it_was_declared(world, boss):
    world.op.do(f"""{DOCS}; delete_scope('acme');
        CREATE TABLE likes (doc int REFERENCES docs ON DELETE CASCADE);
        CREATE TABLE bills (doc int REFERENCES docs);
        INSERT INTO likes VALUES (1), (2); INSERT INTO bills VALUES (1)
    """)
    boss.expect({PURGE: "23503"})
    assert boss.do(f"DELETE FROM bills; {PURGE}") == {"docs": 1}
    assert world.op.do("SELECT doc FROM likes") == 2


def test_what_triggers_write_meanwhile_goes_too(world, op, boss):
    world.op.do(f"""
        CREATE TABLE history (id int, scope_id uuid, edits int); protect('history', 'scope_id');
        {DOCS}; CREATE TABLE lines (doc int REFERENCES docs); protect('lines', via => 'doc');
        INSERT INTO lines VALUES (1); delete_scope('acme')
    """)
    trigger(op, "BEFORE", "lines", "UPDATE docs SET edits = 1 WHERE id = OLD.doc; RETURN OLD")
    trigger(op, "AFTER", "docs", "INSERT INTO history SELECT OLD.*; RETURN NULL")
    assert boss.do(PURGE) == {"docs": 1, "history": 1, "lines": 1}


def test_rows_that_cannot_be_removed_or_found_stop_the_purge(world, op, boss):
    world.op.do(f"{DOCS}; delete_scope('acme')")
    trigger(op, "BEFORE", "docs", "RETURN NULL")
    with refused("invalid_argument") as refusal:
        boss.do(PURGE)
    assert "public.docs" in refusal.message
    world.op.do("DROP TRIGGER own ON docs; ALTER TABLE docs DROP scope_id CASCADE")
    boss.expect({PURGE: "invalid_argument", "restore_scope('acme')": "allowed"})


def test_a_row_that_was_on_its_way_in_goes_too(world, op, alice, app, connect):
    world.op.do(DOCS)
    alice.begin()
    alice.step("INSERT INTO docs VALUES (3, scope_id('acme'))")
    world.op.do("delete_scope('acme')")
    with ThreadPoolExecutor() as pool:
        outcome = pool.submit(world.op.do, PURGE)
        try:
            assert connect("postgres").sees_waiting(op, outcome), outcome.result()
        finally:
            app.run("COMMIT")
        assert outcome.result() == {"docs": 2}


def test_a_cancelled_purge_changes_nothing(world, op, boss, app):
    world.op.do(f"{DOCS}; delete_scope('acme')")
    trigger(op, "AFTER", "docs", "PERFORM pg_advisory_xact_lock(1); RETURN NULL")
    op.run("SELECT pg_advisory_lock(1)")
    with ThreadPoolExecutor() as pool:
        outcome = pool.submit(boss.tries, PURGE)
        assert op.sees_waiting(app, outcome), outcome.result()
        op.run("SELECT pg_cancel_backend(%s)", app.pid)
        assert outcome.result() == "57014"
    op.run("SELECT pg_advisory_unlock(1)")
    assert boss.tries("restore_scope('acme'); SELECT count(*) FROM docs") == 2
    assert boss.do(PURGE) == {"docs": 1}


def test_a_subtree_too_large_for_the_index_of_scope_sets(world, boss):
    world.op.do("""
        CREATE TABLE facts (scopes jsonb); protect('facts', 'scopes');
        INSERT INTO facts SELECT jsonb_build_array(ARRAY[create_scope('acme/' || n)])
            FROM generate_series(1, 1001) n;
        INSERT INTO facts VALUES ('[["malformed"]]'), ('7'), (NULL); delete_scope('acme')
    """)
    assert boss.do(PURGE) == {"facts": 1001}


@pytest.mark.parametrize("deleted_first", [False, True])
def test_entries_from_before_the_path_had_a_scope_go_too(world, boss, traces, deleted_first):
    world.op.do("""
        CREATE TABLE teams (slug text PRIMARY KEY);
        CREATE TABLE cards (title text PRIMARY KEY, team text REFERENCES teams);
        CREATE TABLE visits (team text);
        protect('teams', scope_path => 'teams/{slug}', audit => true);
        protect('cards', via => 'team', audit => true);
        protect('visits', scope_path => 'teams/{team}', audit => true);
        INSERT INTO teams VALUES ('initech'), ('globex');
        INSERT INTO cards SELECT slug || ' plan', slug FROM teams;
        INSERT INTO visits VALUES ('globex');
        create_scope('teams/initech'); INSERT INTO visits VALUES ('initech')
    """)
    if deleted_first:
        boss.do("DELETE FROM cards WHERE team = 'initech'")
        boss.do("DELETE FROM teams WHERE slug = 'initech'")
    boss.do("delete_scope('teams/initech'); SELECT count(*) FROM purge_scope('teams/initech')")
    assert traces("initech") == []
    assert world.op.do("SELECT count(*) FROM mutations WHERE action = 'insert'") == 3


@pytest.mark.parametrize(
    "way",
    [
        "VIEW way WITH (security_invoker) AS SELECT word FROM secrets",
        "FUNCTION way() RETURNS SETOF text STABLE BEGIN ATOMIC SELECT word FROM secrets; END",
    ],
    ids=["view", "function"],
)
def test_an_owners_rule_gets_no_rights_from_a_purge(world, op, boss, make_role, way):
    owner, source = make_role("owner"), way.split()[1]
    world.op.do(f"{DOCS}; delete_scope('acme')")
    op.run(f"""
        CREATE TABLE secrets AS SELECT 'hush' AS word; REVOKE ALL ON secrets FROM PUBLIC;
        CREATE TABLE copies (word text); CREATE {way};
        CREATE RULE copy AS ON DELETE TO docs DO ALSO INSERT INTO copies SELECT * FROM {source};
        ALTER TABLE docs OWNER TO {owner}
    """)
    boss.expect({PURGE: "42501"})
    op.run(f"GRANT SELECT ON secrets TO {owner}")
    assert boss.do(PURGE) == {"docs": 1}
    assert op.value("SELECT word FROM copies") == "hush"
