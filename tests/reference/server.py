"""The real Ambit, spoken to in the model's terms: labels for ids, and moments for times."""

import json
from contextlib import contextmanager
from datetime import UTC, datetime

import psycopg

from harness.refusals import SQLSTATES
from reference import world as model
from reference.changes import Refused
from reference.world import EXPIRED, LATER, NEVER, ROOT, SOON, TABLES, Agent, Grant, Scope, World

TIMES = {
    EXPIRED: datetime(2000, 1, 1, tzinfo=UTC),
    SOON: datetime(2200, 1, 1, tzinfo=UTC),
    LATER: datetime(2300, 1, 1, tzinfo=UTC),
    NEVER: None,
}
EXPIRIES = {time: expiry for expiry, time in TIMES.items()}

# The other context's scopes make every caller's share of the tree small enough for the index.
# Its rows come first in each table, so a scan has loaded the whole set before it meets ours.
SCHEMA = """
    CREATE TABLE notes (id int PRIMARY KEY, scope uuid, edits int);
    CREATE TABLE facts (id int PRIMARY KEY, scope jsonb, edits int);
    CREATE TABLE letters (id int PRIMARY KEY, edits int,
        owner text, readers text[], writers text[], access_policy text);
    CREATE TABLE files (id int PRIMARY KEY, scope uuid, edits int,
        owner uuid, readers uuid[], writers uuid[], access_policy text);
    GRANT ALL ON notes, facts, letters, files TO PUBLIC;

    SELECT ambit.create_context('padding');
    SET ambit.context = 'padding';
    INSERT INTO notes SELECT -n, ambit.create_scope('house/' || n) FROM generate_series(1, 40) n;
    INSERT INTO facts SELECT id, ambit.scope_set(jsonb_build_array(ARRAY[ambit.scope_path(scope)]))
        FROM notes;
    INSERT INTO files (id, scope, access_policy) SELECT id, scope, 'public' FROM notes;
    SELECT ambit.create_scope('house/' || n) FROM generate_series(41, 900) n;
    RESET ambit.context;

    SELECT ambit.define_capability(name) FROM unnest('{%s}'::text[]) name;
"""

# A view's condition picks one row, yet does not count as the caller's reading of it.
CHOSEN_ROW = """
    CREATE VIEW chosen_{0} WITH (security_invoker) AS
        SELECT * FROM {0} WHERE id = current_setting('model.chosen')::int;
    GRANT ALL ON chosen_{0} TO PUBLIC
"""

# What `operations.nesting` needs to run one statement in the middle of another.
RUNNERS = """
    CREATE TABLE ticks ();
    GRANT INSERT ON ticks TO PUBLIC;
    CREATE FUNCTION run(statement text) RETURNS void LANGUAGE plpgsql AS $$
        BEGIN EXECUTE statement; END $$;
    CREATE FUNCTION run_or_carry_on(statement text) RETURNS void LANGUAGE plpgsql AS $$
        BEGIN EXECUTE statement; EXCEPTION WHEN OTHERS THEN END $$;
    CREATE FUNCTION run_and_undo(statement text) RETURNS void LANGUAGE plpgsql AS $$
        BEGIN EXECUTE statement; RAISE 'undo'; EXCEPTION WHEN OTHERS THEN END $$;
"""

# The server reads the grants of a subject that has very many in another way. These put two
# subjects over that threshold, and lie in a sealed, deleted house that the model never meets.
ATTIC = """
    SELECT ambit.create_scope('attic', inherit => false);
    SELECT ambit.grant_mode(subject, ambit.create_scope('attic/attic' || n)::text, 'r--')
        FROM generate_series(1, 70) n, unnest('{human2,group5}'::text[]) subject;
    SELECT ambit.delete_scope('attic');
"""

