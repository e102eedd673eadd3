"""A type runs code that no query names: checks, input functions, comparisons and casts."""

import pytest

from harness import refused

# A sequence keeps its count through a rollback, so `runs` tells whether a refusal came too late.
DOMAINS = """
    CREATE SEQUENCE runs;
    GRANT ALL ON runs TO PUBLIC;
    CREATE FUNCTION is_in(list text, word text) RETURNS boolean LANGUAGE sql
        AS 'SELECT nextval(''runs'') > 0 AND word = ANY (SELECT unnest(list::text[]))';
    CREATE DOMAIN known AS text CHECK (is_in('{a,b}', VALUE));
    CREATE DOMAIN derived AS known;
    CREATE DOMAIN casting AS text CHECK (VALUE::known IS NOT NULL);
    CREATE TYPE pair AS (word known);
    CREATE TYPE span AS RANGE (subtype = known, multirange_type_name = spans);
    CREATE TABLE closed (word known);
    CREATE EXTENSION hstore;
"""
USES = [
    "SELECT 'a'::known",
    "SELECT 'a'::derived",
    "SELECT 'a'::casting",
    "SELECT lower('A')::known",
    "SELECT ARRAY['a']::text[]::known[]",
    "SELECT '{a}'::known[]",
    "SELECT '{a}'::derived[]",
    "SELECT '{a}'::casting[]",
    "SELECT '(a)'::pair",
    "SELECT '(a)'::closed",
    "SELECT '[a,b]'::span",
    "SELECT '{[a,b]}'::spans",
    "SELECT lower('{A}')::known[]",
    "SELECT lower('(A)')::closed",
    "SELECT ROW('a')::pair",
    "SELECT span('a', 'b')",
    "COPY (SELECT '{a}'::known[]) TO STDOUT",
    """SELECT jsonb_populate_record(NULL::closed, '{"word": "a"}')""",
    """SELECT json_populate_recordset(NULL::pair, '[{"word": "a"}]')""",
    """SELECT jsonb_populate_record(r, '{"f1": "{[a,b]}"}') FROM (SELECT ROW(spans())) s (r)""",
    """SELECT FROM jsonb_to_record('{"word": "a"}') AS r (word known)""",
    "SELECT populate_record(NULL::pair, 'word=>a')",
    "SELECT FROM XMLTABLE('/w' PASSING '<w>a</w>' COLUMNS word known PATH '.')",
]
LATER_USES = {
    16: [
        "SELECT pg_input_is_valid('a', 'known')",
        "SELECT pg_input_error_info('{a}', 'known[]')",
    ],
    17: [
        """SELECT JSON_VALUE('"a"', '$' RETURNING known)""",
        """SELECT JSON_QUERY('["a"]', '$' RETURNING known[])""",
        """SELECT * FROM JSON_TABLE('"a"', '$' COLUMNS (word known PATH '$'))""",
        """SELECT jsonb_populate_record_valid(NULL::pair, '{"word": "a"}')""",
    ],
}


def major(op):
    return int(op.value("SHOW server_version_num")) // 10000


def runs(op):
    return op.value("SELECT coalesce(pg_sequence_last_value('runs'), 0)")


def oid_of(op, name):
    return op.value("SELECT %s::regtype::oid", name)


def errors(wire, uses):
    return {use: wire.query(use).error for use in uses}


@pytest.fixture
def uses(op, key):
    op.run(DOMAINS)
    return USES + [use for since, more in LATER_USES.items() if major(op) >= since for use in more]


def test_a_closed_check_never_runs(op, role, wire, uses):
    analysed_first = [
        "EXPLAIN SELECT '{a}'::known[]",
        "CREATE TEMP TABLE t AS SELECT '(a)'::pair",
        "SELECT '{a}'::known[], no_such_column",
    ]
    assert errors(wire, uses + analysed_first) == dict.fromkeys(uses + analysed_first, "confined")
    assert wire.query("SELECT '{z}'::known[]").name.startswith("public.is_in(")
    assert runs(op) == 0

    op.run("SELECT ambit.allow_confined(%s, func => 'is_in')", role)
    for use in uses:
        before = runs(op)
        assert (use, wire.query(use).error, runs(op) > before) == (use, None, True)


def test_a_closed_check_never_runs_on_a_parameter(op, connect, role, wire, uses):
    """Bind converts every declared parameter, even for a statement that is empty."""
    values = {"known": "a", "derived": "a", "known[]": "{a}", "closed": "(a)", "span": "[a,b]"}
    for statement in ("SELECT $1", "SELECT 1", "SHOW timezone", ""):
        for name, value in values.items():
            reply = wire.parse(statement, "", oid_of(op, name)).run_prepared("", value)
            assert (statement, name, reply.error) == (statement, name, "confined")
    server = connect(role).raw.pgconn
    binary = server.exec_params(b"SELECT 1", [b"a"], [oid_of(op, "known")], [1])
    assert b"a confined role cannot" in binary.error_message
    assert runs(op) == 0


