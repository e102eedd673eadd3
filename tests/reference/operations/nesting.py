"""Random statements on `ambit.permissions` that run another change in their middle."""

from reference.changes import nesting as rules
from reference.changes.nesting import (
    KEPT,
    KEPT_UNLESS_REFUSED,
    UNDONE,
    HelperCall,
    Nested,
    RowChange,
)
from reference.operations import grants, scopes
from reference.operations.draw import Impossible, Operation, array
from reference.server import TIMES
from reference.world import Grant

HELPERS = (
    *[scopes.move_scope, scopes.set_inherit, grants.grant_mode, grants.revoke_access] * 2,
    *[scopes.move_scope, scopes.create_scope, scopes.delete_scope],
)

# Each way to run a statement from an expression, and what becomes of its change.
ROUTES = {
    "call": KEPT,
    "cursor": KEPT,
    "run": KEPT,
    "run_or_carry_on": KEPT_UNLESS_REFUSED,
    "run_and_undo": UNDONE,
}

COLUMNS = "agent_id, scope_id, mode, verbs, expires_at"
UPSERT = (
    " ON CONFLICT (agent_id, scope_id) DO UPDATE"
    " SET mode = excluded.mode, verbs = excluded.verbs, expires_at = excluded.expires_at"
)


def _ids(server, row):
    return server.agent_ids[row.agent], server.scope_ids[row.scope]


def _grant_values(server, grant):
    values = grant.mode, array(grant.verbs), TIMES[grant.expires]
    return server.render("%s::int, %s::text[], %s::timestamptz", *values)


def _is_row(server, row):
    return server.render("agent_id = %s AND scope_id = %s", *_ids(server, row))


def _insert(server, rows, before_row=None, condition=None):
    """The condition is evaluated once, when the source comes to that row."""
    values = ", ".join(
        f"({n}, {server.render('%s::uuid, %s::uuid', *_ids(server, row))},"
        f" {_grant_values(server, row.grant)})"
        for n, row in enumerate(rows)
    )
    sql = f"INSERT INTO ambit.permissions ({COLUMNS})"
    sql += f" SELECT {COLUMNS} FROM (VALUES {values}) source (n, {COLUMNS})"
    sql += f" WHERE CASE n WHEN {before_row} THEN {condition} ELSE true END" if condition else ""
    return sql if rows[0].must_be_new else sql + UPSERT


def _update_or_delete(server, row, condition=None):
    where = f"WHERE {_is_row(server, row)}" + (f" AND (SELECT {condition})" if condition else "")
    if row.grant is None:
        return f"DELETE FROM ambit.permissions {where}"
    values = _grant_values(server, row.grant)
    return f"UPDATE ambit.permissions SET (mode, verbs, expires_at) = ({values}) {where}"


def nested_statement(server, command, rows, inner, route, *, before_row=None, after_row=None):
    """Runs `inner`, a helper's operation or a row, from the source or from the RETURNING list.

    Only an INSERT can have several rows, since nothing fixes the order of the others'.
    """
    if isinstance(inner, RowChange):
        act, text = inner, _insert(server, [inner])
    else:
        act = HelperCall(inner.rule, inner.arguments)
        text = server.render(inner.sql, *inner.parameters)

    preparation = None
    if route == "call":
        expression = text.removeprefix("SELECT ")
    elif route == "cursor":
        # The write leaves the cursor with an older command id than the statement's.
        preparation = f"DECLARE earlier CURSOR FOR {text}::text; INSERT INTO ticks DEFAULT VALUES"
        expression = "cursor_to_xml('earlier', 1, true, false, '')"
    else:
        expression = server.render(f"{route}(%s)", text)
    runs = f"{expression}::text IS NOT NULL"

    condition = runs if after_row is None else None
    if command == "INSERT":
        sql = _insert(server, rows, before_row, condition)
    else:
        sql = _update_or_delete(server, *rows, condition)
    if after_row is not None:
        sql += f" RETURNING CASE WHEN {_is_row(server, rows[after_row])} THEN {runs} END"

    position = before_row if after_row is None else after_row + 1
    events = *rows[:position], Nested(act, ROUTES[route]), *rows[position:]
    return Operation(rules.nest_in_permissions, events, sql, preparation=preparation)


def _grant(draw):
    return Grant(draw.mode(), expires=draw.expiry()) if draw.chance(0.6) else Grant(7)


def _rows(draw, command, near):
    """Mostly rows at or above the scopes that the inner change names, where the two interfere."""
    world, above = draw.world, {s for scope in near for s in draw.world.lineage(scope)}
    managed = [scope for scope in world.scopes if draw.holds("grant:manage", scope)]
    if command != "INSERT":
        # A statement that found no row might never run the inner change.
        stored = [at for at in world.grants if at[1] in managed]
        at = draw.pick(stored, lambda at: at[1] in above)
        return [RowChange(*at, _grant(draw) if command == "UPDATE" else None)]
    rows, must_be_new = {}, draw.chance(0.4)
    for _ in range(draw.random.randint(1, 3)):
        scope = draw.pick(managed or world.scopes, lambda scope: scope in above)
        holders = [agent for agent, where in world.grants if where == scope]
        replaces = holders and not must_be_new and draw.chance(0.6)
        agent = draw.pick(holders) if replaces else draw.agent()
        rows[agent, scope] = RowChange(agent, scope, _grant(draw), must_be_new)
    return list(rows.values())


def nest_in_permissions(draw):
    route = draw.pick([*ROUTES, "call", "cursor"])
    if route not in ("call", "cursor") and draw.chance(0.3):
        inner = RowChange(*draw.agent_and_scope(0.5), _grant(draw))
        named = [inner.agent, inner.scope]
    else:
        inner = draw.random.choice(HELPERS)(draw)
        named = list(inner.arguments)
    command = draw.pick(["INSERT", "INSERT", "UPDATE", "DELETE"])
    rows = _rows(draw, command, [name for name in named if name in draw.world.scopes])

    number = draw.random.randrange(len(rows))
    where, later = draw.random.choice([("before_row", number), ("after_row", number + 1)])
    # PostgreSQL itself refuses to change a row that a function of the statement has changed.
    if any([row.agent, row.scope] == named[:2] for row in rows[later:]):
        raise Impossible
    return nested_statement(draw.server, command, rows, inner, route, **{where: number})