LOOKUPS = " UNION ALL ".join(
    f"SELECT '{table.name}', id FROM unnest(ARRAY[{{ids}}]::int[]) wanted,"
    f" LATERAL (SELECT id FROM {table.name} WHERE id = wanted OFFSET 0) found"
    for table in TABLES
)
SCANS = " UNION ALL ".join(f"SELECT '{table.name}', id FROM {table.name}" for table in TABLES)
# The order matters: once a scan has loaded the whole set, lookups would use it too.
PLANS = {
    "walk per row": ("SET LOCAL enable_seqscan = off", LOOKUPS),
    "whole set": (
        "SET LOCAL enable_seqscan = on; SET LOCAL enable_bitmapscan = off;"
        " SET LOCAL enable_indexscan = off",
        SCANS,
    ),
    "scope index": (
        "SET LOCAL enable_seqscan = off; SET LOCAL enable_bitmapscan = on;"
        " SET LOCAL enable_indexscan = on",
        SCANS,
    ),
}


def stored_world(op, label=str):
    """The default context's tree, agents and grants, straight from Ambit's tables."""
    ours = "context_id = ambit._context()"
    world = World(scopes={}, agents={})
    scopes = "SELECT id, parent_id, name, inherit, isfinite(deleted_at) FROM ambit._scopes"
    # One statement, so one snapshot, even while others are making changes.
    parts = [
        f"{scopes} WHERE {ours} AND name !~ '^attic'",
        f"SELECT name, kind, enabled, deleted FROM ambit._agents WHERE {ours}",
        "SELECT g.name AS grp, m.name FROM ambit._members"
        " JOIN ambit._agents g ON g.id = group_id JOIN ambit._agents m ON m.id = member_id",
        "SELECT a.name, scope_id, mode, verbs, expires_at FROM ambit.permissions"
        " JOIN ambit._agents a ON a.id = agent_id JOIN ambit._scopes s ON s.id = scope_id"
        " WHERE s.name !~ '^attic'",
    ]
    columns = ", ".join(f"(SELECT json_agg(part) FROM ({part}) part)" for part in parts)
    scopes, agents, members, grants = (
        [tuple(row.values()) for row in part or []] for part in op.rows(f"SELECT {columns}")[0]
    )
    for scope, parent, *rest in scopes:
        world.scopes[label(scope)] = Scope(parent and label(parent), *rest)
    world.agents = {name: Agent(*rest) for name, *rest in agents}
    world.members = set(members)
    for agent, scope, mode, verbs, time in grants:
        expires = EXPIRIES[time and datetime.fromisoformat(time)]
        world.grants[agent, label(scope)] = Grant(mode, frozenset(verbs), expires)
    return world


def code_of(error):
    """Ambit's code for an error, checked against its SQLSTATE, or else the SQLSTATE."""
    detail = error.diag.message_detail or ""
    if not detail.startswith("{"):
        return error.sqlstate
    code = json.loads(detail)["error"]
    assert error.sqlstate == SQLSTATES[code], error
    return code


def create_schema(op):
    op.run(SCHEMA % ",".join(model.CATALOGUE))
    op.run(RUNNERS)
    for table in TABLES:
        _protect(op, table)
        op.run(CHOSEN_ROW.format(table.name))
    op.run("ANALYZE")


def _protect(op, table, on_denied="skip"):
    op.run(
        "SELECT ambit.protect(%s, %s, resource => %s, acl => %s, audit => %s, on_denied => %s)",
        *(table.name, table.place and "scope", table.resource, bool(table.principals)),
        *(table.audit, on_denied),
    )


