"""Random histories on tables placed by path and by foreign key, with synced grants.

AMBIT_MODEL_SEEDS asks for more seeds, as in `test_reference_model`.
"""

import os
from collections import Counter
from dataclasses import replace
from random import Random

import psycopg
import pytest
from psycopg.types.json import Jsonb

from reference import places
from reference.changes import Change, Refused, scopes
from reference.places import HOUSE, MODES, TABLES, VIA, WHEN_NULL, Member, Placed, PlacedWorld
from reference.server import code_of, stored_world
from reference.world import OPERATOR, ROOT, Agent, Caller, Key, Row, Scope

SEEDS = range(int(os.environ.get("AMBIT_MODEL_SEEDS", 2)))
STEPS = 300
USERS = ("ann", "bob", "cat", "dan")
BOARDS = ("a", "b")

SCHEMA = """
    ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO PUBLIC;
    CREATE TABLE teams (id int PRIMARY KEY, team text);
    CREATE TABLE docs (id int PRIMARY KEY, team text,
        owner text, readers text[], writers text[], access_policy text);
    CREATE TABLE cards (id int PRIMARY KEY, parent int REFERENCES docs ON DELETE CASCADE);
    CREATE TABLE remarks (id int PRIMARY KEY, parent int REFERENCES cards ON DELETE CASCADE);
    CREATE TABLE members (id int, agent text, role text, team text);
    CREATE TABLE seats (LIKE members, board text);
    SELECT ambit.protect('teams', scope_path => 'teams/{team}', creator => 'rwx');
    SELECT ambit.protect('docs', scope_path => 'teams/{team}', acl => true);
    SELECT ambit.protect('cards', via => 'parent');
    SELECT ambit.protect('remarks', via => 'parent');
    SELECT ambit.define_policy('listed', '{}', '{}');
"""
BOARD_PATH = "teams/{team}/boards/{board}"
SCAN = " UNION ALL ".join(f"SELECT '{table}', id FROM {table}" for table in TABLES)


def marks(values):
    return ", ".join(["%s"] * len(values))


