"""The rules for changing keys."""

from dataclasses import replace

from reference.world import ELEVATION_ROLE, verbs_of


def _need_keeper_of(change, name):
    change.need_writer()
    if change.is_manager:
        return
    change.object_if(change.caller.key, "wrong_key_kind")
    agent, me = change.before.agents[name], change.caller.agent
    runs_its_house = (
        agent.house is not None
        and change.before.is_live(agent.house)
        and verbs_of(1) <= change.before.held(change.caller, agent.house)
    )
    change.object_if(
        me not in (name, agent.author) and not runs_its_house, "forbidden", "not_found"
    )


def _need_capabilities_of(change, key):
    if change.is_manager or change.objections:
        return
    before, me = change.before, change.caller.agent
    change.object_if(key.kind == "management", "forbidden", "not_found")
    is_unrestricted = key.capabilities is None or (not key.capabilities and before.empty_means_all)
    if not is_unrestricted:
        wanted = before.expand(key.capabilities)
    else:
        wanted = before.role_capabilities(key.agent)
        may_elevate = [ELEVATION_ROLE in before.roles_of(agent) for agent in (key.agent, me)]
        change.object_if(may_elevate == [True, False], "forbidden", "missing_scope")
    change.object_if(not wanted <= before.role_capabilities(me), "forbidden", "missing_scope")


def create_key(change, label, key):
    _need_keeper_of(change, key.agent)
    _need_capabilities_of(change, key)
    change.need_agent(key.agent)
    change.object_if(key.kind == "management" and key.floor, "invalid_argument")
    change.object_if(key.kind != "management" and key.floor == (), "invalid_argument")
    for scope in key.floor or ():
        change.object_if(not change.before.sees(change.caller, scope), "not_found")
    change.settle()
    change.after.keys[label] = replace(key, floor=key.floor or None)


def revoke_key(change, label):
    key = change.before.keys[label]
    _need_keeper_of(change, key.agent)
    change.object_if(key.kind == "management" and not change.is_manager, "forbidden", "not_found")
    change.settle()
    change.after.keys[label] = replace(key, revoked=True)


def rotate_key(change, label):
    key = change.before.keys[label]
    _need_keeper_of(change, key.agent)
    _need_capabilities_of(change, key)
    change.object_if(key.revoked, "invalid_argument", "not_found")
    change.settle()
    change.after.keys[label] = replace(key, generation=key.generation + 1)


def set_key_capabilities(change, label, capabilities):
    key = replace(change.before.keys[label], capabilities=capabilities)
    _need_keeper_of(change, key.agent)
    _need_capabilities_of(change, key)
    change.settle()
    change.after.keys[label] = key