def test_a_type_that_is_named_at_run_time_is_refused(op, wire, uses):
    reply = wire.query("SELECT pg_input_is_valid('a', name) FROM lower('KNOWN') name")
    assert reply.error == ("confined" if major(op) >= 16 else "42883")


def test_a_check_of_open_functions_is_open(op, wire):
    op.run("""
        CREATE DOMAIN short AS text CHECK (length(VALUE) < 3);
        CREATE TABLE closed (word short);
        CREATE DOMAIN peek AS text CHECK (VALUE = current_setting('app.secret', true));
    """)
    expected = {
        "SELECT '{ab}'::short[]": ["{ab}"],
        "SELECT '(ab)'::closed": ["(ab)"],
        "SELECT 'abc'::short": "23514",
        "SELECT 'a'::peek": "confined",
        "SELECT '{a}'::peek[]": "confined",
    }
    assert wire.outcomes(*expected) == expected


@pytest.mark.parametrize("column", ["derived", "known[]", "closed", "spans"])
def test_a_protected_tables_owner_vouches_for_the_types_of_its_columns(op, wire, uses, column):
    op.run(f"ALTER TABLE notes ADD extra {column}")
    assert errors(wire, uses) == dict.fromkeys(uses)
    assert wire.query("SELECT is_in('{a}', 'a')").error == "confined"


def test_a_column_with_a_users_check_is_written_as_ever(op, wire, uses):
    op.run("""
        ALTER TABLE notes ADD word known DEFAULT 'a', ADD words known[];
        CREATE DOMAIN other AS text CHECK (is_in('{secret}', VALUE));
        CREATE VIEW shown WITH (security_invoker) AS TABLE notes;
    """)
    for number, target in enumerate(["notes", "shown"], start=1):
        insert = f"INSERT INTO {target} (id, word, words) VALUES ({{}}, {{}}, {{}}) RETURNING word"
        assert wire.query(insert.format(number * 10, "'b'", "'{a,b}'")).outcome == ["b"]
        wire.parse(insert.format("$1", "$2", "$3"), target).sync()
        assert wire.run_prepared(target, f"{number}1", "b", "{a}").outcome == ["b"]
        assert wire.run_prepared(target, f"{number}2", "b", "{z}").error == "23514"
    # It shares only the function.
    assert wire.query("SELECT '{secret}'::other[]").error == "confined"


def test_only_what_the_role_can_use_vouches_for_a_type(op, role, wire, uses):
    op.run("""
        CREATE TABLE ungranted (LIKE notes, word known);
        REVOKE ALL ON ungranted FROM PUBLIC;
        SELECT ambit.protect('ungranted', 'scope_id');
        CREATE FUNCTION greet(known) RETURNS text RETURN $1;
    """)
    use = "SELECT '{a}'::known[]"
    for opening, closing in {
        f"GRANT INSERT (id) ON ungranted TO {role}": f"REVOKE ALL ON ungranted FROM {role}",
        f"SELECT ambit.allow_confined('{role}', 'closed')": "DROP TABLE closed",
        f"SELECT ambit.allow_confined('{role}', func => 'greet')": "DROP FUNCTION greet",
    }.items():
        assert wire.query(use).error == "confined"
        op.run(opening)
        assert wire.query(use).outcome == ["{a}"]
        op.run(closing)
    assert wire.query(use).error == "confined"


def test_trusted_code_may_use_a_closed_type(op, role, wire, uses):
    op.run(f"""
        CREATE FUNCTION in_sql() RETURNS text LANGUAGE sql AS $$SELECT '{{a}}'::known[]::text$$;
        CREATE FUNCTION in_plpgsql() RETURNS text LANGUAGE plpgsql
            AS $$BEGIN RETURN '(a)'::pair; END$$;
        SELECT ambit.allow_confined('{role}', func => 'in_sql'),
               ambit.allow_confined('{role}', func => 'in_plpgsql');
        ALTER TABLE notes ADD CHECK (id < 3 OR ('{{' || body || '}}')::known[] IS NOT NULL);
    """)
    calls = ["SELECT in_sql()", "SELECT in_plpgsql()", "UPDATE notes SET id = id + 2, body = 'a'"]
    assert errors(wire, calls) == dict.fromkeys(calls)
    assert [wire.parse(call).run_prepared("").error for call in calls] == [None] * 3


def test_a_prepared_cast_is_checked_again_when_its_domain_changes(op, wire, uses):
    op.run("CREATE DOMAIN short AS text CHECK (length(VALUE) < 3)")
    wire.parse("SELECT $1::text::short", "cast").sync()
    assert wire.run_prepared("cast", "a").outcome == ["a"]
    op.run("ALTER DOMAIN short ADD CHECK (is_in('{a}', VALUE))")
    assert (wire.run_prepared("cast", "a").error, runs(op)) == ("confined", 0)


