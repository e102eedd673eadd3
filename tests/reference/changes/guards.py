"""The ceiling and the last-admin guard, by comparing two whole worlds."""

from reference.world import CLAIMS_EXPIRE, EVERYBODY, MOMENTS, VERBS, Grant


def _gains(before, after):
    for moment in MOMENTS:
        for subject in {subject for subject, _ in after.grants}:
            for scope in before.scopes:
                gain = after.walk(subject, scope, moment) - before.walk(subject, scope, moment)
                old, new = (w.grants.get((subject, scope), Grant()) for w in (before, after))
                if gain := gain | (new.gives(moment) - old.gives(moment)):
                    yield subject, scope, moment, gain


def _changed_scope(before, after, subject, scope):
    """The nearest scope, at or above this one, where the change gave the subject its gain."""
    for above in after.lineage(scope):
        is_regranted = before.grants.get((subject, above)) != after.grants.get((subject, above))
        if is_regranted or before.scopes.get(above) != after.scopes[above]:
            return above
    return scope


def _manages_only_by_claims(world, grantor, scope):
    if not grantor.groups or scope not in world.scopes:
        return False
    return "grant:manage" in world.held(grantor, scope) - world.held_by_agent(grantor.agent, scope)


def ceiling_refusals(before, after, grantor, start):
    """The grantor's rights are those that it had at the `start` of the statement."""

    def held_until(scope, moment):
        return VERBS.intersection(*(start.held(grantor, scope, m) for m in MOMENTS[: moment + 1]))

    refusals = set()
    if start.is_manager(grantor):
        return refusals
    for subject, scope, moment, gain in _gains(before, after):
        outlasts_claims = moment >= CLAIMS_EXPIRE and _manages_only_by_claims(
            start, grantor, _changed_scope(before, after, subject, scope)
        )
        if subject == EVERYBODY and not start.grants_to_everyone:
            refusals.add("forbidden")
        elif outlasts_claims or not gain <= held_until(scope, moment):
            refusals.add("grantor_ceiling")
    return refusals


def loses_last_admin(before, after):
    kept = [scope for scope in before.scopes if before.is_live(scope) and after.is_live(scope)]
    return any(before.has_admin(scope) and not after.has_admin(scope) for scope in kept)


def note_lost_admins(before, after):
    """A scope that is not live may lose its admin, and is then owed one."""
    for scope in before.scopes.keys() & after.scopes.keys():
        if not after.is_live(scope) and before.has_admin(scope) and not after.has_admin(scope):
            after.lost_admins[scope] = True
