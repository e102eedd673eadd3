"""A row that another transaction changes during a statement is judged where it then is."""

from itertools import count
from typing import NamedTuple

import pytest

from harness.refusals import Refused
from harness.teams import PLANS
from harness.world import outcome_after_commit

SCHEMA = """
    ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO PUBLIC;
    CREATE TABLE boards (id int PRIMARY KEY, team int);
    CREATE TABLE folders (id uuid PRIMARY KEY DEFAULT gen_random_uuid(), team int, name text);
    CREATE TABLE others AS SELECT 1 AS other;
    protect('boards', scope_path => 'teams/{team}');
    protect_tree('folders', parent_column => NULL, under => 'teams/{team}');
    create_agent('admin'); grant_mode('admin', 'teams', 'rwx')
"""
TEAM = """
    create_scope('teams/{team}'); grant_mode('{agent}', 'teams/{team}', 'rwx');
    INSERT INTO boards VALUES ({team}, {team}); INSERT INTO folders (team) VALUES ({team})
"""


class Place(NamedTuple):
    """`{team}` is the agent's, and `{next}` has no scope yet."""

    type: str
    protection: str
    value: str
    # These take the row to a new place, or change its place, in ways that the old snapshot misses.
    in_reach: str
    out_of_reach: str


PLACES = {
    "parent": Place(
        "int",
        "via => 'place', via_table => 'boards'",
        "{team}",
        "INSERT INTO boards VALUES ({next}, {team}); UPDATE t SET place = {next}",
        "UPDATE boards SET team = {next} WHERE id = {team}",
    ),
    "scope": Place(
        "uuid",
        "scope_column => 'place'",
        "scope_id('teams/{team}')",
        "create_scope('teams/{team}/new'); UPDATE t SET place = scope_id('teams/{team}/new')",
        "grant_mode('{agent}', 'teams/{team}', '---')",
    ),
    "scope set": Place(
        "jsonb",
        "scope_column => 'place'",
        """scope_set('[["teams/{team}"]]')""",
        """create_scope('teams/{team}/new');
           UPDATE t SET place = scope_set('[["teams/{team}/new"]]')""",
        "delete_scope('teams/{team}')",
    ),
    "tree row": Place(
        "uuid",
        "via => 'place', via_table => 'folders'",
        "(SELECT id FROM folders WHERE team = {team})",
        """WITH new AS (INSERT INTO folders (team) VALUES ({team}) RETURNING id)
           UPDATE t SET place = (TABLE new)""",
        "UPDATE folders SET team = {next} WHERE team = {team}",
    ),
    "path": Place(
        "text",
        "scope_path => 'teams/{place:.}'",
        "{team}",
        "create_scope('teams/{next}'); grant_mode('{agent}', 'teams/{next}', 'rwx');"
        " UPDATE t SET place = {next}",
        "create_scope('teams/{team}/new'); grant_mode('{agent}', 'teams/{team}/new', '---');"
        " UPDATE t SET place = '{team}.new'",
    ),
    "tenant": Place(
        "int",
        "scope_path => 'teams/{place}'",
        "{team}",
        "create_scope('teams/{next}'); grant_mode('{agent}', 'teams/{next}', 'rwx');"
        " UPDATE t SET place = {next}",
        "create_scope('teams/{next}'); UPDATE t SET place = {next}",
    ),
}
# Each gives 1 where it meets the row, and otherwise what stands beside it.
STATEMENTS = {
    "UPDATE t SET n = n + 1": 0,
    "UPDATE t SET n = n + other FROM others WHERE id = other": 0,
    "UPDATE t SET place = {first} WHERE id = 1": 0,
    "WITH gone AS (DELETE FROM t RETURNING n) SELECT count(*) FROM gone": 0,
    "count(*) FROM (SELECT FROM t ORDER BY n FOR UPDATE) locked": 0,
    "MERGE INTO t USING others ON id = other WHEN MATCHED THEN UPDATE SET n = n + 1": 0,
    "MERGE INTO t USING others ON id = other WHEN MATCHED THEN DELETE": 0,
    """INSERT INTO t VALUES (1, {spare}) ON CONFLICT (id) DO UPDATE SET n = t.n + 1
       WHERE 1 / (t.n - 5) IS NOT NULL""": "42501",
}


