"""A psycopg connection in autocommit, with short ways to ask for a result."""

from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any, Self

import psycopg
from psycopg import sql

from harness.system.waiting import wait_until

Query = str | sql.SQL | sql.Composed
Row = tuple[Any, ...]


class Connection:
    """Parameters follow the query, as in `conn.value("SELECT %s + %s", 1, 2)`.

    `notices` collects the text of every NOTICE and WARNING; `raw` is the psycopg connection.
    """

    def __init__(self, **options: Any) -> None:
        # Nothing is prepared behind a test's back, so tests of cached plans stay deliberate.
        defaults: dict[str, Any] = {"prepare_threshold": None, "client_encoding": "UTF8"}
        self.raw = psycopg.connect(autocommit=True, **(defaults | options))
        self.notices: list[str] = []
        self.raw.add_notice_handler(
            lambda notice: self.notices.append(notice.message_primary or "")
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.raw.close()

    @property
    def pid(self) -> int:
        return self.raw.info.backend_pid

    def _execute(self, query: Query, params: Row) -> psycopg.Cursor[Row]:
        # Without parameters a query may hold several statements and a bare %.
        return self.raw.execute(query, params or None)

    def run(self, query: Query, *params: Any) -> int:
        """Returns the number of rows affected."""
        return self._execute(query, params).rowcount

    def rows(self, query: Query, *params: Any) -> list[Row]:
        return self._execute(query, params).fetchall()

    def column(self, query: Query, *params: Any) -> list[Any]:
        return [value for (value,) in self.rows(query, *params)]

    def value(self, query: Query, *params: Any) -> Any:
        values = self.column(query, *params)
        assert len(values) == 1, f"expected one row, got {values}"
        return values[0]

    def wait_for(self, condition: str, *params: Any) -> None:
        wait_until(lambda: self.value(f"SELECT {condition}", *params), lambda: condition)

    def sees_waiting(self, other: "Connection", running: Future[Any]) -> bool:
        """True once what runs on the other connection waits for a lock, or false once it ends."""
        is_blocked = f"SELECT pg_blocking_pids({other.pid}) <> '{{}}'"
        wait_until(lambda: running.done() or self.value(is_blocked))
        return not running.done()

    @contextmanager
    def transaction(self, isolation: str | None = None) -> Iterator[Self]:
        """Commits at the end and rolls back on an exception. Nested, it is a savepoint."""
        with self.raw.transaction():
            if isolation:
                self.run(f"SET TRANSACTION ISOLATION LEVEL {isolation}")
            yield self

    @contextmanager
    def login(self, credential: str, isolation: str | None = None) -> Iterator[Self]:
        """A transaction that is logged in with a key or a token."""
        with self.transaction(isolation):
            self.run("SELECT ambit.login(%s)", credential)
            yield self
