"""A database with what 0.2.0 added: paths, `via`, synced grants and confinement."""

from collections.abc import Iterator
from contextlib import contextmanager

from harness import Cluster, Connection
from harness.tokens import SECRET, token
from upgrade import releases
from upgrade.databases import workload

Seen = dict[str, list[str]]

_SCHEMA = f"""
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


def fill(cluster: Cluster) -> None:
    workload.create_roles(cluster)
    cluster.psql(_SCHEMA)


def seen(connection: Connection, user: str) -> Seen:
    with connection.login(USERS[user]):
        return {table: sorted(connection.column(f"SELECT body FROM {table}")) for table in TABLES}


def answers(cluster: Cluster) -> dict[str, Seen]:
    with cluster.connect(role="app") as app, cluster.connect(role="analyst") as analyst:
        found = {user: seen(app, user) for user in USERS}
        assert found == {user: seen(analyst, user) for user in USERS}
    assert [len(found[user]["cards"]) for user in USERS] == [10, 19, 10]
    return found


@contextmanager
def cluster_of_0_2() -> Iterator[Cluster]:
    with releases.cluster_with(releases.bundle_of(releases.RELEASES["0.2.0"])) as cluster:
        fill(cluster)
        yield cluster
