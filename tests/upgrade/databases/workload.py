"""A database that uses each of Ambit's features, and the answers that it gives.

Every release has to be able to run this, so it calls only what the oldest one has.
"""

import time
from dataclasses import dataclass
from typing import Any

import jwt

from harness import Cluster, Connection, create_agent, refused

PARTITIONS = ["events_old", "events_new"]
TABLES = [
    *["memories", "facts", "tickets", "events", "prices", "notes", "cards", "records", "links"],
    *PARTITIONS,
]

_ISSUER_SECRET = "s" * 32

_ROLES = """
    CREATE ROLE app LOGIN;
    CREATE ROLE steward LOGIN;
    CREATE ROLE gateway LOGIN;
    CREATE ROLE analyst LOGIN;
    CREATE ROLE applier LOGIN;
    ALTER ROLE applier SET session_replication_role = replica;
"""

_SETUP = f"""
    CREATE EXTENSION ambit;
    SELECT ambit.create_context('other');
    SELECT ambit.trust_operator('steward'), ambit.trust_gateway('gateway');
    SELECT ambit.add_issuer('idp', secret => '{_ISSUER_SECRET}');
    SELECT ambit.use_preset('rekall');
    SELECT ambit.define_role('reader', '{{memories:read}}');
    SELECT ambit.define_role('writer', '{{memories:read,memories:write}}');
    SELECT ambit.define_elevation('cleanup', '{{memories:delete}}', '{{writer}}');
    SELECT ambit.define_tool('recall', 'memories:read');
    SELECT ambit.assign_role('*', 'reader');

    SELECT ambit.create_scope(path) FROM unnest('{{acme/team,acme/old,globex}}'::text[]) path;
    SELECT ambit.create_scope('acme/hr', inherit => false);
"""

_TABLES = """
    CREATE TABLE memories (body text, scope_id uuid NOT NULL, id serial PRIMARY KEY);
    INSERT INTO memories SELECT 'at /' || path, ambit.scope_id(path)
    FROM unnest('{"",acme,acme/team,acme/old,acme/hr,globex}'::text[]) path;
    SELECT ambit.protect('memories', 'scope_id', resource => 'memories', audit => true);

    CREATE TABLE facts AS SELECT body, jsonb_build_array(ARRAY[scope_id]) AS scopes FROM memories;
    INSERT INTO facts VALUES ('either', ambit.scope_set('[["acme"], ["globex"]]')),
                             ('both', ambit.scope_set('[["acme/team", "globex"]]'));
    SELECT ambit.protect('facts', 'scopes');

    CREATE TABLE tickets AS SELECT body, scope_id FROM memories WHERE body <> 'at /';
    SELECT ambit.protect('tickets', 'scope_id', on_denied => 'error');

    CREATE TABLE events (body text, scope_id uuid, year int) PARTITION BY RANGE (year);
    CREATE TABLE events_old PARTITION OF events FOR VALUES FROM (0) TO (2000);
    SELECT ambit.protect('events', 'scope_id', audit => true);
    CREATE TABLE events_new PARTITION OF events FOR VALUES FROM (2000) TO (3000);
    INSERT INTO events SELECT body, scope_id, year FROM memories, unnest('{1999,2001}'::int[]) year;

    CREATE TABLE prices AS SELECT 'list price' AS body;
    SELECT ambit.protect('prices', resource => 'memories');

    CREATE TABLE notes (body text, owner text, readers text[], writers text[], access_policy text);
    SELECT ambit.protect('notes', acl => true, default_policy => 'board');

    CREATE TABLE cards (
        body text, meta jsonb, readers text[], writers text[],
        owner text GENERATED ALWAYS AS (meta ->> 'owner') STORED,
        access_policy text GENERATED ALWAYS AS (meta ->> 'policy') STORED
    );
    SELECT ambit.protect('cards', acl => true);

    CREATE TABLE records (
        body text, id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
        parent_id uuid REFERENCES records, deleted_at timestamptz
    );
    SELECT ambit.protect_tree('records', deleted_column => 'deleted_at', audit => true);

    CREATE TABLE links AS SELECT body, id AS memory FROM memories;
    ALTER TABLE links ENABLE ROW LEVEL SECURITY;
    CREATE POLICY both_ends ON links USING (ambit.readable('memories', memory));

    SELECT ambit.delete_scope('acme/old');
    GRANT SELECT, INSERT, UPDATE, DELETE, TRUNCATE ON ALL TABLES IN SCHEMA public TO PUBLIC;
    GRANT ALL ON ALL SEQUENCES IN SCHEMA public TO PUBLIC;
"""

