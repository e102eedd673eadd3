"""Ambit in a database that publishes everything, and its tables as a subscription's target."""

import pytest

from harness import Cluster, create_agent, unique_name

A, B, C, D, E = (f"00000000-0000-4000-8000-00000000000{letter}" for letter in "abcde")
TABLES = """
    CREATE TABLE records (id uuid PRIMARY KEY, parent_id uuid, deleted boolean DEFAULT false);
    CREATE TABLE members (person text PRIMARY KEY, team text);
    CREATE TABLE progress (step serial PRIMARY KEY);
"""
PROTECT = """
    CREATE EXTENSION ambit;
    SELECT ambit.protect_tree('records', deleted_column => 'deleted');
    SELECT ambit.sync_grants('members', 'user:{person}', 'teams/{team}', mode => 'r--');
"""
PATHS = """SELECT regexp_replace(path, '0{8}-0000-4000-8000-0{11}', '', 'g') FROM ambit.scopes
           WHERE starts_with(path, '0') ORDER BY 1"""
MEMBERS = """SELECT name FROM ambit.permissions JOIN ambit.agents a ON a.id = agent_id
             WHERE starts_with(name, 'user:') ORDER BY 1"""


@pytest.fixture(scope="module")
def logical():
    with Cluster({"wal_level": "logical", "wal_retrieve_retry_interval": "10ms"}) as cluster:
        yield cluster


class Link:
    """A publisher and its subscriber."""

    def __init__(self, cluster, publisher, subscriber):
        self.cluster, self.publisher, self.subscriber = cluster, publisher, subscriber
        self.name = publisher.value("SELECT current_database()")

    def subscribe(self, *, copy_data):
        name = self.name
        self.publisher.run("CREATE PUBLICATION everything FOR ALL TABLES")
        self.publisher.run("SELECT pg_create_logical_replication_slot(%s, 'pgoutput')", name)
        self.subscriber.run(f"""
            CREATE SUBSCRIPTION {name}
            CONNECTION 'host={self.cluster.host} dbname={name} user=postgres'
            PUBLICATION everything WITH (create_slot = false, copy_data = {copy_data})""")
        self.publish("")

    def publish(self, statements):
        """Returns once the subscriber has applied them."""
        self.publisher.run(statements)
        step = self.publisher.value("INSERT INTO progress DEFAULT VALUES RETURNING step")
        applied = """EXISTS (SELECT FROM progress WHERE step = %s)
                     AND NOT EXISTS (SELECT FROM pg_subscription_rel WHERE srsubstate <> 'r')"""
        self.subscriber.wait_for(applied, step)


@pytest.fixture
def link(logical):
    source, target = unique_name("publisher"), unique_name("subscriber")
    logical.psql(f"CREATE DATABASE {source}; CREATE DATABASE {target};")
    with logical.connect(source) as publisher, logical.connect(target) as subscriber:
        publisher.run(TABLES)
        subscriber.run(TABLES + PROTECT)
        yield Link(logical, publisher, subscriber)
        subscriber.run(f"DROP SUBSCRIPTION IF EXISTS {source}")


def test_each_of_ambits_tables_can_be_published(op, make_role):
    role = make_role()
    op.run("CREATE PUBLICATION everything FOR ALL TABLES")
    op.run("SELECT ambit.trust_gateway(%s)", role)
    op.run("SELECT ambit.untrust_role(%s), ambit.trust_operator(%s)", role, role)
    tables = op.column("SELECT tablename FROM pg_publication_tables WHERE schemaname = 'ambit'")
    assert "_trusted_roles" in tables
    for table in tables:
        # PostgreSQL refuses this for a published table that has no replica identity.
        assert op.run(f"DELETE FROM ambit.{table} WHERE false") == 0


def test_scopes_and_grants_follow_replicated_rows(link):
    link.publisher.run(f"INSERT INTO records VALUES ('{C}', '{A}'), ('{A}', NULL), ('{B}', NULL)")
    link.publisher.run("INSERT INTO members VALUES ('ann', 'red')")
    link.subscribe(copy_data=True)
    assert link.subscriber.column(PATHS) == ["a", "a/c", "b"]
    assert link.subscriber.column(MEMBERS) == ["user:ann"]
    # Removing an admin must not stop the subscription.
    create_agent(link.subscriber, "alice", {A: "rwx"})
    for statements, paths in {
        f"UPDATE records SET parent_id = '{B}' WHERE id = '{C}'": "a b b/c",
        f"INSERT INTO records VALUES ('{E}', '{D}'), ('{D}', '{A}')": "a a/d a/d/e b b/c",
        f"""UPDATE records SET parent_id = '{E}' WHERE id = '{D}';
            UPDATE records SET parent_id = '{B}' WHERE id = '{E}'""": "a b b/c b/e b/e/d",
        f"UPDATE records SET deleted = true WHERE id = '{E}'": "a b b/c",
        f"""UPDATE records SET deleted = false;
            DELETE FROM records WHERE id = '{C}'""": "a b b/e b/e/d",
        f"TRUNCATE records; INSERT INTO records VALUES ('{A}', NULL), ('{C}', '{A}')": "a a/c",
    }.items():
        link.publish(statements)
        assert link.subscriber.column(PATHS) == paths.split(), statements
    assert link.subscriber.value("SELECT ambit.agent_has_mode('alice', %s, 'rwx')", C)
    link.publish("DELETE FROM members; INSERT INTO members VALUES ('bob', 'red')")
    assert link.subscriber.column(MEMBERS) == ["user:bob"]


