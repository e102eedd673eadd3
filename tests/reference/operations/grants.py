"""Random changes to grants, through the helper functions."""

from reference.changes import grants as rules
from reference.operations.draw import Operation, array, call
from reference.server import TIMES
from reference.world import EXPIRED, LATER, SOON


def grant_mode(draw):
    (agent, scope), mode, expires = draw.agent_and_scope(0.25), draw.mode(), draw.expiry()
    if draw.world.grants and draw.chance(0.3):
        # Rows of one subject that lie above each other are where the rules are hardest.
        agent, top = draw.granted()
        scope = draw.pick(draw.world.scopes, lambda s: top in draw.world.lineage(s)[1:])
    sql = call("grant_mode", agent, draw.named(scope), mode, TIMES[expires])
    return Operation(rules.grant_mode, (agent, scope, mode, expires), *sql)


def grant_verbs(draw):
    (agent, scope), verbs, expires = draw.agent_and_scope(0.3), draw.verbs(), draw.expiry()
    sql = call("grant_verbs", agent, draw.named(scope), array(verbs), TIMES[expires])
    return Operation(rules.grant_verbs, (agent, scope, verbs, expires), *sql)


def revoke_verbs(draw):
    (agent, scope), verbs = draw.agent_and_scope(0.9), draw.verbs()
    sql = call("revoke_verbs", agent, draw.named(scope), array(verbs))
    return Operation(rules.revoke_verbs, (agent, scope, verbs), *sql)


def revoke_access(draw):
    agent, scope = draw.agent_and_scope(0.9)
    sql = call("revoke_access", agent, draw.named(scope))
    return Operation(rules.revoke_access, (agent, scope), *sql)


def let_time_pass(draw):
    """The server's clock cannot be moved, so grants and keys are aged, with their triggers off."""
    age = f"""
        SET expires_at = CASE expires_at
            WHEN '{TIMES[SOON]}' THEN '{TIMES[EXPIRED]}'::timestamptz ELSE '{TIMES[SOON]}' END
        WHERE expires_at IN ('{TIMES[SOON]}', '{TIMES[LATER]}')
    """
    return Operation(
        rules.let_time_pass,
        (),
        f"UPDATE ambit.permissions {age}; UPDATE ambit._keys {age}",
        preparation="SET LOCAL session_replication_role = replica",
    )
