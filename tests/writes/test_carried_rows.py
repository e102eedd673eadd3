"""Nobody takes rows to other readers by changing the row that they follow or refer to."""

import pytest

from harness import teams
from harness.teams import seen

MOVE = "UPDATE boards SET team_id = 8 WHERE id = 71"
BOTH_TEAMS = {"teams/7": "rwx", "teams/8": "rwx"}


@pytest.fixture
def world(world):
    teams.install(world)
    world.op.do("""
        define_capability('cards:read'), define_capability('cards:write');
        define_role('all', 'cards:read cards:write'); assign_role('*', 'all')
    """)
    return world


@pytest.fixture
def holder(world):
    """Gives a mover with that list of capabilities."""
    world.agent("mover", BOTH_TEAMS)
    return lambda capabilities: world.key("mover", f"capabilities => '{capabilities}'")


def assert_needs_both(holder, statement, refusal="missing_scope"):
    lists = ["cards:read", "cards:write", "cards:read cards:write"]
    assert [holder(held).tries(statement) for held in lists] == [refusal, refusal, 1]


@pytest.mark.parametrize(
    "statement",
    [
        MOVE,
        "MERGE INTO boards USING (SELECT) s ON id = 71 WHEN MATCHED THEN UPDATE SET team_id = 8",
        "INSERT INTO boards VALUES (71, 8) ON CONFLICT (id) DO UPDATE SET team_id = 8",
        """SELECT 1 FROM update_row('boards', 71, '{"team_id": 8}')""",
    ],
)
def test_moving_a_parent_needs_what_its_followers_ask(world, holder, statement):
    teams.protect(world, "cards", "resource => 'cards'")
    assert_needs_both(holder, statement)
    assert holder("cards:read").tries("UPDATE boards SET name = '', team_id = team_id") == 3


def test_the_refusal_does_not_tell_whether_there_are_followers(world, holder):
    teams.protect(world, "cards", "resource => 'cards'")
    mover = holder("cards:write")
    refusal = mover.tries(MOVE)
    assert "public.cards" in refusal.text and "cards:read" in refusal.text
    world.op.do("DELETE FROM cards")
    assert mover.tries(MOVE).text == refusal.text


def test_a_chain_counts_to_its_end(world, holder):
    world.op.do("""
        CREATE TABLE remarks (card_id bigint REFERENCES cards);
        protect('remarks', via => 'card_id', resource => 'cards')
    """)
    assert_needs_both(holder, MOVE)
    assert_needs_both(holder, "UPDATE cards SET board_id = 81 WHERE id = 711")
    world.op.do("unprotect('remarks')")
    assert holder("cards:read").tries(MOVE) == 1


def test_a_parent_that_changes_partitions(world, holder):
    world.op.do("""
        CREATE TABLE parents (id int, team int, PRIMARY KEY (id, team)) PARTITION BY LIST (team);
        CREATE TABLE parents_7 PARTITION OF parents FOR VALUES IN (7);
        CREATE TABLE parents_8 PARTITION OF parents FOR VALUES IN (8);
        CREATE TABLE t (id int, team int,
                        FOREIGN KEY (id, team) REFERENCES parents ON UPDATE CASCADE);
        INSERT INTO parents VALUES (1, 7); INSERT INTO t VALUES (1, 7);
        protect('parents', scope_path => 'teams/{team}');
        protect('t', via => 'id, team', resource => 'cards')
    """)
    assert_needs_both(holder, "UPDATE parents SET team = 8")


def test_sharing_a_parent_needs_what_it_gives(world, holder):
    teams.add_lists(world, "boards")
    teams.protect(world, "cards", "resource => 'cards'")
    world.op.do("UPDATE boards SET owner = 'mover', readers = '{bob}', writers = '{bob}'")
    changes = {
        "readers = '{bob, eve}'": [3, "missing_scope"],
        "access_policy = 'other'": ["missing_scope", "missing_scope"],
        "writers = '{eve}'": ["missing_scope", 3],
        "readers = NULL, writers = NULL": [3, 3],
        "access_policy = 'owner-only'": [3, 3],
    }
    holders = holder("cards:read"), holder("cards:write")
    assert {
        change: [who.tries(f"UPDATE boards SET {change}") for who in holders] for change in changes
    } == changes
    blind = world.key("mover", "verbs => '{memory:write}'")
    assert blind.tries("UPDATE boards SET readers = '{eve}'") == "out_of_scope"


