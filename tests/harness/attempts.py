"""Running statements as somebody, so that a table of cases fits in one assertion.

An outcome is what a statement gives: its rows with single columns unwrapped, the number of rows it
changed, the `error` code of Ambit's refusal, or the SQLSTATE of PostgreSQL's. In a table, "allowed"
expects anything but an error.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import psycopg

from harness.connection import Connection
from harness.identities import Agent
from harness.refusals import Refused

Credential = Agent | str | None
"""An agent, a key or token, or nobody."""


class Actor:
    """A connection, and the credential with which each of its transactions logs in."""

    def __init__(self, connection: Connection, credential: Credential = None) -> None:
        self.connection = connection
        self.credential = credential.key if isinstance(credential, Agent) else credential

    def _enter(self) -> None:
        """Runs first in each transaction."""
        if self.credential is not None:
            self.connection.run("SELECT ambit.login(%s)", self.credential)

    def _steps(self, script: str) -> list[str]:
        return [script]

    @contextmanager
    def _transaction(self, *, commit: bool) -> Iterator[None]:
        with self.connection.raw.transaction(force_rollback=not commit):
            self._enter()
            yield

    def step(self, step: str, *params: Any) -> Any:
        """Runs in the open transaction, and raises if it fails."""
        cursor = self.connection.raw.execute(step, params or None)
        while cursor.nextset():
            pass
        if cursor.description is None:
            return cursor.rowcount
        return [row[0] if len(row) == 1 else row for row in cursor.fetchall()]

    def _prepare(self, script: str) -> str:
        """Runs every step but the last, which it returns."""
        *preparation, last = self._steps(script)
        for step in preparation:
            self.step(step)
        return last

    def outcome(self, script: str, *params: Any) -> Any:
        """Runs in the open transaction. Only the last step may fail, or take parameters."""
        last = self._prepare(script)
        try:
            return self.step(last, *params)
        except psycopg.Error as error:
            return Refused.of(error)

    def do(self, script: str, *params: Any) -> Any:
        """Commits a script that must succeed, and returns what its last step gives."""
        with self._transaction(commit=True):
            return self.step(self._prepare(script), *params)

    def tries(self, script: str, *params: Any) -> Any:
        """The outcome of a script, which is rolled back."""
        with self._transaction(commit=False):
            return self.outcome(script, *params)

    def expect(self, table: Mapping[str, Any]) -> None:
        """Tries each script on its own, and reports all that have another outcome."""
        __tracebackhide__ = True
        faults = []
        for script, expected in table.items():
            got = self.tries(script)
            if got != expected and (expected != "allowed" or isinstance(got, Refused)):
                said = f" ({got.text})" if isinstance(got, Refused) else ""
                faults.append(f"{script}\n    expected {expected!r}, got {got!r}{said}")
        if faults:
            raise AssertionError("\n".join(faults))

    def expect_all(self, expected: Any, *scripts: str) -> None:
        __tracebackhide__ = True
        self.expect(dict.fromkeys(scripts, expected))


def perform(connection: Connection, credential: Credential, query: str, *params: Any) -> Any:
    return Actor(connection, credential).do(query, *params)


def attempt(connection: Connection, credential: Credential, query: str, *params: Any) -> Any:
    return Actor(connection, credential).tries(query, *params)


def assert_outcomes(
    connection: Connection, credential: Credential, table: Mapping[str, Any]
) -> None:
    __tracebackhide__ = True
    Actor(connection, credential).expect(table)
