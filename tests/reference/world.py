"""One context's state, and the decision, worked out from scratch for every question."""

from dataclasses import dataclass, field, replace

BUNDLES = {
    4: frozenset({"memory:read", "scope:read"}),
    2: frozenset({"memory:write", "scope:create"}),
    1: frozenset({"memory:forget", "scope:delete", "grant:manage"}),
}
VERBS = BUNDLES[4] | BUNDLES[2] | BUNDLES[1]
ROW_VERBS = {"read": "memory:read", "write": "memory:write", "delete": "memory:forget"}

ROOT = "root"
EVERYBODY = "*"

# Time has three moments, and something lasts through those that are below its expiry.
MOMENTS = (0, 1, 2)
NOW = 0
EXPIRED, SOON, LATER, NEVER = 0, 1, 2, 3
CLAIMS_EXPIRE = SOON

CATALOGUE = frozenset(
    {"memories:read", "memories:write", "memories:delete", "files:read", "files:write"}
)
ALIASES = {"reading": {"memories:read", "files:read"}}
ELEVATION, ELEVATION_ROLE, ELEVATION_ADDS = "cleanup", "editor", {"memories:delete", "files:write"}


def verbs_of(mode):
    return frozenset(verb for bit, bundle in BUNDLES.items() if mode & bit for verb in bundle)


def mode_of(verbs):
    return sum(bit for bit, bundle in BUNDLES.items() if bundle <= verbs)


@dataclass(frozen=True)
class Scope:
    parent: str | None
    name: str
    inherit: bool = True
    deleted: bool = False


@dataclass(frozen=True)
class Agent:
    kind: str
    enabled: bool = True
    deleted: bool = False
    author: str | None = None
    house: str | None = None


@dataclass(frozen=True)
class Grant:
    mode: int | None = None
    verbs: frozenset = frozenset()
    expires: int = NEVER

    def gives(self, moment=NOW):
        return verbs_of(self.mode or 0) | self.verbs if moment < self.expires else frozenset()

    def stops(self, moment=NOW):
        return self.mode is not None and moment < self.expires


@dataclass(frozen=True)
class Key:
    agent: str
    kind: str = "agent"
    floor: tuple | None = None
    verbs: frozenset | None = None
    capabilities: tuple | None = None
    expires: int = NEVER
    revoked: bool = False
    generation: int = 1
    sponsor: str | None = None
    """Who made or last rotated a bot's key, if it could only because it held x on the house."""


@dataclass(frozen=True)
class Minted:
    """What a minted token keeps of its key. None keeps all."""

    floor: tuple | None = None
    verbs: tuple | None = None
    capabilities: tuple | None = None


@dataclass(frozen=True)
class Caller:
    """With an agent and no key, it is somebody for whom a gateway vouches."""

    agent: str | None = None
    key: str | None = None
    generation: int = 1
    minted: Minted | None = None
    operator: bool = False
    groups: tuple = ()
    """The groups that the gateway's claims name. Those claims expire at `CLAIMS_EXPIRE`."""

    @property
    def credential(self):
        """What an elevation is tied to. A key shares it with its minted tokens."""
        return replace(self, minted=None)


NOBODY = Caller()
OPERATOR = Caller(operator=True)


@dataclass(frozen=True)
class Invite:
    scope: str
    mode: int
    inviter: Caller
    expires: int
    uses_left: int | None
    revoked: bool = False


@dataclass(frozen=True)
class Table:
    name: str
    place: str | None
    resource: str | None = None
    principals: str | None = None
    audit: bool = True


TABLES = (
    Table("notes", "scope"),
    Table("facts", "scope set", resource="memories"),
    Table("letters", None, principals="text", audit=False),
    Table("files", "scope", resource="files", principals="uuid"),
)


@dataclass(frozen=True)
class Row:
    """A single scope is held as a scope set of one clause with one scope."""

    clauses: tuple = ()
    owner: str | None = None
    readers: tuple = ()
    writers: tuple = ()
    policy: str | None = None


@dataclass(frozen=True)
class LoggedWrite:
    table: Table
    number: int
    row: Row
    writer: Caller