class History:
    """Each operation returns a rule with its arguments, and a statement with its parameters."""

    def __init__(self, op, app, seed):
        self.op, self.app, self.random = op, app, Random(seed)
        self.pick = self.random.choice
        self.world, self.outcomes, self.told = PlacedWorld(), Counter(), []
        self.ids, self.secrets = {}, {}
        self.teams = ["1", "2"]
        op.run(SCHEMA)
        app.run("SET jit = off")  # A disabled plan's cost would switch it on.
        for table, when_null in WHEN_NULL.items():
            op.run(f"CREATE TABLE {table} (id int PRIMARY KEY, team text, board text)")
            protect = "SELECT ambit.protect(%s, scope_path => %s, when_null => %s)"
            op.run(protect, table, BOARD_PATH, when_null)
        for table, path in (("members", "teams/{team}"), ("seats", BOARD_PATH)):
            sync = "SELECT ambit.sync_grants(%s, '{agent}', %s, NULL::text, 'role', %s)"
            op.run(sync, table, path, Jsonb(MODES))
        self.world.scopes["s1"] = Scope(ROOT, HOUSE)
        self.learn_ids()
        for name in (*USERS, "boss"):
            op.run("SELECT ambit.create_agent(%s)", name)
            self.world.agents[name] = Agent("human")
            self.add_key(Key(name, "management" if name == "boss" else "agent"))
        for team, owner in zip(self.teams, USERS, strict=False):
            self.apply(OPERATOR, *self.put_member(len(self.told), Member(owner, (team,), "owner")))
        self.add_key(Key("ann", floor=("s2",)))
        self.add_key(Key("bob", verbs=frozenset({"memory:read", "scope:read", "grant:manage"})))

    def add_key(self, key):
        name = f"key{len(self.secrets)}"
        self.world.keys[name] = key
        self.secrets[Caller(key.agent, name)] = self.op.value(
            "SELECT ambit.create_key(%s, kind => %s, floor => %s::text[], verbs => %s::text[])",
            *(key.agent, key.kind, key.floor and [self.ids[scope] for scope in key.floor]),
            key.verbs and sorted(key.verbs),
        )

    def learn_ids(self):
        for scope in self.world.scopes.keys() - self.ids.keys():
            path = self.world.path(scope)
            self.ids[scope] = self.op.value("SELECT ambit.scope_id(%s)::text", path)

    # What is drawn

    def scope(self):
        return self.pick([scope for scope in self.world.scopes if scope != ROOT])

    def live_scope(self):
        return self.pick([scope for scope in self.world.scopes if self.world.is_live(scope)])

    def numbers(self, table):
        return [number for name, number in self.world.placed if name == table]

    def values(self, table):
        """The columns that place a row, and values for them."""
        if table in VIA:
            return "parent", (self.pick([*self.numbers(VIA[table]) * 4, None]),)
        team = self.pick([*self.teams * 4, None])
        if table in WHEN_NULL:
            return "team, board", (team, self.pick([*BOARDS * 2, None]))
        return "team", (team,)

    def create_scope(self, _):
        names = places.path_of((self.pick(self.teams), self.pick(BOARDS)))
        path = self.pick(
            ["/".join(names[:depth]) for depth in (1, 2, 3, 4, 4)] + ["den/1", "den/a"]
        )
        return places.create_scope, (path,), "SELECT ambit.create_scope(%s)", (path,)

    def move_scope(self, _):
        ends = self.pick([s for s in self.world.scopes if s not in (ROOT, "s1")]), self.live_scope()
        return places.move_scope, ends, "SELECT ambit.move_scope(%s, %s)", map(self.ids.get, ends)

    def delete_scope(self, _):
        scope = self.pick([scope for scope in self.world.scopes if scope not in (ROOT, "s1")])
        return places.set_deleted, (scope, True), "SELECT ambit.delete_scope(%s)", [self.ids[scope]]

    def restore_scope(self, _):
        scope = self.pick(self.world.deletions or ["s1"])
        statement = "SELECT ambit.restore_scope(%s)"
        return places.set_deleted, (scope, False), statement, [self.ids[scope]]

    def set_inherit(self, _):
        scope, inherit = self.scope(), self.random.random() < 0.6
        statement = "SELECT ambit.set_inherit(%s, %s)"
        return scopes.set_inherit, (scope, inherit), statement, (self.ids[scope], inherit)

    def set_mode(self, _):
        agent, scope, mode = self.pick(USERS), self.scope(), self.pick([None, 0, 2, 4, 6, 7])
        call = "revoke_access(%s, %s)" if mode is None else f"grant_mode(%s, %s, {mode})"
        arguments = (agent, scope, mode)
        return places.set_mode, arguments, f"SELECT ambit.{call}", (agent, self.ids[scope])

    def sign_up(self, _):
        if self.random.random() < 0.3 and len(self.teams) < 6:
            self.teams.append(str(len(self.teams) + 1))
        number, team = len(self.told), self.pick([*self.teams, self.teams[-1], self.teams[-1]])
        arguments = ("teams", number, Placed((team,)))
        return places.insert_row, arguments, "INSERT INTO teams VALUES (%s, %s)", (number, team)

    def insert_row(self, caller):
        table, number, lists = self.pick(["docs", *VIA, *TABLES[1:]]), len(self.told), None
        _, values = self.values(table)
        columns = [number, *values]
        if table == "docs":
            readers, writers = (self.random.sample(USERS, 2) for _ in range(2))
            policy = self.pick(["public", "owner-only", "listed", "listed"])
            lists = Row((), caller.agent or "ann", tuple(readers), tuple(writers), policy)
            columns += [lists.owner, readers, writers, policy]
        statement = f"INSERT INTO {table} VALUES ({marks(columns)})"
        return places.insert_row, (table, number, Placed(values, lists)), statement, columns

    def some_row(self):
        rows = [at for at in self.world.placed if at[0] != "teams"]
        return self.pick(rows) if rows else None

    def move_row(self, caller):
        if not (at := self.some_row()):
            return self.insert_row(caller)
        columns, values = self.values(at[0])
        statement = f"UPDATE {at[0]} SET ({columns}) = ROW({marks(values)}) WHERE id = {at[1]}"
        return places.move_row, (*at, values), statement, values

    def delete_row(self, caller):
        if not (at := self.some_row()):
            return self.insert_row(caller)
        return places.delete_row, at, f"DELETE FROM {at[0]} WHERE id = {at[1]}", ()

    def put_member(self, number, row):
        table = "members" if len(row.values) == 1 else "seats"
        columns = (number, row.agent, row.role, *row.values)
        statement = f"INSERT INTO {table} VALUES ({marks(columns)})"
        return places.write_member, (number, row), statement, columns

    def add_member(self, _):
        values = (self.pick(self.teams), self.pick(BOARDS))[: self.pick([1, 1, 2])]
        role = self.pick(["owner", *MODES])
        return self.put_member(len(self.told), Member(self.pick(USERS), values, role))

    def change_member(self, caller):
        if not self.world.memberships:
            return self.add_member(caller)
        number, old = self.pick(sorted(self.world.memberships.items()))
        table = "members" if len(old.values) == 1 else "seats"
        if self.random.random() < 0.5:
            return (
                places.write_member,
                (number, None),
                f"DELETE FROM {table} WHERE id = %s",
                [number],
            )
        new = replace(old, role=self.pick([role for role in MODES if role != old.role]), scope=None)
        statement = f"UPDATE {table} SET role = %s WHERE id = %s"
        return places.write_member, (number, new), statement, (new.role, number)

    # The comparison

    def on_server(self, caller, statement, parameters):
        try:
            if caller.operator:
                return self.op.run(statement, *parameters)
            with self.app.login(self.secrets[caller]):
                return self.app.run(statement, *parameters)
        except psycopg.DatabaseError as error:
            return code_of(error)

    def apply(self, caller, rule, arguments, statement, parameters):
        change = Change(self.world, caller)
        try:
            count = rule(change, *arguments)
            expected = {1 if count is None else count}
        except Refused as refusal:
            expected = refusal.codes
        got = self.on_server(caller, statement, parameters)
        expected |= change.possible_refusals
        if isinstance(got, int):
            self.world = change.after
        self.told.append(f"{caller.agent} {caller.key}: {rule.__name__}{arguments} -> {got}")
        assert got in expected, self.story(f"the model expects {expected}")
        self.outcomes[rule.__name__, got] += 1
        self.learn_ids()
        if got == 1:
            self.compare()

    def compare(self):
        world, labels = self.world, {id: label for label, id in self.ids.items()}
        stored = stored_world(self.op, labels.get)
        assert (stored.scopes, stored.grants) == (world.scopes, world.grants), self.story("state")
        for caller in self.random.sample(list(self.secrets), 3):
            with self.app.login(self.secrets[caller]):
                self.app.run(f"SET LOCAL enable_seqscan = {self.pick(['on', 'off'])}")
                seen = set(self.app.rows(SCAN))
            readable = {
                at for at, row in world.placed.items() if world.may(caller, "read", at[0], row)
            }
            assert seen == readable, self.story(f"the rows of {caller}")

    def story(self, fault):
        tree = {label: self.world.path(label) for label in self.world.scopes}
        return "\n".join([*self.told, str(tree), fault])

    def step(self):
        weights = {
            self.create_scope: 3,
            self.move_scope: 2,
            self.delete_scope: 1,
            self.restore_scope: 2,
            self.set_inherit: 1,
            self.set_mode: 3,
            self.sign_up: 2,
            self.insert_row: 10,
            self.move_row: 4,
            self.delete_row: 2,
            self.add_member: 5,
            self.change_member: 4,
        }
        (operation,) = self.random.choices(list(weights), list(weights.values()))
        caller = self.pick([OPERATOR, *self.secrets])
        self.apply(caller, *operation(caller))


@pytest.mark.parametrize("seed", SEEDS, ids="seed-{}-".format)
def test_placed_rows_and_synced_grants_agree_with_the_model(op, app, seed):
    history = History(op, app, seed)
    for _ in range(STEPS):
        history.step()
    for rule, refusal in (("insert_row", "out_of_scope"), ("write_member", "grantor_ceiling")):
        assert history.outcomes[rule, 1] and history.outcomes[rule, refusal], history.outcomes
