"""Rows that are placed by path or by foreign key, reserved houses, and synced grants."""

from dataclasses import dataclass, field, replace
from functools import reduce
from operator import or_

from reference.changes import grants, scopes
from reference.changes.change import POLICY_VIOLATION, Refused
from reference.changes.guards import ceiling_refusals, loses_last_admin, note_lost_admins
from reference.world import ROOT, ROW_VERBS, Grant, Row, Scope, Table, World

HOUSE = "teams"
CREATOR = 7
MODES = {"owner": 7, "member": 6, "clerk": 5, "viewer": 4, "banned": 0}

# Tables at teams/{team}/boards/{board}, with their `when_null`.
WHEN_NULL = {"strict": "deny", "lifted": "above", "shared": "general"}
# `teams` and `docs` are at teams/{team}. Only `docs` has row lists.
VIA = {"cards": "docs", "remarks": "cards"}
TABLES = ("teams", "docs", *WHEN_NULL, *VIA)
LISTED = Table("docs", "scope", principals="text")


@dataclass(frozen=True)
class Placed:
    """`values` fill the template or, under `via`, hold the parent's number."""

    values: tuple
    lists: Row | None = None


@dataclass(frozen=True)
class Member:
    """A row of a membership table. It keeps the scope that its path was when it was written."""

    agent: str
    values: tuple
    role: str
    scope: str | None = None


@dataclass
class PlacedWorld(World):
    placed: dict = field(default_factory=dict)  # by (table, number)
    memberships: dict = field(default_factory=dict)  # by number
    deletions: list = field(default_factory=list)

    def copy(self):
        return PlacedWorld(
            **{k: v.copy() if hasattr(v, "copy") else v for k, v in vars(self).items()}
        )

    def bearer(self, parent, name):
        """The child that has the name, or else the last to be deleted with it."""
        namesakes = [s for s in self.deletions if self.scopes[s].deleted]
        namesakes = [
            s for s in namesakes if (self.scopes[s].parent, self.scopes[s].name) == (parent, name)
        ]
        return self.child(parent, name) or (namesakes[-1] if namesakes else None)

    def descend(self, names):
        """The deepest scope on a path, and the names below it. A deleted scope ends the walk."""
        scope, names = ROOT, list(names)
        while names and self.is_live(scope) and self.bearer(scope, names[0]):
            scope = self.bearer(scope, names.pop(0))
        return scope, names

    def is_reserved(self, parent, name):
        return [*filter(None, self.path(parent).split("/")), name][0] == HOUSE

    def scope_of(self, table, row):
        if table in VIA:
            parent = self.placed.get((VIA[table], *row.values))
            return parent and self.scope_of(VIA[table], parent)
        if None in row.values and WHEN_NULL.get(table) != "above":
            return ROOT if WHEN_NULL.get(table) == "general" else None
        return self.descend(path_of(row.values))[0]

    def parents_admit(self, caller, action, table, row):
        if table not in VIA:
            return True
        parent = self.placed[VIA[table], *row.values]
        if parent.lists:
            return self.lists_allow(
                caller, "read" if action == "read" else "write", LISTED, parent.lists
            )
        return self.parents_admit(caller, action, VIA[table], parent)

    def may(self, caller, action, table, row):
        scope = self.scope_of(table, row)
        return (
            scope is not None
            and ROW_VERBS[action] in self.usable(caller, scope)
            and self.parents_admit(caller, action, table, row)
            and (row.lists is None or self.lists_allow(caller, action, LISTED, row.lists))
        )

    def synced_mode(self, agent, scope):
        rows = [
            row for row in self.memberships.values() if (row.agent, row.scope) == (agent, scope)
        ]
        return reduce(or_, (MODES[row.role] for row in rows)) if rows else None


def path_of(values):
    """The template's segments, as far as the first NULL."""
    names = [name for pair in zip((HOUSE, "boards"), values, strict=False) for name in pair]
    return names[: names.index(None)] if None in names else names


def _add_scopes(world, parent, names):
    for name in names:
        label = f"s{len(world.scopes)}"
        world.scopes[label] = Scope(parent, name)
        parent = label
    return parent


def _obeying(change, rule, *arguments):
    """Adds the objections so far to those of an ordinary rule."""
    ours, change.objections = change.objections, set()
    try:
        rule(change, *arguments)
    except Refused as refusal:
        raise Refused(refusal.codes | ours) from None
    change.objections = ours
    change.settle()


# The tree, in a house where rows follow names


def create_scope(change, path):
    before = change.before
    scope, missing = before.descend(path.split("/"))
    if not before.is_live(scope):
        takes_a_place = before.is_reserved(before.scopes[scope].parent, before.scopes[scope].name)
    else:
        takes_a_place = scope == ROOT and missing[0] == HOUSE
    change.object_if(takes_a_place and not change.is_manager, "forbidden")
    _obeying(change, scopes.create_scope, path, True)


def move_scope(change, scope, parent):
    was = change.before.scopes[scope]
    touches = any(change.before.is_reserved(end, was.name) for end in (was.parent, parent))
    change.object_if(touches and parent != was.parent and not change.is_manager, "forbidden")
    _obeying(change, scopes.move_scope, scope, parent)


def set_deleted(change, scope, deleted):
    before, was = change.before, change.before.scopes[scope]
    if was.deleted and not deleted and before.is_reserved(was.parent, was.name):
        is_reused = before.bearer(was.parent, was.name) != scope
        change.object_if(is_reused and not change.is_manager, "forbidden")
    _obeying(change, scopes.set_deleted, scope, deleted)
    if deleted and not was.deleted:
        change.after.deletions.append(scope)


