"""One pooled connection that serves every user of the forest, a transaction at a time."""

import functools
import random
import time
from collections.abc import Callable, Mapping, Sequence

import report
import timing
from harness import Cluster, Connection
from loading import Step
from targets import Cases, is_wanted, verdict
from timing import Rows, Work, compare, prepared, statement
from workload import BASELINES, FOREST, QUERIES, Forest, private_megabytes

KEYS = Step(
    FOREST.database,
    "keys",
    """
    CREATE TABLE forest.keys AS
    SELECT agent, ambit.create_key(agent) AS key FROM (SELECT DISTINCT agent FROM forest.grants) g;
    ANALYZE;
    """,
)
NEWEST = QUERIES["newest 20"]
LOOKUP = "SELECT * FROM {} WHERE id = $1"
CASES = [
    ("newest 20", NEWEST, False, 0.8),
    ("lookup", LOOKUP, False, 1.0),
    ("newest 20, while grants change", NEWEST, True, 1.0),
    ("lookup, while grants change", LOOKUP, True, 1.0),
]
MEMORY_TARGET_MB = 32
SECONDS_BETWEEN_CHANGES = 0.1
COMPARISONS_PER_CASE = 6
"""A mean needs longer than a median to settle."""
CHANGE_GRANT = """
UPDATE forest.grants SET mode = %s WHERE agent = %s AND node_id = md5(%s)::uuid
RETURNING ambit.grant_mode(agent, node_id::text, mode)
"""

ROOMS = """
SELECT agent, array_agg(id)::text FROM forest.grants JOIN forest.nodes ON parent_id = node_id
WHERE agent LIKE 'user%' GROUP BY agent
"""

Transaction = Callable[[int], tuple[float, Rows]]
"""Serves the user of that number, and returns the time taken and the answer."""


def row_of(user: int, orgs: int) -> int:
    """The id of a row of the user's project in the first team."""
    project, org = divmod(user, orgs)
    return org + project % 10 * 10 * orgs


