"""A scan reads row lists and scope sets where they lie, and agrees with the plain predicates."""

import json
import os
import random

import pytest

from harness import create_agent, refused

SEED = os.environ.get("AMBIT_QUERY_SEED", "1")
ROWS = 400
NAMES = ["ann", "anna", "staff", "Zoë", "Zoe\u0308", "*", "", "n:ann", "x" * 300]
POLICIES = ["shared", "shared", "shared", "public", "owner-only", "team", "other", "", "p" * 9000]
ACTIONS = ["read", "write", "delete"]
SCAN = "SET enable_bitmapscan = off; SET enable_indexscan = off"


@pytest.fixture
def agents(op):
    grants = {
        "ann": {"s/1": "rw-", "s/2": "r--"},
        "anna": {"s": "rw-", "s/3": "---"},
        "Zoë": {f"s/{n}": "rw-" for n in range(0, 40, 2)},
    }
    agents = [create_agent(op, name, held) for name, held in grants.items()]
    op.run("""
        SELECT ambit.create_agent('staff', 'group'), ambit.add_member('staff', 'anna');
        SELECT ambit.define_policy('team', '{ann}', '{staff}');
        CREATE DOMAIN person AS text; CREATE DOMAIN people AS text[];
        CREATE DOMAIN clauses AS jsonb
    """)
    return [*agents, create_agent(op, "boss", kind="management")]


def random_list(rng, entries, filler):
    """An array's literal. Long ones are compressed, or stored apart."""
    size = rng.choice([0, 1, 1, 2, 3, 4, 6, 34, 34, 400])
    is_repetitive = rng.random() < 0.5
    items = [filler(0 if is_repetitive else rng.getrandbits(128)) for _ in range(size)]
    for _ in range(rng.randrange(3) if size else 0):
        items[rng.randrange(size)] = rng.choice([*entries, None])
    texts = ["NULL" if item is None else f'"{item}"' for item in items]
    form = rng.randrange(8) if size else None
    if form == 0 and size % 2 == 0:
        return f"{{{{{','.join(texts[::2])}}},{{{','.join(texts[1::2])}}}}}"
    bounds = f"[-2:{size - 3}]=" if form == 1 else ""
    return None if form == 2 else f"{bounds}{{{','.join(texts)}}}"


def assert_agreement(op, app, agents, plain, combined, lens=None):
    """`plain` and `combined` take the action. In a select list, nothing is combined."""
    op.run("CREATE TABLE bare AS TABLE docs; GRANT ALL ON docs, bare TO app; ANALYZE docs")
    app.run(SCAN)
    sizes = set()
    for agent in agents:
        with app.login(agent.key):
            app.run("SELECT ambit.set_lens(%s)", lens if agent.name == "anna" else None)
            for action in ACTIONS:
                expected = app.rows(f"SELECT id, {plain.format(repr(action))} FROM bare ORDER BY 1")
                found = app.rows(f"SELECT id, {combined.format(repr(action))} FROM bare ORDER BY 1")
                assert found == expected, (SEED, agent.name, action)
                if action == "read":
                    allowed = [id_ for id_, allows in expected if allows]
                    assert app.column("SELECT id FROM docs ORDER BY 1") == allowed
                    sizes.add(len(allowed))
            # The action may differ from row to row.
            action = f"(ARRAY{ACTIONS})[1 + id % 3]"
            differs = f"({plain.format(action)}) IS DISTINCT FROM ({combined.format(action)})"
            assert app.column(f"SELECT id FROM bare WHERE {differs}") == []
            assert combined.partition("(")[0] in "".join(app.column("EXPLAIN TABLE docs"))
    assert len(sizes) >= 3


