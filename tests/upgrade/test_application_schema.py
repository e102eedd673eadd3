"""A database of 0.2.0 with what that release added: paths, `via`, synced grants, confinement."""

import pytest

from harness import Cluster, locations, refused
from harness.tokens import SECRET, token
from upgrade import dumps, releases, snapshots, ways, workload

SCHEMA = f"""
    CREATE EXTENSION ambit;
    CREATE TABLE teams (id bigint PRIMARY KEY, body text);
    CREATE TABLE members (team_id bigint REFERENCES teams ON DELETE CASCADE, body text, role text);
    CREATE TABLE boards (id bigint PRIMARY KEY, team_id bigint REFERENCES teams, body text);
    CREATE TABLE cards (board_id bigint REFERENCES boards, body text);
    CREATE TABLE folders (id uuid PRIMARY KEY, parent_id uuid, team_id bigint, body text);
    CREATE TABLE events (team_id bigint, body text) PARTITION BY HASH (team_id);
    CREATE TABLE events_0 PARTITION OF events FOR VALUES WITH (MODULUS 2, REMAINDER 0);
    CREATE TABLE events_1 PARTITION OF events FOR VALUES WITH (MODULUS 2, REMAINDER 1);
    CREATE TABLE countries AS SELECT 'FR' AS body;
    INSERT INTO teams SELECT n, 'team ' || n FROM generate_series(1, 40) n;
    INSERT INTO members VALUES (1, 'alice', 'owner'), (1, 'bob', 'member'), (2, 'bob', 'member'),
                               (2, 'carol', 'owner');
    INSERT INTO boards SELECT n, n / 10, 'board ' || n FROM generate_series(10, 409) n;
    INSERT INTO cards SELECT id, 'on ' || body FROM boards;
    INSERT INTO folders SELECT md5(body)::uuid, NULL, id, body FROM teams WHERE id < 3;
    INSERT INTO events SELECT team_id, body FROM boards;

    SELECT ambit.protect('teams', scope_path => 'teams/{{id}}', creator => 'rwx');
    SELECT ambit.protect('members', scope_path => 'teams/{{team_id}}', on_denied => 'error');
    SELECT ambit.protect('boards', scope_path => 'teams/{{team_id}}/boards/{{id}}', audit => true);
    SELECT ambit.protect('cards', via => 'board_id', searchable => '{{body}}');
    SELECT ambit.protect('events', scope_path => 'teams/{{team_id}}');
    SELECT ambit.sync_grants('members', agent => 'user:{{body}}', scope => 'teams/{{team_id}}',
        role_column => 'role', modes => '{{"owner": "rwx", "member": "rw-"}}');
    SELECT ambit.protect_tree('folders', under => 'teams/{{team_id}}');
    SELECT ambit.grant_mode('user:bob', ambit.create_scope('teams/1/boards/11')::text, '---');
    SELECT ambit.add_issuer('idp', '{SECRET}', audience => 'api', agent_prefix => 'user:');
    GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO app, analyst;
    SELECT ambit.confine_role('analyst'), ambit.allow_confined('analyst', tbl => 'countries');
    ANALYZE;
"""
TABLES = ["teams", "members", "boards", "cards", "folders", "events", "countries"]
USERS = {name: token(sub=name, aud="api", exp=2**32) for name in ("alice", "bob", "carol")}
PARALLEL = """
    SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0;
    SET enable_indexscan = off; SET enable_bitmapscan = off; SET parallel_leader_participation = off
"""


def fill(cluster):
    workload.create_roles(cluster)
    cluster.psql(SCHEMA)


def seen(connection, user):
    with connection.login(USERS[user]):
        return {table: sorted(connection.column(f"SELECT body FROM {table}")) for table in TABLES}


def answers(cluster):
    with cluster.connect(role="app") as app, cluster.connect(role="analyst") as analyst:
        found = {user: seen(app, user) for user in USERS}
        assert found == {user: seen(analyst, user) for user in USERS}
    assert [len(found[user]["cards"]) for user in USERS] == [10, 19, 10]
    return found


@pytest.fixture
def old():
    with releases.cluster_with(releases.bundle_of(releases.RELEASES["0.2.0"])) as cluster:
        fill(cluster)
        yield cluster


@pytest.mark.parametrize("way", ways.WAYS)
def test_it_keeps_its_rows_answers_and_guards_and_becomes_like_a_fresh_one(old, way):
    expected, rows = answers(old), snapshots.data(old)
    with ways.upgraded(old, way) as later:
        snapshots.assert_data_kept(rows, snapshots.data(later))
        assert answers(later) == expected
        with later.connect(role="analyst") as analyst:
            with refused("confined"):
                analyst.run("TABLE pg_stat_activity")
            with refused("last_admin"), analyst.login(USERS["alice"]):
                analyst.run("DELETE FROM members WHERE body = 'alice'")
            with analyst.login(USERS["alice"]):
                analyst.run("INSERT INTO members VALUES (1, 'carol', 'member')")
                assert analyst.run("UPDATE cards SET body = 'edited'") == 10
            assert seen(analyst, "carol")["teams"] == ["team 1", "team 2"]

        dumps.apply_fixes(later)
        with Cluster() as fresh:
            fill(fresh)
            snapshots.assert_same_catalogue(later, fresh)
            assert snapshots.findings(later) == snapshots.findings(fresh)


def test_an_old_connections_parallel_queries_keep_their_answers_through_the_upgrade(old):
    """Its workers are new processes, and so load the new library."""
    expected = answers(old)
    with old.connect(role="app", prepare_threshold=0) as outdated:
        outdated.raw.execute(PARALLEL, prepare=False)

        def assert_workers_answer():
            for user in USERS:
                assert seen(outdated, user) == expected[user]
            for table in ("boards", "cards"):
                with outdated.login(USERS["alice"]):
                    plan = "\n".join(outdated.column(f"EXPLAIN ANALYZE TABLE {table}"))
                assert "Workers Launched" in plan and "Workers Launched: 0" not in plan, plan
                assert table != "boards" or "_slot" in plan, plan

        assert_workers_answer()
        releases.install(locations.bundle(), old)
        assert_workers_answer()
        old.psql("ALTER EXTENSION ambit UPDATE")
        assert_workers_answer()
    assert "terminating any other active server processes" not in old.log()
