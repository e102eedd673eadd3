"""Random queries give the same on protected tables as on plain copies of what the caller sees."""

import os
import random
import re
from collections import Counter

import pytest

from harness import create_agent

SEED = os.environ.get("AMBIT_QUERY_SEED", "1")
QUERIES = int(os.environ.get("AMBIT_QUERIES", "50"))
# Each table has an id, a tenant `k` and a value `v`.
SCHEMA = """
    SELECT ambit.create_scope(format('t/%s/%s', n, m))
    FROM generate_series(0, 59) n, generate_series(0, 1) m WHERE n < 10 OR m = 0;
    CREATE TABLE base AS
    SELECT i AS id, k, nullif(i * 7 % 23, 0) AS v,
           ambit.scope_id(CASE WHEN i % 97 = 0 THEN '' ELSE 't/' || k END) AS s
    FROM generate_series(1, 1500) i,
         LATERAL (SELECT CASE WHEN i % 4 = 0 THEN 0 ELSE nullif(i % 61, 60) END AS k) tenant;
    CREATE TABLE scoped AS TABLE base;
    CREATE TABLE pathed AS TABLE base;
    CREATE TABLE general AS TABLE base;
    CREATE TABLE above AS TABLE base;
    CREATE TABLE texts AS SELECT *, k::varchar(9) AS name FROM base;
    CREATE TABLE sets AS
    SELECT *, jsonb_build_array(ARRAY[s], ARRAY[ambit.scope_id('t/1'), ambit.scope_id('t/' || v)])
              AS scopes FROM base;
    CREATE TABLE lists AS
    SELECT *, 'one' || nullif(k, 7) AS owner, ARRAY[(ARRAY['one', 'few', 'big'])[v]] AS readers,
           NULL::text[] AS writers, 'shared' AS access_policy FROM base;
    CREATE TABLE tenants AS SELECT k AS id, k, k % 5 AS v FROM generate_series(0, 59) k;
    ALTER TABLE tenants ADD PRIMARY KEY (k); ALTER TABLE scoped ADD PRIMARY KEY (id);
    CREATE TABLE children AS TABLE base;
    ALTER TABLE children ADD PRIMARY KEY (id), ADD FOREIGN KEY (k) REFERENCES tenants;
    CREATE TABLE orphans AS TABLE base; ALTER TABLE orphans ADD FOREIGN KEY (k) REFERENCES tenants;
    CREATE TABLE leaves AS TABLE base; ALTER TABLE leaves ADD FOREIGN KEY (id) REFERENCES children;
    CREATE TABLE hashed (LIKE base) PARTITION BY HASH (s);
    CREATE TABLE hashed_0 PARTITION OF hashed FOR VALUES WITH (MODULUS 2, REMAINDER 0);
    CREATE TABLE hashed_1 PARTITION OF hashed FOR VALUES WITH (MODULUS 2, REMAINDER 1);
    CREATE TABLE ranged (LIKE base) PARTITION BY RANGE (k);
    CREATE TABLE ranged_0 PARTITION OF ranged FOR VALUES FROM (0) TO (3);
    CREATE TABLE ranged_1 PARTITION OF ranged FOR VALUES FROM (3) TO (30);
    CREATE TABLE ranged_2 PARTITION OF ranged DEFAULT;
    INSERT INTO hashed TABLE base; INSERT INTO ranged TABLE base;
    CREATE TABLE tree AS SELECT b.*, md5(id::text)::uuid AS node,
        CASE WHEN id > 60 THEN md5((1 + id % 60)::text)::uuid END AS up FROM base b WHERE id < 200;
    ALTER TABLE tree ADD PRIMARY KEY (node);

    CREATE INDEX ON scoped (s, id); CREATE INDEX ON scoped (s, v DESC NULLS LAST, id);
    CREATE INDEX ON scoped (s, k, id) WHERE v > 10; CREATE INDEX ON scoped (s, (id % 10), id);
    CREATE INDEX ON pathed (k, id); CREATE INDEX ON pathed (k, v, id);
    CREATE INDEX ON pathed (k, id DESC, v); CREATE INDEX ON children (k, id DESC, v);
    CREATE INDEX ON general (k, id); CREATE INDEX ON above (k, id);
    CREATE INDEX ON texts (name, v, id); CREATE INDEX ON children (k, v, id);
    CREATE INDEX ON orphans (k, id); CREATE INDEX ON leaves (id, v);
    CREATE INDEX ON hashed (s, id); CREATE INDEX ON ranged (k, id); CREATE INDEX ON tree (node, id);

    SELECT ambit.protect('scoped', 's'), ambit.protect('hashed', 's'),
           ambit.protect('sets', 'scopes'), ambit.protect('lists', acl => true),
           ambit.protect('pathed', scope_path => 't/{k}/{v}'),
           ambit.protect('general', scope_path => 't/{k}/{v}', when_null => 'general'),
           ambit.protect('above', scope_path => 't/{k}/{v}', when_null => 'above'),
           ambit.protect('texts', scope_path => 't/{name}'),
           ambit.protect('ranged', scope_path => 't/{k}'),
           ambit.protect('tenants', scope_path => 't/{k}'), ambit.protect('children', via => 'k'),
           ambit.protect('orphans', via => 'k', when_null => 'general'),
           ambit.protect('leaves', via => 'id'), ambit.protect_tree('tree', 'node', 'up');
    GRANT SELECT ON ALL TABLES IN SCHEMA public TO app;
    ANALYZE;
"""
MERGED = [
    (
        f"SELECT id, v FROM {{0}}.{table} {where} ORDER BY {order} LIMIT 40",
        "SET LOCAL enable_sort = off",
    )
    for table in ("scoped", "pathed", "children")
    for where, order in [
        ("", "id DESC"),
        ("WHERE id < 900", "id"),
        ("WHERE v = 7", "id"),
        ("WHERE (v, id) > (7, 300)", "v, id"),
    ]
]
# What makes a row readable, by checks of single scopes, which no plan bears on.
READS = "ambit.can('memory:read', {})"
AT_TENANT = READS.format("(SELECT id FROM place WHERE path = 't/' || k)")
AT_DEEPEST = READS.format("""(
    SELECT id FROM place WHERE path IN ('t', 't/' || k, 't/' || k || '/' || v)
    ORDER BY length(path) DESC LIMIT 1)""")
