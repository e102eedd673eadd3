"""Random operations by random identities give the same on the server as in the naive model.

The long run: AMBIT_MODEL_SEEDS=50 tests/run tests/reference
Each seed is a test of its own, so -k 'seed-7-' replays that one.
"""

import os
from collections import Counter

import pytest

from harness.cluster import OPTIMIZES
from reference.comparison import Comparison
from reference.server import PLANS, Server

IS_LONG_RUN = "AMBIT_MODEL_SEEDS" in os.environ
SEEDS = range(int(os.environ.get("AMBIT_MODEL_SEEDS", 2)))
STEPS = 200


@pytest.fixture(scope="module")
def totals(request):
    """Counts over all seeds, which a long run prints at its end."""
    decisions, outcomes = Counter(), Counter()
    yield decisions, outcomes
    if not IS_LONG_RUN:
        return
    lines = ["", f"{decisions.total():,} decisions compared"]
    lines += [f"{count:>14,} {kind}" for kind, count in decisions.items()]
    for operation in sorted({operation for operation, _ in outcomes}):
        counts = [f"{n} {code}" for (name, code), n in outcomes.most_common() if name == operation]
        lines.append(f"{operation}: {', '.join(counts)}")
    capture = request.config.pluginmanager.getplugin("capturemanager")
    with capture.global_and_fixture_disabled():
        print("\n".join(lines))


@pytest.mark.parametrize("seed", SEEDS, ids="seed-{}-".format)
def test_the_server_agrees_with_the_model(model_schema, op, app, connect, make_role, totals, seed):
    comparison = Comparison(Server(op, app, connect(make_role("gateway"))), seed)
    comparison.populate()
    for _ in range(STEPS):
        comparison.step()

    decisions, outcomes = totals
    decisions.update(comparison.decisions)
    outcomes.update(comparison.outcomes)
    possible = [plan for plan in PLANS if OPTIMIZES or plan != "scope index"]
    by_plan = [comparison.decisions[f"rows, {plan}"] for plan in possible]
    assert min(by_plan) > max(by_plan) / 2, f"a plan was hardly used: {comparison.decisions}"
    seen = {code for _, code in comparison.outcomes}
    assert {"accepted", "forbidden"} <= seen, "the draws no longer reach both sides of the rules"
