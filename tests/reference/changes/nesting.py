"""The rules for a statement on `ambit.permissions` that runs another change in its middle.

Changes count in the order in which they happen. Consecutive row changes are one batch: each row is
judged on what the actor held before the batch, and the last-admin guard judges the batch as a
whole. A batch ends with a statement that changed a row, or when any other change begins. What an
exception block rolls back has not happened, and so has ended no batch.
"""

from collections.abc import Callable
from dataclasses import dataclass

from reference.changes.change import DUPLICATE, POLICY_VIOLATION, Change, Refused
from reference.changes.guards import ceiling_refusals, loses_last_admin, note_lost_admins
from reference.world import Grant

KEPT, KEPT_UNLESS_REFUSED, UNDONE = "kept", "kept unless refused", "undone"


@dataclass(frozen=True)
class RowChange:
    """With no grant, the row is deleted."""

    agent: str
    scope: str
    grant: Grant | None
    must_be_new: bool = False


@dataclass(frozen=True)
class HelperCall:
    rule: Callable
    arguments: tuple

    def __repr__(self):
        return f"{self.rule.__name__}{self.arguments}"


@dataclass(frozen=True)
class Nested:
    """A helper call, or a statement of its own that changes one row."""

    act: HelperCall | RowChange
    fate: str = KEPT


class Timeline:
    def __init__(self, world, caller):
        self.now, self.caller, self.batch_start = world, caller, None

    def _act_in(self, world):
        # A bot can take away the holding that its own key rests on.
        if self.caller.agent and not world.logs_in(self.caller):
            raise Refused({"invalid_credential", "unauthenticated"})
        return Change(world, self.caller)

    def change_row(self, row):
        start = self.batch_start = self.batch_start or self.now
        judge, after, at = self._act_in(start), self.now.copy(), (row.agent, row.scope)
        judge.need_writer()
        judge.object_if(not judge.manages(row.scope), "forbidden")
        if row.grant:
            judge.need_agent(row.agent)
            after.grants[at] = row.grant
        else:
            del after.grants[at]
        judge.settle()
        judge.objections |= ceiling_refusals(self.now, after, self.caller, start)
        judge.settle()
        judge.object_if(row.must_be_new and at in self.now.grants, DUPLICATE)
        judge.settle()
        self.now = after

    def end_batch(self):
        if self.batch_start and loses_last_admin(self.batch_start, self.now):
            raise Refused({"last_admin"})
        if self.batch_start:
            self.now = self.now.copy()
            note_lost_admins(self.batch_start, self.now)
        self.batch_start = None

    def _run(self, act):
        if isinstance(act, HelperCall):
            self.end_batch()
            change = self._act_in(self.now)
            act.rule(change, *act.arguments)
            self.now = change.after
            return
        # An inner statement has a newer snapshot, and the table's policy goes by that.
        passes_policy = self._act_in(self.now).manages(act.scope)
        self.change_row(act)
        if not passes_policy:
            raise Refused({POLICY_VIOLATION, "forbidden"})
        self.end_batch()

    def nest(self, nested):
        savepoint = self.now, self.batch_start
        try:
            self._run(nested.act)
        except Refused:
            if nested.fate == KEPT:
                raise
            self.now, self.batch_start = savepoint
        if nested.fate == UNDONE:
            self.now, self.batch_start = savepoint


def nest_in_permissions(change, *events):
    """The events are the statement's rows and what it runs between them, in their order."""
    timeline = Timeline(change.before, change.caller)
    for event in events:
        if isinstance(event, Nested):
            timeline.nest(event)
        else:
            timeline.change_row(event)
    timeline.end_batch()
    change.after = timeline.now
    return sum(isinstance(event, RowChange) for event in events)
