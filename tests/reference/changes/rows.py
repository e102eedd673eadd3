"""The rules for changing rows of protected tables."""

from dataclasses import replace

from reference.changes.change import POLICY_VIOLATION, Refused


def define_policy(change, name, readers, writers):
    change.need_manager()
    for agent in readers + writers:
        change.need_agent(agent)
    change.object_if(name in ("public", "owner-only"), "invalid_argument")
    change.settle()
    change.after.policies[name] = (readers, writers)


def check_lens(change, lens):
    change.object_if(change.caller.agent is None, "unauthenticated", "out_of_scope")
    for scope in (scope for clause in lens for scope in clause):
        reads = change.before.is_live(scope) and "memory:read" in change.before.held(
            change.caller, scope
        )
        change.object_if(not reads, "out_of_scope")
    change.settle()


def _need_writable(change, table, row):
    before, caller = change.before, change.caller
    if caller.agent is None:
        raise Refused({"forbidden", "out_of_scope", "missing_scope"})
    in_place = before.place_allows(caller, "write", table, row, None)
    change.object_if(not in_place, "out_of_scope")
    change.object_if(not before.capability_allows(caller, "write", table), "missing_scope")


def _reaches(change, action, table, row):
    # A WHERE clause reads the row, so the SELECT policy applies as well.
    return all(change.before.allows(change.caller, a, table, row) for a in ("read", action))


def insert_row(change, table, number, row):
    _need_writable(change, table, row)
    if table.principals:
        row = replace(row, owner=row.owner or change.caller.agent)
        row = replace(row, policy=row.policy or "owner-only")
        change.object_if(row.owner != change.caller.agent and not change.is_manager, "forbidden")
    change.settle()
    change.after.rows[table, number] = row
    return 1


def update_row(change, table, number, columns):
    old = change.before.rows[table, number]
    if not _reaches(change, "write", table, old):
        return 0
    new = replace(old, **columns)
    _need_writable(change, table, new)
    if table.principals and not change.is_manager:
        is_owner = old.owner in change.before.subjects(change.caller.agent)
        change.object_if(replace(new, clauses=old.clauses) != old and not is_owner, "forbidden")
        change.object_if(new.owner != old.owner, "forbidden")
    change.object_if(not change.before.allows(change.caller, "read", table, new), POLICY_VIOLATION)
    change.settle()
    change.after.rows[table, number] = new
    return 1


def delete_row(change, table, number):
    if not _reaches(change, "delete", table, change.before.rows[table, number]):
        return 0
    del change.after.rows[table, number]
    return 1