_RELATIONSHIPS = """
    SELECT ambit.create_agent('staff', 'group');
    SELECT ambit.add_member('staff', 'bob');
    SELECT ambit.grant_mode('staff', 'acme/team', 'r--', expires_at => '2999-01-01');
    SELECT ambit.assign_role('alice', 'writer'), ambit.assign_role('eve', 'writer');
    SELECT ambit.define_policy('board', readers => '{planner}');
    SELECT ambit.bind_role('analyst', 'bob');
"""

_BY_ALICE = """
    INSERT INTO records (body) VALUES ('house');
    INSERT INTO records (body, parent_id)
        SELECT name, id FROM records, unnest('{room,ruin}'::text[]) name;
    UPDATE records SET deleted_at = now() WHERE body = 'ruin';
    SELECT ambit.grant_mode('planner', id::text, 'r--'), ambit.grant_mode('eve', id::text, 'rw-')
        FROM records WHERE body = 'room';
    INSERT INTO notes (body, access_policy) VALUES ('private', 'owner-only'), ('minutes', NULL);
    INSERT INTO notes (body, readers, writers, access_policy)
        VALUES ('shared', '{staff}', '{bob}', 'x');
    INSERT INTO cards (body, meta, readers, writers)
        VALUES ('card', '{"owner": "alice", "policy": "x"}', '{bob}', '{bob}');
    SELECT ambit.create_bot('helper', 'acme');
"""


@dataclass
class Workload:
    credentials: dict[str, str]
    ended_credentials: list[str]
    invite: str
    invite_before_rotation: str
    invite_after_rotation: str
    # The ids of two rows of `records`: a live one, and one that is soft-deleted.
    room: str
    ruin: str


def create_roles(cluster: Cluster) -> None:
    cluster.psql(_ROLES)


def _token_for(agent: str) -> str:
    return jwt.encode({"sub": agent, "exp": int(time.time()) + 86400}, _ISSUER_SECRET)


def _invite(app: Connection, key: str) -> str:
    with app.login(key):
        return str(app.value("SELECT ambit.create_invite('acme', 'r--')"))


def fill(cluster: Cluster) -> Workload:
    create_roles(cluster)
    with cluster.connect() as op, cluster.connect(role="app") as app:
        op.run(_SETUP + _TABLES)
        credentials = {
            "alice": create_agent(op, "alice", {"acme": "rwx"}).key,
            "bob": create_agent(op, "bob", {"globex": "rwx"}).key,
            "eve": create_agent(op, "eve", {"acme/team": "-w-"}).key,
            "planner": create_agent(op, "planner", {"acme": "rw-"}, floor=["acme/team"]).key,
            "manager": create_agent(op, "manager", kind="management").key,
            "supervisor": op.value("SELECT ambit.create_key('alice', kind => 'supervisor')"),
            "jwt": _token_for("bob"),
        }
        op.run(_RELATIONSHIPS)
        with app.login(credentials["alice"]):
            app.run(_BY_ALICE)
        with app.login(credentials["planner"]):
            credentials["minted"] = app.value("SELECT ambit.mint_token('1 hour')")
        with app.login(_token_for("alice")):
            credentials["bot"] = app.value("SELECT ambit.create_key('helper')")

        revoked = op.value("SELECT ambit.create_key('alice', name => 'lost')")
        op.run("SELECT ambit.revoke_key(id) FROM ambit.api_keys WHERE name = 'lost'")
        leaked = op.value("SELECT ambit.create_key('alice', name => 'leaked')")
        invite_before_rotation = _invite(app, leaked)
        rotate = "SELECT ambit.rotate_key(id) FROM ambit.api_keys WHERE name = 'leaked'"
        credentials["rotated"] = op.value(rotate)

        records: dict[str, str] = dict(op.rows("SELECT body, id::text FROM records"))
        op.run("SET ambit.context = 'other'")
        credentials["stranger"] = create_agent(op, "alice", {"acme": "rwx"}).key
        op.run("INSERT INTO tickets VALUES ('abroad', ambit.scope_id('acme'))")

        return Workload(
            credentials,
            ended_credentials=[revoked, leaked],
            invite=_invite(app, credentials["alice"]),
            invite_before_rotation=invite_before_rotation,
            invite_after_rotation=_invite(app, credentials["rotated"]),
            room=records["room"],
            ruin=records["ruin"],
        )


def seen_by(connection: Connection, tables: list[str] = TABLES) -> dict[str, Any]:
    seen = {table: connection.column(f"SELECT body FROM {table} ORDER BY 1") for table in tables}
    return seen | {
        "agent": connection.value("SELECT ambit.agent_name()"),
        "capabilities": connection.value("SELECT ambit.granted_scopes()"),
        "tools": connection.column("SELECT ambit.allowed_tools()"),
        "grants": connection.value("SELECT count(*) FROM ambit.permissions"),
        "scopes": connection.value("SELECT count(*) FROM ambit.scopes"),
        "agents": connection.column("SELECT name FROM ambit.agents ORDER BY 1"),
        "keys": connection.rows("SELECT agent, name, kind FROM ambit.api_keys ORDER BY 1, 2, 3"),
        "invites": connection.value("SELECT count(*) FROM ambit.invites"),
        "may write": connection.value("SELECT ambit.can('memory:write', 'acme/team')"),
    }


