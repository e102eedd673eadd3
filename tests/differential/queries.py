"""Random queries, each with one right answer. They may use an integer parameter, `$1`.

A query has the columns `id`, `k`, `m` and `v`, all numbers, so any can be a part of another.
"""

from dataclasses import dataclass
from random import Random

from differential.tables import OPEN_TABLES, PLACES, Table

COLUMNS = ["id", "k", "m", "v"]
# Those with the most ways to be planned come up more often.
_FAVOURITES = {"scoped", "paths", "children", "ranges"}
_TABLES = OPEN_TABLES + [table for table in OPEN_TABLES if table.name in _FAVOURITES] * 2


@dataclass(frozen=True)
class Query:
    sql: str
    is_ordered: bool = False


def columns(row: str) -> str:
    return ", ".join(f"{row}.{column}" for column in COLUMNS)


class Queries:
    def __init__(self, rng: Random) -> None:
        self.rng, self.pick = rng, rng.choice

    def table(self) -> Table:
        return self.pick(_TABLES)

    def number(self) -> str:
        return self.pick(["$1", str(self.rng.randrange(13))])

    def inequality(self, row: str) -> str:
        n, id_, sign = self.number(), self.rng.randrange(len(PLACES)), self.pick("<>")
        return self.pick(
            [
                "true",
                "true",
                f"{row}.v > 5",
                f"{row}.v {sign} {n}",
                f"{row}.k {sign}= {n}",
                f"{row}.id {sign} {id_}",
                f"({row}.v, {row}.id) {sign} ({n}, {id_})",
                f"{row}.k IS NOT NULL",
            ]
        )

    def condition(self, row: str) -> str:
        n, chance = self.number(), self.rng.random()
        if chance < 0.6:
            return self.inequality(row)
        if chance < 0.88:
            return self.pick(
                [
                    f"{row}.{self.pick('kmv')} IS NULL",
                    f"{row}.v = {n}",
                    f"{row}.v / 5 = 1",
                    f"{row}.m = 1",
                    f"{row}.k = {self.pick([n, 0, 7])}",
                    f"{row}.id = {n} + {self.pick([0, 40, 90])}",
                    f"{row}.{self.pick('kv')} IN ({n}, 7, 3)",
                    f"({row}.k = 7 OR {row}.v < {n})",
                    f"{self.inequality(row)} AND {self.inequality(row)}",
                ]
            )
        other, negated = self.table().name, self.pick(["", "NOT"])
        column, test = self.pick(COLUMNS), self.inequality("sub")
        return self.pick(
            [
                f"{row}.{column} {negated} IN (SELECT {column} FROM {other} sub WHERE {test})",
                f"{negated} EXISTS (SELECT FROM {other} sub WHERE id = {row}.id + {n} AND {test})",
                f"{row}.{column} >= (SELECT max({column}) FROM {other} sub WHERE {test})",
            ]
        )

    def source(self, depth: int) -> str:
        """Something to select from."""
        if depth > 0 and self.rng.random() < 0.3:
            return f"({self.query(depth - 1).sql})"
        return "picked" if self.rng.random() < 0.03 else self.table().name

    def query(self, depth: int = 1) -> Query:
        shapes = {
            self.scan: 2,
            self.page: 5,
            self.distinct: 1,
            self.join: 3,
            self.lateral: 1,
            self.groups: 2,
            self.grouping_sets: 3,
            self.window: 1,
            self.set_operation: 1,
            self.with_clause: 1,
        }
        (shape,) = self.rng.choices(list(shapes), list(shapes.values()))
        return shape(depth)

    def direction(self) -> str:
        return self.pick(["", "", "", " DESC", " NULLS FIRST", " DESC NULLS LAST"])

    def order(self, first: str = "") -> str:
        """By every column, so that rows which tie are equal."""
        places = self.rng.sample("1234", 4)
        places.sort(key=lambda place: place not in first)
        return " ORDER BY " + ", ".join(place + self.direction() for place in places)

    def limit(self) -> str:
        return self.pick(["", " LIMIT 1", " LIMIT 5", " LIMIT 20", " LIMIT 4 OFFSET 3"])

    def finished(self, sql: str) -> Query:
        if self.rng.random() < 0.5:
            return Query(sql)
        return Query(sql + self.order(self.pick(["", "2", "2"])) + self.limit(), is_ordered=True)

    def scan(self, depth: int) -> Query:
        return Query(
            f"SELECT {columns('a')} FROM {self.source(depth)} a WHERE {self.condition('a')}"
        )

    def page(self, _depth: int = 0) -> Query:
        """In an order that an index may have."""
        table = self.table()
        keys = self.pick(
            ["id", "id", "id", "v,id", "v DESC NULLS LAST,id", "k,id", "k DESC,id", "m,id"]
            + [f"{table.key},id"]
        )
        down = " DESC" if "DESC" not in keys and self.rng.random() < 0.5 else ""
        order = ", ".join(f"a.{key}{down}" for key in keys.split(","))
        return Query(
            f"SELECT {columns('a')} FROM {table.name} a WHERE {self.condition('a')} "
            f"ORDER BY {order}{self.limit()}",
            is_ordered=True,
        )

    def distinct(self, depth: int) -> Query:
        rest = f"FROM {self.source(depth)} a WHERE {self.condition('a')}"
        if self.rng.random() < 0.5:
            return self.finished(f"SELECT DISTINCT a.id % 2 AS id, a.k, a.m, a.v / 5 AS v {rest}")
        place = self.pick("234")
        on = f"DISTINCT ON (a.{COLUMNS[int(place) - 1]})"
        return Query(f"SELECT {on} {columns('a')} {rest}{self.order(place)}", is_ordered=True)

    def joined(self, left: str, right: str, condition: str) -> str:
        kind = self.pick(["JOIN", "JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"])
        on = self.pick(["a.id = b.id", "a.id = b.id + 15", "a.k = b.k AND a.v = b.v"])
        return f"{left} a {kind} {right} b ON {on} AND {condition}"

    def join(self, depth: int) -> Query:
        joined = self.joined(self.source(depth), self.source(depth), self.inequality("b"))
        outputs = ", ".join(f"{self.pick('ab')}.{column}" for column in COLUMNS)
        where = self.condition(self.pick("ab"))
        return self.finished(f"SELECT {outputs} FROM {joined} WHERE {where}")

    def lateral(self, _depth: int) -> Query:
        link = self.pick(["b.id > a.id", "b.k = a.k", "b.v = a.v"])
        inner = f"FROM {self.table().name} b WHERE {link} ORDER BY b.id{self.pick(['', ' DESC'])}"
        outer = f"(SELECT * FROM ({self.page().sql}) a ORDER BY id LIMIT 6) a"
        return self.finished(
            self.pick(
                [
                    f"SELECT a.id, a.k, a.m, (SELECT b.id {inner} LIMIT 1) AS v FROM {outer}",
                    f"SELECT a.id, b.k, b.m, b.v FROM {outer} "
                    f"LEFT JOIN LATERAL (SELECT {columns('b')} {inner} LIMIT 2) b ON true",
                ]
            )
        )

    def groups(self, depth: int) -> Query:
        rest = f"FROM {self.source(depth)} a WHERE {self.condition('a')}"
        return self.finished(
            self.pick(
                [
                    f"SELECT min(id) AS id, max(k) AS k, max(id) AS m, min(v) AS v {rest}",
                    f"SELECT count(*) id, count(DISTINCT k) k, max(m) m, sum(v) v {rest}",
                    f"SELECT min(id) AS id, k, count(*) AS m, sum(v) AS v {rest} GROUP BY k",
                    f"SELECT max(id) AS id, k, m, count(v) AS v {rest} GROUP BY k, m HAVING k < 9",
                ]
            )
        )

    def grouping_sets(self, _depth: int) -> Query:
        """Before 18, PostgreSQL itself misorders these if the query equates a column to a value."""
        source = f"{self.table().name} a"
        if self.rng.random() < 0.3:
            source = self.joined(self.table().name, self.table().name, "true")
        sets = self.pick(
            [
                "ROLLUP (a.k, a.m)",
                "CUBE (a.m, a.k)",
                "CUBE (a.k, a.m)",
                "a.m, ROLLUP (a.k)",
                "GROUPING SETS (a.k, a.m)",
            ]
        )
        outputs = self.pick(
            [
                "grouping(a.k, a.m) AS id, a.k, a.m, sum(a.v) AS v",
                "DISTINCT a.k + 1 AS id, a.k, a.k + 2 AS m, a.k + 3 AS v",
                "count(*) OVER (PARTITION BY a.k) AS id, a.k, a.m, rank() OVER (ORDER BY a.k) AS v",
            ]
        )
        where = self.inequality("a")
        return self.finished(f"SELECT {outputs} FROM {source} WHERE {where} GROUP BY {sets}")

    def window(self, depth: int) -> Query:
        function = self.pick(["rank()", "count(*)", "max(a.id)", "dense_rank()"])
        over = self.pick(["PARTITION BY k ORDER BY v", "ORDER BY k, id", "PARTITION BY m", ""])
        return self.finished(
            f"SELECT a.id, a.k, a.m, {function} OVER ({over}) AS v "
            f"FROM {self.source(depth)} a WHERE {self.condition('a')}"
        )

    def set_operation(self, depth: int) -> Query:
        operator = self.pick(["UNION ALL", "UNION ALL", "UNION", "INTERSECT", "EXCEPT ALL"])
        left, right = (self.pick([self.scan, self.scan, self.page])(depth).sql for _ in "ab")
        return self.finished(f"({left}) {operator} ({right})")

    def with_clause(self, depth: int) -> Query:
        first = self.scan(depth).sql
        if self.rng.random() < 0.3:
            step = f"SELECT {columns('b')} FROM w JOIN {self.table().name} b ON b.id = w.id + 45"
            return self.finished(
                f"WITH RECURSIVE w AS ({_wide(first)} UNION {_wide(step)}) TABLE w"
            )
        kind, joined = (
            self.pick(["", "MATERIALIZED"]),
            self.joined("w", self.pick(["w", "paths"]), "true"),
        )
        return self.finished(f"WITH w AS {kind} ({first}) SELECT a.id, b.k, a.m, b.v FROM {joined}")


def _wide(sql: str) -> str:
    """Both arms of a recursive query must have the same types."""
    return f"SELECT {', '.join(f'{column}::bigint' for column in COLUMNS)} FROM ({sql}) arm"