@pytest.mark.parametrize(
    ("one", "many"),
    [("text", "text[]"), ("varchar", "varchar[]"), ("uuid", "uuid[]"), ("person", "people")],
)
@pytest.mark.optimized
def test_row_lists(op, app, agents, one, many):
    rng = random.Random(SEED + one)
    ids = [str(agent.id) for agent in agents]
    entries, filler = (ids, "{:032x}".format) if one == "uuid" else (NAMES + ids[:1], "u{}".format)
    op.run(f"""CREATE TABLE docs (id int PRIMARY KEY, owner {one}, readers {many}, writers {many},
                                  access_policy {"text" if one == "uuid" else one})""")
    for id_ in range(ROWS):
        owner = rng.choice([*entries, None, *[filler(id_)] * 9])
        lists = [random_list(rng, entries, filler) for _ in range(2)]
        policy = rng.choice([*POLICIES, None])
        op.run("INSERT INTO docs VALUES (%s, %s, %s, %s, %s)", id_, owner, *lists, policy)
    op.run("SELECT ambit.protect('docs', acl => true)")
    columns = "owner, readers, writers, coalesce(access_policy, 'owner-only')"
    plain = f"ambit._listed({{0}}, ambit._list_keys({{0}}, {columns}))"
    assert_agreement(op, app, agents, plain, f"ambit._row_listed({{0}}, {columns})")


def random_set(rng, ids):
    """With the verdict on its form: whether it is a list of lists of ids."""
    clauses = [
        rng.choices(ids[: rng.choice([3, 40])], k=rng.choice([1, 1, 1, 2, 3, 35]))
        for _ in range(rng.choice([1, 1, 2, 3, 34]))
    ]
    if rng.random() < 0.75:
        return json.dumps(clauses), True
    one = ids[1]
    odd = rng.choice([[], [None], [7], [[one]], [one, {}], [one[:-1]], [one + " "], one, {}, None])
    clauses.insert(rng.randrange(len(clauses) + 1), odd)
    return rng.choice([json.dumps(clauses)] * 5 + [None, "[]", "{}", "null", f'"{one}"']), False


@pytest.mark.parametrize(("kind", "lens"), [("jsonb", None), ("clauses", '[["s/1"], ["s/2"]]')])
@pytest.mark.optimized
def test_scope_sets(op, app, agents, kind, lens):
    rng = random.Random(SEED + kind)
    ids = op.column("SELECT ambit.create_scope('s/' || n)::text FROM generate_series(0, 39) n")
    op.run(f"CREATE TABLE docs (id int PRIMARY KEY, scopes {kind})")
    sets = [random_set(rng, ids) for _ in range(ROWS)]
    for id_, (value, _) in enumerate(sets):
        op.run("INSERT INTO docs VALUES (%s, %s)", id_, value)
    op.run("SELECT ambit.protect('docs', 'scopes')")
    plain = "ambit._allows_set({0}, ambit._flat_set(scopes))"
    assert_agreement(op, app, agents, plain, "ambit._allows_stored_set({0}, scopes)", lens)

    # Both forms share one parser, so ann's rows are also worked out here.
    anns = [
        id_
        for id_, (value, is_set) in enumerate(sets)
        if is_set and any(set(clause) <= set(ids[1:3]) for clause in json.loads(value))
    ]
    with app.login(agents[0].key):
        assert app.column("SELECT id FROM docs ORDER BY 1") == anns


def test_only_the_planner_reads_a_slot(op, app, agents):
    op.run("""
        CREATE TABLE docs AS SELECT 1 AS tenant; GRANT SELECT ON docs TO app;
        SELECT ambit.protect('docs', scope_path => 's/{tenant}')
    """)
    for sample in [
        "NULL::int",
        "''::text",
        "''::text COLLATE \"C\"",
        "NULL::docs",
        "ARRAY[tenant]",
    ]:
        with refused("forbidden"), app.login(agents[0].key):
            app.run(f"SELECT ambit._slot(0, 0, {sample}) FROM docs")


@pytest.mark.parametrize("odd", ["n", "n::text::name", "ARRAY[n]", "ROW(n)", "to_jsonb(n)"])
def test_a_column_of_another_type_is_refused_after_rows_that_were_null(app, agents, odd):
    for place in range(3):
        columns = ["NULL::text", "NULL::text[]", "NULL::text[]"]
        columns[place] = f"CASE WHEN n > 3 THEN {odd} END"
        action = "write" if place == 2 else "read"
        call = f"ambit._row_listed('{action}', {', '.join(columns)}, 'shared')"
        with refused("invalid_argument"), app.login(agents[0].key):
            app.run(f"SELECT {call} FROM generate_series(1, 9) n")