VISIBLE = {
    "scoped": READS.format("s"),
    "hashed": READS.format("s"),
    "tree": READS.format("node"),
    "sets": "ambit._allows_set('read', ambit._flat_set(scopes))",
    "lists": "ambit.agent_name() IN (owner, readers[1])",
    "pathed": f"k + v IS NOT NULL AND {AT_DEEPEST}",
    "general": f"k + v IS NULL OR {AT_DEEPEST}",
    "above": AT_DEEPEST,
    **dict.fromkeys(["texts", "ranged", "tenants", "children", "leaves"], AT_TENANT),
    "orphans": f"k IS NULL OR {AT_TENANT}",
}
CALLERS = {
    "one": {"t/7": "r--"},
    "wide": {"t": "r--", "t/5": "---", "t/6/1": "---"},
    "few": {"t/1": "r--", "t/2": "r--", "t/41": "r--"},
    "big": {"t/0": "r--"},
    "deep": {"t/3/1": "r--", "t/3/0": "r--"},
    "many": {f"t/{n}": "r--" for n in range(20, 40)},
    "none": {},
}
SETTINGS = [
    "",
    "SET LOCAL enable_sort = off",
    "; ".join(f"SET LOCAL enable_{step} = off" for step in ["seqscan", "bitmapscan", "sort"]),
    "; ".join(f"SET LOCAL enable_{step} = off" for step in ["hashjoin", "nestloop", "sort"]),
    """SET LOCAL parallel_setup_cost = 0; SET LOCAL parallel_tuple_cost = 0;
       SET LOCAL min_parallel_table_scan_size = 0; SET LOCAL min_parallel_index_scan_size = 0""",
]


