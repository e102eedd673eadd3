"""A small tree with its agents, and a shorthand for what they try in it.

A script is one or more steps, separated by `; `, with the schema `ambit` on the search path.
A step that begins in lower case is an expression. `<agent bob>`, `<scope acme/hr>` and
`<key laptop>` stand for ids, which a caller may know without being allowed to look them up.

Outcomes are those of `harness.attempts`, except that a query has one row and gives that.
"""

import re
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from datetime import date, timedelta
from typing import Any

from harness.attempts import Actor
from harness.connection import Connection
from harness.identities import create_agent

VISIBLE_NOTES = "array(SELECT body FROM notes ORDER BY body)"
GENERAL = "(general)"
"""The body of the note at the root. Every other note's body is the path of its scope."""

# Fixed once, so that a test can run across midnight.
TOMORROW, NEXT_WEEK, NEXT_YEAR = (
    f"'{date.today() + timedelta(days)} 00:00Z'::timestamptz" for days in (2, 7, 365)
)
YESTERDAY = "now() - interval '1 day'"

_ID_QUERIES = {
    "agent": "SELECT id FROM ambit.agents WHERE name = %s",
    "scope": "SELECT id FROM ambit.scopes WHERE path = %s",
    "key": "SELECT id FROM ambit.api_keys WHERE name = %s",
}


class Caller(Actor):
    """An actor that understands the shorthand."""

    def __init__(self, world: "World", connection: Connection, credential: str | None = None):
        super().__init__(connection, credential)
        self.world = world

    def on(self, connection: Connection) -> "Caller":
        return Caller(self.world, connection, self.credential)

    def begin(self, isolation: str = "READ COMMITTED") -> None:
        """Opens a transaction for `step` and `outcome`, which the test has to end."""
        self.connection.run(f"BEGIN ISOLATION LEVEL {isolation}")
        self._enter()

    def _enter(self) -> None:
        self.connection.run("SET LOCAL search_path = public, ambit")
        super()._enter()

    def _steps(self, script: str) -> list[str]:
        return [step.strip() for step in re.split(r";\s", script) if step.strip()]

    def step(self, step: str, *params: Any) -> Any:
        step = re.sub(r"<(agent|scope|key) (.*?)>", lambda m: self.world.id(m[1], m[2]), step)
        result = super().step(f"SELECT {step}" if step[0].islower() else step, *params)
        if isinstance(result, int):
            return result
        (row,) = result
        return row

    def sees(self) -> Any:
        return self.tries(VISIBLE_NOTES)


class World:
    """One context: its operator, and its agents on a connection of an ordinary role."""

    def __init__(self, op: Connection, app: Connection, context: str | None = None) -> None:
        if context:
            op.run("SELECT ambit.create_context(%s)", context)
            op.run("SELECT set_config('ambit.context', %s, false)", context)
        self.op, self.nobody = Caller(self, op), Caller(self, app)
        self._ids: dict[tuple[str, str], str] = {}

    def id(self, kind: str, name: str) -> str:
        """As an SQL literal. It is remembered, and so outlasts a deletion or a move."""
        if (kind, name) not in self._ids:
            self._ids[kind, name] = f"'{self.op.connection.value(_ID_QUERIES[kind], name)}'"
        return self._ids[kind, name]

    def scopes(self, *paths: str) -> None:
        for path in paths:
            self._ids["scope", path] = f"'{self.op.do(f'create_scope($${path}$$)')}'"

    def notes(self, *paths: str) -> None:
        """Makes the scopes, and a protected table with a note in each and one at the root."""
        self.scopes(*paths)
        self.op.do("""
            CREATE TABLE IF NOT EXISTS notes (scope_id uuid, body text);
            GRANT ALL ON notes TO PUBLIC;
            protect('notes', scope_column => 'scope_id')
        """)
        for path in ("", *paths):
            self.op.do(f"INSERT INTO notes VALUES (scope_id('{path}'), '{path or GENERAL}')")

    def agent(self, name: str, grants: Mapping[str, str] | None = None, **key: Any) -> Caller:
        """Takes the arguments of `create_agent`."""
        agent = create_agent(self.op.connection, name, grants, **key)
        self._ids["agent", name] = f"'{agent.id}'"
        return self.using(agent.key)

    def key(self, agent: str, arguments: str = "name => NULL") -> Caller:
        """The caller of one more key, as in `world.key("alice", "floor => '{acme}'")`."""
        return self.using(self.op.do(f"create_key('{agent}', {arguments})"))

    def using(self, credential: str) -> Caller:
        return Caller(self, self.nobody.connection, credential)


class Helpers:
    def grant(self, agent: str, scope: str, mode: str, until: str = "NULL") -> str:
        return f"grant_mode('{agent}', '{scope}', '{mode}', {until})"

    def grant_verb(self, agent: str, scope: str, verb: str) -> str:
        return f"grant_verbs('{agent}', '{scope}', '{{{verb}}}')"

    def revoke(self, agent: str, scope: str) -> str:
        return f"revoke_access('{agent}', '{scope}')"


class PlainDml:
    def grant(self, agent: str, scope: str, mode: str, until: str = "NULL") -> str:
        return (
            "INSERT INTO permissions (agent_id, scope_id, mode, expires_at)"
            f" VALUES (<agent {agent}>, <scope {scope}>, mode_from_string('{mode}'), {until})"
            " ON CONFLICT (agent_id, scope_id)"
            " DO UPDATE SET mode = excluded.mode, verbs = '{}', expires_at = excluded.expires_at"
        )

    def grant_verb(self, agent: str, scope: str, verb: str) -> str:
        return (
            "INSERT INTO permissions (agent_id, scope_id, verbs)"
            f" VALUES (<agent {agent}>, <scope {scope}>, '{{{verb}}}')"
        )

    def revoke(self, agent: str, scope: str) -> str:
        return f"DELETE FROM permissions WHERE {row_of(agent, scope)}"


def row_of(agent: str, scope: str) -> str:
    return f"agent_id = <agent {agent}> AND scope_id = <scope {scope}>"


ROUTES = {"helpers": Helpers(), "dml": PlainDml()}
"""The two ways to change a grant, as steps of a script, so that one test can take both."""


def outcome_after_commit(first: Caller, second: Caller, script: str) -> Any:
    """Starts the script of `second`, and commits `first` once that is waiting or has ended.

    Both are in open transactions, and that of `second` stays open.
    """
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(second.outcome, script)
        first.connection.sees_waiting(second.connection, running)
        first.connection.run("COMMIT")
        return running.result()
