"""examples/mcp_server, as a subprocess, driven by the SDK's own client."""

import json
import sys
from contextlib import ExitStack

import pytest
from anyio.from_thread import start_blocking_portal
from mcp import Client, MCPError, StdioServerParameters

from harness import EXAMPLES, programs

EXAMPLE = EXAMPLES / "mcp_server"
VISIBLE = [["Book the offsite for May"], ["Water boils at 100 C"]]
BODIES = "SELECT body FROM memories ORDER BY body"


class Model:
    """What a model can do through its MCP client."""

    def __init__(self, portal, client):
        self.portal, self.client = portal, client

    def tools(self):
        return {tool.name for tool in self.portal.call(self.client.list_tools).tools}

    def _text(self, tool, arguments, is_error):
        result = self.portal.call(self.client.call_tool, tool, arguments)
        assert result.is_error == is_error, result.content
        return result.content[0].text

    def call(self, tool, **arguments):
        return json.loads(self._text(tool, arguments, is_error=False))

    def error(self, tool, **arguments):
        text = self._text(tool, arguments, is_error=True).partition(": ")[2]
        return json.loads(text) if text.startswith("{") else text

    def sql(self, statement):
        return self.call("run_sql", statement=statement)["rows"]

    def sql_error(self, statement):
        return self.error("run_sql", statement=statement)


@pytest.fixture(scope="module")
def role(cluster):
    cluster.psql("CREATE ROLE mcp_agent LOGIN")
    return "mcp_agent"


@pytest.fixture
def start(cluster, database, op, role):
    cluster.psql((EXAMPLE / "schema.sql").read_text(), database)
    with start_blocking_portal() as portal, ExitStack() as clients:

        def start_server(capabilities=None, command=("server.py",)):
            key = op.value(
                "SELECT ambit.create_key('planner', floor => %s, capabilities => %s::text)",
                ["acme/planner"],
                capabilities,
            )
            env = {"DATABASE_URL": cluster.url(database, role), "AMBIT_KEY": key}
            arguments = [str(EXAMPLE / command[0]), *command[1:]]
            client = Client(StdioServerParameters(command=sys.executable, args=arguments, env=env))
            return Model(portal, clients.enter_context(portal.wrap_async_context_manager(client)))

        yield start_server


def test_a_full_key_uses_every_tool_inside_its_floor(start):
    model = start()
    assert model.tools() == {"memories_list", "memories_create", "memories_delete", "run_sql"}
    [[id]] = model.call("memories_create", scope="acme/planner", body="it's 100%")["rows"]
    assert model.call("memories_list")["rows"] == [
        [id, "acme/planner", "it's 100%"],
        [3, "acme/planner", "Book the offsite for May"],
        [1, "", "Water boils at 100 C"],
    ]
    assert model.call("memories_delete", id=id)["status"] == "DELETE 1"
    assert model.call("memories_delete", id=2)["status"] == "DELETE 0"
    assert model.error("memories_create", scope="acme", body="x")["error"] == "out_of_scope"


def test_a_narrow_key_is_shown_one_tool_and_refused_the_others(start):
    model = start("memories:read")
    assert model.tools() == {"memories_list"}
    refusal = model.sql_error("SELECT 1")
    assert refusal["error"] == "missing_scope"
    assert (refusal["required_scope"], refusal["granted_scopes"]) == ("sql:run", ["memories:read"])


def test_a_sub_agent_gets_less_and_the_log_shows_who_wrote_a_row(start, op):
    scope = "acme/planner/research"
    planner = start()
    researcher = start(command=("delegate.py", "researcher", scope, "memories:read memories:write"))
    assert researcher.tools() == {"memories_list", "memories_create"}
    [[plan]] = planner.call("memories_create", scope=scope, body="Find a venue")["rows"]
    [[find]] = researcher.call("memories_create", scope=scope, body="The lake house")["rows"]
    assert [id for id, *_ in researcher.call("memories_list")["rows"]] == [find, plan, 1]
    outside = researcher.error("memories_create", scope="acme/planner", body="x")
    assert outside["error"] == "out_of_scope"
    assert researcher.error("memories_delete", id=plan)["error"] == "missing_scope"

    writers = op.rows("""
        SELECT (detail #> '{key,id}')::int, actor, detail ->> 'actor' FROM ambit.mutations
        WHERE action = 'insert' AND actor IS NOT NULL ORDER BY id
    """)
    assert writers == [(plan, "planner", None), (find, "planner", "researcher")]
    op.run("SELECT ambit.revoke_key(id) FROM ambit.api_keys")
    assert researcher.error("memories_list")["error"] == "invalid_credential"


