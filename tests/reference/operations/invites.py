"""Random changes to invites."""

from reference import world as model
from reference.changes import invites as rules
from reference.operations.draw import Operation, call
from reference.server import TIMES


def create_invite(draw):
    label, scope = f"invite{len(draw.server.invite_ids)}", draw.scope()
    mode, expires, max_uses = draw.mode(), draw.expiry(), draw.random.choice((None, 1, 2))
    return Operation(
        rules.create_invite,
        (label, scope, mode, expires, max_uses),
        *call("create_invite", draw.named(scope), mode, TIMES[expires], max_uses),
        on_success=lambda token: draw.server.invite_tokens.update({label: token}),
    )


def claim_invite(draw):
    world, wants_stale = draw.world, draw.chance(0.5)

    def is_worth_trying(label):
        invite = world.invites[label]
        offered = model.verbs_of(invite.mode)
        is_stale = not offered | {"grant:manage"} <= world.held(invite.inviter, invite.scope)
        is_stale |= not world.key_works(invite.inviter)
        return is_stale == wants_stale and not offered <= world.held(draw.caller, invite.scope)

    label = draw.pick(world.invites, is_worth_trying)
    sql = call("claim_invite", draw.server.invite_tokens[label])
    return Operation(rules.claim_invite, (label,), *sql)


def revoke_invite(draw):
    label = draw.pick(draw.world.invites)
    sql = call("revoke_invite", draw.server.invite_ids[label])
    return Operation(rules.revoke_invite, (label,), *sql)
