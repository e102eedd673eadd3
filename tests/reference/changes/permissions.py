"""The rules for changing `ambit.permissions`, by plain DML."""

from dataclasses import replace

from reference.changes.change import DUPLICATE
from reference.changes.guards import ceiling_refusals
from reference.world import EVERYBODY, Grant


def _rule_about_everybody(change, rows):
    """What the ceiling may say instead, if it meets a row of `*` first."""
    is_bound = not change.before.grants_to_everyone and any(a == EVERYBODY for a, _ in rows)
    return {"forbidden", "grantor_ceiling"} if is_bound else set()


def _add_permission(change, agent, scope, grant):
    change.need_writer()
    change.object_if(not change.manages(scope), "forbidden")
    change.need_agent(agent)
    if (agent, scope) in change.after.grants:
        # The row's trigger runs before the index notices the duplicate.
        change.objections |= {DUPLICATE, "grantor_ceiling"}
        change.objections |= _rule_about_everybody(change, [(agent, scope)])
    change.after.grants[agent, scope] = grant


def _matching_permissions(change, agent, scope):
    rows = [(a, s) for a, s in change.before.grants if agent in (a, None) and scope in (s, None)]
    return [(a, s) for a, s in rows if change.manages(s)]


def _guard_row_by_row(change, rows):
    """A statement meets the ceiling at each row, so a state half way can be refused too."""
    states = [change.before]
    for row in rows:
        for state in list(states):
            states.append(state.copy())
            states[-1].grants[row] = change.after.grants.get(row, Grant())
            refusals = ceiling_refusals(state, states[-1], change.caller, change.before)
            if refusals:
                change.possible_refusals |= refusals
                change.possible_refusals |= _rule_about_everybody(change, rows)
                return change.guard()
    change.guard()


def insert_permission(change, agent, scope, grant):
    _add_permission(change, agent, scope, grant)
    change.guard()
    return 1


def update_permissions(change, agent, scope, columns):
    rows = _matching_permissions(change, agent, scope)
    for row in rows:
        change.after.grants[row] = replace(change.before.grants[row], **columns)
    _guard_row_by_row(change, rows)
    return len(rows)


def redirect_permission(change, agent, scope, new_agent, new_scope):
    rows = _matching_permissions(change, agent, scope)
    for row in rows:
        _add_permission(change, new_agent, new_scope, change.after.grants.pop(row))
    change.guard()
    return len(rows)


def delete_permissions(change, agent, scope):
    rows = _matching_permissions(change, agent, scope)
    for row in rows:
        del change.after.grants[row]
    _guard_row_by_row(change, rows)
    return len(rows)
