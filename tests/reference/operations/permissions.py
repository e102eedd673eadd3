"""Random changes to `ambit.permissions`, by plain DML."""

from reference.changes import permissions as rules
from reference.operations.draw import Operation, array
from reference.server import TIMES
from reference.world import Grant


def _ids(draw, agent, scope):
    return draw.server.agent_ids[agent], draw.server.scope_ids[scope]


def _some_permissions(draw):
    agent, scope = draw.permissions_to_change()
    scopes = [draw.server.scope_ids[label] for label in draw.world.scopes if scope in (label, None)]
    where = "WHERE agent_id = coalesce(%s, agent_id) AND scope_id = ANY (%s)"
    return (agent, scope), where, (draw.server.agent_ids.get(agent), array(scopes))


def insert_permission(draw):
    agent, scope = draw.agent_and_scope(0)
    mode = draw.mode() if draw.chance(0.7) else None
    verbs = draw.verbs() if mode is None or draw.chance(0.3) else frozenset()
    grant = Grant(mode, verbs, draw.expiry())
    sql = (
        "INSERT INTO ambit.permissions (agent_id, scope_id, mode, verbs, expires_at)"
        " VALUES (%s, %s, %s, %s, %s)"
    )
    parameters = *_ids(draw, agent, scope), mode, array(verbs), TIMES[grant.expires]
    return Operation(rules.insert_permission, (agent, scope, grant), sql, parameters)


def update_permissions(draw):
    rows, where, ids = _some_permissions(draw)
    mode, verbs, expires = draw.mode(), draw.verbs(), draw.pick(TIMES)
    columns, assignments, values = draw.random.choice(
        [
            ({"mode": mode}, "mode = %s", [mode]),
            ({"mode": None, "verbs": verbs}, "mode = NULL, verbs = %s", [array(verbs)]),
            ({"expires": expires}, "expires_at = %s", [TIMES[expires]]),
        ]
    )
    sql = f"UPDATE ambit.permissions SET {assignments} {where}"
    return Operation(rules.update_permissions, (*rows, columns), sql, (*values, *ids))


def redirect_permission(draw):
    old = agent, scope = draw.granted()
    new = draw.random.choice([(agent, draw.scope()), (draw.agent(), scope)])
    sql = (
        "UPDATE ambit.permissions SET agent_id = %s, scope_id = %s"
        " WHERE agent_id = %s AND scope_id = %s"
    )
    return Operation(rules.redirect_permission, old + new, sql, _ids(draw, *new) + _ids(draw, *old))


def delete_permissions(draw):
    rows, where, ids = _some_permissions(draw)
    return Operation(rules.delete_permissions, rows, f"DELETE FROM ambit.permissions {where}", ids)
