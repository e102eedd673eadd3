"""examples/memory: similarity search under a floor, against distances worked out in Python."""

import json
import math
import random
from dataclasses import dataclass

import pytest

from harness import EXAMPLES, Cluster, locations, refused
from harness.system.servers import server_with_pgvector

EXAMPLE = EXAMPLES / "memory"
FLOOR = "org/1/agent/7"
K = 10
QUERIES = [[rng.uniform(-1, 1) for _ in range(8)] for rng in map(random.Random, range(20))]


@dataclass
class Memory:
    id: int
    scope: str
    embedding: list[float]


@pytest.fixture(scope="module")
def server():
    with Cluster(bindir=server_with_pgvector(locations.scratch_directory("pgvector"))) as server:
        server.psql("CREATE ROLE app LOGIN")
        for script in ["schema.sql", "data.sql"]:
            server.psql((EXAMPLE / script).read_text())
        yield server


@pytest.fixture(scope="module")
def op(server):
    with server.connect() as connection:
        yield connection


@pytest.fixture
def app(server):
    with server.connect(role="app") as connection:
        yield connection


@pytest.fixture(scope="module")
def memories(op):
    rows = op.rows("SELECT id, ambit.scope_path(scope_id), embedding::text FROM memories")
    return [Memory(id, scope, json.loads(embedding)) for id, scope, embedding in rows]


def key_with_floor(op, floor):
    return op.value("SELECT ambit.create_key('planner', floor => %s)", [floor])


def within(floor, memories):
    return [m for m in memories if m.scope == "" or f"{m.scope}/".startswith(f"{floor}/")]


def nearest(query, memories):
    def similarity(memory):
        dot = sum(a * b for a, b in zip(query, memory.embedding, strict=True))
        return dot / math.hypot(*memory.embedding)

    return [memory.id for memory in sorted(memories, key=similarity, reverse=True)[:K]]


def search(app, function, query):
    return app.column(f"SELECT id FROM {function}(%s::vector, %s)", str(query), K)


def test_the_floor_shows_a_thousandth_of_the_rows_and_general_knowledge(op, app, memories):
    with app.login(key_with_floor(op, FLOOR)):
        seen = dict(
            app.rows("SELECT ambit.scope_path(scope_id), count(*) FROM memories GROUP BY 1")
        )
    assert seen == {FLOOR: 20, "": 4}
    assert len(memories) == 20_004


@pytest.mark.parametrize("floor", [FLOOR, "org/1"])
@pytest.mark.parametrize("enable_sort", ["on", "off"])
def test_recall_returns_the_true_top_k(op, app, memories, floor, enable_sort):
    visible = within(floor, memories)
    app.run("SELECT set_config('enable_sort', %s, false)", enable_sort)
    with app.login(key_with_floor(op, floor)):
        found = [search(app, "recall", query) for query in QUERIES]
    assert found == [nearest(query, visible) for query in QUERIES]
    assert {m.id for m in visible if m.scope == ""} & {id for ids in found for id in ids}


@pytest.mark.optimized
def test_recall_reads_through_the_scope_index(op, app):
    with app.login(key_with_floor(op, FLOOR)):
        plan = app.column(f"EXPLAIN SELECT * FROM recall('{QUERIES[0]}', {K})")
    assert any("Index Cond: (scope_id = ANY" in line for line in plan), plan


def test_hnsw_comes_up_short_unless_it_scans_iteratively(op, app, memories):
    version = op.value("SELECT extversion FROM pg_extension WHERE extname = 'vector'")
    scans_iteratively = tuple(map(int, version.split("."))) >= (0, 8)
    visible = {memory.id for memory in within("org/1", memories)}
    plain = "SELECT id FROM memories ORDER BY embedding <=> %s::vector LIMIT %s"
    app.run("SET enable_sort = off")
    with app.login(key_with_floor(op, "org/1")):
        short = [app.column(plain, str(query), K) for query in QUERIES]
        rough = [search(app, "recall_roughly", query) for query in QUERIES]
    assert sum(map(len, short)) < 0.7 * K * len(QUERIES)
    assert list(map(len, rough)) == [K if scans_iteratively else len(ids) for ids in short]
    assert {id for ids in short + rough for id in ids} <= visible


def test_general_knowledge_is_not_the_agents_to_write(op, app):
    insert = "INSERT INTO memories VALUES (DEFAULT, ambit.scope_id(''), 'lie', %s::vector)"
    with refused("out_of_scope"), app.login(key_with_floor(op, FLOOR)):
        app.run(insert, str(QUERIES[0]))


def test_the_script_shows_the_exact_answer_beside_the_short_one(server):
    output = server.psql("\\pset format csv\n" + (EXAMPLE / "search.sql").read_text())
    _, visible, _, *recalled, _, found_by_hnsw = output.splitlines()
    assert visible == "24"
    assert len(recalled) == K
    assert {line.split(",")[0] for line in recalled} <= {FLOOR, ""}
    assert int(found_by_hnsw) < K
