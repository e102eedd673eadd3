"""How a statement is sent, under which settings, and by whom in turn."""

from dataclasses import dataclass, field, replace
from random import Random

from differential.callers import CALLERS, Caller
from differential.queries import Query, columns
from differential.tables import DELETE, OPEN_TABLES, PLACES, Table
from differential.writes import Write, Writes

_COSTLY_ROWS = "SET cpu_tuple_cost = 1; SET random_page_cost = 0.1;"
PARALLEL = """SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET cpu_tuple_cost = 1;
               SET min_parallel_table_scan_size = 0; SET min_parallel_index_scan_size = 0;"""


def _without(steps: str) -> str:
    return "".join(f"SET enable_{step} = off;" for step in steps.split())


_BITMAPS = _COSTLY_ROWS + _without("indexscan")
# The tables are small, so left alone the planner would mostly read them whole.
SHAPES = [
    "",
    _COSTLY_ROWS,
    _BITMAPS,
    _COSTLY_ROWS + _without("sort"),
    _without("seqscan"),
    _without("seqscan indexscan"),
    _without("seqscan bitmapscan sort"),
    _without("seqscan bitmapscan sort hashagg"),
    _without("hashjoin nestloop hashagg"),
    _COSTLY_ROWS + "SET enable_partitionwise_join = on; SET enable_partitionwise_aggregate = on;",
]
PARALLEL_SHARE = 0.02
"""Starting workers takes ten times as long as a statement."""


@dataclass(frozen=True)
class Step:
    sql: str
    is_ordered: bool = False
    binds: bool = False
    """Whether it goes as the protocol's unnamed statement, with `$1` as a parameter."""


@dataclass(frozen=True)
class Turn:
    caller: Caller
    number: int
    """The value of `$1`."""
    before: Caller | None
    """Who is logged in as the steps begin, if `caller` takes over from it."""


@dataclass(frozen=True)
class Case:
    steps: list[Step]
    """Each turn runs them in a transaction, which it rolls back."""
    setup: str = ""
    teardown: str = ""
    refuses: bool = False
    takes_over: bool = False
    explains: str = ""
    """A statement that shows the plan of the steps' query."""
    settings: str = ""
    turns: list[Turn] = field(default_factory=list)


def case(seed: str, number: int) -> Case:
    """It does not depend on the cases before it."""
    return Cases(Random(f"{seed}/{number}")).case()


