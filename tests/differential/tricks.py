"""What plans show of the optimisations under test. A run that met none would prove nothing."""

import re
from collections import Counter

from differential.callers import CALLERS
from differential.cases import Case, Step, Turn
from differential.sides import Protected

SIGNS = {
    "a slot as an index condition": r"Index Cond: .* = ambit\._slot\(",
    "a slot as a filter": r"Filter: .* = ambit\._slot\(",
    "merged scans": r"Merge Append.*\n.*\n.*Index.*\n.*Index Cond: .* = ambit\._slot\(\d+, 0,",
    "partitions pruned at the start": r"Subplans Removed",
    "listed scopes": r"Index Cond: .*ambit\._reachable\(",
    "listed tenants or parents": r"Index Cond: .*ambit\._placed_values\(",
    "a search of scope sets": r"Index Cond: .*ambit\._reachable_sets\(",
    "a search of row lists": r"Index Cond: .*ambit\._held_keys\(",
    "combined calls": r"ambit\._row_listed\(",
    "workers": r"Workers Launched: [1-9]",
    "a slot in a worker": r"(?s)Workers Launched: [1-9].*ambit\._slot\(",
}
VARIANTS = "variants of a generic plan"
NAMED_VALUES = "partitions pruned as the statement is planned"
ALL = {*SIGNS, VARIANTS, NAMED_VALUES}

_LOCKED_PARTITIONS = """
    SELECT count(*) FROM pg_locks JOIN pg_class ON oid = relation
    WHERE pid = pg_backend_pid() AND relispartition AND relkind = 'r'"""


def met_in(case: Case, protected: Protected) -> Counter[str]:
    explain = Step(f"EXPLAIN (ANALYZE, COSTS off, TIMING off) {case.explains}", is_ordered=True)
    answers = [protected.answer(case, turn, [explain])[0] for turn in case.turns[:3]]
    plans = [
        b"\n".join(line for (line,) in rows).decode() for rows in answers if type(rows) is list
    ]
    met = Counter(name for name in SIGNS for plan in plans if re.search(SIGNS[name], plan))
    # PostgreSQL has made just one plan here, so a second can only be Ambit's.
    if case.setup and "force_generic_plan" in case.settings:
        met[VARIANTS] += len({"_slot" in plan for plan in plans}) > 1
    # EXPLAIN does not show this one, since its statement is not taken to be sent once.
    if not case.setup:
        steps = [case.steps[0], Step(_LOCKED_PARTITIONS)]
        turns = [Turn(caller, 0, None) for caller in CALLERS if caller.name in ("one", "wide")]
        by_one, by_wide = (protected.answer(case, turn, steps)[1:] for turn in turns)
        met[NAMED_VALUES] += bool(by_one and by_wide and by_one != by_wide)
    return +met
