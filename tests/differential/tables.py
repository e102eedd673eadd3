"""The rows, a table for each placement, and what a caller may do to each row.

Every table has `id`, a tenant `k`, a part `m` of that tenant, and a value `v`. The columns that
place a row always come together from one of `PLACES`, whose number the row has in `p`. So `p`
alone tells what a caller may do to a row, wherever a statement has put it.
"""

from collections.abc import Callable
from dataclasses import dataclass

from differential.callers import ROOT, SCOPES, TENANTS, Caller

READ, UPDATE, DELETE, INSERT = "read", "update", "delete", "insert"
NAMES = ["one", "other", "big", "deep", "few", "many", "wide", "wide"]


@dataclass(frozen=True)
class Place:
    p: int
    k: int | None
    m: int | None

    def path(self, *values: int | None, when_null: str = "deny") -> str | None:
        if None in values and when_null != "above":
            return ROOT if when_null == "general" else None
        return "/".join(["t", *map(str, values)]).partition("/None")[0]

    @property
    def scope(self) -> str | None:
        if self.k is None:
            return None if self.m is None else ROOT
        return next(path for path in (f"t/{self.k}/{self.m}", f"t/{self.k}", "t") if path in SCOPES)

    @property
    def clauses(self) -> list[list[str]]:
        own = [self.scope or ROOT]
        return [[own], [own, ["t/1", "t/7"]], [[*own, "t/7"]]][self.p % 5 % 3]

    @property
    def owner(self) -> str:
        return NAMES[(self.k or 0) % 8] if self.p % 3 == 0 else "wide"

    @property
    def readers(self) -> list[str]:
        return [NAMES[self.p // 4 % 8], "many"][: 1 + self.p % 8 // 4] if self.p % 4 == 0 else []

    @property
    def writers(self) -> list[str]:
        return self.readers[:1] if self.p % 3 else []

    @property
    def access_policy(self) -> str:
        return {0: "public", 1: "owner-only", 2: "owner-only"}.get(self.p % 31, "shared")


def _tenant_of(p: int) -> int | None:
    """The first places have one tenant each. Of the others, a third are tenant 0's."""
    if p <= len(TENANTS):
        return p - 1
    return [0, 7, 1, 0, 2, 3, 0, None, p % 40, 4, 0, 7, 2, 5, 0][p % 15]


PLACES = [Place(p, _tenant_of(p), [0, 1, 1, 0, 2, 1, None][p % 7]) for p in range(1, 131)]

Rule = Callable[[Caller, Place], set[str]]
"""The commands that a caller may use on a row."""


def at(path: Callable[[Place], str | None]) -> Rule:
    commands = {"r": {READ}, "w": {UPDATE, INSERT}, "x": {DELETE}}
    return lambda caller, row: {each for bit in caller.mode(path(row)) for each in commands[bit]}


def by_set(caller: Caller, row: Place) -> set[str]:
    def on_all(paths: list[str]) -> set[str]:
        return set.intersection(*(at(lambda _, path=path: path)(caller, row) for path in paths))

    clauses = [on_all(clause) for clause in row.clauses]
    return set.intersection(*clauses) | ({READ} & set.union(*clauses))


def by_lists(caller: Caller, row: Place) -> set[str]:
    if caller.is_manager or caller.name == row.owner:
        return {READ, UPDATE, DELETE, INSERT}
    if row.access_policy == "owner-only" or not caller.logs_in:
        return set()
    reads = row.access_policy == "public" or caller.name in row.readers
    return ({READ} if reads else set()) | ({UPDATE} if caller.name in row.writers else set())


def following_lists(caller: Caller, row: Place) -> set[str]:
    """Any change takes a parent that may be written."""
    parent = by_lists(caller, row)
    return parent | {DELETE, INSERT} if UPDATE in parent else parent


by_scope = at(lambda row: row.scope)
by_tenant = at(lambda row: row.path(row.k))
by_part = at(lambda row: row.path(row.k, row.m))


@dataclass(frozen=True, eq=False)
class Table:
    name: str
    protection: str
    """The arguments of `protect`, or of `protect_tree` if it has a `node`."""
    rule: Rule
    key: str = "k"
    """The column that Ambit derives conditions on."""
    extra: tuple[str, ...] = ()
    """Its other columns, of those that `places` has."""
    indexes: tuple[str, ...] = ()
    unique: str = "id"
    partitioning: str = ""
    partitions: tuple[str, ...] = ()
    alterations: str = ""
    policy: str = ""
    """The condition of a restrictive policy of its own."""
    holds: Callable[[Place], bool] = lambda _: True
    takes: tuple[str, ...] = (INSERT, DELETE, "move")
    """What statements do besides changing `v`. A change of a parent would bear on other tables."""
    privileges: str = "SELECT, INSERT, UPDATE, DELETE"
    """The application's. With none, the table is in a schema that is closed to it."""
    logs_in: bool = False
    """Whether it has a statement trigger that does."""
    is_temporary: bool = False

    @property
    def placing(self) -> list[str]:
        return ["p", "k", "m", *self.extra]


LISTS = ("owner", "readers", "writers", "access_policy")
BY_K = ("(k, id)", "(k, v, id)")
ONE, TWO = "scope_path => 't/{k}'", "scope_path => 't/{k}/{m}'"
OWN_COLUMNS = "SELECT (id, p, k, m, v), INSERT (id, p, k, m, v), UPDATE (p, k, m, v), DELETE"

# A parent comes before the tables that follow it.
TABLES = [
    Table(
        "scoped",
        "'s'",
        by_scope,
        key="s",
        extra=("s",),
        indexes=("(s, id)", "(s, v DESC NULLS LAST, id)", "(s, k, id) WHERE v > 5"),
    ),
    Table(
        "scope_parts",
        "'s'",
        by_scope,
        key="s",
        extra=("s",),
        indexes=("(s, id)",),
        unique="id, s",
        partitioning="LIST (s)",
        partitions=(
            "FOR VALUES IN (ambit.scope_id('t/0'), ambit.scope_id('t/3'))",
            "FOR VALUES IN (ambit.scope_id('t/7'), ambit.scope_id(''))",
            "DEFAULT",
        ),
    ),
    Table("sets", "'scopes'", by_set, extra=("scopes",)),
    Table("lists", "acl => true", by_lists, extra=LISTS, takes=(INSERT, DELETE)),
    Table(
        "listed_paths",
        f"{ONE}, acl => true",
        lambda caller, row: by_tenant(caller, row) & by_lists(caller, row),
        extra=LISTS,
        takes=(INSERT, DELETE),
    ),
    Table(
        "tree",
        "'node', 'up', under => 'f/{k}'",
        at(lambda row: f"f/{row.k}"),
        key="node",
        extra=("node", "up"),
        indexes=("(node, id)",),
        alterations="ADD UNIQUE (node)",
        holds=lambda row: row.k is not None,
        takes=(),
    ),
    Table("paths", ONE, by_tenant, indexes=(*BY_K, "(k, id DESC, v)")),
    Table("deep_paths", TWO, by_part, indexes=("(k, m, id)", "(k, id)")),
    Table(
        "general",
        f"{TWO}, when_null => 'general'",
        at(lambda row: row.path(row.k, row.m, when_null="general")),
        indexes=("(k, id)",),
    ),
    Table(
        "above",
        f"{TWO}, when_null => 'above'",
        at(lambda row: row.path(row.k, row.m, when_null="above")),
        indexes=("(k, id)",),
    ),
    Table(
        "named",
        "scope_path => 't/{name}'",
        by_tenant,
        key="name",
        extra=("name",),
        indexes=("(name, v, id)",),
    ),
    Table(
        "ranges",
        ONE,
        by_tenant,
        indexes=("(k, id)",),
        unique="id, k",
        partitioning="RANGE (k)",
        partitions=("FOR VALUES FROM (0) TO (3)", "FOR VALUES FROM (3) TO (20)", "DEFAULT"),
    ),
    Table(
        "hashes",
        TWO,
        by_part,
        key="m",
        unique="id, m",
        partitioning="HASH (m)",
        partitions=tuple(f"FOR VALUES WITH (MODULUS 3, REMAINDER {n})" for n in range(3)),
    ),
    Table("dotted", "scope_path => 't/{route:.}'", by_part, key="route", extra=("route",)),
    Table("documents", "scope_path => 't/{body->>k}'", by_tenant, extra=("body",)),
    Table(
        "policed",
        f"{ONE}, searchable => '{{v}}'",
        lambda caller, row: by_tenant(caller, row) if row.m != 2 else set(),
        indexes=("(k, id)", "((v / 5))"),
        policy="m IS DISTINCT FROM 2",
    ),
    Table("triggered", ONE, by_tenant, logs_in=True),
    Table("temporaries", TWO, by_part, indexes=BY_K, is_temporary=True),
    Table("by_columns", ONE, by_tenant, indexes=BY_K, privileges=OWN_COLUMNS),
    Table(
        "tenants",
        ONE,
        by_tenant,
        alterations="ADD UNIQUE (k)",
        holds=lambda row: row.p <= len(TENANTS),
        takes=(),
    ),
    Table(
        "children",
        "via => 'k'",
        by_tenant,
        indexes=BY_K,
        alterations="ADD FOREIGN KEY (k) REFERENCES tenants (k)",
        takes=(INSERT,),
    ),
    Table(
        "orphans",
        "via => 'k', when_null => 'general'",
        at(lambda row: row.path(row.k, when_null="general")),
        alterations="ADD FOREIGN KEY (k) REFERENCES tenants (k)",
    ),
    Table(
        "leaves",
        "via => 'p'",
        by_tenant,
        key="p",
        indexes=("(p, id)",),
        alterations="ADD FOREIGN KEY (p) REFERENCES children (id)",
    ),
    Table("folders", "'s'", by_scope, extra=("s",), privileges=""),
    Table(
        "files",
        "via => 'p'",
        by_scope,
        key="p",
        alterations="ADD FOREIGN KEY (p) REFERENCES folders (id) INITIALLY DEFERRED",
    ),
    Table("threads", "acl => true", by_lists, extra=LISTS, privileges=""),
    Table(
        "replies",
        "via => 'p'",
        following_lists,
        key="p",
        alterations="ADD FOREIGN KEY (p) REFERENCES threads (id)",
    ),
]
OPEN_TABLES = [table for table in TABLES if table.privileges]
