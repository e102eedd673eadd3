"""Cases that have a target: a ratio to a baseline that returns the same rows."""

import math
import re

import report
from timing import Work, compare
from workload import TIMEOUT_MS, Database

wanted = re.compile("")
"""The cases to run, by their labels."""


def is_wanted(label: str) -> bool:
    return wanted.search(label) is not None


def verdict(figure: float, target: float | None) -> tuple[str, str]:
    if target is None:
        return "", ""
    return f"{target:g}", "met" if figure <= target else "MISSED"


class Cases:
    """A table of cases that share a baseline and a target."""

    def __init__(self, db: Database, title: str, over: str) -> None:
        self.db = db
        report.table(f"{title} (ms)", "case", over, "Ambit", "ratio, busy", "target", "")

    def race(
        self,
        label: str,
        ambit: Work,
        baseline: Work,
        target: float | None,
        commit: Work | None = None,
    ) -> None:
        """`commit` comes before each statement, in place of one that changes nothing."""
        if not is_wanted(label):
            return
        ours, theirs = compare(
            {"Ambit": ambit, "baseline": baseline}, commit or self.db.commit
        ).values()
        if not theirs.has_finished:
            raise RuntimeError(f"the baseline timed out on {label}")
        if theirs.rows in ([], [(b"0",)], [(None,)]):
            raise RuntimeError(f"the baseline found nothing for {label}")
        if ours.has_finished and ours.rows != theirs.rows:
            raise RuntimeError(f"the sides disagree on {label}")
        self.show(label, ours.seconds, theirs.seconds, target)

    def show(self, label: str, ambit: float, baseline: float, target: float | None) -> None:
        ratio = ambit / baseline
        shown = ratio if math.isfinite(ratio) else f"over {TIMEOUT_MS / 1000 / baseline:,.0f}"
        report.row(label, report.ms(baseline), report.ms(ambit), shown, *verdict(ratio, target))
