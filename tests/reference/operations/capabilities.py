"""Random changes to roles, rules and elevations."""

from reference import world as model
from reference.changes import capabilities as rules
from reference.operations.draw import Operation, array, call

ROLES = ("viewer", "editor", "auditor")


def define_role(draw, role=None):
    role, capabilities = role or draw.pick(ROLES), draw.capabilities()
    sql = "SELECT ambit.define_role(%s, %s::text[])"
    return Operation(rules.define_role, (role, capabilities), sql, (role, array(capabilities)))


def set_assigned(draw):
    pair, assigned = (draw.agent(), draw.pick(ROLES)), True
    if len(draw.world.assignments) > 8:
        pair, assigned = draw.pick(draw.world.assignments), False
    sql = call("assign_role" if assigned else "unassign_role", *pair)
    return Operation(rules.set_assigned, (*pair, assigned), *sql)


def set_capability_rules(draw):
    flags = draw.chance(0.5), draw.chance(0.5)
    return Operation(rules.set_capability_rules, flags, *call("set_capability_rules", *flags))


def set_elevated(draw):
    elevated = draw.chance(0.8)
    sql = call("elevate" if elevated else "end_elevation", model.ELEVATION)
    return Operation(rules.set_elevated, (elevated,), *sql)