class Pool:
    """Ambit's connection has served every agent once, as one in a long-lived pool has."""

    def __init__(self, cluster: Cluster) -> None:
        self.forest = Forest(cluster)
        self.keys: dict[str, str] = dict(self.forest.op.rows("TABLE forest.keys"))
        self.users = range(sum(agent.startswith("user") for agent in self.keys))
        self.conn = self.forest.connect("app")
        self.most_megabytes = self.serve_everybody()

    def serve_everybody(self) -> float:
        """Returns the most that the backend grew by, as seen between transactions."""
        serve = self.ambit(NEWEST)
        serve(0)
        start = peak = private_megabytes(self.conn)
        for user in self.users:
            serve(user)
            peak = max(peak, private_megabytes(self.conn))
        for agent in ("narrow", "org", "wide"):
            with self.conn.login(self.keys[agent]):
                self.conn.rows(QUERIES["count"].format("docs"))
            peak = max(peak, private_megabytes(self.conn))
        return peak - start

    def ambit(self, query: str) -> Transaction:
        login = statement(self.conn, "SELECT ambit.login($1)")
        return self.serving(self.conn, lambda agent: login(self.keys[agent]), query.format("docs"))

    def by_hand(self, query: str) -> Transaction:
        """By the policy that is quickest at this query."""
        query = query.format("forest.docs")
        # This user's newest rows are as far from the end of the table as the average user's.
        typical = 5 * self.forest.orgs
        conns = {policy: self.forest.baseline(policy, f"user{typical}") for policy in BASELINES}
        values = self.parameters(query, typical)
        trial = compare({policy: prepared(conn, query, *values) for policy, conn in conns.items()})
        best = conns[min(trial, key=lambda policy: trial[policy].seconds)]
        login = statement(best, "SELECT set_config('forest.agent', $1, true)")
        return self.serving(best, login, query)

    def floor(self, query: str) -> Transaction:
        """No access control: the client names the user's rooms, and only the rows are fetched."""
        rooms: dict[str, str] = dict(self.forest.op.rows(ROOMS))
        conn = self.forest.connect("no_rls")
        begin, end = prepared(conn, "BEGIN"), prepared(conn, "COMMIT")
        nothing = prepared(conn, "SELECT 1")
        ask = statement(conn, query.format("(SELECT * FROM docs WHERE scope_id = ANY ($1)) d"))
        conn.run("SET plan_cache_mode = force_generic_plan")
        return lambda user: self.timed((begin, nothing, ask(rooms[f"user{user}"]), end))

    def parameters(self, query: str, user: int) -> list[str]:
        return [str(row_of(user, self.forest.orgs))] if "$1" in query else []

    def serving(self, conn: Connection, login: Callable[[str], Work], query: str) -> Transaction:
        begin, end, ask = prepared(conn, "BEGIN"), prepared(conn, "COMMIT"), statement(conn, query)

        def serve(user: int) -> tuple[float, Rows]:
            return self.timed(
                (begin, login(f"user{user}"), ask(*self.parameters(query, user)), end)
            )

        return serve

    def timed(self, steps: Sequence[Work]) -> tuple[float, Rows]:
        """The third step is the query."""
        timings = [timing.once(step, self.forest.commit) for step in steps]
        if not all(step.has_finished for step in timings):
            raise RuntimeError("a step of the transaction timed out")
        return sum(step.seconds for step in timings), timings[2].rows

    def set_grant(self, user: int, mode: int) -> None:
        """Changes the user's grant in the last of its teams, for both sides in one transaction."""
        project, org = divmod(user, self.forest.orgs)
        path = f"o{org}/t4/p{project % 10}"
        if self.forest.op.run(CHANGE_GRANT, mode, f"user{user}", path) != 1:
            raise RuntimeError(f"user{user} has no grant on {path}")

    def race(self, sides: Mapping[str, Transaction], grants_change: bool) -> list[float]:
        """Each side's mean time. A median would hide the dear transactions after a change."""
        chance, order = random.Random(), list(sides)
        spent, served = dict.fromkeys(sides, 0.0), 0
        shut_out: int | None = None
        due = time.monotonic()
        deadline = due + timing.seconds_per_comparison * COMPARISONS_PER_CASE
        while not served or time.monotonic() < deadline or shut_out is not None:
            user = chance.choice(self.users)
            if grants_change and time.monotonic() >= due:
                due += SECONDS_BETWEEN_CHANGES
                # The user whose grant changed comes next, so that a stale answer would show.
                user, shut_out = (user, user) if shut_out is None else (shut_out, None)
                self.set_grant(user, 6 if shut_out is None else 0)
            chance.shuffle(order)
            results = {name: sides[name](user) for name in order}
            first, second = (rows for _, rows in results.values())
            if not first or first != second:
                raise RuntimeError(f"a wrong answer for user{user}")
            for name, (seconds, _) in results.items():
                spent[name] += seconds
            served += 1
        return [seconds / served for seconds in spent.values()]


warm_pool = functools.cache(Pool)


def measure(cluster: Cluster) -> None:
    pool = warm_pool(cluster)
    title = f"A pool of {len(pool.users):,} agents: BEGIN, login, query, COMMIT"
    cases = Cases(pool.forest, title, "best policy")
    by_hand = functools.cache(pool.by_hand)
    for label, query, grants_change, target in CASES:
        if is_wanted(label):
            sides = {"Ambit": pool.ambit(query), "baseline": by_hand(query)}
            ambit, baseline = pool.race(sides, grants_change)
            cases.show(label, ambit, baseline, target)
    if is_wanted(label := "newest 20 with no RLS, in Ambit's place"):
        floor, baseline = pool.race(
            {"floor": pool.floor(NEWEST), "baseline": by_hand(NEWEST)}, False
        )
        report.row(label, report.ms(baseline), report.ms(floor), floor / baseline, "", "")


def memory(cluster: Cluster) -> None:
    pool = warm_pool(cluster)
    report.table("What a backend keeps", "moment", "extra MB", "target", "")
    label = f"at most, between the transactions of {len(pool.keys):,} agents"
    report.row(label, pool.most_megabytes, *verdict(pool.most_megabytes, MEMORY_TARGET_MB))
