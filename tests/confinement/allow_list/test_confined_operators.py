"""Sorting, hashing and the planner's rewrites call functions that no query names."""

import pytest

# The operators are PostgreSQL's own, so only the support function is closed.
CLASSES = {
    "btree": """
        CREATE FUNCTION support(box, box) RETURNS int IMMUTABLE RETURN sign(area($1) - area($2));
        CREATE OPERATOR CLASS own DEFAULT FOR TYPE box USING btree
            AS OPERATOR 1 <, OPERATOR 3 =, OPERATOR 5 >, FUNCTION 1 support(box, box);
    """,
    "hash": """
        CREATE FUNCTION support(box) RETURNS int IMMUTABLE RETURN area($1);
        CREATE OPERATOR CLASS own DEFAULT FOR TYPE box USING hash
            AS OPERATOR 1 =, FUNCTION 1 support(box);
    """,
}
GROUPINGS = [
    "SELECT DISTINCT shape FROM notes",
    "SELECT FROM notes GROUP BY shape",
    "SELECT FROM notes GROUP BY ARRAY[shape]",
    "SELECT shape FROM notes UNION SELECT shape FROM notes",
    "SELECT ARRAY[shape] = ARRAY[shape] FROM notes",
    "SELECT ARRAY[shape] @> ARRAY[shape] FROM notes",
    "SELECT array_position(ARRAY[shape], shape) FROM notes",
    "SELECT notes = notes FROM notes",
    "SELECT r = r FROM (SELECT ROW(shape) FROM notes) s (r)",
    "SELECT r = r FROM (SELECT ROW(box(point(1, 1)))) s (r)",
    """WITH RECURSIVE r (s) AS (SELECT shape FROM notes UNION ALL SELECT s FROM r)
       CYCLE s SET is_cycle USING path SELECT FROM r""",
]
USES = {
    "btree": [
        *GROUPINGS,
        "SELECT FROM notes ORDER BY shape",
        "SELECT FROM notes ORDER BY notes",
        "SELECT count(DISTINCT shape) FROM notes",
        "SELECT rank() OVER (ORDER BY shape) FROM notes",
        "SELECT mode() WITHIN GROUP (ORDER BY shape) FROM notes",
        "SELECT greatest(shape, shape) FROM notes",
        "SELECT max(ARRAY[shape]) FROM notes",
        "SELECT min(ARRAY[shape]) OVER () FROM notes",
        "SELECT (ARRAY[shape], 1) < (ARRAY[shape], 2) FROM notes",
        "SELECT width_bucket(shape, ARRAY[shape]) FROM notes",
    ],
    "hash": [*GROUPINGS, "SELECT hash_array(ARRAY[shape]), hash_record(notes) FROM notes"],
}


def refused_names(wire, uses):
    replies = {use: wire.query(use) for use in uses}
    return {
        use: (reply.name or "").partition("(")[0] or reply.error for use, reply in replies.items()
    }


def assert_needs(op, role, wire, function, uses):
    assert refused_names(wire, uses) == dict.fromkeys(uses, f"public.{function}")
    op.run("SELECT ambit.allow_confined(%s, func => %s::regproc)", role, function)
    assert refused_names(wire, uses) == dict.fromkeys(uses)


@pytest.mark.parametrize("method", CLASSES)
def test_a_default_operator_class_must_be_open_where_it_is_used(op, role, wire, method):
    op.run("ALTER TABLE notes ADD shape box DEFAULT '(1,1),(0,0)';" + CLASSES[method])
    others = [
        "SELECT *, to_json(notes) FROM notes ORDER BY id",
        "SELECT array_agg(shape), max(id) FROM notes WHERE ARRAY[id] @> '{1}' AND shape = shape",
        "SELECT shape FROM notes UNION ALL SELECT shape FROM notes",
    ]
    assert refused_names(wire, others) == dict.fromkeys(others)
    assert_needs(op, role, wire, "support", USES[method])


@pytest.mark.parametrize("relation", ["negator", "commutator"])
def test_an_operators_relatives_must_be_open(op, role, wire, relation):
    op.run(f"""
        CREATE FUNCTION relative(int, int) RETURNS boolean IMMUTABLE RETURN $1 <> $2;
        CREATE OPERATOR !== (function = relative, leftarg = int, rightarg = int);
        CREATE OPERATOR === (function = int4eq, leftarg = int, rightarg = int, {relation} = !==);
    """)
    uses = ["SELECT NOT id === 1 FROM notes", "SELECT NOT id === ANY ('{1}') FROM notes"]
    assert_needs(op, role, wire, "relative", uses)


def test_an_operators_families_must_be_open(op, role, wire):
    op.run("""
        CREATE OPERATOR <<< (function = int4lt, leftarg = int, rightarg = int);
        CREATE OPERATOR === (function = int4eq, leftarg = int, rightarg = int, merges);
        CREATE OPERATOR ==== (function = int4eq, leftarg = int, rightarg = int, hashes);
        CREATE FUNCTION sorts(int, int) RETURNS int IMMUTABLE RETURN btint4cmp($1, $2);
        CREATE FUNCTION hashes(int) RETURNS int IMMUTABLE RETURN $1;
        CREATE OPERATOR CLASS own FOR TYPE int USING btree
            AS OPERATOR 1 <<<, OPERATOR 3 ===, FUNCTION 1 sorts(int, int);
        CREATE OPERATOR CLASS own FOR TYPE int USING hash
            AS OPERATOR 1 ====, FUNCTION 1 hashes(int);
    """)
    join = "SELECT FROM notes a JOIN notes b ON a.id {} b.id"
    sorting = ["SELECT FROM notes ORDER BY id USING <<<", "SELECT (1, 1) <<< (1, 2)"]
    assert_needs(op, role, wire, "sorts", [*sorting, join.format("===")])
    assert_needs(op, role, wire, "hashes", [join.format("====")])


def test_a_windows_range_function_must_be_open(op, role, wire):
    op.run("""
        CREATE FUNCTION near(text, text, int, boolean, boolean) RETURNS boolean RETURN true;
        ALTER OPERATOR FAMILY text_ops USING btree
            ADD FUNCTION 3 (text, int) near(text, text, int, boolean, boolean);
    """)
    uses = ["SELECT count(*) OVER (ORDER BY body RANGE 1 PRECEDING) FROM notes"]
    assert_needs(op, role, wire, "near", uses)
