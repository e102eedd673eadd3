"""`set_context_rules`: who may address everybody, and how many scopes an agent may make."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.world import NEXT_WEEK, TOMORROW, World, row_of

TABLES = """
    CREATE TABLE facts (scopes jsonb);
    CREATE TABLE letters (owner text, readers text[], writers text[], access_policy text);
    CREATE TABLE folders (id uuid PRIMARY KEY DEFAULT gen_random_uuid(), parent_id uuid,
                          deleted_at timestamptz, title text);
    GRANT ALL ON facts, letters, folders TO PUBLIC;
    protect('facts', 'scopes');
    protect('letters', acl => true);
    protect_tree('folders', deleted_column => 'deleted_at')
"""
OPEN, OWN = (f"'00000000-0000-4000-8000-00000000000{n}'" for n in (1, 2))


@pytest.fixture
def world(world):
    world.notes("acme", "acme/private", "acme/wiki", "acme/wiki/drafts")
    world.op.do(TABLES)
    world.op.do("grant_mode('*', 'acme/wiki', 'r--'); create_agent('bob')")
    return world


@pytest.fixture
def closed(world, alice):
    """Only managers address everybody, and everybody reads `acme/wiki`."""
    world.op.do("set_context_rules(grants_to_everyone => false)")


def assert_only_the_rule_refuses(world, caller, boss, *scripts):
    caller.expect_all("forbidden", *scripts)
    boss.expect_all("allowed", *scripts)
    world.op.do("set_context_rules()")
    caller.expect_all("allowed", *scripts)


def test_a_manager_sets_the_rules_of_its_own_context(world, connect, alice, boss):
    other = World(connect("postgres"), connect(), "other").agent("olga", {"home": "rwx"})
    assert alice.tries("set_context_rules()") in ("forbidden", "wrong_key_kind")
    boss.expect_all("invalid_argument", "set_context_rules(true, -1)", "set_context_rules(NULL)")
    boss.do("set_context_rules(false, 0); set_context_rules(false, 0)")
    assert boss.do("SELECT count(*) FROM mutations WHERE action = 'set_context_rules'") == 1
    other.expect_all("allowed", "grant_mode('*', 'home', 'r--')", "create_scope('home/new')")


def test_no_agent_gives_everybody_more(world, closed, alice, boss, route):
    world.op.do(f"grant_mode('*', 'acme/wiki', 'r--', {TOMORROW})")
    world.op.do("grant_mode('*', 'acme/wiki/drafts', '---'); grant_mode('bob', 'acme', 'r--')")
    assert_only_the_rule_refuses(
        world,
        alice,
        boss,
        route.grant("*", "acme/private", "r--"),
        route.grant("*", "acme/wiki", "rw-", TOMORROW),
        route.grant("*", "acme/wiki", "r--", NEXT_WEEK),
        route.grant_verb("*", "acme/private", "memory:read"),
        route.revoke("*", "acme/wiki/drafts"),
        route.grant("*", "acme/wiki/drafts", "---", "now() + '1 hour'"),
        f"UPDATE permissions SET agent_id = <agent *> WHERE {row_of('bob', 'acme')}",
    )


def test_an_agent_may_still_narrow_everybody_and_grant_by_name(closed, alice, route):
    alice.expect_all(
        "allowed",
        route.revoke("*", "acme/wiki"),
        route.grant("*", "acme/wiki", "r--", TOMORROW),
        route.grant("*", "acme/wiki/drafts", "---"),
        route.grant("bob", "acme/private", "rwx"),
        "move_scope('acme/wiki/drafts', 'acme/private')",
    )


def test_no_agent_reshapes_the_tree_to_give_everybody_more(world, closed, alice, boss):
    alice.do("create_scope('acme/wiki/sealed', inherit => false)")
    assert_only_the_rule_refuses(
        world,
        alice,
        boss,
        "move_scope('acme/private', 'acme/wiki')",
        "set_inherit('acme/wiki/sealed', true)",
    )


def test_no_agent_writes_a_row_that_everybody_reads(world, closed, alice, boss):
    world.op.do("define_policy('news', '{*}'); define_policy('team', '{bob}')")
    letter = "INSERT INTO letters (readers, access_policy) VALUES ('{}', '{}')".format
    fact = "INSERT INTO facts VALUES (scope_set('{}'))".format
    for private in (
        letter("{bob}", "shared"),
        letter("{*}", "owner-only"),
        letter("{}", "team"),
        fact('[["acme/wiki", "acme/private"]]'),
        "INSERT INTO notes VALUES (<scope acme/private>, 'new')",
    ):
        assert alice.do(private) == 1
    assert alice.tries("DELETE FROM notes WHERE body = 'acme/wiki'") == 1
    assert_only_the_rule_refuses(
        world,
        alice,
        boss,
        "INSERT INTO notes VALUES (<scope acme/wiki/drafts>, 'new')",
        "UPDATE notes SET body = 'new' WHERE body = 'acme/wiki'",
        "UPDATE notes SET scope_id = <scope acme/wiki> WHERE body = 'new'",
        "MERGE INTO notes USING (SELECT) s ON body = 'acme/wiki'"
        " WHEN MATCHED THEN UPDATE SET body = 'new'",
        letter("{}", "public"),
        letter("{bob,*}", "shared"),
        letter("{}", "news"),
        "UPDATE letters SET access_policy = 'shared'",
        "UPDATE letters SET readers = '{*}'",
        fact('[["acme/private"], ["acme/wiki"]]'),
        """UPDATE facts SET scopes = scope_set('[["acme/wiki"]]')""",
    )


def test_no_agent_writes_a_tree_row_that_everybody_reads(world, closed, alice, boss):
    alice.do(f"INSERT INTO folders (id) VALUES ({OPEN}), ({OWN})")
    alice.do(f"INSERT INTO folders (parent_id) VALUES ({OWN})")
    world.op.do(f"grant_mode('*', {OPEN}, 'r--')")
    assert_only_the_rule_refuses(
        world,
        alice,
        boss,
        f"INSERT INTO folders (parent_id) VALUES ({OPEN})",
        f"UPDATE folders SET title = 'new' WHERE id = {OPEN}",
        f"UPDATE folders SET parent_id = {OPEN} WHERE id = {OWN}",
        f"move_scope({OWN}, {OPEN})",
    )


def test_an_agent_makes_no_more_live_scopes_than_the_limit(world, alice, boss):
    alice.do("create_scope('acme/a')")
    world.op.do("set_context_rules(max_scopes_per_agent => 3)")
    alice.expect({"create_scope('acme/b/c/d')": "limit_exceeded"})
    alice.do("create_scope('acme/b/c')")
    alice.expect_all("limit_exceeded", "create_scope('acme/d')", "create_scope('house')")
    alice.expect({"create_scope('acme/b/c')": "allowed"})
    boss.expect({"create_scope('acme/1/2/3/4')": "allowed"})
    world.key("bob").expect({"create_scope('1/2/3')": "allowed"})

    alice.do("delete_scope('acme/b'); create_scope('acme/d')")
    deleted = world.op.do("SELECT id FROM _scopes WHERE name = 'b'")
    alice.expect(
        {
            f"restore_scope('{deleted}')": "limit_exceeded",
            f"delete_scope('acme/d'); restore_scope('{deleted}')": "allowed",
        }
    )
    boss.expect({f"restore_scope('{deleted}')": "allowed"})


def test_bots_and_their_bots_share_their_authors_limit(world, alice):
    world.op.do("set_context_rules(max_scopes_per_agent => 2)")
    alice.do("create_bot('bot', 'acme')")
    bot = world.key("bot")
    bot.do("create_bot('grandbot', 'acme'); create_scope('acme/a')")
    grandbot = world.key("grandbot")
    grandbot.do("create_scope('acme/b')")
    for caller in (alice, bot, grandbot):
        caller.expect({"create_scope('acme/c')": "limit_exceeded"})
    world.op.do("delete_agent('bot')")
    grandbot.expect({"create_scope('acme/c')": "limit_exceeded"})


def test_tree_rows_count_as_scopes(world, alice):
    world.op.do("set_context_rules(max_scopes_per_agent => 2)")
    children = f"INSERT INTO folders (parent_id) SELECT {OWN} FROM generate_series(1, {{}})".format
    alice.do(f"INSERT INTO folders (id) VALUES ({OWN})")
    alice.expect({children(2): "limit_exceeded"})
    alice.do(children(1))
    alice.expect(
        {
            "create_scope('acme/a')": "limit_exceeded",
            f"DELETE FROM folders WHERE parent_id = {OWN}; {children(1)}": 1,
        }
    )


@pytest.mark.parametrize("isolation", ["READ COMMITTED", "REPEATABLE READ"])
def test_two_concurrent_creators_do_not_both_take_the_last_place(
    world, op, connect, alice, isolation
):
    world.op.do("set_context_rules(max_scopes_per_agent => 1)")
    first, second = alice.on(connect()), alice.on(connect())
    first.begin(isolation)
    second.begin(isolation)
    first.step("create_scope('acme/a')")
    with ThreadPoolExecutor() as pool:
        outcome = pool.submit(second.outcome, "create_scope('house')")
        op.sees_waiting(second.connection, outcome)
        first.connection.run("COMMIT")
        assert outcome.result() == "limit_exceeded"


def test_no_agent_writes_a_row_that_everybody_reads_once_a_restriction_expires(closed, alice):
    alice.do(f"grant_mode('*', 'acme/wiki/drafts', '---', {TOMORROW})")
    alice.expect({"INSERT INTO notes VALUES (<scope acme/wiki/drafts>, 'new')": "forbidden"})