@pytest.mark.parametrize(
    "change", ["REVOKE ALL ON notes FROM PUBLIC", "ALTER TABLE notes DROP word"]
)
def test_a_prepared_cast_is_checked_again_when_no_table_vouches(op, wire, uses, change):
    op.run("ALTER TABLE notes ADD word known[]")
    wire.parse("SELECT $1::text::known", "cast").sync()
    assert wire.run_prepared("cast", "a").outcome == ["a"]
    op.run(change)
    assert wire.run_prepared("cast", "a").error == "confined"


def test_a_range_is_closed_though_its_comparison_is_cached(op, connect, role, uses):
    op.run(f"""
        CREATE FUNCTION compare(int, int) RETURNS int LANGUAGE sql
            AS 'SELECT btint4cmp($1, $2) WHERE nextval(''runs'') > 0';
        CREATE OPERATOR CLASS counted FOR TYPE int USING btree
            AS OPERATOR 1 <, FUNCTION 1 compare(int, int);
        CREATE TYPE stretch AS RANGE (subtype = int, subtype_opclass = counted);
        CREATE FUNCTION warm() RETURNS boolean LANGUAGE plpgsql
            AS $$ BEGIN RETURN isempty('[1,2]'::stretch); END $$;
        SELECT ambit.allow_confined('{role}', func => 'warm()');
    """)
    agent = connect(role)
    agent.run("SELECT warm()")
    before = runs(op)
    with refused("confined"):
        agent.run("SELECT '[2,1]'::stretch")
    assert runs(op) == before


def test_a_check_is_closed_in_a_database_without_ambit(cluster, op, role, database):
    other = f"{database}_bare"
    op.run(f"CREATE DATABASE {other} TEMPLATE template0")
    try:
        with cluster.connect(other) as owner, cluster.connect(other, role) as confined:
            owner.run(DOMAINS)
            with refused("confined"):
                confined.run("SELECT '{a}'::known[]")
            assert confined.value("SELECT 'a=>b'::hstore -> 'a'") == "b"
    finally:
        op.run(f"DROP DATABASE {other} WITH (FORCE)")


def test_an_unknown_input_function_never_runs(op, wire):
    """Each would raise an error of its own on these values."""
    op.run("""
        CREATE TYPE own;
        CREATE FUNCTION own_in(cstring) RETURNS own STRICT LANGUAGE internal AS 'int4in';
        CREATE FUNCTION own_out(own) RETURNS cstring STRICT LANGUAGE internal AS 'int4out';
        CREATE FUNCTION own_size(cstring[]) RETURNS int STRICT LANGUAGE internal AS 'bittypmodin';
        CREATE TYPE own (input = own_in, output = own_out, typmod_in = own_size, like = int);
    """)
    uses = ["SELECT 'x'::own", "SELECT '{x}'::own[]", "SELECT lower('x')::own", "SELECT 1::own(x)"]

    def outcomes():
        bound = wire.parse("", "", oid_of(op, "own")).run_prepared("", "x")
        return {bound.error, *errors(wire, uses).values()}

    assert outcomes() == {"confined"}
    op.run("ALTER TABLE notes ADD extra own")
    assert outcomes() == {"22P02"}
    assert wire.query("UPDATE notes SET extra = '7' RETURNING extra").outcome == ["7"]


def test_a_ranges_functions_and_a_cast_to_json_must_be_open(op, role, wire, uses):
    op.run("""
        CREATE FUNCTION counted(int, int) RETURNS int IMMUTABLE
            RETURN btint4cmp($1, $2) + 0 * nextval('runs');
        CREATE OPERATOR CLASS own FOR TYPE int USING btree
            AS OPERATOR 1 <, OPERATOR 3 =, FUNCTION 1 counted(int, int);
        CREATE TYPE ordered AS RANGE (subtype = int, subtype_opclass = own);
        CREATE FUNCTION gap(int, int) RETURNS float8 IMMUTABLE RETURN $1 - $2;
        CREATE TYPE measured AS RANGE (subtype = int, subtype_diff = gap);
        CREATE TYPE mood AS ENUM ('calm');
        CREATE FUNCTION shown(mood) RETURNS json RETURN to_json(nextval('runs'));
        CREATE CAST (mood AS json) WITH FUNCTION shown;
    """)
    needs = {
        "SELECT '[1,2]'::ordered": "counted",
        "SELECT ordered(1, 2)": "counted",
        "SELECT measured(1, 2)": "gap",
        "SELECT to_jsonb(ROW('calm'::mood))": "shown",
    }
    assert {use: wire.query(use).name.partition("(")[0] for use in needs} == {
        use: f"public.{function}" for use, function in needs.items()
    }
    assert runs(op) == 0
    for function in needs.values():
        op.run("SELECT ambit.allow_confined(%s, func => %s::regproc)", role, function)
    assert errors(wire, needs) == dict.fromkeys(needs)
