"""`scope_path`, `via` and `under` through renames, repairs, dumps and replication."""

import pytest

from harness import teams
from harness.attempts import Actor
from harness.findings import damage
from harness.teams import seen


@pytest.fixture
def world(world):
    return teams.install(world)


@pytest.fixture
def alice(world):
    return world.agent("alice", {"teams/7": "rwx"})


MORE = """
    CREATE TABLE docs (id uuid PRIMARY KEY DEFAULT gen_random_uuid(), team int);
    INSERT INTO docs (team) VALUES (7), (8);
    protect_tree('docs', parent_column => NULL, under => 'teams/{team}/docs');
    CREATE TABLE "Odd" (id int, "Meta" jsonb, k text);
    INSERT INTO "Odd" VALUES (1, '{"t": 7}', NULL), (2, '{"t": 8}', 'a.b');
    protect('"Odd"', scope_path => 'teams/{Meta->>t}/{k:.}', when_null => 'above');
    CREATE TABLE loose (id int); INSERT INTO loose VALUES (711), (811), (999);
    protect('loose', via => 'id', via_table => 'cards')
"""
OUTCOMES = {
    "SELECT id FROM cards ORDER BY id": [711, 721],
    "SELECT team FROM docs": [7],
    'SELECT id FROM "Odd"': [1],
    "SELECT id FROM loose": [711],
    "INSERT INTO teams VALUES (9) RETURNING id": [9],
    "INSERT INTO docs (team) VALUES (7)": 1,
    "INSERT INTO docs (team) VALUES (8)": "forbidden",
    "INSERT INTO cards VALUES (999, 71)": "forbidden",
    "UPDATE cards SET board_id = 81": "out_of_scope",
    "SELECT ambit.move_scope('teams/7', '')": "forbidden",
}
SETTINGS = """
    SELECT pg_get_triggerdef(oid) FROM pg_trigger WHERE tgname ~ 'ambit' UNION ALL
    SELECT concat(tablename, policyname, qual, with_check) FROM pg_policies UNION ALL
    SELECT indexdef FROM pg_indexes WHERE schemaname = 'public' ORDER BY 1
"""
FIXES = """SELECT fix FROM ambit.check_setup()
           WHERE severity = 'error' AND object !~ 'role' OR finding = 'missing_index'"""


def test_renames_are_followed(world, alice):
    assert seen(alice, "cards") == [711, 721]
    world.op.do("""
        ALTER TABLE boards RENAME team_id TO "Team"; ALTER TABLE boards RENAME id TO key;
        ALTER TABLE cards RENAME board_id TO board; ALTER TABLE boards RENAME TO walls;
        CREATE SCHEMA s; ALTER TABLE walls SET SCHEMA s; ALTER SCHEMA s RENAME TO "S 2";
        ALTER TABLE teams RENAME id TO number; ALTER TABLE cards DROP name
    """)
    assert seen(alice, "cards") == [711, 721]
    alice.expect(
        {
            "INSERT INTO cards VALUES (1, 71)": 1,
            "UPDATE cards SET board = 81": "out_of_scope",
            "INSERT INTO teams VALUES (9)": 1,
        }
    )


@pytest.mark.parametrize(
    "drop",
    ["ALTER TABLE boards DROP team_id", "ALTER TABLE cards DROP board_id", "DROP TABLE boards"],
)
def test_dropping_what_decides_opens_nothing(world, alice, drop):
    assert world.op.tries(drop) == "2BP01"
    world.op.do(f"{drop} CASCADE")
    assert seen(alice, "cards") == []
    assert world.op.do("count(*) FROM check_setup() WHERE severity = 'error'") > 0


@pytest.mark.parametrize(
    "fault", ["DROP POLICY ambit_select ON {}", "ALTER TABLE {} DISABLE TRIGGER USER"]
)
def test_check_setups_fixes_restore_the_same_protection(world, op, app, alice, fault):
    world.op.do(MORE)
    before = op.column(SETTINGS)
    assert op.column(FIXES) == []
    for table in [*teams.PLACES, "docs", '"Odd"', "loose"]:
        damage(op, fault.format(table))
        fixes = op.column(FIXES)
        assert fixes, table
        op.run("".join(fixes))
        assert op.column(SETTINGS) == before, table
    Actor(app, alice.credential).expect(OUTCOMES)


@pytest.mark.parametrize("form", ["plain", "custom"])
def test_a_dump_keeps_the_protection(world, op, alice, cluster, database, tmp_path, form):
    world.op.do(MORE)
    dump, copy = tmp_path / "dump", f"{database}_copy"
    cluster.run("pg_dump", f"--format={form}", "--file", dump, database=database)
    op.run(f"CREATE DATABASE {copy}")
    if form == "plain":
        cluster.psql(dump.read_text(), copy)
    else:
        cluster.run("pg_restore", "--exit-on-error", "--jobs=2", "--dbname", copy, dump)
    with cluster.connect(copy, "app") as app, cluster.connect(copy) as restored:
        Actor(app, alice.credential).expect(OUTCOMES)
        assert restored.column(FIXES) == []
    op.run(f"DROP DATABASE {copy} WITH (FORCE)")


def test_a_standby_reads_the_same(world, alice, make_cluster, cluster, database):
    standby = make_cluster(standby_of=cluster)
    with standby.connect(database, "app") as app:
        assert [seen(alice.on(app), table) for table in teams.PLACES] == [[7], [71, 72], [711, 721]]
