"""The rules for changing invites."""

from dataclasses import replace

from reference.world import EXPIRED, MOMENTS, Grant, Invite, verbs_of


def create_invite(change, label, scope, mode, expires, max_uses):
    change.need_verbs({"grant:manage"}, scope)
    change.object_if(mode == 0, "invalid_argument")
    change.after.grants["a stranger", scope] = Grant(mode)
    change.guard()
    del change.after.grants["a stranger", scope]
    change.after.invites[label] = Invite(scope, mode, change.caller, expires, max_uses)


def revoke_invite(change, label):
    change.need_writer()
    invite = change.before.invites[label]
    change.object_if(not change.manages(invite.scope), "not_found", "forbidden")
    change.settle()
    change.after.invites[label] = replace(invite, revoked=True)


def _raised(change, old, invite):
    """The invite's mode if that loses nothing, or else the old row with more in it."""
    without, offered = change.before.copy(), verbs_of(invite.mode)
    without.grants.pop((change.caller.agent, invite.scope), None)
    inherited = [without.walk(change.caller.agent, invite.scope, moment) for moment in MOMENTS]
    if old.gives().union(*inherited) <= offered:
        return Grant(invite.mode)
    if old.mode is None:
        return replace(old, verbs=old.verbs | offered)
    return replace(old, mode=old.mode | invite.mode)


def claim_invite(change, label):
    before, claimant, invite = change.before, change.caller.agent, change.before.invites[label]
    scope, offered = invite.scope, verbs_of(invite.mode)
    change.object_if(claimant is None, "unauthenticated")
    change.settle()
    change.need_writer()
    is_void = invite.revoked or invite.expires == EXPIRED or not before.key_works(invite.inviter)
    change.object_if(is_void or not before.is_live(scope), "invalid_invite")
    change.settle()
    if offered <= before.held_by_agent(claimant, scope):
        return "already_has_access"

    old = before.grants.get((claimant, scope), Grant())
    if old.expires == EXPIRED:
        old = Grant()
    change.object_if(invite.uses_left == 0, "invalid_invite")
    change.object_if(old.mode == 0, "forbidden")
    still_held = before.held(invite.inviter, scope)
    is_gone = invite.inviter.agent and not before.is_active(invite.inviter.agent)
    change.object_if(is_gone or "grant:manage" not in still_held, "grantor_ceiling")
    change.after.grants[claimant, scope] = _raised(change, old, invite)
    change.guard(invite.inviter)
    if invite.uses_left is not None:
        change.after.invites[label] = replace(invite, uses_left=invite.uses_left - 1)
    return "granted"
