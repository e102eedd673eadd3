"""What all rules share: who may act, the objections so far, and the guards."""

from reference.changes.guards import ceiling_refusals, loses_last_admin, note_lost_admins

# PostgreSQL's own errors have no code of Ambit's, and go by their SQLSTATE.
POLICY_VIOLATION = "42501"
DUPLICATE = "23505"


class Refused(Exception):
    """Holds every code that applies, since nothing says which of several is reported."""

    def __init__(self, codes):
        self.codes = codes


class Change:
    """One operation by one caller. Its rule builds `after`, or objects."""

    def __init__(self, world, caller):
        self.before, self.after, self.caller = world, world.copy(), caller
        self.is_manager = world.is_manager(caller)
        self.objections = set()
        self.possible_refusals = set()
        """Codes that the server may give, depending on the order in which it meets rows."""

    def object_if(self, condition, *codes):
        if condition:
            self.objections.update(codes)

    def settle(self):
        if self.objections:
            raise Refused(self.objections)

    def need_writer(self):
        if self.caller.agent is None and not self.is_manager:
            raise Refused({"unauthenticated"})
        if self.before.key_of(self.caller).kind == "supervisor":
            raise Refused({"wrong_key_kind"})

    def need_manager(self):
        if not self.is_manager and self.caller.key:
            raise Refused({"forbidden", "wrong_key_kind"})
        self.need_writer()
        self.object_if(not self.is_manager, "forbidden")
        self.settle()

    def need_verbs(self, verbs, scope):
        self.need_writer()
        if not self.before.sees(self.caller, scope):
            self.objections.add("not_found")
        else:
            self.object_if(not set(verbs) <= self.before.held(self.caller, scope), "forbidden")

    def need_agent(self, name):
        self.object_if(self.before.agents[name].deleted, "not_found")

    def manages(self, scope):
        return self.before.manages(self.caller, scope)

    def guard(self, grantor=None):
        self.settle()
        grantor = grantor or self.caller
        self.objections |= ceiling_refusals(self.before, self.after, grantor, self.before)
        self.object_if(loses_last_admin(self.before, self.after), "last_admin")
        self.settle()
        note_lost_admins(self.before, self.after)
