"""An MCP server that gives a model exactly what its Ambit key allows."""

import json
import os
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import psycopg
from mcp import MCPError
from mcp.server.mcpserver import MCPServer
from mcp.server.mcpserver.exceptions import ToolError
from mcp.types import INVALID_REQUEST, Tool

DATABASE_URL = os.environ["DATABASE_URL"]
AMBIT_KEY = os.environ["AMBIT_KEY"]
MAX_ROWS = 100


@asynccontextmanager
async def logged_in(tool: str | None = None) -> AsyncIterator[psycopg.AsyncCursor]:
    """One transaction, as the key's agent."""
    try:
        async with await psycopg.AsyncConnection.connect(DATABASE_URL) as connection:
            db = connection.cursor()
            await db.execute("SELECT ambit.login(%s)", [AMBIT_KEY])
            if tool:
                # A client can call a tool that it was never shown.
                await db.execute("SELECT ambit.require_tool(%s)", [tool])
            yield db
    except psycopg.Error as error:
        raise ToolError(describe(error)) from error


def describe(error: psycopg.Error) -> str:
    """Ambit's DETAIL is JSON already. Any other error gets the same shape."""
    detail = error.diag.message_detail or ""
    if detail.startswith('{"'):
        return detail
    message = error.diag.message_primary or str(error)
    return json.dumps({"error": "sql_error", "sqlstate": error.sqlstate, "message": message})


async def outcome(db: psycopg.AsyncCursor) -> str:
    columns = [column.name for column in db.description or []]
    rows = await db.fetchmany(MAX_ROWS) if columns else []
    return json.dumps({"status": db.statusmessage, "columns": columns, "rows": rows}, default=str)


class FilteredServer(MCPServer):
    async def list_tools(self) -> list[Tool]:
        tools = {tool.name: tool for tool in await super().list_tools()}
        try:
            async with logged_in() as db:
                await db.execute("SELECT ambit.allowed_tools(%s)", [list(tools)])
                return [tools[name] async for (name,) in db]
        except ToolError as error:
            raise MCPError(INVALID_REQUEST, str(error)) from error


server = FilteredServer("ambit-memories")


@server.tool()
async def memories_list() -> str:
    """List your memories and general knowledge, newest first."""
    async with logged_in("memories_list") as db:
        await db.execute(
            "SELECT id, ambit.scope_path(scope_id) AS scope, body FROM memories"
            " ORDER BY id DESC LIMIT %s",
            [MAX_ROWS],
        )
        return await outcome(db)


@server.tool()
async def memories_create(scope: str, body: str) -> str:
    """Store a memory at a scope, given as a path such as acme/planner."""
    async with logged_in("memories_create") as db:
        await db.execute(
            "INSERT INTO memories (scope_id, body) VALUES (ambit.scope_id(%s), %s) RETURNING id",
            [scope, body],
        )
        return await outcome(db)


@server.tool()
async def memories_delete(id: int) -> str:
    """Forget a memory."""
    async with logged_in("memories_delete") as db:
        await db.execute("DELETE FROM memories WHERE id = %s", [id])
        return await outcome(db)


@server.tool()
async def run_sql(statement: str) -> str:
    """Run one PostgreSQL SELECT, INSERT, UPDATE, DELETE or MERGE on memories (id, scope_id, body).

    ambit.scope_id(path) and ambit.scope_path(id) convert scopes. Returns at most 100 rows.
    """
    if "\0" in statement:
        raise ToolError("a NUL character would cut the statement short")
    async with logged_in("run_sql") as db:
        # The role is confined, so the text needs no filter. Preparing it allows only one statement.
        await db.execute(statement.encode(), prepare=True)
        return await outcome(db)


def is_confined() -> bool:
    with psycopg.connect(DATABASE_URL) as connection:
        try:
            connection.execute("EXPLAIN SELECT")
        except psycopg.Error as error:
            return bool(json.loads(describe(error))["error"] == "confined")
        return False


if __name__ == "__main__":
    if not is_confined():
        sys.exit("DATABASE_URL must name a confined role: see ambit.confine_role()")
    server.run()