@dataclass
class World:
    scopes: dict = field(default_factory=lambda: {ROOT: Scope(None, "")})
    agents: dict = field(default_factory=lambda: {EVERYBODY: Agent("group")})
    members: set = field(default_factory=set)  # (group, member)
    grants: dict = field(default_factory=dict)  # by (agent, scope)
    keys: dict = field(default_factory=dict)
    invites: dict = field(default_factory=dict)
    roles: dict = field(default_factory=dict)
    assignments: set = field(default_factory=set)  # (agent, role)
    elevated: set = field(default_factory=set)  # credentials
    policies: dict = field(default_factory=dict)  # (readers, writers) by name
    rows: dict = field(default_factory=dict)  # by (table, id)
    logged_writes: list = field(default_factory=list)
    makers: dict = field(default_factory=dict)  # by scope, unless a manager made it
    lost_admins: dict = field(default_factory=dict)  # by scope, whether it is still owed one
    purged: set = field(default_factory=set)  # scopes
    erased: set = field(default_factory=set)  # agents, which stay here as deleted ones
    open_houses: bool = True
    grants_to_everyone: bool = True
    max_scopes_per_agent: int | None = None
    write_implies_read: bool = False
    empty_means_all: bool = False

    def copy(self):
        return World(**{k: v.copy() if hasattr(v, "copy") else v for k, v in vars(self).items()})

    # The tree

    def lineage(self, scope):
        """The scope, its parent, and so on up to the root."""
        return [] if scope is None else [scope, *self.lineage(self.scopes[scope].parent)]

    def is_live(self, scope):
        return not any(self.scopes[above].deleted for above in self.lineage(scope))

    def path(self, scope):
        return "/".join(self.scopes[above].name for above in reversed(self.lineage(scope)[:-1]))

    def child(self, parent, name):
        for label, scope in self.scopes.items():
            if (scope.parent, scope.name, scope.deleted) == (parent, name, False):
                return label
        return None

    def first_author(self, agent):
        author = self.agents[agent].author
        return self.first_author(author) if author else agent

    def live_scopes_made_by(self, maker):
        return sum(by == maker and self.is_live(scope) for scope, by in self.makers.items())

    # Grants

    def is_active(self, agent):
        return self.agents[agent].enabled and not self.agents[agent].deleted

    def subjects(self, agent):
        """The agent and its groups. Nothing comes from or through a disabled one."""
        if not self.is_active(agent):
            return set()
        groups = [self.subjects(group) for group, member in self.members if member == agent]
        return {agent, EVERYBODY}.union(*groups)

    def subjects_of(self, caller, moment=NOW):
        claimed = caller.groups if moment < CLAIMS_EXPIRE and self.is_active(caller.agent) else ()
        # An inviter may have claimed a group that has since been erased.
        return self.subjects(caller.agent).union(*map(self.subjects, self.agents.keys() & claimed))

    def grants_on_the_way(self, subject, scope):
        for above in self.lineage(scope):
            if (subject, above) in self.grants:
                yield self.grants[subject, above]
            if not self.scopes[above].inherit:
                return

    def walk(self, subject, scope, moment=NOW):
        verbs = frozenset()
        for grant in self.grants_on_the_way(subject, scope):
            verbs |= grant.gives(moment)
            if grant.stops(moment):
                break
        return verbs

    def held_by_agent(self, agent, scope, moment=NOW):
        return frozenset().union(*(self.walk(s, scope, moment) for s in self.subjects(agent)))

    def has_admin(self, scope):
        def manages_for_good(subject):
            for grant in self.grants_on_the_way(subject, scope):
                if "grant:manage" in grant.gives():
                    if grant.expires == NEVER:
                        return True
                elif grant.stops():
                    return False
            return False

        people = [name for name, agent in self.agents.items() if agent.kind != "group"]
        return any(manages_for_good(s) for agent in people for s in self.subjects(agent))

    # Identity

    def key_of(self, caller):
        """A caller with no key is as free as one with an agent key that has no limits."""
        return self.keys.get(caller.key, Key(caller.agent))

    def key_works(self, caller):
        """Whether the secret that the caller has still stands, whatever became of its agent."""
        key = self.key_of(caller)
        if key.sponsor:
            house = self.agents[key.agent].house
            if house is None:
                return False
            if not (self.is_live(house) and verbs_of(1) <= self.held_by_agent(key.sponsor, house)):
                return False
        return not key.revoked and key.expires > NOW and key.generation == caller.generation

    def logs_in(self, caller):
        return caller.agent is not None and self.is_active(caller.agent) and self.key_works(caller)

    def is_manager(self, caller):
        return caller.operator or (self.key_of(caller).kind == "management" and not caller.minted)

    def key_verbs(self, caller):
        key = self.key_of(caller)
        verbs = VERBS if key.verbs is None else key.verbs
        if caller.minted and caller.minted.verbs is not None:
            verbs &= frozenset(caller.minted.verbs)
        return verbs & BUNDLES[4] if key.kind == "supervisor" else verbs

    def floors(self, caller):
        """The key's and the token's, of which each must reach a scope."""
        floors = self.key_of(caller).floor, caller.minted and caller.minted.floor
        return [floor for floor in floors if floor is not None]

    def floor_reaches(self, caller, scope):
        return all(set(floor) & set(self.lineage(scope)) for floor in self.floors(caller))

    def key_allows(self, caller, scope):
        return self.key_verbs(caller) if self.floor_reaches(caller, scope) else frozenset()

    def held(self, caller, scope, moment=NOW):
        """The caller's verbs within its key, whether or not the scope is deleted."""
        if self.is_manager(caller):
            return VERBS
        if caller.agent is None:
            return frozenset()
        walks = [self.walk(s, scope, moment) for s in self.subjects_of(caller, moment)]
        return frozenset().union(*walks) & self.key_allows(caller, scope)

    def sees(self, caller, scope):
        return self.is_live(scope) and (scope == ROOT or bool(self.held(caller, scope)))

    def manages(self, caller, scope):
        holds = "grant:manage" in self.held(caller, scope)
        return self.is_manager(caller) or (holds and self.is_live(scope))

    def looks_after(self, caller, name):
        """Whether the agent is the caller, or one whose keys are the caller's business."""
        author, house = self.agents[name].author, self.agents[name].house
        runs_house = house and self.is_live(house) and verbs_of(1) <= self.held(caller, house)
        return self.is_manager(caller) or caller.agent in (name, author) or bool(runs_house)

    def usable(self, caller, scope):
        """The verbs for which `can` is true, with no lens."""
        if caller.agent is None or not self.is_live(scope):
            return frozenset()
        verbs = self.held(caller, scope)
        if scope == ROOT and not self.is_manager(caller):
            general_knowledge = {"memory:read"} & self.key_verbs(caller)
            return (verbs | general_knowledge) - {"memory:write", "memory:forget"}
        return verbs

    # Capabilities

    def expand(self, names):
        if names is None or (not names and self.empty_means_all):
            return CATALOGUE
        found = {capability for name in names for capability in ALIASES.get(name, {name})}
        if self.write_implies_read:
            found |= {name.replace(":write", ":read") for name in found}
        return found

    def roles_of(self, caller):
        return {role for holder, role in self.assignments if holder in self.subjects_of(caller)}

    def role_capabilities(self, caller):
        return set().union(*(self.expand(self.roles[role]) for role in self.roles_of(caller)))

    def capabilities(self, caller):
        if caller.agent is None:
            return set()
        held, key = self.role_capabilities(caller), self.key_of(caller)
        if self.is_manager(caller):
            held = set(CATALOGUE)
        is_elevated = caller.credential in self.elevated
        if is_elevated and ELEVATION_ROLE in self.roles_of(caller):
            held |= self.expand(ELEVATION_ADDS)
        held &= self.expand(key.capabilities)
        if caller.minted and caller.minted.capabilities is not None:
            held &= self.expand(caller.minted.capabilities) if caller.minted.capabilities else set()
        return {name for name in held if key.kind != "supervisor" or name.endswith(":read")}

    # Rows

    def place_allows(self, caller, action, table, row, lens):
        if table.place is None:
            is_narrowed = bool(self.floors(caller)) or lens is not None
            return not is_narrowed and ROW_VERBS[action] in self.key_verbs(caller)
        scopes = {scope for clause in row.clauses for scope in clause}
        allowed = {scope for scope in scopes if ROW_VERBS[action] in self.usable(caller, scope)}
        if action != "read":
            return allowed == scopes
        if not any(set(clause) <= allowed for clause in row.clauses):
            return False
        if lens is None or any(set(clause) == {ROOT} for clause in row.clauses):
            return True
        covering = {above for scope in allowed for above in self.lineage(scope)}
        return any(set(clause) <= covering for clause in lens)

    def capability_allows(self, caller, action, table):
        if table.resource is None:
            return True
        needed = f"{table.resource}:{action}"
        if needed not in CATALOGUE:
            needed = f"{table.resource}:write"
        return needed in self.capabilities(caller)

    def reads_place(self, caller, table, row):
        """Whether the caller could read the row, but for its lists and for a lens."""
        in_place = self.place_allows(caller, "read", table, row, None)
        return in_place and self.capability_allows(caller, "read", table)

    def lists_allow(self, caller, action, table, row):
        if table.principals is None or self.is_manager(caller):
            return True
        subjects = self.subjects_of(caller)
        if row.owner in subjects:
            return True
        if action == "delete" or row.policy == "owner-only":
            return False
        readers, writers = self.policies.get(row.policy, ((), ()))
        if action == "read":
            return row.policy == "public" or bool(subjects & {*row.readers, *readers})
        return bool(subjects & {*row.writers, *writers})

    def everybody_reads(self, table, row):
        """Whether an agent with no grants or groups of its own could, given the capability."""
        anybody = Caller(EVERYBODY)
        in_place = self.place_allows(anybody, "read", table, row, None)
        return in_place and self.lists_allow(anybody, "read", table, row)

    def allows(self, caller, action, table, row, lens=None):
        return (
            caller.agent is not None
            and self.place_allows(caller, action, table, row, lens)
            and self.capability_allows(caller, action, table)
            and self.lists_allow(caller, action, table, row)
        )
