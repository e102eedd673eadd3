"""What every random operation is made from."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass

from reference import world as model
from reference.world import EXPIRED, LATER, NEVER, ROOT, SOON


class Impossible(Exception):
    """The world has nothing for this operation to work on, or no room for what it makes."""


@dataclass
class Operation:
    rule: Callable
    arguments: tuple
    sql: str
    parameters: tuple = ()
    on_success: Callable | None = None
    """Receives the server's result, where that is a secret to be used later."""
    preparation: str | None = None
    """SQL that the caller runs first, in the same transaction."""
    setting: Callable = nullcontext
    """A context manager, for what the operator sets up for this operation alone."""

    @property
    def name(self):
        return self.rule.__name__


def call(function, *parameters):
    return f"SELECT ambit.{function}({', '.join(['%s'] * len(parameters))})", parameters


def array(items):
    """As an untyped literal, which takes the type of its argument or column."""
    return None if items is None else "{" + ",".join(f'"{item}"' for item in sorted(items)) + "}"


class Draw:
    """Random choices among what the world holds, which lean towards what the caller may use."""

    def __init__(self, random, world, server, caller):
        self.random, self.world, self.server, self.caller = random, world, server, caller

    def operation(self, kind):
        """What a function of this package draws, or None if that is impossible in this world."""
        try:
            return kind(self)
        except Impossible:
            return None

    def chance(self, probability):
        return self.random.random() < probability

    def pick(self, items, prefer=lambda _: True):
        items = sorted(items, key=repr)
        if not items:
            raise Impossible
        preferred = [item for item in items if prefer(item)]
        return self.random.choice(preferred if preferred and self.chance(0.9) else items)

    def some(self, items, most):
        return tuple(self.random.sample(sorted(items), self.random.randint(1, most)))

    def room(self, items, most):
        if len(items) >= most:
            raise Impossible

    def holds(self, verb, scope):
        return self.world.is_live(scope) and verb in self.world.held(self.caller, scope)

    def scope(self, verb="grant:manage"):
        rarely_root = [s for s in self.world.scopes if s != ROOT or self.chance(0.3)]
        return self.pick(rarely_root, lambda scope: self.holds(verb, scope))

    def named(self, scope):
        by_path = self.world.is_live(scope) and self.chance(0.5)
        return self.world.path(scope) if by_path else self.server.scope_ids[scope]

    def agent(self, kinds=("human", "bot", "group"), everybody=True):
        agents = self.world.agents
        names = [name for name in agents if agents[name].kind in kinds]
        names = [name for name in names if everybody or name != model.EVERYBODY]
        return self.pick(names, lambda name: not agents[name].deleted)

    def mode(self):
        return self.random.choice((0, 0, 1, 2, 3, 4, 4, 5, 5, 6, 7, 7, 7))

    def verbs(self, most=3):
        return frozenset(self.some(model.VERBS, most))

    def expiry(self):
        return self.random.choice((EXPIRED, SOON, SOON, LATER, LATER, *[NEVER] * 9))

    def capabilities(self):
        return () if self.chance(0.15) else self.some([*model.CATALOGUE, *model.ALIASES], 5)

    def granted(self):
        return self.pick(self.world.grants, lambda row: self.holds("grant:manage", row[1]))

    def agent_and_scope(self, already_granted):
        if self.world.grants and self.chance(already_granted):
            return self.granted()
        return self.agent(), self.scope()

    def permissions_to_change(self):
        """One row, all of an agent's, or all of a scope's."""
        agent, scope = self.granted()
        return self.random.choice([(agent, scope)] * 2 + [(agent, None), (None, scope)])
