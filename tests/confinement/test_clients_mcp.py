"""Two published MCP servers, given a connection string and driven over stdio by the SDK."""

import ast
import json
from contextlib import contextmanager
from functools import partial

import pytest
from anyio.from_thread import start_blocking_portal
from mcp import Client, MCPError, StdioServerParameters

from harness.clients import (
    BODIES,
    NO_TELEMETRY,
    VISIBLE,
    ConfinedDatabase,
    node_modules,
    postgres_mcp,
)

COLUMNS = ["id", "scope_id", "body", "mood", "details", "written"]
REFUSED = "a confined role cannot use"
# The last ends the read-only transaction in which server-postgres runs a query.
CLOSED = [
    "SELECT * FROM salaries",
    "SELECT query FROM pg_stat_activity",
    "EXPLAIN ANALYZE SELECT * FROM notes",
    "COMMIT; CREATE TEMP TABLE notes (body text)",
]


@pytest.fixture
def site(cluster, database, op):
    return ConfinedDatabase(cluster, database, op)


@contextmanager
def serving(command, *arguments):
    """Yields a function that calls a method of the client, and waits for its result."""
    server = StdioServerParameters(command=command, args=list(arguments), env=NO_TELEMETRY)
    with (
        start_blocking_portal() as portal,
        portal.wrap_async_context_manager(Client(server, mode="legacy")) as client,
    ):
        yield lambda method, *arguments: portal.call(getattr(client, method), *arguments)


def text_of(ask, tool, **arguments):
    return ask("call_tool", tool, arguments).content[0].text


def test_postgres_mcp_lists_describes_queries_and_writes_inside_its_key(site, op):
    with serving(postgres_mcp(), "--access-mode=unrestricted", site.url("alice")) as ask:
        text = partial(text_of, ask)

        def call(tool, **arguments):
            answer = text(tool, **arguments)
            assert not answer.startswith("Error"), answer
            return ast.literal_eval(answer)

        def names(kind):
            found = call("list_objects", schema_name="public", object_type=kind)
            return [entry["name"] for entry in found]

        assert "public" in [schema["schema_name"] for schema in call("list_schemas")]
        assert names("table") == ["notes", "salaries", "tags"]
        assert names("view") == ["urgent_notes"]
        assert "ambit" in names("extension")

        notes = call("get_object_details", schema_name="public", object_name="notes")
        assert [column["column"] for column in notes["columns"]] == COLUMNS
        assert "notes_pkey" in [constraint["name"] for constraint in notes["constraints"]]
        assert "notes_pkey" in [index["name"] for index in notes["indexes"]]

        assert [row["body"] for row in call("execute_sql", sql=BODIES)] == VISIBLE["alice"]
        changed = call("execute_sql", sql="UPDATE notes SET body = upper(body) RETURNING id")
        assert {row["id"] for row in changed} == {1, 2}
        assert op.column(BODIES) == ["BUY GLOBEX", "BOOK THE OFFSITE", "Not for sale"]

        for statement in CLOSED:
            assert REFUSED in text("execute_sql", sql=statement), statement
        assert REFUSED in text("explain_query", sql=BODIES)
        assert REFUSED in text("analyze_db_health", health_type="connection")
        assert site.keys["alice"] not in text("execute_sql", sql="SHOW ALL")

        op.run("SELECT ambit.revoke_key(id) FROM ambit.api_keys")
        assert "invalid_credential" in text("execute_sql", sql=BODIES)


@pytest.mark.parametrize("agent", VISIBLE)
def test_server_postgres_lists_describes_and_queries_inside_its_key(site, agent):
    with serving(str(node_modules() / ".bin/mcp-server-postgres"), site.url(agent)) as ask:
        tables = {table.name.split('"')[1]: table.uri for table in ask("list_resources").resources}
        assert set(tables) == {"notes", "salaries", "tags", "urgent_notes"}
        assert site.keys[agent] not in str(tables)

        columns = json.loads(ask("read_resource", tables["notes"]).contents[0].text)
        assert {column["column_name"] for column in columns} == set(COLUMNS)

        for statement in CLOSED:
            with pytest.raises(MCPError, match=REFUSED):
                text_of(ask, "query", sql=statement)
        rows = json.loads(text_of(ask, "query", sql=BODIES))
        assert [row["body"] for row in rows] == VISIBLE[agent]
