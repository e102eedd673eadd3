"""The ceiling and the last-admin guard, by comparing two whole worlds."""

from reference.world import EVERYBODY, MOMENTS, VERBS, Grant


def _gains(before, after):
    for moment in MOMENTS:
        for subject in {subject for subject, _ in after.grants}:
            for scope in before.scopes:
                gain = after.walk(subject, scope, moment) - before.walk(subject, scope, moment)
                old, new = (w.grants.get((subject, scope), Grant()) for w in (before, after))
                if gain := gain | (new.gives(moment) - old.gives(moment)):
                    yield subject, scope, moment, gain


def ceiling_refusals(before, after, grantor, start):
    """The grantor's rights are those that it had at the `start` of the statement."""

    def held_until(scope, moment):
        return VERBS.intersection(*(start.held(grantor, scope, m) for m in MOMENTS[: moment + 1]))

    refusals = set()
    if start.is_manager(grantor):
        return refusals
    for subject, scope, moment, gain in _gains(before, after):
        if subject == EVERYBODY and not start.grants_to_everyone:
            refusals.add("forbidden")
        elif not gain <= held_until(scope, moment):
            refusals.add("grantor_ceiling")
    return refusals


def loses_last_admin(before, after):
    kept = [scope for scope in before.scopes if before.is_live(scope) and after.is_live(scope)]
    return any(before.has_admin(scope) and not after.has_admin(scope) for scope in kept)