def random_query(rng):
    """It has `{0}` for the schema."""

    def table():
        return "{0}." + rng.choice([*VISIBLE, "scoped", "scoped", "pathed", "children"])

    def condition(row):
        n, id_ = rng.randrange(23), rng.randrange(1500)
        return rng.choice(
            [
                "true",
                "true",
                f"{row}.v > 10",
                f"{row}.v IS NULL",
                f"{row}.v = {n}",
                f"{row}.v IN ({n}, 12, 3)",
                f"{row}.k = {rng.choice([0, 1, 7, 9])}",
                f"({row}.k = 7 OR {row}.v < {n})",
                f"{row}.id {rng.choice('<>')} {id_}",
                f"({row}.v, {row}.id) {rng.choice('<>')} ({n}, {id_})",
                f"{row}.v {rng.choice(['', 'NOT'])} IN (SELECT v FROM {table()} WHERE v < {n})",
            ]
        )

    def page(row):
        keys = rng.choice(
            ["id", "id", "v,id", "v DESC NULLS LAST,id", "k,id", "k DESC,id", "id % 10,id"]
        )
        down = " DESC" if "DESC" not in keys and rng.random() < 0.5 else ""
        order = ", ".join(f"{row}.{key}{down}" for key in keys.split(","))
        return f"""SELECT {row}.id, {row}.k, {row}.v FROM {table()} {row}
                   WHERE {condition(row)} ORDER BY {order} LIMIT {rng.choice([1, 5, 40])}"""

    join = rng.choice(["JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"])
    totals = "count(*), sum(a.id), sum(b.id)"
    return rng.choice(
        [
            page("a"),
            page("a"),
            page("a"),
            f"SELECT min(id), max(id) FROM {table()} a WHERE {condition('a')}",
            f"SELECT v, count(*), sum(id) FROM {table()} a WHERE {condition('a')} GROUP BY v",
            f"""SELECT {totals} FROM {table()} a {join} {table()} b USING (id)
                WHERE {condition("a")}""",
            f"""SELECT a.id, b.v FROM {table()} a LEFT JOIN {table()} b
                ON a.id = b.id AND {condition("b")} ORDER BY a.id LIMIT 30""",
            f"SELECT {totals} FROM ({page('a')}) a {join} ({page('b')}) b USING (v)",
            f"""SELECT a.id, (SELECT id FROM {table()} WHERE id > a.id ORDER BY id LIMIT 1)
                FROM ({page("a")}) a""",
            f"""SELECT count(*) FROM {table()} a WHERE {rng.choice(["", "NOT"])} EXISTS (
                SELECT FROM {table()} b WHERE b.id = a.id + 61 AND {condition("b")})""",
            f"""SELECT id FROM {table()} UNION ALL SELECT id FROM {table()} ORDER BY 1 LIMIT 25""",
        ]
    )


@pytest.fixture
def keys(op):
    """Each caller has a schema of its name, with copies of the rows that it may read."""
    op.run(SCHEMA + "CREATE TABLE place AS SELECT id, path FROM ambit.scopes;")
    op.run("CREATE INDEX ON place (path)")
    keys = {name: create_agent(op, name, grants).key for name, grants in CALLERS.items()}
    op.run("SELECT ambit.grant_mode('one', node::text, 'r--') FROM tree WHERE id = 100")
    op.run("SELECT ambit.grant_mode('many', node::text, 'r--') FROM tree WHERE id < 9")
    for name, key in keys.items():
        op.run(f'CREATE SCHEMA "{name}"; GRANT USAGE ON SCHEMA "{name}" TO app')
        with op.login(key):
            for table, visible in VISIBLE.items():
                op.run(f"""CREATE TABLE "{name}".{table} AS SELECT id, k, v FROM {table}
                           WHERE ({visible}) IS TRUE""")
        op.run(f'GRANT SELECT ON ALL TABLES IN SCHEMA "{name}" TO app')
    return keys


def test_protected_tables_answer_like_copies(app, keys):
    rng, plans = random.Random(SEED), ""
    app.run("SET jit = off")
    whole = [f"SELECT id FROM {{0}}.{table}" for table in VISIBLE]
    queries = whole + [random_query(rng) for _ in range(QUERIES)]
    for query, settings in [(q, rng.choice(SETTINGS)) for q in queries] + MERGED:
        app.run(f"DEALLOCATE ALL; PREPARE q AS {query.format('public')}")
        for name in rng.sample(list(keys), len(keys)):
            expected = app.rows(query.format(f'"{name}"'))
            with app.login(keys[name]):
                app.run(settings)
                found, sent_once = app.rows("EXECUTE q"), app.rows(query.format("public"))
                plans += "".join(app.column("EXPLAIN EXECUTE q")) + "\n"
            arranged = list if query.rstrip("0123456789").endswith("LIMIT ") else Counter
            for answer in (found, sent_once):
                assert arranged(answer) == arranged(expected), (SEED, name, settings, query)
    assert re.search(r"Merge Append.*Index Scan using scoped_s_.*_slot\(\d+, 1,", plans)
    for part in ["_slot", "Subplans Removed", "Gather"]:
        assert part in plans