@pytest.fixture
def contest(world, boss, connect):
    """Gives what a new agent's statement does, when it has waited for a manager's change of `t`."""
    world.op.do(SCHEMA)
    mover, connection, numbers = boss.on(connect()), connect(), count(10, 10)

    def run(place, change, statement, isolation="READ COMMITTED"):
        team = next(numbers)
        agent = world.agent(f"agent{team}").on(connection)

        def fill(text, team=team, agent=f"agent{team}"):
            return text.format(team=team, next=team + 1, agent=agent)

        def value_in(team):
            return world.op.do(f"{fill(TEAM, team)}; quote_literal({fill(place.value, team)})")

        first, spare = value_in(team), "{spare}" in statement and value_in(team + 2)
        world.op.do(f"DELETE FROM t; INSERT INTO t VALUES (1, {first}, 0)")
        mover.begin()
        secret = 5 if change == place.out_of_reach else 1
        assert mover.outcome(f"UPDATE t SET n = {secret}") == 1
        assert not isinstance(mover.outcome(fill(change)), Refused), change
        agent.begin(isolation)
        outcome = outcome_after_commit(mover, agent, statement.format(first=first, spare=spare))
        connection.run("ROLLBACK")
        return outcome

    return run


def create(world, place, on_denied="skip"):
    world.op.do(f"""
        CREATE TABLE t (id int PRIMARY KEY, place {place.type}, n int);
        protect('t', {place.protection}, on_denied => '{on_denied}')
    """)
    return place


@pytest.mark.parametrize(("on_denied", "plan"), [("skip", "index"), ("error", "scan")])
@pytest.mark.parametrize("kind", PLACES)
def test_the_new_place_decides(world, contest, kind, on_denied, plan):
    place = create(world, PLACES[kind], on_denied)
    changes = place.in_reach, place.out_of_reach
    outcomes = {
        statement: [contest(place, change, f"{PLANS[plan]}; {statement}") for change in changes]
        for statement in STATEMENTS
    }
    assert outcomes == {statement: [1, missed] for statement, missed in STATEMENTS.items()}


@pytest.mark.parametrize("plan", PLANS)
@pytest.mark.optimized
def test_a_plan_for_a_caller_of_one_tenant(world, contest, plan):
    place, statement = create(world, PLACES["tenant"]), f"{PLANS[plan]}; UPDATE t SET n = 2"
    explained = statement.replace("UPDATE", "EXPLAIN (FORMAT json) UPDATE")
    assert "_slot" in str(contest(place, place.in_reach, explained))
    assert contest(place, place.in_reach, statement) == 1


@pytest.mark.parametrize("plan", ["index", "scan"])
def test_a_join_on_the_tenant_is_tested_again(world, contest, plan):
    place = create(world, PLACES["tenant"])
    world.op.do("CREATE INDEX ON t (place)")
    statements = [
        "UPDATE t SET n = 2 FROM boards WHERE place = team",
        "MERGE INTO t USING boards ON place = team WHEN MATCHED THEN DELETE",
        "count(*) FROM (SELECT FROM t JOIN boards ON place = team FOR UPDATE OF t) locked",
        "count(*) FROM (SELECT place FROM t FOR UPDATE) locked JOIN boards ON place = team",
    ]
    for statement in statements:
        outcomes = [
            contest(place, change, f"{PLANS[plan]}; {statement}")
            for change in ("UPDATE t SET n = 3", place.in_reach)
        ]
        assert outcomes == [1, 0], statement