def test_a_followers_own_lists_go_with_it_and_still_bind(world, holder):
    teams.add_lists(world, "cards")
    owner, outsider = world.agent("owner", BOTH_TEAMS), world.agent("eve", {"teams/8": "rwx"})
    world.op.do("UPDATE cards SET owner = 'owner'")
    mover = holder("cards:read")
    assert mover.do(MOVE) == 1
    assert [seen(who, "cards") for who in (mover, outsider, owner)] == [[], [], [711, 721, 811]]


REFERRERS = {
    "scope column": ("uuid", "scope_id('teams/{}')", "scope_column => 'place'"),
    "scope set": ("jsonb", """scope_set('[["teams/{}"]]')""", "scope_column => 'place'"),
    "path": ("int", "{}", "scope_path => 'teams/{place}'"),
    "via": ("bigint", "{}1", "via => 'place', via_table => 'boards'"),
}


@pytest.mark.parametrize("kind", REFERRERS)
def test_a_cascade_needs_what_an_update_would(world, holder, kind):
    column, value, placing = REFERRERS[kind]
    world.op.do(f"""
        CREATE TABLE labels (place {column} PRIMARY KEY);
        CREATE TABLE t (id int PRIMARY KEY, place {column} REFERENCES labels ON UPDATE CASCADE);
        INSERT INTO labels VALUES ({value.format(7)}); INSERT INTO t SELECT 1, place FROM labels;
        protect('t', {placing}, resource => 'cards')
    """)
    cascade = f"UPDATE labels SET place = {world.op.do(f'quote_literal({value.format(8)})')}"
    assert_needs_both(holder, cascade, "out_of_scope")
    for number, (old, new) in enumerate([("-wx", "rwx"), ("r-x", "rwx"), ("rwx", "r-x")]):
        agent = world.agent(f"agent{number}", {"teams/7": old, "teams/8": new})
        assert agent.tries(cascade) == "out_of_scope"

    world.op.do(f"""
        protect('t', {placing}); CREATE TABLE below (id int REFERENCES t);
        protect('below', via => 'id', resource => 'cards')
    """)
    assert_needs_both(holder, cascade, "out_of_scope")


def test_set_default_brings_no_rows_of_a_partition(world):
    world.op.do("""
        CREATE TABLE t (id int, board bigint DEFAULT 71 REFERENCES boards ON DELETE SET DEFAULT)
            PARTITION BY LIST (id);
        CREATE TABLE t_all PARTITION OF t DEFAULT;
        INSERT INTO t VALUES (1, 81); DELETE FROM cards; protect('t', via => 'board')
    """)
    blind = world.agent("blind", {"teams/7": "rw-", "teams/8": "--x"})
    assert blind.tries("DELETE FROM boards") == "out_of_scope"


def test_another_key_brings_no_rows_whose_parent_is_gone(world):
    world.op.do("""
        CREATE TABLE labels (id bigint PRIMARY KEY); INSERT INTO labels VALUES (99);
        CREATE TABLE t (board bigint REFERENCES labels ON UPDATE CASCADE);
        INSERT INTO t VALUES (99);
        protect('t', via => 'board', via_table => 'boards')
    """)
    assert world.agent("eve", BOTH_TEAMS).tries("UPDATE labels SET id = 71") == "out_of_scope"


def test_moving_a_scope_gives_no_more_than_a_grant_could(world):
    world.op.do("""
        CREATE TABLE folders (id uuid PRIMARY KEY, parent_id uuid, team int);
        CREATE TABLE files (folder uuid REFERENCES folders);
        protect_tree('folders', under => 'rooms/{team}');
        protect('files', via => 'folder', resource => 'cards');
        INSERT INTO folders VALUES (gen_random_uuid(), NULL, 7), (gen_random_uuid(), NULL, 8)
    """)
    folder, target = (world.op.do(f"id::text FROM folders WHERE team = {n}") for n in (7, 8))
    world.agent("outsider", {"rooms/8": "r--"})
    world.agent("admin", {"rooms/7": "rwx", "rooms/8": "rwx"})
    blind = world.agent("blind", {"rooms/7": "-wx"})
    world.op.do("grant_mode('blind', 'rooms/8', '-wx')")
    changes = [
        "UPDATE folders SET team = 8",
        f"move_scope('{folder}', '{target}')",
        f"grant_mode('outsider', '{folder}', 'r--')",
    ]
    blind.expect_all("grantor_ceiling", *changes)
    world.key("admin", "capabilities => 'cards:write'").expect_all("allowed", *changes)
