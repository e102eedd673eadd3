"""pg_dump and restore into another cluster keep everything, add nothing, and leave guards on."""

import time
from types import SimpleNamespace

import jwt
import pytest

from harness import Cluster, create_agent, refused, unique_name

ROLES = ["app", "keeper", "steward", "gateway", "analyst"]
ISSUER_SECRET = "s" * 32
TABLES = [
    *["memories", "facts", "letters", "files", "records", "prices", "links", '"Odd ""name""!"'],
    *["events", "events_old", "events_new", "events_newest", "animals", "cats"],
]

# Dropped, renamed and reordered columns get other numbers in a restored table.
SCHEMA = """
    CREATE EXTENSION ambit;
    SELECT ambit.trust_operator('steward'), ambit.trust_gateway('gateway');
    CREATE ROLE departed; SELECT ambit.trust_operator('departed'); DROP ROLE departed;
    SELECT ambit.use_preset('rekall'), ambit.set_open_houses(true);
    SELECT ambit.define_role('reader', 'read'), ambit.define_role('writer', 'write');
    SELECT ambit.define_elevation('cleanup', 'memories:delete', '{writer}');
    SELECT ambit.define_tool('recall', 'memories:read'), ambit.assign_role('*', 'reader');
    SELECT ambit.create_scope(path) FROM unnest('{acme/team,acme/old,globex/café}'::text[]) path;
    SELECT ambit.create_scope('acme/hr', inherit => false);

    CREATE TABLE memories (gone int, id serial PRIMARY KEY, body text, place uuid);
    ALTER TABLE memories DROP gone, OWNER TO keeper;
    INSERT INTO memories (body, place) SELECT '/' || path, id FROM ambit.scopes ORDER BY path;
    CREATE TABLE facts AS SELECT body, jsonb_build_array(ARRAY[place]) AS scopes FROM memories;
    CREATE TABLE "Odd ""name""!" AS SELECT body, place AS "the 'scope'" FROM memories;
    CREATE TABLE letters (body text, owner text, readers text[], writers text[],
        access_policy text);
    CREATE TABLE files (body text, scope_id uuid, author uuid, readers uuid[], writers uuid[],
        access_policy text);
    CREATE TABLE records (body text, id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
        parent_id uuid REFERENCES records ON DELETE CASCADE, deleted_at timestamptz);
    CREATE TABLE prices AS SELECT 'list price' AS body;
    CREATE TABLE links AS SELECT body, id AS memory FROM memories;
    ALTER TABLE links ENABLE ROW LEVEL SECURITY;
    CREATE POLICY both_ends ON links USING (ambit.readable('memories', memory));
    CREATE TABLE events (body text, scope_id uuid, year int) PARTITION BY RANGE (year);
    CREATE TABLE events_old PARTITION OF events FOR VALUES FROM (0) TO (2000);
    CREATE TABLE animals (body text, scope_id uuid);

    SELECT ambit.protect('memories', 'place', resource => 'memories', audit => true);
    SELECT ambit.protect('facts', 'scopes'), ambit.protect('prices', resource => 'entities');
    SELECT ambit.protect('"Odd ""name""!"', 'the ''scope''', on_denied => 'error');
    SELECT ambit.protect('letters', acl => true, default_policy => 'board');
    SELECT ambit.protect('files', 'scope_id', acl => true, owner_column => 'author');
    SELECT ambit.protect_tree('records', deleted_column => 'deleted_at', audit => true);
    SELECT ambit.protect('events', 'scope_id', audit => true), ambit.protect('animals', 'scope_id');

    CREATE TABLE events_new PARTITION OF events FOR VALUES FROM (2000) TO (3000)
        PARTITION BY RANGE (year);
    CREATE TABLE events_newest (year int, scope_id uuid, body text);
    ALTER TABLE events_new ATTACH PARTITION events_newest DEFAULT;
    CREATE TABLE cats (lives int) INHERITS (animals);
    INSERT INTO events SELECT body, place, year FROM memories, unnest('{1999,2001}'::int[]) year;
    INSERT INTO cats SELECT body, place FROM memories;
    ALTER TABLE memories RENAME place TO scope_id;
    SELECT ambit.delete_scope('acme/old');
    GRANT ALL ON ALL TABLES IN SCHEMA public TO PUBLIC;
    GRANT ALL ON ALL SEQUENCES IN SCHEMA public TO PUBLIC;
"""

RELATIONSHIPS = f"""
    SELECT ambit.create_agent('staff', 'group'), ambit.add_member('staff', 'bob');
    SELECT ambit.create_agent('gone'), ambit.delete_agent('gone');
    SELECT ambit.grant_mode('staff', 'acme/team', 'r-x', expires_at => '2999-01-01');
    SELECT ambit.grant_mode('bob', 'acme/hr', 'rwx', expires_at => '2000-01-01');
    SELECT ambit.grant_mode('bob', 'globex/café', 'r-x');
    SELECT ambit.grant_verbs('*', 'globex/café', '{{memory:read}}');
    SELECT ambit.assign_role('alice', 'writer'), ambit.bind_role('analyst', 'bob');
    SELECT ambit.define_policy('board', readers => '{{staff}}');
    SELECT ambit.add_issuer('idp', secret => '{ISSUER_SECRET}');
    SELECT ambit.revoke_key(id) FROM ambit.api_keys WHERE name = 'lost';
"""