class Cases(Writes):
    def case(self) -> Case:
        kinds = {
            self.read: 56,
            self.written: 22,
            self.in_function: 4,
            self.scrolled: 4,
            self.current_of: 5,
            self.through_temporary_table: 1,
            self.logged_in_midway: 8,
            self.parents_moved: 2,
        }
        (kind,) = self.rng.choices(list(kinds), list(kinds.values()))
        workers = ""
        if self.rng.random() < PARALLEL_SHARE:
            kind = self.pick([self.read] * 5 + [self.through_temporary_table])
            workers = f"{PARALLEL} SET parallel_leader_participation = {self.pick(['on', 'off'])};"
        plans = self.pick(["auto", "force_generic_plan", "force_generic_plan", "force_custom_plan"])
        made = kind()
        turns = [self.turn(made.takes_over) for _ in range(8)]
        settings = f"{made.settings or self.pick(SHAPES)} {workers} SET plan_cache_mode = {plans}"
        return replace(made, settings=settings, turns=turns)

    def turn(self, takes_over: bool) -> Turn:
        # Those of one tenant or a few have the most done for them, and `nobody` cannot log in.
        callers = CALLERS + CALLERS[:5]
        caller = self.pick([each for each in callers if each.logs_in or not takes_over])
        return Turn(caller, self.rng.randrange(13), self.pick(callers) if takes_over else None)

    def sent(self, sql: str, is_ordered: bool = False) -> Case:
        chance = self.rng.random()
        if chance < 0.3:
            binds = chance < 0.08 and "$1" in sql
            step = Step(sql.replace("$1", "$1::int"), is_ordered, binds)
            return Case([step], explains=sql)
        step = Step("EXECUTE q($1)", is_ordered)
        return Case([step], f"PREPARE q(int) AS {sql}", "DEALLOCATE q", explains=step.sql)

    def read(self, query: Query | None = None) -> Case:
        query = query or self.query()
        return self.sent(query.sql, query.is_ordered)

    def written(self, write: Write | None = None) -> Case:
        write = write or self.write()
        made = self.sent(write.sql)
        steps = [*made.steps, *map(_contents, write.tables)]
        return replace(made, steps=steps, refuses=write.refuses)

    def calling(self, body: str, is_ordered: bool = False) -> Case:
        """PL/pgSQL keeps the plans of a function's statements."""
        return Case(
            [Step("SELECT pg_temp.f($1)", is_ordered)],
            f"CREATE FUNCTION pg_temp.f(int) RETURNS SETOF text LANGUAGE plpgsql AS $$ {body} $$",
            "DROP FUNCTION pg_temp.f",
        )

    def in_function(self) -> Case:
        query = self.query()
        body = self.pick(
            [
                f"""DECLARE r record;
                    BEGIN FOR r IN {query.sql} LOOP RETURN NEXT r::text; END LOOP; END""",
                f"""DECLARE c {self.pick(["", "SCROLL"])} CURSOR FOR {query.sql};
                    BEGIN FOR r IN c LOOP RETURN NEXT r::text; END LOOP; END""",
            ]
        )
        return self.calling(body, query.is_ordered)

    def scrolled(self) -> Case:
        query = self.pick([self.page, self.scan, self.query])(1)
        moves = ["ALL", "BACKWARD ALL"]
        if query.is_ordered:
            moves += ["3", "NEXT", "PRIOR", "BACKWARD 2", "LAST", "ABSOLUTE 4", "RELATIVE -2"]
            moves = self.rng.choices(moves, k=5)
        fetches = [Step(f"FETCH {move} FROM c", query.is_ordered) for move in moves]
        return Case([Step(f"DECLARE c SCROLL CURSOR FOR {query.sql}"), *fetches])

    def current_of(self) -> Case:
        """No index serves the cursor's query, or PostgreSQL itself might choose a bitmap scan."""
        table = self.table()
        kind, lock = self.pick([("", "")] * 3 + [("SCROLL", ""), ("NO SCROLL", "FOR UPDATE")])
        changes = [f"UPDATE {table.name} a SET v = a.v + 1"]
        changes += [f"DELETE FROM {table.name} a"] * (DELETE in table.takes)
        made = self.calling(f"""
            DECLARE c {kind} CURSOR FOR SELECT p, v FROM {table.name} WHERE id % 7 = $1 % 7 {lock};
                    changed text;
            BEGIN FOR r IN c LOOP
                {self.pick(changes)} WHERE CURRENT OF c RETURNING ({columns("a")}) INTO changed;
                IF FOUND THEN RETURN NEXT changed; END IF;
            END LOOP; END""")
        # A bitmap scan is the one that cannot scroll.
        settings = self.pick(["", _BITMAPS, _BITMAPS])
        return replace(made, steps=[*made.steps, _contents(table)], settings=settings)

    def through_temporary_table(self) -> Case:
        joined = self.joined("scratch", self.table().name, "true")
        return Case(
            [
                Step(f"CREATE TEMP TABLE scratch AS {self.query().sql}"),
                Step(f"SELECT a.id, b.k, a.v, b.v FROM {joined}"),
            ]
        )

    def parents_moved(self) -> Case:
        """What a connection has learnt of a `via` table's parents must not outlast their change."""
        joined = self.joined("files", self.table().name, "true")
        alone = f"SELECT {columns('a')} FROM files a WHERE {self.inequality('a')}"
        made = self.sent(self.pick([alone, f"SELECT a.id, b.k, a.v, b.v FROM {joined}"]))
        move = f"SELECT move_folders($1 % 3, {self.pick(['NULL', '$1 + 1', self.pick(PLACES).p])})"
        changes = [[Step("SAVEPOINT s"), Step(move)], [Step("ROLLBACK TO s")], [Step(move)]]
        steps = [step for change in changes for step in change + made.steps]
        return replace(made, steps=made.steps + steps)

    def logged_in_midway(self) -> Case:
        """After the statement has started, and before it reads its first protected row."""
        query, way = self.query().sql, self.rng.randrange(5)
        after = f"LATERAL (SELECT * FROM ({query}) q WHERE done OFFSET 0) q"
        if way == 0:
            made = self.sent(f"SELECT q.* FROM take_over() done, {after}")
        elif way == 1:
            rung = "INSERT INTO bell VALUES (true) RETURNING rung AS done"
            made = self.sent(f"WITH rung AS ({rung}) SELECT q.* FROM rung, {after}")
        elif way == 2:
            made = self.sent(f"INSERT INTO inbox SELECT * FROM ({query}) q RETURNING *")
        elif way == 3:
            made = self.written(self.write(self.pick([t for t in OPEN_TABLES if t.logs_in])))
        else:
            steps = [f"DECLARE c CURSOR FOR {query}", "SELECT take_over()", "FETCH ALL c"]
            made = Case([Step(sql) for sql in steps])
        return replace(made, takes_over=True, explains="")


def _contents(table: Table) -> Step:
    """Of the whole table, hidden rows included."""
    digest = "sum(hashint4(id * 100000 + p * 100 + coalesce(v, 99)))"
    return Step(f"SELECT count(*), {digest} FROM {table.name}_whole")
