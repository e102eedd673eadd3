"""Each of the server's own functions and catalogues is listed, and treated as its list says."""

import re

from harness import REPO

FUNCTIONS = """
    SELECT p.oid, proname, oidvectortypes(proargtypes), prokind, proretset, provariadic <> 0,
           format('%s.%I', pronamespace::regnamespace, proname), aggkind, aggnumdirectargs
    FROM pg_proc p LEFT JOIN pg_aggregate ON aggfnoid = p.oid WHERE p.oid < 16384
"""
CATALOGUES = """
    SELECT oid::regclass::text FROM pg_class WHERE relkind IN ('r', 'v', 'm', 'p', 'f', 'S')
    AND relnamespace IN ('pg_catalog'::regnamespace, 'information_schema'::regnamespace)
"""
BY_ARGUMENT = ("current_setting", "pg_input_error_info", "pg_input_is_valid")
STAND_INS = {
    '"any"': "int",
    "anyelement": "int",
    "anynonarray": "int",
    "anycompatible": "int",
    "anyarray": "int[]",
    "anycompatiblearray": "int[]",
    "anyrange": "int4range",
    "anymultirange": "int4multirange",
    "anyenum": "mood",
}


def listed(file):
    """Whether each name is open."""
    text = (REPO / "src/model/confinement" / file).read_text()
    sections = re.findall(r"^\[(open|closed): [^\n]*\]\n([^\[]*)", text, re.MULTILINE)
    return {name: kind == "open" for kind, names in sections for name in names.split()}


def is_open(classes, name, types):
    return classes.get(f"{name}({types.replace(', ', ',')})", classes.get(name))


def call_of(name, types, kind, is_variadic, aggregate_kind, direct):
    arguments = [f"NULL::{STAND_INS.get(each, each)}" for each in types.split(", ") if each]
    if aggregate_kind in ("o", "h"):
        return f"{name}({', '.join(arguments[:direct])}) WITHIN GROUP (ORDER BY {arguments[-1]})"
    if is_variadic and arguments[-1].endswith("[]"):
        arguments[-1] = f"VARIADIC {arguments[-1]}"
    return f"{name}({', '.join(arguments) or '*' * (kind == 'a')}){' OVER ()' * (kind == 'w')}"


def test_every_function_is_classified(op):
    classes = listed("functions.txt")
    functions = [(name, types) for _, name, types, *_ in op.rows(FUNCTIONS)]
    assert len(functions) > 3000
    assert [function for function in functions if is_open(classes, *function) is None] == []


def test_every_function_is_refused_or_not_as_listed(op, wire):
    """Nothing is run: a query is only parsed, and a fast-path call has an argument too many."""
    op.run("""
        CREATE TYPE mood AS ENUM ();
        GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA pg_catalog TO PUBLIC;
    """)
    classes, faults = listed("functions.txt"), []
    for oid, name, types, kind, is_set, is_variadic, qualified, *aggregate in op.rows(FUNCTIONS):
        verdicts = set()
        parsed = wire.parse(f"SELECT {call_of(qualified, types, kind, is_variadic, *aggregate)}")
        # SQL cannot spell a call of some, such as those that take `internal`.
        if (error := parsed.sync().error) in (None, "confined"):
            verdicts.add(error is None)
        if kind == "f" and not is_set:
            error = wire.call(oid, *[""] * (types.count(",") + 2)).error
            verdicts.add({"08P01": True, "confined": False}[error])
        # A query's call has its argument checked, and the fast path's cannot.
        expected = {True, False} if name in BY_ARGUMENT else {is_open(classes, name, types)}
        if verdicts != expected:
            faults.append((name, types, verdicts))
    assert faults == []


def test_no_open_function_is_volatile_but_for_the_clock_and_chance(op):
    classes = listed("functions.txt")
    query = "SELECT proname, oidvectortypes(proargtypes) FROM pg_proc WHERE provolatile = 'v'"
    volatile = {name for name, types in op.rows(query) if is_open(classes, name, types)}
    chance = {"random", "random_normal", "array_sample", "array_shuffle"}
    ids = {"gen_random_uuid", "uuidv4", "uuidv7"}
    partitions = {"pg_partition_ancestors", "pg_partition_tree"}
    others = {"clock_timestamp", "timeofday", "pg_is_in_recovery", "pg_advisory_unlock_all"}
    assert "random" in volatile
    assert volatile - chance - ids - partitions - others == set()


def test_no_open_function_converts_text_to_a_type_that_an_oid_names(op):
    """As `array_in` and `domain_in` do. The OID could be computed, so no check would see it."""
    classes = listed("functions.txt")
    inputs = op.rows("""
        SELECT proname, oidvectortypes(proargtypes) FROM pg_proc
        WHERE oid IN (SELECT unnest(ARRAY[typinput, typreceive, typmodin]) FROM pg_type)
          AND oid < 16384
    """)
    assert ("domain_in", "cstring, oid, integer") in inputs
    assert [function for function in inputs if is_open(classes, *function)] == []


def test_no_expression_can_be_made_up_for_pg_get_expr(wire):
    trees = [
        "'{CONST}'",
        "lower('{CONST}')::pg_node_tree",
        """(jsonb_populate_record(NULL::pg_attrdef, '{"adbin": "{CONST}"}')).adbin""",
    ]
    assert {wire.query(f"SELECT pg_get_expr({tree}, 0)").error for tree in trees} == {"0A000"}


def test_every_catalogue_is_classified_and_treated_as_listed(op, wire):
    op.run("GRANT SELECT ON ALL TABLES IN SCHEMA pg_catalog, information_schema TO PUBLIC")
    classes, catalogues = listed("catalogues.txt"), op.column(CATALOGUES)
    assert len(catalogues) > 200
    assert set(catalogues) - set(classes) == set()
    errors = {name: wire.query(f"SELECT FROM {name} LIMIT 1").error for name in catalogues}
    assert errors == {name: None if classes[name] else "confined" for name in catalogues}


def test_an_open_catalogue_is_only_read(op, wire):
    op.run("GRANT ALL ON pg_description TO PUBLIC")
    changes = ["DELETE FROM pg_description", "SELECT FROM pg_description FOR UPDATE"]
    assert wire.outcomes(*changes) == dict.fromkeys(changes, "confined")


def test_what_a_later_postgresql_adds_is_closed(op, wire):
    assert wire.query("SELECT reverse('ab'::text) FROM pg_group LIMIT 1").outcome == ["ba"]
    op.run("""
        SET allow_system_table_mods = on;
        ALTER FUNCTION reverse(text) RENAME TO reverse_v2;
        ALTER VIEW pg_group RENAME TO pg_group_v2;
    """)
    assert wire.query("SELECT reverse_v2('ab')").name == "pg_catalog.reverse_v2(pg_catalog.text)"
    assert wire.query("SELECT FROM pg_group_v2").name == "pg_catalog.pg_group_v2"