class Server:
    """The connections are to a database that `create_schema` has filled."""

    def __init__(self, op, app, gateway):
        self.op, self.app, self.gateway = op, app, gateway
        trust = "SELECT ambit.trust_gateway(%s, groups_claim => 'groups')"
        op.run(trust, gateway.value("SELECT session_user"))
        for alias, capabilities in model.ALIASES.items():
            op.run("SELECT ambit.define_alias(%s, %s::text[])", alias, list(capabilities))
        for connection in (app, gateway):
            connection.run("SET jit = off")  # A disabled plan's cost would switch it on.
        self.scope_ids = {ROOT: op.value("SELECT ambit.scope_id('')::text")}
        self.agent_ids = {model.EVERYBODY: self.scope_ids[ROOT]}
        self.key_ids, self.credentials, self.invite_ids, self.invite_tokens = {}, {}, {}, {}

    @contextmanager
    def denying(self, table, on_denied):
        """Gives the table that setting for a while."""
        _protect(self.op, table, on_denied)
        try:
            yield
        finally:
            _protect(self.op, table)

    def render(self, sql, *parameters):
        """The SQL with its parameters as literals."""
        return psycopg.ClientCursor(self.op.raw).mogrify(sql, parameters)

    def stored_place(self, table, clauses):
        ids = [[self.scope_ids[scope] for scope in clause] for clause in clauses]
        return ids[0][0] if table.place == "scope" else json.dumps(ids)

    def fill_attic(self):
        self.op.run(ATTIC)

    def learn_ids(self, world):
        """Finds the ids that the server gave to what the model has just made."""
        find = self.op.value
        for scope in world.scopes.keys() - self.scope_ids.keys():
            self.scope_ids[scope] = find("SELECT ambit.scope_id(%s)::text", world.path(scope))
        for name in world.agents.keys() - self.agent_ids.keys():
            self.agent_ids[name] = find("SELECT id::text FROM ambit.agents WHERE name = %s", name)
        for key in world.keys.keys() - self.key_ids.keys():
            self.key_ids[key] = find("SELECT id FROM ambit.api_keys WHERE name = %s", key)
        for invite in world.invites.keys() - self.invite_ids.keys():
            newest = "SELECT id FROM ambit.invites ORDER BY created_at DESC LIMIT 1"
            self.invite_ids[invite] = find(newest)

    def label_of(self, scope_id):
        return next((label for label, id in self.scope_ids.items() if id == scope_id), scope_id)

    def stored_world(self):
        return stored_world(self.op, self.label_of)

    @contextmanager
    def transaction(self, caller):
        """A transaction as the caller. The server's errors come out as `Refused`."""
        connection = self.op if caller.operator else self.app
        if caller.agent and not caller.key:
            connection = self.gateway
        try:
            with connection.transaction():
                if caller.key:
                    connection.run("SELECT ambit.login(%s)", self.credentials[caller])
                elif caller.groups:
                    expiry = TIMES[model.CLAIMS_EXPIRE].timestamp()
                    claims = json.dumps(
                        {"sub": caller.agent, "groups": caller.groups, "exp": expiry}
                    )
                    connection.run("SELECT set_config('request.jwt.claims', %s, true)", claims)
                    # Claims that do not hold leave a request as nobody, where a login would raise.
                    if connection.value("SELECT ambit.agent_id()") is None:
                        raise Refused({"invalid_credential"})
                elif caller.agent:
                    connection.run("SELECT ambit.act_as(%s)", caller.agent)
                yield connection
        except psycopg.DatabaseError as error:
            raise Refused({code_of(error)}) from error

    def visible_rows(self, connection, plan, ids):
        """The rows seen under a plan, and that plan as EXPLAIN shows it."""
        settings, query = PLANS[plan]
        query = query.format(ids=",".join(map(str, ids)))
        cursor = connection.raw.execute(f"{settings}; {query}; EXPLAIN (COSTS OFF) {query}")
        *_, rows, lines = [cursor.fetchall() for _ in cursor.results() if cursor.description]
        return sorted(rows), "\n".join(line for (line,) in lines)

    def usable_verbs(self, connection):
        """Each (verb, scope) that the caller may use, by `can` and by `accessible_scopes`."""
        verbs, scopes = list(model.VERBS), list(self.scope_ids.values())
        one_by_one = connection.rows(
            "SELECT verb, scope::text FROM unnest(%s::text[]) verb, unnest(%s::uuid[]) scope"
            " WHERE ambit.can(verb, scope)",
            verbs,
            scopes,
        )
        listed = connection.rows(
            "SELECT verb, scope_id::text"
            " FROM unnest(%s::text[]) verb, ambit.accessible_scopes(verb)",
            verbs,
        )
        return [sorted((v, self.label_of(id)) for v, id in rows) for rows in (one_by_one, listed)]
