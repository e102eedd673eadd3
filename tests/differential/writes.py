"""Random writes. None meets a hidden row in a unique index, which PostgreSQL would tell of."""

from dataclasses import dataclass

from differential.queries import Queries, columns
from differential.tables import DELETE, INSERT, PLACES, Table

# Added to an id, it gives one that no row has.
FRESH = 1000


@dataclass(frozen=True)
class Write:
    sql: str
    tables: tuple[Table, ...]
    refuses: bool = False
    """Whether a row that may only be read is an error, and is not passed over."""


class Writes(Queries):
    def write(self, table: Table | None = None) -> Write:
        table = table or self.table()
        shapes = [self.update, self.update, self.merge, self.in_cte]
        shapes += [self.insert, self.upsert] * (INSERT in table.takes)
        shapes += [self.delete, self.hand_over] * (DELETE in table.takes)
        return self.pick(shapes)(table)

    def returning(self) -> str:
        return self.pick(["", f" RETURNING {columns('a')}"])

    def change(self, table: Table) -> str:
        if "move" in table.takes and self.rng.random() < 0.3:
            placing = ", ".join(table.placing)
            place = self.pick(["$1 + 1", "a.p", "a.p % 100 + 15", self.pick(PLACES).p])
            return f"({placing}) = (SELECT {placing} FROM places WHERE p = {place})"
        return self.pick(["v = a.v + 1", "v = $1", "v = NULL"])

    def rows(self, table: Table, keyword: str) -> str:
        """The rest of an UPDATE, after `SET`, or of a DELETE."""
        where, chance = self.condition("a"), self.rng.random()
        if chance < 0.25:
            return f"{keyword} {self.source(1)} b WHERE a.id = b.id AND {where}"
        if chance < 0.35:
            locked = f"SELECT id FROM {table.name} b WHERE {self.inequality('b')} FOR UPDATE"
            return f"WHERE a.id IN ({locked})"
        return f"WHERE {where}"

    def update(self, table: Table, returning: str | None = None) -> Write:
        sql = f"UPDATE {table.name} a SET {self.change(table)} {self.rows(table, 'FROM')}"
        return Write(sql + (returning or self.returning()), (table,))

    def delete(self, table: Table, returning: str | None = None) -> Write:
        sql = f"DELETE FROM {table.name} a {self.rows(table, 'USING')}"
        return Write(sql + (returning or self.returning()), (table,))

    def insertion(self, table: Table, source: str, id_: str = f"b.id + {FRESH}") -> str:
        """Of a row for each of the source's, at the same place."""
        placing = ", ".join(f"places.{column}" for column in table.placing)
        return (
            f"INSERT INTO {table.name} AS a (id, v, {', '.join(table.placing)}) "
            f"SELECT {id_}, b.v + 1, {placing} FROM {source} b JOIN places ON places.p = b.id "
            f"WHERE {self.condition('b')}"
        )

    def insert(self, table: Table, returning: str | None = None) -> Write:
        source = self.pick([table, table, self.table()]).name
        return Write(self.insertion(table, source) + (returning or self.returning()), (table,))

    def upsert(self, table: Table) -> Write:
        insertion = self.insertion(table, table.name, f"b.id + b.id % 2 * {FRESH}")
        action = self.pick(["NOTHING", f"UPDATE SET v = excluded.v WHERE {self.inequality('a')}"])
        sql = f"{insertion} ON CONFLICT ({table.unique}) DO {action}{self.returning()}"
        return Write(sql, (table,), refuses=True)

    def merge(self, table: Table) -> Write:
        placing = ", ".join(table.placing)
        ids = f"SELECT id FROM {self.table().name} b WHERE {self.condition('b')}"
        actions = [f"WHEN MATCHED AND {self.inequality('a')} THEN UPDATE SET v = b.v + $1"]
        if DELETE in table.takes and self.rng.random() < 0.5:
            actions.insert(self.rng.randrange(2), "WHEN MATCHED AND a.v < 4 THEN DELETE")
        if INSERT in table.takes and self.rng.random() < 0.5:
            values = ", ".join(f"b.{column}" for column in table.placing)
            actions.append(
                f"WHEN NOT MATCHED AND b.k IN (0, 3, 7) "
                f"THEN INSERT (id, v, {placing}) VALUES (b.id + {FRESH}, 1, {values})"
            )
        source = f"(SELECT * FROM places WHERE id IN ({ids})) b"
        sql = f"MERGE INTO {table.name} a USING {source} ON a.id = b.id {' '.join(actions)}"
        return Write(sql, (table,), refuses=True)

    def in_cte(self, table: Table) -> Write:
        """The query beside the write still sees the rows as they were."""
        shapes = [self.update]
        shapes += [self.insert] * (INSERT in table.takes) + [self.delete] * (DELETE in table.takes)
        inner = self.pick(shapes)(table, f" RETURNING {columns('a')}").sql
        joined = self.joined("w", self.pick([table.name, self.source(1)]), "true")
        # A join may leave the CTE unread, and its trigger would then fire after the other scan.
        query = "TABLE w" if table.logs_in else f"SELECT a.id, b.k, a.v, b.v FROM {joined}"
        return Write(f"WITH w AS ({inner}) {query}", (table,))

    def hand_over(self, table: Table) -> Write:
        """Deletes rows of one table, and inserts them into another."""
        target = self.table()
        if INSERT not in target.takes or target.logs_in or table.logs_in:
            target = table
        deletion = self.delete(table, f" RETURNING {columns('a')}").sql
        sql = f"WITH w AS ({deletion}) {self.insertion(target, 'w')}{self.returning()}"
        return Write(sql, (table, target))
