"""The rules for changing grants, through the helper functions."""

from dataclasses import replace

from reference.world import EXPIRED, LATER, SOON, Grant, mode_of, verbs_of


def _current_grant(change, agent, scope):
    change.need_verbs({"grant:manage"}, scope)
    change.need_agent(agent)
    return change.before.grants.get((agent, scope), Grant())


def _store_grant(change, agent, scope, grant):
    change.after.grants[agent, scope] = grant
    if grant.mode is None and not grant.verbs:
        del change.after.grants[agent, scope]
    change.guard()


def grant_mode(change, agent, scope, mode, expires):
    _current_grant(change, agent, scope)
    _store_grant(change, agent, scope, Grant(mode, expires=expires))


def grant_verbs(change, agent, scope, verbs, expires):
    old = _current_grant(change, agent, scope)
    if old.expires == EXPIRED:
        old = Grant()
    holds_something_else = old.mode is not None or old.verbs - verbs
    change.object_if(holds_something_else and old.expires != expires, "invalid_argument")
    _store_grant(change, agent, scope, Grant(old.mode, old.verbs | verbs, expires))


def revoke_verbs(change, agent, scope, verbs):
    old = _current_grant(change, agent, scope)
    kept = (verbs_of(old.mode or 0) | old.verbs) - verbs
    mode = None if old.mode is None else old.mode & mode_of(kept)
    _store_grant(change, agent, scope, Grant(mode, kept - verbs_of(mode or 0), old.expires))


def revoke_access(change, agent, scope):
    _current_grant(change, agent, scope)
    _store_grant(change, agent, scope, Grant())


def let_time_pass(change):
    for table in (change.after.grants, change.after.keys):
        for at, record in table.items():
            expires = {SOON: EXPIRED, LATER: SOON}.get(record.expires, record.expires)
            table[at] = replace(record, expires=expires)
