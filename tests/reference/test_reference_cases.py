"""Histories that a short random run may miss, through the model and the server side by side.

Each also names its outcome, which ties the model to the rule that it is meant to state.
"""

import pytest

from reference.changes import agents, grants, invites, keys, rows, scopes
from reference.changes.nesting import RowChange
from reference.comparison import Comparison
from reference.operations.draw import Draw, Operation, call
from reference.operations.grants import let_time_pass
from reference.operations.keys import create_key, remember_secret
from reference.operations.nesting import ROUTES, nested_statement
from reference.operations.rows import unseen_update
from reference.server import TIMES, Server
from reference.world import NEVER, OPERATOR, SOON, TABLES, Caller, Grant, Key, Row

BOSS, EVE, BOB = Caller("boss"), Caller("eve"), Caller("bob")
NOTES = TABLES[0]


class History:
    """Boss administers the house acme. Scopes go by their paths."""

    def __init__(self, server):
        self.server, self.comparison = server, Comparison(server, seed=0)
        for name in ("boss", "eve", "bob"):
            self.do(
                OPERATOR,
                Operation(agents.create_agent, (name, "human"), *call("create_agent", name)),
            )
        for path in ("acme/dept/hr", "acme/tmp"):
            self.do(BOSS, Operation(scopes.create_scope, (path, True), *call("create_scope", path)))

    def outcome(self, caller, operation):
        """Fails unless the model and the server agree on it, and on what everybody sees then."""
        earlier = self.comparison.outcomes.copy()
        self.comparison.perform(caller, operation)
        ((_, code),) = self.comparison.outcomes - earlier
        for observer in self.comparison.callers():
            self.comparison.observe(observer)
            self.comparison.read_views(observer)
        return code

    def do(self, caller, operation):
        assert self.outcome(caller, operation) == "accepted"

    @property
    def world(self):
        return self.comparison.world

    def draw(self, caller):
        return Draw(self.comparison.random, self.world, self.server, caller)

    def label(self, path):
        return next(label for label in self.world.scopes if self.world.path(label) == path)

    def row(self, agent, path, mode):
        return RowChange(agent, self.label(path), None if mode is None else Grant(mode))

    def grant(self, agent, path, mode, expires=NEVER):
        arguments = agent, self.label(path), mode, expires
        return Operation(
            grants.grant_mode, arguments, *call("grant_mode", agent, path, mode, TIMES[expires])
        )

    def move(self, path, parent):
        arguments = self.label(path), self.label(parent)
        return Operation(scopes.move_scope, arguments, *call("move_scope", path, parent))

    def note(self, path):
        scope = self.label(path)
        sql, parameters = "INSERT INTO notes VALUES (1, %s)", (self.server.scope_ids[scope],)
        return Operation(rows.insert_row, (NOTES, 1, Row(((scope,),))), sql, parameters)

    def new_key(self, maker, key):
        """The caller that holds it."""
        operation = create_key(self.draw(maker), key)
        self.do(maker, operation)
        return Caller(key.agent, operation.arguments[0])

    def rotate(self, maker, holder):
        """The caller that holds the new secret."""
        renewed = Key(holder.agent, generation=holder.generation + 1)
        operation = Operation(
            keys.rotate_key, (holder.key,), *call("rotate_key", self.server.key_ids[holder.key])
        )
        operation.on_success = remember_secret(self.draw(maker), holder.key, renewed)
        self.do(maker, operation)
        return Caller(holder.agent, holder.key, renewed.generation)

    def wait(self):
        self.do(OPERATOR, let_time_pass(self.draw(OPERATOR)))


@pytest.fixture
def history(model_schema, op, app, connect, make_role):
    return History(Server(op, app, connect(make_role("gateway"))))


@pytest.mark.parametrize("route", ROUTES)
def test_a_row_meets_the_ceiling_in_the_tree_that_a_nested_move_left(history, route):
    history.do(BOSS, history.grant("eve", "acme", 7))
    history.do(BOSS, history.grant("eve", "acme/dept/hr", 0))
    move, row = history.move("acme/dept", "acme/tmp"), history.row("*", "acme/tmp", 7)
    statement = nested_statement(history.server, "INSERT", [row], move, route, before_row=0)
    expected = "accepted" if route == "run_and_undo" else "grantor_ceiling"
    assert history.outcome(EVE, statement) == expected