def test_a_publisher_with_ambit_sends_its_own_scopes_and_grants(link):
    link.subscriber.run("DROP TABLE records, members, progress; DROP SCHEMA ambit CASCADE")
    link.publisher.run(PROTECT)
    source, target = (
        end.value("SELECT current_database()") for end in (link.publisher, link.subscriber)
    )
    link.cluster.psql(link.cluster.run("pg_dump", database=source).stdout, target)
    link.subscribe(copy_data=False)
    link.publish(f"""
        INSERT INTO records VALUES ('{A}', NULL), ('{B}', NULL), ('{C}', '{A}');
        UPDATE records SET parent_id = '{B}' WHERE id = '{C}';
        INSERT INTO members VALUES ('ann', 'red');
    """)
    assert link.subscriber.column(PATHS) == ["a", "b", "b/c"]
    for table in ["_scopes", "permissions", "_mutations"]:
        rows = f"SELECT stored::text FROM ambit.{table} stored ORDER BY 1"
        assert link.subscriber.column(rows) == link.publisher.column(rows)


def test_a_new_row_does_not_carry_off_a_scope_that_has_its_id(link):
    scope = link.subscriber.value("SELECT ambit.create_scope('acme/hr')")
    link.subscribe(copy_data=False)
    link.subscriber.run(f"ALTER SUBSCRIPTION {link.name} SET (disable_on_error)")
    link.publisher.run("INSERT INTO records VALUES (%s)", scope)
    link.subscriber.wait_for("NOT subenabled FROM pg_subscription WHERE subname = %s", link.name)
    assert link.subscriber.value("SELECT ambit.scope_path(%s)", scope) == "acme/hr"


@pytest.mark.parametrize("way", ["run_as_owner", "BYPASSRLS"])
def test_rows_reach_a_table_of_an_ordinary_owner_in_the_ways_that_the_manual_gives(link, way):
    subscriber, owner = link.subscriber, unique_name("owner")
    link.publisher.run("CREATE TABLE notes (id int PRIMARY KEY, team int)")
    subscriber.run(f"""
        CREATE ROLE {owner} {"BYPASSRLS" if way == "BYPASSRLS" else ""};
        CREATE TABLE notes (id int PRIMARY KEY, team int);
        ALTER TABLE notes OWNER TO {owner};
        SELECT ambit.protect('notes', scope_path => 'teams/{{team}}');
    """)
    link.subscribe(copy_data=False)
    # Before 16 there is no such option, and every subscription behaves so.
    if way == "run_as_owner" and subscriber.raw.info.server_version >= 160000:
        subscriber.run(f"ALTER SUBSCRIPTION {link.name} SET (run_as_owner = true)")
    link.publish("INSERT INTO notes VALUES (1, 7)")
    assert subscriber.rows("TABLE notes") == [(1, 7)]


def test_an_output_plugin_gets_the_identity_of_each_cleared_change(link):
    """Without one, wal2json warns of each row."""
    database = link.subscriber
    database.run("SELECT pg_create_logical_replication_slot('decoded', 'test_decoding', true)")
    # Which write clears is left to chance, so this writes until the oldest row has gone.
    database.run("""DO $$
        DECLARE oldest bigint := (SELECT min(transaction_id) FROM ambit._changes);
        BEGIN
            WHILE EXISTS (SELECT FROM ambit._changes WHERE transaction_id = oldest) LOOP
                PERFORM ambit.create_agent(gen_random_uuid()::text);
                COMMIT;
            END LOOP;
        END $$""")
    deletions = database.column("""
        SELECT data FROM pg_logical_slot_get_changes('decoded', NULL, NULL)
        WHERE starts_with(data, 'table ambit._changes: DELETE')""")
    assert deletions and all("transaction_id" in deletion for deletion in deletions)