def test_a_condition_that_the_tenant_implies_is_tested_again(world, contest):
    place = create(world, PLACES["tenant"])
    world.op.do("ALTER TABLE t ADD twin int GENERATED ALWAYS AS (place + n / 9) STORED")

    def outcomes(statement):
        return [contest(place, f"UPDATE t SET n = {n}", statement) for n in (3, 9)]

    assert outcomes("UPDATE t SET n = 2 FROM boards WHERE twin = team") == [1, 0]
    assert outcomes("UPDATE t SET n = 2 WHERE twin = place") == [1, 0]
    world.op.do("CREATE POLICY own ON t AS RESTRICTIVE USING (twin = place) WITH CHECK (true)")
    assert outcomes("UPDATE t SET n = 2") == [1, 0]


@pytest.mark.optimized
def test_a_queue_of_one_tenant_keeps_its_index_order(world, contest):
    place = create(world, PLACES["tenant"])
    world.op.do("CREATE INDEX ON t (place, n)")
    head = "EXPLAIN (FORMAT json) SELECT FROM t ORDER BY n LIMIT 1 FOR UPDATE SKIP LOCKED"
    plan = str(contest(place, place.in_reach, f"{PLANS['index']}; {head}"))
    assert "t_place_n_idx" in plan and "Sort" not in plan


@pytest.mark.optimized
def test_a_table_partitioned_by_its_tenant(world, contest):
    world.op.do("""
        CREATE TABLE t (id int, place int, n int) PARTITION BY LIST (place);
        CREATE TABLE t_all PARTITION OF t DEFAULT;
        protect('t', scope_path => 'teams/{place}')
    """)
    place, statement = PLACES["tenant"], "UPDATE t SET n = 2"
    # The plan names the tenants that the caller reached at the start.
    changes = "UPDATE t SET n = 3", place.in_reach, place.out_of_reach
    assert [contest(place, change, statement) for change in changes] == [1, 0, 0]


def test_a_recheck_reads_other_rows_under_the_statements_snapshot(world, contest):
    place = create(world, PLACES["parent"])
    world.op.do("""
        INSERT INTO boards VALUES (1, 1);
        CREATE TABLE secrets (id int, board int); INSERT INTO secrets VALUES (1, 1);
        protect('secrets', via => 'board', via_table => 'boards')
    """)
    change = "DELETE FROM secrets; UPDATE boards SET team = {team}"
    statement = "UPDATE t SET n = (SELECT count(*) FROM secrets WHERE id = t.n) RETURNING n"
    assert contest(place, change, statement) == 0


def test_a_repeatable_read_still_fails(world, contest):
    place = create(world, PLACES["parent"])
    assert contest(place, place.in_reach, "UPDATE t SET n = 1", "REPEATABLE READ") == "40001"


def test_partitions_and_a_connections_first_statement(world, boss, connect):
    world.op.do(f"""{SCHEMA};
        CREATE TABLE t (id int PRIMARY KEY, board int, n int) PARTITION BY HASH (id);
        CREATE TABLE t_0 (n int, board int, id int NOT NULL);
        ALTER TABLE t ATTACH PARTITION t_0 FOR VALUES WITH (MODULUS 1, REMAINDER 0);
        INSERT INTO boards VALUES (71, 7); INSERT INTO t VALUES (1, 71, 0);
        protect('t', via => 'board', via_table => 'boards')
    """)
    alice, mover = world.agent("alice", {"teams/7": "rwx"}), boss.on(connect())
    upsert = "INSERT INTO t VALUES (1, 71) ON CONFLICT (id) DO UPDATE SET n = 2"
    for board, statement in enumerate(["UPDATE t SET n = 1", upsert], 72):
        mover.begin()
        mover.outcome(f"INSERT INTO boards VALUES ({board}, 7); UPDATE t SET board = {board}")
        fresh = alice.on(connect(options=f"-c ambit.key={alice.credential}"))
        assert outcome_after_commit(mover, fresh, statement) == 1