def answers(cluster: Cluster, workload: Workload) -> dict[str, Any]:
    """What each way in sees. It holds no generated id, so two filled clusters compare equal.

    It only reads, so a standby can answer too.
    """
    found: dict[str, Any] = {}
    with cluster.connect(role="app") as app:
        with refused("unauthenticated"):
            app.run("SELECT FROM tickets")
        found["nobody"] = seen_by(app, [table for table in TABLES if table != "tickets"])
        for name, credential in workload.credentials.items():
            with app.login(credential):
                found[name] = seen_by(app)
        with app.login(workload.credentials["alice"]):
            minted = app.value("SELECT ambit.mint_token()")
            app.run("""SELECT ambit.set_lens('[["acme/team"]]')""")
            found["lens"] = seen_by(app)
        with app.login(minted):
            found["newly minted"] = seen_by(app)
        for ended in workload.ended_credentials:
            with refused("invalid_credential"), app.login(ended):
                pass
    with cluster.connect(role="analyst") as analyst:
        found["bound role"] = seen_by(analyst)
    with cluster.connect(role="gateway") as gateway:
        with gateway.transaction():
            gateway.run("SELECT ambit.act_as('alice')")
            found["gateway"] = seen_by(gateway)
        with gateway.transaction():
            gateway.run("""SET LOCAL request.jwt.claims = '{"sub": "bob"}'""")
            found["claims"] = seen_by(gateway)
    with cluster.connect(role="steward") as steward:
        found["config"] = steward.value("SELECT ambit.export_config()")
        found["log"] = steward.rows("SELECT action, actor, agent FROM ambit.mutations ORDER BY id")

    # Equal answers prove little if they are all empty.
    assert [table for table in TABLES if not found["alice"][table]] == []
    assert [table for table in TABLES if found["nobody"].get(table)] == []
    assert found["planner"]["memories"] == found["minted"]["memories"] == ["at /", "at /acme/team"]
    assert found["bot"]["events_new"] == ["at /", "at /acme", "at /acme/team"]
    assert {"both", "either"} <= {*found["jwt"]["facts"]} & {*found["claims"]["facts"]}
    assert found["bound role"]["notes"] == ["shared"]
    assert found["gateway"]["records"] == ["house", "room"]
    assert found["stranger"]["tickets"] == ["abroad"]
    return found


def assert_guards_and_writes_work(cluster: Cluster, workload: Workload) -> None:
    """Changes the database, so call it last."""
    alice, bob = workload.credentials["alice"], workload.credentials["bob"]
    with cluster.connect(role="app") as app, cluster.connect() as op:
        with refused("last_admin"), app.login(bob):
            app.run("SELECT ambit.revoke_access('bob', 'globex')")
        with refused("out_of_scope"), app.login(bob):
            app.run("DELETE FROM tickets WHERE body = 'at /acme/team'")

        op.run("CREATE TABLE events_later PARTITION OF events DEFAULT")
        op.run("GRANT SELECT ON events_later TO app")
        last_entry = op.value("SELECT max(id) FROM ambit.mutations")
        with app.login(alice):
            app.run("INSERT INTO memories VALUES ('new', ambit.scope_id('acme'))")
            app.run("INSERT INTO events VALUES ('later', ambit.scope_id('acme'), 3001)")
            app.run("""INSERT INTO facts VALUES ('new', ambit.scope_set('[["acme"]]'))""")
        audited = op.column("SELECT actor FROM ambit.mutations WHERE id > %s", last_entry)
        assert audited == ["alice", "alice"]
        assert app.column("SELECT body FROM events_later") == []

        with app.login(alice):
            app.run("SELECT ambit.grant_mode('bob', 'acme/team', 'r-x')")
            app.run("SELECT ambit.restore_scope(%s)", workload.ruin)
            app.run("UPDATE records SET deleted_at = now() WHERE body = 'room'")
            assert app.column("SELECT body FROM records ORDER BY 1") == ["house", "ruin"]
            assert app.value("INSERT INTO notes (body) VALUES ('new') RETURNING owner") == "alice"
        with refused("grantor_ceiling"), app.login(bob):
            app.run("SELECT ambit.grant_mode('staff', 'acme/team', 'rw-')")
        with app.login(bob):
            assert app.value("SELECT ambit.claim_invite(%s)", workload.invite) == "granted"
            assert "new" in app.column("SELECT body FROM memories")
            assert app.column("SELECT body FROM events_later") == ["later"]
            app.run("INSERT INTO records (body) VALUES ('annex')")
            assert app.column("SELECT body FROM records") == ["annex"]
