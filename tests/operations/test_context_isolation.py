"""What one context stores is not read by another's queries on Ambit's relations."""

from harness import create_agent
from harness.attempts import Actor

RELATIONS = ("scopes", "agents", "permissions", "api_keys", "invites", "mutations", "capabilities")
QUERIES = (
    *(f"SELECT count(r) FROM ambit.{relation} r" for relation in RELATIONS),
    "SELECT * FROM ambit.mutations ORDER BY id DESC LIMIT 50",
    "SELECT * FROM ambit.scopes WHERE path = 'acme'",
    "SELECT ambit.tree()",
    "SELECT ambit.who_has_access('acme')",
    "SELECT ambit.accessible_scopes('memory:read')",
)
CROWD = 1500
FILL = f"""
    SELECT ambit.create_context('crowded');
    SET LOCAL ambit.context = 'crowded';
    SELECT ambit.create_agent('a' || n), ambit.create_scope('s' || n), ambit.create_key('a' || n),
           ambit.grant_mode('a' || n, 's' || n, 'rwx'), ambit.create_invite('s' || n, 'r--')
    FROM generate_series(1, {CROWD}) n;
"""
ROWS_READ = """
    SELECT sum(pg_stat_get_xact_tuples_returned(oid)) FROM pg_class
    WHERE relnamespace = 'ambit'::regnamespace
"""


def rows_read(actor, query):
    """From Ambit's tables and indexes, also inside its functions."""
    with actor.connection.login(actor.credential):
        before = actor.connection.value(ROWS_READ)
        actor.connection.run(query)
        return actor.connection.value(ROWS_READ) - before


def test_a_crowded_context_adds_nothing_to_what_another_reads(op, connect):
    keys = {
        "agent": create_agent(op, "alice", {"acme": "rwx"}).key,
        "manager": create_agent(op, "boss", kind="management").key,
    }
    op.run(FILL)
    op.run("ANALYZE")
    read = {
        (caller, query): rows_read(Actor(connect(), key), query)
        for query in QUERIES
        for caller, key in keys.items()
    }
    assert max(read.values()) > 0
    assert {case: rows for case, rows in read.items() if rows > CROWD / 5} == {}
