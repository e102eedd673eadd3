"""The rules for changing the tree."""

from dataclasses import replace

from reference.changes.change import Refused
from reference.world import ROOT, VERBS, Grant, Scope, verbs_of


def set_open_houses(change, is_open):
    change.after.open_houses = is_open


def set_context_rules(change, grants_to_everyone, max_scopes_per_agent):
    change.need_manager()
    change.after.grants_to_everyone = grants_to_everyone
    change.after.max_scopes_per_agent = max_scopes_per_agent


def _need_room_for_new_scopes(change):
    """A scope that comes to life counts against its maker, whoever brings it there."""
    before, after, limit = change.before, change.after, change.before.max_scopes_per_agent
    if limit is not None and not change.is_manager:
        for maker in set(after.makers.values()):
            had, has = (world.live_scopes_made_by(maker) for world in (before, after))
            change.object_if(has > max(had, limit), "limit_exceeded")
    change.settle()


def _may_create_under(change, world, parent):
    if parent == ROOT and world.open_houses:
        return "scope:create" in world.key_allows(change.caller, ROOT)
    return "scope:create" in world.held(change.caller, parent)


def create_scope(change, path, inherit):
    change.need_writer()
    after, parent, names = change.after, ROOT, path.split("/")
    refusal = "out_of_scope" if after.floors(change.caller) else "forbidden"
    while names and after.child(parent, names[0]):
        parent = after.child(parent, names.pop(0))
    if not names:
        change.object_if(not after.sees(change.caller, parent), "forbidden", refusal)
        change.settle()
        change.object_if(after.scopes[parent].inherit and not inherit, "invalid_argument")
    while names:
        name, label = names.pop(0), f"s{len(after.scopes) + len(after.purged)}"
        is_sealed = not inherit and not names
        change.object_if(not _may_create_under(change, after, parent), "forbidden", refusal)
        if is_sealed:
            change.object_if(after.held(change.caller, parent) != VERBS, "forbidden")
            stored = after.held(replace(change.caller, groups=()), parent)
            change.object_if(stored != after.held(change.caller, parent), "grantor_ceiling")
        after.scopes[label] = Scope(parent, name, inherit=not is_sealed)
        if (parent == ROOT or is_sealed) and not change.is_manager:
            after.grants[change.caller.agent, label] = Grant(7)
        if not change.is_manager:
            after.makers[label] = after.first_author(change.caller.agent)
        parent = label
    _need_room_for_new_scopes(change)


def move_scope(change, scope, parent):
    before = change.before
    change.need_verbs(verbs_of(1), scope)
    if parent == before.scopes[scope].parent:
        change.need_verbs((), parent)  # Repeating a move is harmless.
    elif parent == ROOT:
        change.object_if(not _may_create_under(change, before, ROOT), "forbidden", "out_of_scope")
    else:
        change.need_verbs({"scope:create"}, parent)
    change.object_if(scope == ROOT, "invalid_argument")
    change.object_if(scope in before.lineage(parent), "cycle")
    namesake = before.child(parent, before.scopes[scope].name)
    change.object_if(namesake not in (None, scope), "invalid_argument")
    change.after.scopes[scope] = replace(before.scopes[scope], parent=parent)
    change.guard()


def rename_scope(change, scope, name):
    before, was = change.before, change.before.scopes[scope]
    change.need_verbs(verbs_of(1), scope)
    change.object_if(scope == ROOT, "invalid_argument")
    change.settle()
    change.object_if(not _may_create_under(change, before, was.parent), "forbidden", "out_of_scope")
    change.object_if(before.child(was.parent, name) not in (None, scope), "invalid_argument")
    change.settle()
    change.after.scopes[scope] = replace(was, name=name)


def set_inherit(change, scope, inherit):
    change.need_verbs(verbs_of(1), scope)
    change.object_if(scope == ROOT, "invalid_argument")
    change.after.scopes[scope] = replace(change.before.scopes[scope], inherit=inherit)
    change.guard()


def _need_lost_admins(change, top):
    """The server notes a loss only at its highest scope, and so may ask for more below that."""
    after = change.after
    for scope in (scope for scope in after.scopes if top in after.lineage(scope)):
        if after.is_live(scope) and not after.has_admin(scope) and not change.is_manager:
            change.object_if(after.lost_admins.get(scope), "last_admin")
            if after.lost_admins.keys() & after.lineage(scope):
                change.possible_refusals.add("last_admin")
        elif after.lost_admins.get(scope) and (change.is_manager or after.has_admin(scope)):
            after.lost_admins[scope] = False


def set_deleted(change, scope, deleted):
    change.need_writer()
    before, was = change.before, change.before.scopes[scope]
    change.object_if(scope == ROOT, "invalid_argument")
    # Undoing or repeating a deletion has to look past the deletion itself.
    if was.deleted and before.is_live(was.parent):
        if "scope:delete" not in before.held(change.caller, scope):
            raise Refused({"not_found", "forbidden"})
        change.object_if(not deleted and before.child(was.parent, was.name), "invalid_argument")
    else:
        change.need_verbs({"scope:delete"}, scope)
    change.settle()
    change.after.scopes[scope] = replace(was, deleted=deleted)
    if was.deleted and not deleted:
        _need_lost_admins(change, scope)
    _need_room_for_new_scopes(change)
