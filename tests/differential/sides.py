"""The two connections, and what they answer. A turn takes one round trip where it can."""

from psycopg.pq import DiagnosticField, ExecStatus
from psycopg.pq.abc import PGresult

from differential.callers import Caller
from differential.cases import Case, Step, Turn
from differential.tables import TABLES
from harness import Connection

REFUSED = "42501"
Answer = list[object]
"""For each step its rows, or the number that it changed. Or only an error."""

# A table of the session's own to join with, and some that take the names of `via` parents.
_SESSION = """
    SET jit = off;
    CREATE TEMP TABLE picked AS SELECT id, k, m, v FROM public.places WHERE id % 3 = 0;
    ANALYZE picked;
""" + "".join(f"CREATE TEMP TABLE {t.name} (id int);" for t in TABLES if not t.privileges)


class Side:
    def __init__(self, connection: Connection) -> None:
        self.connection, self.wire = connection, connection.raw.pgconn
        connection.run(_SESSION)

    def entrance(self, case: Case, turn: Turn) -> list[str]:
        """The statements with which a turn begins."""
        raise NotImplementedError

    def answer(self, case: Case, turn: Turn, steps: list[Step]) -> Answer:
        entrance, number = ["BEGIN", *self.entrance(case, turn)], str(turn.number)
        script = [*map(Step, entrance), *steps, Step("ROLLBACK")]
        results, texts = [], []
        for step in script:
            if step.binds:
                results += self._send(texts)
                results.append(self.wire.exec_params(step.sql.encode(), [number.encode()]))
                texts = []
            else:
                texts.append(step.sql.replace("$1", number))
        results += self._send(texts)

        for result in results:
            if result.status == ExecStatus.FATAL_ERROR:
                self.wire.exec_(b"ROLLBACK")
                return [_error(result)]
        answered = zip(steps, results[len(entrance) : -1], strict=True)
        return [_outcome(result, step.is_ordered) for step, result in answered]

    def _send(self, statements: list[str]) -> list[PGresult]:
        self.wire.send_query(";".join(statements).encode())
        return list(iter(self.wire.get_result, None))


class Protected(Side):
    def __init__(self, connection: Connection, keys: dict[Caller, str]) -> None:
        super().__init__(connection)
        self.keys = keys

    def begin(self, case: Case) -> None:
        start = "RESET ALL; SET jit = off; SET search_path = guarded, public"
        self.connection.run(f"{start}; {case.settings}; {case.setup}")

    def entrance(self, case: Case, turn: Turn) -> list[str]:
        first = turn.before or turn.caller
        login = [f"SELECT ambit.login('{self.keys[first]}')"] if first.logs_in else []
        later = [f"SET LOCAL test.next_key = '{self.keys[turn.caller]}'"] if turn.before else []
        return login + later


class Copies(Side):
    """It plans as it likes."""

    def begin(self, case: Case) -> None:
        start = f"SET search_path = nobody, public; SET test.refuses = {case.refuses}"
        self.connection.run(f"{start}; {case.setup}")

    def entrance(self, case: Case, turn: Turn) -> list[str]:
        return [f"SET LOCAL search_path = {turn.caller.name}, public"]


def _outcome(result: PGresult, is_ordered: bool) -> object:
    if result.status == ExecStatus.COMMAND_OK:
        return result.command_tuples
    value, columns = result.get_value, range(result.nfields)
    rows = [[value(row, column) or b"" for column in columns] for row in range(result.ntuples)]
    return rows if is_ordered else sorted(rows)


def _error(result: PGresult) -> str:
    """A refused row is an answer. A missing privilege has the same code, and is none."""
    code = (result.error_field(DiagnosticField.SQLSTATE) or b"").decode()
    message = result.error_message.decode()
    about_rows = ("insufficient_privilege", "row-level security", "owner", "nobody is logged in")
    is_refusal = code == REFUSED and any(words in message for words in about_rows)
    return REFUSED if is_refusal else f"{code} {message}"
