"""Speed changes no answer, for a role that has only the privileges that the manual gives it."""

import itertools
import os
from collections import Counter

import pytest

from differential import cases, schema, tricks
from differential.sides import REFUSED, Copies, Protected
from harness.cluster import OPTIMIZES

SEED = os.environ.get("AMBIT_QUERY_SEED", "1")
WANTED_TRICKS = tricks.ALL if OPTIMIZES else set()
USUAL_STATEMENTS = 3000
STATEMENTS = int(os.environ.get("AMBIT_QUERIES", USUAL_STATEMENTS))
FIRST_CASE = int(os.environ.get("AMBIT_QUERY_CASE", "0"))
CASES_PER_VACUUM = 400
# A backend's caches grow with each temporary table that it drops, and it slows down.
CASES_PER_SESSION = 2000


def compare(number, case, protected, copies):
    """Gives each turn's answer."""
    for turn in case.turns:
        found, expected = (side.answer(case, turn, case.steps) for side in (protected, copies))
        is_broken = isinstance(expected[0], str) and expected != [REFUSED]
        if found != expected or is_broken:
            steps = ";\n".join(step.sql for step in case.steps)
            pytest.fail(
                f"AMBIT_QUERY_SEED={SEED} AMBIT_QUERY_CASE={number} AMBIT_QUERIES=1 replays this. "
                f"If it takes the cases before it, give AMBIT_QUERIES={STATEMENTS} and no case.\n"
                f"{case.settings};\n{case.setup};\n{steps}\n{turn}\n"
                f"protected: {found}\ncopies:    {expected}",
                pytrace=False,
            )
        yield found


def test_protected_tables_answer_like_copies(op, connect, database):
    keys = schema.build(op)
    # A long run is refused tens of thousands of times.
    op.run(f"ALTER DATABASE {database} SET log_min_messages = fatal")
    met, outcomes, sides = Counter(), Counter(), ()
    for number in itertools.count(FIRST_CASE):
        if not sides or number % CASES_PER_SESSION == 0:
            for side in sides:
                side.connection.close()
            session = schema.add_temporary_tables(connect("postgres"))
            sides = protected, copies = Protected(session, keys), Copies(connect("postgres"))
        case = cases.case(SEED, number)
        for side in sides:
            side.begin(case)
        for answer in compare(number, case, protected, copies):
            outcomes["refused" if answer == [REFUSED] else "some" if any(answer) else "empty"] += 1
        if case.explains and (WANTED_TRICKS - met.keys() or number % 50 == 0):
            met += tricks.met_in(case, protected)
        for side in sides:
            side.connection.run(case.teardown)
        # With another seed or another server, a rare plan can take longer to come up.
        is_waiting = WANTED_TRICKS - met.keys() and STATEMENTS == USUAL_STATEMENTS
        if outcomes.total() >= STATEMENTS * (4 if is_waiting else 1):
            break
        if (number + 1) % CASES_PER_VACUUM == 0:
            schema.vacuum(op)

    print(f"{outcomes.total()} statements: {dict(outcomes)}. In the plans looked at: {dict(met)}")
    if STATEMENTS >= USUAL_STATEMENTS:
        assert WANTED_TRICKS - met.keys() == set()
        assert OPTIMIZES or met.keys() <= {"workers"}
        assert outcomes["some"] > 2 * outcomes["empty"] > 0 < outcomes["refused"]