BY_ALICE = """
    INSERT INTO records (body) VALUES ('house');
    INSERT INTO records (body, parent_id)
        SELECT name, id FROM records, unnest('{room,ruin,rubble}'::text[]) name;
    UPDATE records SET deleted_at = now() WHERE body = 'ruin';
    DELETE FROM records WHERE body = 'rubble';
    UPDATE records SET body = body WHERE body = 'house';  -- Now the dump has the child first.
    INSERT INTO letters (body, access_policy) VALUES ('diary', 'owner-only'), ('minutes', NULL);
    INSERT INTO files (body, scope_id, access_policy)
        VALUES ('plan', ambit.scope_id('acme/team'), 'public');
    SELECT ambit.elevate('cleanup'), ambit.create_bot('helper', 'acme');
"""

CATALOGUE = [
    "SELECT tablename, policyname, permissive, cmd, qual, with_check FROM pg_policies",
    "SELECT pg_get_triggerdef(oid), tgenabled FROM pg_trigger WHERE NOT tgisinternal",
    "SELECT indexdef FROM pg_indexes WHERE schemaname IN ('ambit', 'public')",
    "SELECT sequencename, last_value FROM pg_sequences",
    "SELECT evtname, evtenabled FROM pg_event_trigger",
    "SELECT relname, relrowsecurity, relforcerowsecurity, relacl::text FROM pg_class"
    " WHERE relnamespace::regnamespace::text IN ('ambit', 'public')",
    "SELECT * FROM ambit.check_setup()",
]


def contents(cluster, database):
    """Every stored row, Ambit's and the application's, and everything that protects them."""
    with cluster.connect(database) as op:
        tables = op.column(
            "SELECT format('%I.%I', schemaname, tablename) FROM pg_tables"
            " WHERE schemaname IN ('ambit', 'public')"
        )
        queries = [f"SELECT stored::text FROM ONLY {table} stored" for table in tables]
        found = {query: sorted(map(str, op.rows(query))) for query in queries + CATALOGUE}
    # The trust of a dropped role is a bare OID, which must not pass to another cluster.
    trusted = "SELECT stored::text FROM ONLY ambit._trusted_roles stored"
    found[trusted] = [row for row in found[trusted] if not row[3].isdigit()]
    return found


def answers(cluster, database, credentials):
    def seen_by(connection):
        return {
            **{t: connection.column(f"SELECT body FROM {t} ORDER BY 1") for t in TABLES},
            "whoami": connection.value("SELECT ambit.whoami()"),
            "tree": connection.column("SELECT ambit.tree()"),
            "tools": connection.column("SELECT ambit.allowed_tools()"),
            "log": connection.rows("SELECT * FROM ambit.mutations ORDER BY id"),
        }

    found = {}
    with cluster.connect(database, "app") as app:
        for name, credential in credentials.items():
            with app.login(credential):
                found[name] = seen_by(app)
    with cluster.connect(database, "analyst") as analyst:
        found["bound role"] = seen_by(analyst)
    with cluster.connect(database, "gateway") as gateway, gateway.transaction():
        gateway.run("""SET LOCAL request.jwt.claims = '{"sub": "alice"}'""")
        found["gateway"] = seen_by(gateway)
    with cluster.connect(database, "steward") as steward:
        found["operator"] = steward.value("SELECT ambit.export_config()")
    return found


@pytest.fixture(scope="module")
def source():
    with Cluster() as cluster, cluster.connect() as op:
        for role in ROLES:
            op.run(f"CREATE ROLE {role} LOGIN")
        op.run(SCHEMA)
        credentials = {
            "alice": create_agent(op, "alice", {"acme": "rwx"}).key,
            "bob": create_agent(op, "bob", {"globex": "rwx"}).key,
            "planner": create_agent(op, "planner", {"acme": "rw-"}, floor=["acme/team"]).key,
            "manager": create_agent(op, "manager", kind="management").key,
            "token": jwt.encode({"sub": "bob", "exp": int(time.time()) + 3600}, ISSUER_SECRET),
        }
        revoked_key = op.value("SELECT ambit.create_key('alice', name => 'lost')")
        op.run(RELATIONSHIPS)
        with cluster.connect(role="app") as app, app.login(credentials["alice"]):
            app.run(BY_ALICE)
            invite = app.value("SELECT ambit.create_invite('acme', 'r--', max_uses => 1)")
            credentials["minted"] = app.value("SELECT ambit.mint_token('1 hour')")
        op.run("SELECT ambit.create_context('other', false); SET ambit.context = 'other'")
        credentials["stranger"] = create_agent(op, "alice", {"acme": "rwx"}).key
        op.run("INSERT INTO animals VALUES ('abroad', ambit.scope_id('acme'))")

        seen = answers(cluster, "postgres", credentials)
        # Equal answers would prove little if they were all empty.
        assert all(seen["alice"][table] for table in TABLES)
        assert seen["planner"]["events_newest"] == ["/", "/acme/team"]
        assert seen["bound role"]["letters"] == ["minutes"]
        assert seen["gateway"]["records"] == ["house", "room"]
        assert seen["stranger"]["animals"] == ["abroad"]
        yield SimpleNamespace(
            cluster=cluster,
            credentials=credentials,
            revoked_key=revoked_key,
            invite=invite,
            answers=seen,
            contents=contents(cluster, "postgres"),
        )