def set_mode(change, agent, scope, mode):
    """`None` revokes."""
    synced = change.before.synced_mode(agent, scope)
    change.object_if(synced not in (None, mode), "forbidden")
    if mode is None:
        _obeying(change, grants.revoke_access, agent, scope)
    else:
        _obeying(change, grants.grant_mode, agent, scope, mode, Grant().expires)


# Rows


def _claims(change, team):
    before = change.before
    above, missing = before.descend([HOUSE, team])
    rows = [row for (table, _), row in before.placed.items() if table not in VIA]
    return (
        missing == [team]
        and before.is_live(above)
        and "memory:write" in before.key_allows(change.caller, above)
        and not any(row.values[0] == team for row in rows)
    )


def insert_row(change, table, number, row):
    before, caller = change.before, change.caller
    if table == "teams" and not caller.operator and _claims(change, *row.values):
        scope = _add_scopes(change.after, *before.descend(path_of(row.values)))
        if not change.is_manager:
            change.after.grants[caller.agent, scope] = Grant(CREATOR)
    elif not (caller.operator or before.may(caller, "write", table, row)):
        raise Refused({"out_of_scope", "forbidden"})
    change.after.placed[table, number] = row
    return 1


def _reaches(change, action, table, row):
    may = [change.before.may(change.caller, a, table, row) for a in ("read", action)]
    return change.caller.operator or all(may)


def _level_of_new_key(world, old, new):
    """These tables have no constraints, so a key is new where its path had no scope and no row."""
    paths = [path_of(row.values) for (table, _), row in world.placed.items() if table not in VIA]
    for count in range(1, len(new) + 1):
        path = path_of(new[:count])
        is_used = not world.descend(path)[1] or any(other[: len(path)] == path for other in paths)
        if old[:count] != new[:count] and None not in new[:count] and not is_used:
            return len(path)
    return None


def _leaves_a_restriction(world, table, old, new):
    source, target = (world.scope_of(table, row) for row in (old, new))
    if table in VIA or source is None or target is None:
        return False
    level = _level_of_new_key(world, old.values, new.values)
    left = world.lineage(source)[:-level] if level else []
    # No scope lies at the new key or below it, so nothing there repeats a restriction.
    if left and not world.is_live(source) and world.is_live(target):
        return True
    return any(not world.scopes[scope].inherit for scope in left) or any(
        grant.mode == 0 or not world.walk(agent, target) <= world.walk(agent, source)
        for (agent, scope), grant in world.grants.items()
        if scope in left and grant.mode != 7
    )


def move_row(change, table, number, values):
    old = change.before.placed[table, number]
    if not _reaches(change, "write", table, old):
        return 0
    new = replace(old, values=values)
    if not _reaches(change, "write", table, new):
        raise Refused({"out_of_scope", "forbidden", POLICY_VIOLATION})
    change.object_if(_leaves_a_restriction(change.before, table, old, new), "forbidden")
    change.settle()
    change.after.placed[table, number] = new
    return 1


def _cascade(world, table, number):
    del world.placed[table, number]
    for (child, id), row in list(world.placed.items()):
        if VIA.get(child) == table and row.values == (number,):
            _cascade(world, child, id)


def delete_row(change, table, number):
    if not _reaches(change, "delete", table, change.before.placed[table, number]):
        return 0
    _cascade(change.after, table, number)
    return 1


# Membership tables, which have no policy of their own here


def _give_scope(change, row):
    scope, missing = change.before.descend(path_of(row.values))
    change.object_if(not change.manages(scope), "forbidden")
    if missing and not change.before.is_live(scope):
        return row
    row = replace(row, scope=_add_scopes(change.after, scope, missing))
    for number, twin in change.after.memberships.items():
        if twin.scope and replace(twin, scope=row.scope) == row:
            # Rows that say the same share one grant, which leaves the scope that the path once was.
            change.object_if(
                twin.scope != row.scope and not change.manages(twin.scope), "forbidden"
            )
            change.after.memberships[number] = row
    return row


def _refusals_of_row_alone(world, caller, old, new):
    """A row stays when the member's others go, so it is also judged as if it were the only one."""
    if not (new and new.scope):
        return set()
    pair, without, alone = (new.agent, new.scope), world.copy(), world.copy()
    replaces = old and (old.agent, old.scope) == pair
    without.grants[pair] = Grant(MODES[old.role] if replaces else 0)
    alone.grants[pair] = Grant(MODES[new.role])
    return ceiling_refusals(without, alone, caller, world)


def write_member(change, number, new):
    """Inserts or updates a row, or with `None` deletes it."""
    before, after, caller = change.before, change.after, change.caller
    old = after.memberships.pop(number, None)
    if old and old.scope and before.is_live(old.scope):
        leaves = old.agent == caller.agent and "memory:forget" in before.key_allows(
            caller, old.scope
        )
        change.object_if(not leaves and not change.manages(old.scope), "forbidden")
    if new:
        after.memberships[number] = _give_scope(change, new)
    rows = [*before.memberships.values(), *after.memberships.values()]
    for pair in {(row.agent, row.scope) for row in rows if row.scope}:
        if after.synced_mode(*pair) is None:
            del after.grants[pair]
        else:
            after.grants[pair] = Grant(after.synced_mode(*pair))
    if not caller.operator:
        # A scope that the row has just made is judged like one that was there, with no grants.
        start = replace(before, scopes=after.scopes)
        change.objections |= ceiling_refusals(start, after, caller, start)
        change.objections |= _refusals_of_row_alone(
            start, caller, old, after.memberships.get(number)
        )
        change.object_if(loses_last_admin(start, after), "last_admin")
        note_lost_admins(start, after)
    change.settle()
    return 1