def test_raw_sql_needs_the_capabilities_of_its_statement(start):
    model = start("memories:read sql:run")
    assert model.sql(BODIES) == VISIBLE
    assert model.sql_error("DELETE FROM memories")["required_scope"] == "memories:delete"


def test_revoking_the_key_stops_a_running_server(start, op):
    model = start()
    assert model.sql(BODIES) == VISIBLE
    op.run("SELECT ambit.revoke_key(id) FROM ambit.api_keys")
    assert model.error("memories_list")["error"] == "invalid_credential"
    with pytest.raises(MCPError, match="invalid_credential"):
        model.tools()


def test_raw_sql_stays_inside_the_key(start, op):
    model = start()
    update = "UPDATE memories SET body = 'changed' WHERE body NOT LIKE 'Water%'"
    assert model.call("run_sql", statement=update)["status"] == "UPDATE 1"
    for statement, error in {
        "UPDATE memories SET body = 'lie' WHERE id = 1": "out_of_scope",
        "SELECT ambit.create_key('planner')": "wrong_key_kind",
        "SELECT ambit.act_as('planner')": "forbidden",
        "SELECT ambit.grant_mode('*', 'acme', 'rwx')": "not_found",
        "SELECT * FROM ambit._keys": "confined",
        "SELECT set_config('role', 'postgres', true)": "confined",
    }.items():
        assert model.sql_error(statement)["error"] == error, statement
    expected = ["Water boils at 100 C", "Acme plans to buy Globex", "changed"]
    assert op.column("SELECT body FROM memories ORDER BY id") == expected


def test_raw_sql_is_one_statement_of_a_confined_role(start):
    model = start()
    for statement in [
        "EXPLAIN ANALYZE SELECT * FROM memories",
        "SET statement_timeout = 0",
        "RESET ALL",
        "DO $$ BEGIN END $$",
        "TRUNCATE memories",
        "ALTER ROLE mcp_agent SET search_path = pg_temp",
        "SELECT 'planted' AS body INTO TEMP memories",
        "SELECT pg_advisory_lock(1)",
        "SELECT query FROM pg_stat_activity",
        """SELECT set_config('request.jwt.claims', '{"sub": "planner"}', false)""",
    ]:
        assert model.sql_error(statement)["error"] == "confined", statement
    assert model.sql_error("SELECT 1; DELETE FROM memories WHERE id = 3")["sqlstate"] == "42601"
    assert model.sql_error("COPY memories TO STDOUT")["error"] == "sql_error"
    assert "NUL" in model.sql_error("DELETE FROM memories WHERE id = 3\0 AND false")
    assert model.sql(f"{BODIES};") == VISIBLE


def test_raw_sql_leaves_nothing_for_the_next_call(start):
    model = start()
    for statement in ["SELECT ambit.logout()", "COMMIT", ""]:
        model.sql(statement)
        assert model.sql(BODIES) == VISIBLE, statement


def test_raw_sql_is_bounded_in_rows_and_time(start):
    model = start()
    result = model.call("run_sql", statement="SELECT generate_series(1, 1000)")
    assert (result["status"], len(result["rows"])) == ("SELECT 1000", 100)
    endless = "WITH RECURSIVE ones AS (SELECT 1 UNION ALL TABLE ones) SELECT count(*) FROM ones"
    assert model.sql_error(endless)["sqlstate"] == "57014"


def test_the_server_starts_only_as_a_confined_role(cluster, database):
    env = {"DATABASE_URL": cluster.url(database), "AMBIT_KEY": "unused"}
    result = programs.run(sys.executable, EXAMPLE / "server.py", env=env, check=False)
    assert result.returncode == 1
    assert "must name a confined role" in result.stderr