@pytest.fixture(scope="module")
def target(source):
    """A new cluster in which the OIDs of the source's roles belong to impostors."""
    with Cluster() as cluster, cluster.connect() as op, source.cluster.connect() as original:
        for role in [f"impostor_{role}" for role in ROLES] + ROLES:
            op.run(f"CREATE ROLE {role} LOGIN")
        steward = original.value("SELECT 'steward'::regrole::oid")
        assert op.value("SELECT %s::oid::regrole::text", steward) == "impostor_steward"
        yield cluster


def assert_guards_work(cluster, database, source):
    alice, bob = source.credentials["alice"], source.credentials["bob"]
    with cluster.connect(database, "impostor_steward") as impostor, refused("unauthenticated"):
        impostor.run("SELECT ambit.create_agent('mallory')")
    with cluster.connect(database) as op:
        op.run("CREATE TABLE events_future PARTITION OF events FOR VALUES FROM (3000) TO (4000)")
        op.run("GRANT ALL ON events_future TO app")
        last_entry = op.value("SELECT max(id) FROM ambit._mutations")

    with cluster.connect(database, "app") as app:
        with refused("invalid_credential"), app.login(source.revoked_key):
            pass
        for code, statement in [
            ("last_admin", "DELETE FROM ambit.permissions WHERE agent_id = ambit.agent_id()"),
            ("grantor_ceiling", "SELECT ambit.grant_mode('planner', 'acme/team', 'r-x')"),
            ("out_of_scope", "INSERT INTO events_newest VALUES (2002, ambit.scope_id(''))"),
            ("missing_scope", "INSERT INTO memories (scope_id) VALUES (ambit.scope_id('globex'))"),
            ("forbidden", "INSERT INTO letters (owner) VALUES ('alice')"),
            ("forbidden", "TRUNCATE events_old"),
        ]:
            with refused(code), app.login(bob):
                app.run(statement)
        with app.login(alice):
            app.run("INSERT INTO events VALUES ('new', ambit.scope_id('acme'), 3001)")
            assert app.value("SELECT max(id) FROM ambit.mutations") > last_entry
        assert app.column("SELECT body FROM events_future") == []
        with app.login(bob):
            assert app.value("SELECT ambit.claim_invite(%s)", source.invite) == "granted"
            assert app.column("SELECT body FROM events_future") == ["new"]
            assert app.value("INSERT INTO records VALUES ('annex') RETURNING body") == "annex"
            assert app.column("SELECT body FROM records") == ["annex"]


# The options of pg_dump, then those of each pg_restore. A plain dump goes through psql.
ROUTES = {
    "plain": ("", []),
    "plain inserts": ("--column-inserts --load-via-partition-root", []),
    "custom": ("--format=custom", ["--single-transaction"]),
    "custom in parallel": ("--format=custom", ["--jobs=4"]),
    "directory in parallel": ("--format=directory --jobs=4", ["--jobs=4"]),
    "schema then data": ("--format=custom", ["--schema-only", "--data-only --jobs=4"]),
    "over an earlier restore": ("--format=custom", ["", "--clean --if-exists"]),
}


@pytest.mark.parametrize("route", ROUTES)
def test_a_restored_database_is_the_same(source, target, tmp_path, route):
    (dump_options, restores), dump, database = ROUTES[route], tmp_path / "dump", unique_name("copy")
    source.cluster.run("pg_dump", *dump_options.split(), "--file", dump)
    target.psql(f"CREATE DATABASE {database}")
    if not restores:
        target.psql(dump.read_text(), database)
    for options in restores:
        target.run("pg_restore", "--exit-on-error", "--dbname", database, *options.split(), dump)

    assert contents(target, database) == source.contents
    assert answers(target, database, source.credentials) == source.answers
    assert_guards_work(target, database, source)


def test_a_dump_holds_no_key_or_invite_token(source):
    dump = source.cluster.run("pg_dump").stdout
    assert "COPY ambit._keys" in dump and "COPY ambit._invites" in dump
    for secret in [source.invite, source.revoked_key, *source.credentials.values()]:
        assert secret not in dump


def test_a_role_that_policies_bind_gets_an_error_rather_than_half_a_dump(source):
    result = source.cluster.run("pg_dump", "--table=memories", role="keeper", check=False)
    assert result.returncode != 0
    assert "row-level security" in result.stderr