@pytest.mark.parametrize("route", ROUTES)
def test_a_nested_grant_comes_too_late_for_the_last_admin(history, route):
    leave, successor = history.row("boss", "acme", None), history.grant("eve", "acme", 7)
    statement = nested_statement(history.server, "DELETE", [leave], successor, route, after_row=0)
    assert history.outcome(BOSS, statement) == "last_admin"


@pytest.mark.parametrize(
    ("route", "expected"),
    [("call", "last_admin"), ("run_or_carry_on", "accepted"), ("run_and_undo", "accepted")],
)
def test_only_a_change_that_stands_cuts_a_hand_over_in_two(history, route, expected):
    hand_over = [history.row("boss", "acme", 6), history.row("eve", "acme", 7)]
    between = history.grant("bob", "acme", 4)
    statement = nested_statement(history.server, "INSERT", hand_over, between, route, after_row=0)
    assert history.outcome(BOSS, statement) == expected


@pytest.mark.parametrize("on_denied", ["skip", "error"])
@pytest.mark.parametrize(("mode", "ends_in"), [(2, "acme/dept"), (6, "acme/tmp")])
def test_only_a_writer_that_could_read_a_row_moves_it(history, on_denied, mode, ends_in):
    history.do(BOSS, history.note("acme/dept"))
    history.do(BOSS, history.grant("eve", "acme/dept", mode))
    history.do(BOSS, history.grant("eve", "acme/tmp", 6))
    target = ((history.label("acme/tmp"),),)
    history.do(EVE, unseen_update(history.server, NOTES, 1, target, on_denied))
    assert (
        history.server.op.value("SELECT ambit.scope_path(scope) FROM notes WHERE id = 1") == ends_in
    )


@pytest.mark.parametrize("end", ["rotation", "expiry"])
def test_an_invite_ends_with_its_key(history, end):
    inviter, tokens = history.new_key(BOSS, Key("boss", expires=SOON)), history.server.invite_tokens
    arguments = "invite", history.label("acme"), 4, NEVER, None
    invite = Operation(invites.create_invite, arguments, *call("create_invite", "acme", 4))
    invite.on_success = lambda token: tokens.update(invite=token)
    history.do(inviter, invite)
    claim = Operation(invites.claim_invite, ("invite",), *call("claim_invite", tokens["invite"]))
    history.do(BOB, claim)
    if end == "rotation":
        history.rotate(BOSS, inviter)
    else:
        history.wait()
    assert history.outcome(EVE, claim) == "invalid_invite"


@pytest.mark.parametrize(
    ("maker", "rotator", "expected"),
    [
        (EVE, None, "invalid_credential"),
        (BOSS, EVE, "invalid_credential"),
        (BOSS, None, "accepted"),
        (EVE, BOSS, "accepted"),
    ],
    ids=["by an admin", "rotated by an admin", "by the author", "rotated by the author"],
)
def test_a_bots_key_rests_on_the_holding_that_gave_it(history, maker, rotator, expected):
    arguments = "bot", history.label("acme")
    history.do(BOSS, Operation(agents.create_bot, arguments, *call("create_bot", "bot", "acme")))
    history.do(BOSS, history.grant("eve", "acme", 1, SOON))
    bot = history.new_key(maker, Key("bot"))
    if rotator:
        bot = history.rotate(rotator, bot)
    history.wait()
    assert history.outcome(bot, history.note("acme")) == expected


def test_the_log_shows_a_rows_key_only_to_its_readers(history):
    history.do(BOSS, history.note("acme"))
    for mode, keys_shown in [(1, [False]), (5, [True])]:
        history.do(BOSS, history.grant("eve", "acme", mode))
        with history.server.transaction(EVE) as connection:
            query = "SELECT detail ? 'key' FROM ambit.mutations WHERE action = 'insert'"
            assert connection.column(query) == keys_shown
