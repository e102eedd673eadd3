"""Work that checks no interrupts is refused, or stopped, when it could outlast a timeout.

Without that, the statements here would run for seconds to hours.
"""

import psycopg
import pytest

from harness import in_time, refused

A, B = "repeat('a', 1000000)", "repeat('b', 1000000)"
NUMBERS = "ARRAY(SELECT generate_series(1, 300000))"
FLAGS = "to_jsonb(array_fill(true, ARRAY[300000]))"
RING = "polygon(20000, circle '((0, 0), 1)')"
WORDS = "(SELECT string_agg('w' || n || '{}', '{}') FROM generate_series(1, 20000) n)"
MARKUP = "(SELECT string_agg('a' || n || '=\"\"', ' ') FROM generate_series(1, 300000) n)"
LABELS = "repeat('a.', 60000) || 'a'"
QUADRATIC = [
    f"translate({A}, {B}, '')",
    *(f"{trim}({A}, {B} || 'a')" for trim in ("btrim", "ltrim", "rtrim")),
    f"btrim({A}::bytea, ({B} || 'a')::bytea)",
    *(f"{find}({A} || {A}, 'b' || {A})" for find in ("strpos", "string_to_array")),
    f"replace({A} || {A}, 'b' || {A}, '')",
    f"split_part({A} || {A}, 'b' || {A}, 1)",
    "position(repeat('0', 1000000)::varbit || B'1' IN repeat('0', 2000000)::varbit)",
    *(f"{A} || {A} {like} '%' || {A} || 'b'" for like in ("LIKE", "NOT LIKE", "ILIKE")),
    f"({A} || {A})::citext LIKE ('%' || {A} || 'b')::citext",
    f"{A} || {A} LIKE ANY (ARRAY['%' || {A} || 'b'])",
    "normalize(repeat(U&'\\0301', 100000) || repeat(U&'\\0316', 100000))",
    f"{NUMBERS}::bigint[] && array_fill(NULL::bigint, ARRAY[300000])",
    f"{FLAGS} || '0' @> to_jsonb(array_fill(0, ARRAY[300000]))",
    f"{FLAGS} ?| array_fill('a'::text, ARRAY[300000])",
    f"{FLAGS} @@ '$[*] < $[*]'",
    f"jsonb '1' @@ '${'[0,0]' * 18} == \"a b\"{'[0,0]' * 18}'",
    f"ts_rank({WORDS.format(':1,2,3,4,5', ' ')}::tsvector, {WORDS.format('', '&')}::tsquery)",
    "ts_headline(repeat('x ', 500000), 'x', 'MaxFragments=1000000, MaxWords=2, MinWords=1')",
    f"{RING} <-> polygon(20000, circle '((5, 0), 1)')",
    f"xml_is_well_formed('<a ' || {MARKUP} || '/>')",
    "xpath('//b | //c', ('<a>' || repeat('<b/><c/>', 300000) || '</a>')::xml)",
    f"index(({LABELS})::ltree, ({LABELS})::ltree)",
]
# As large, and quick, so a refusal would be needless.
ORDINARY = [
    f"translate({A}, 'abc', 'xyz') = repeat('x', 1000000)",
    f"{A} NOT ILIKE '%needle%'",
    f"replace({A}, 'aa', 'b') = repeat('b', 500000)",
    "is_normalized(normalize(repeat(U&'e\\0301', 100000)), 'NFC')",
    f"{NUMBERS}::bigint[] @> ARRAY[7, 8, 9]::bigint[]",
    f"{FLAGS} @> '[true]'",
    f"{FLAGS} @? '$[*] ? (@ == true)'",
    f"{FLAGS} @? '$[0, 1, last].** ? (@ == true)'",
    f"ts_rank({WORDS.format(':1', ' ')}::tsvector, 'w1 & w2:* & w3') > 0",
    "ts_headline(repeat('x y ', 50000), 'x', 'MaxFragments=3') <> ''",
    "xml_is_well_formed('<a>' || repeat('<b c=\"\"/>', 100000) || '</a>')",
]


def test_a_call_that_could_outlast_the_timeout_does_not_start(op, connect, confine):
    op.run("CREATE EXTENSION citext; CREATE EXTENSION ltree")
    agent = connect(confine(statement_timeout="5 s"))
    for expression in QUADRATIC:
        with refused("limit_exceeded") as refusal:
            agent.run(f"SELECT {expression}")
        assert refusal.detail["function"], expression


def test_large_values_pass_where_the_work_is_small(connect, role):
    agent = connect(role)
    assert [expression for expression in ORDINARY if not agent.value(f"SELECT {expression}")] == []


def test_the_time_that_is_left_decides(connect, confine, app):
    # It could take 4.5 seconds, and is over at once.
    call = "SELECT translate(repeat('a', 30000), repeat('a', 30000), '')"
    for terms in ({"statement_timeout": "2 s"}, {"transaction_timeout": "2 s"}):
        with refused("limit_exceeded"):
            connect(confine(**terms)).run(call)
    agent = connect(confine())
    assert agent.value(call) == app.value(call) == ""
    with refused("limit_exceeded"), agent.transaction():
        agent.run("SET LOCAL statement_timeout = '2s'")
        agent.run(call)


def test_a_condition_on_rows_is_bounded_and_keeps_its_index(op, agent):
    op.run("""
        INSERT INTO notes SELECT n, 'note ' || n FROM generate_series(10, 5000) n;
        CREATE TABLE words AS SELECT id, body FROM notes;
        CREATE INDEX by_word ON words (body text_pattern_ops);
        ANALYZE words;
        CREATE FUNCTION scans() RETURNS bigint LANGUAGE sql
            AS $$ SELECT pg_stat_get_xact_numscans('by_word'::regclass) $$;
    """)
    role = agent.connection.value("SELECT session_user")
    op.run("SELECT ambit.allow_confined(%s, 'words', 'scans()')", role)
    agent.expect(
        {
            "SELECT FROM words WHERE body LIKE 'note 4999%'; SELECT scans()": [1],
            f"SELECT FROM notes WHERE repeat(body, 500000) LIKE '%' || {A}": "limit_exceeded",
        }
    )


def test_an_expression_of_many_linear_calls_is_cancelled_before_its_end(connect, confine):
    calls = "md5(text), " * 1000 + "(1 / (length(text) - 10000000))::text"

    def cancel(seconds):
        agent = connect(confine(statement_timeout=f"{seconds} s"))
        with refused(None, "57014"):
            agent.run(f"SELECT ARRAY[{calls}] FROM (SELECT repeat('x', 10000000) OFFSET 0) t(text)")
        assert agent.value("SELECT 1") == 1

    in_time(0.2, cancel)


def test_word_similarity_is_refused_where_it_cannot_be_cancelled(op, connect, confine):
    op.run("CREATE EXTENSION pg_trgm")
    expected = ("limit_exceeded",) if op.raw.info.server_version < 160000 else (None, "57014")

    def compare(seconds):
        with refused(*expected):
            connect(confine(statement_timeout=f"{seconds} s")).run("""
                SELECT word_similarity(words, words) FROM (
                    SELECT string_agg(md5(n::text), ' ') FROM generate_series(1, 10000) n) t(words)
            """)

    in_time(0.3, compare)


def test_a_statement_too_large_to_plan_in_time_is_refused(connect, confine):
    agent = connect(confine(statement_timeout="5 s"))
    conditions = " AND ".join(f"relpages + {n} = 1" for n in range(40000))
    with refused("limit_exceeded"):
        agent.run(f"SELECT FROM pg_class WHERE {conditions}")
    assert agent.value(f"SELECT 7 IN ({', '.join(map(str, range(40000)))})")


PATH, DOCUMENT = "'" + "//b[" * 6 + "1 = 2" + "]" * 6 + "'", f"(xml '<a>{'<b/>' * 100}</a>')"
LINE = "ST_Segmentize('LINESTRING(0 0, 1 1)'::geometry, 0.00001)"
TANGLE = "(SELECT ST_MakeLine(ST_Point(sin(n), cos(n * n))) FROM generate_series(1, 40000) n)"
RUNAWAYS = {
    "xpath": (None, f"SELECT xpath({PATH}, {DOCUMENT})"),
    "XMLTABLE": (None, f"SELECT FROM XMLTABLE({PATH} PASSING {DOCUMENT} COLUMNS x text)"),
    "GEOS": ("postgis", f"SELECT ST_HausdorffDistance({LINE}, {LINE})"),
    "PostGIS": (
        "postgis",
        f"SELECT ST_Distance({TANGLE}, ST_Translate({TANGLE}, 2, 2)::geography)",
    ),
}


@pytest.mark.parametrize("name", RUNAWAYS)
def test_a_library_that_does_not_stop_ends_its_connection(op, connect, confine, name):
    extension, query = RUNAWAYS[name]
    if extension:
        op.run(f"CREATE EXTENSION {extension}")

    def run_away(seconds):
        """A statement that times out before it reaches the library keeps its connection."""
        agent = connect(confine(statement_timeout=f"{seconds} s"))
        with pytest.raises(psycopg.errors.QueryCanceled):
            agent.run(query)
        assert agent.raw.closed

    in_time(0.5, run_away)
    assert op.value("SELECT 1") == 1


def test_a_library_that_runs_out_of_stack_ends_only_its_connection(op, connect, role):
    op.run("CREATE EXTENSION postgis")
    # A version that counts the levels raises an error of its own.
    for nested in (
        "ST_GeomFromTWKB(decode(repeat('070001', 300000) || '0710', 'hex'))",
        "(repeat('010A00000001000000', 300000) || '010A00000000000000')::geometry",
    ):
        with pytest.raises((psycopg.errors.StatementTooComplex, psycopg.errors.InternalError_)):
            connect(role).run(f"SELECT {nested}")
        assert op.value("SELECT 1") == 1


def test_sql_json_compares_no_two_lists(op, connect, role):
    agent = connect(role)
    if op.raw.info.server_version < 170000:
        with refused(None, "42883"):
            agent.run("SELECT JSON_EXISTS('[1]', '$')")
        return
    closed = [
        "SELECT JSON_EXISTS('[1]', '$ ? (@ == $[*])')",
        "SELECT JSON_VALUE('1', lower('$'))",
        "SELECT JSON_QUERY('[1]', '$ ? (@ == $x)' PASSING jsonb '[1]' AS x)",
        """SELECT FROM JSON_TABLE('[1]', '$' COLUMNS (
            NESTED '$' COLUMNS (a int), NESTED '$ ? (@ == $[*])' COLUMNS (b int)))""",
    ]
    for query in closed:
        with refused("confined"):
            agent.run(query)
    assert agent.value("SELECT JSON_EXISTS('[1]', '$ ? (@ == $x)' PASSING 1 AS x)")
    assert agent.value("SELECT a FROM JSON_TABLE('[1]', '$[*] ? (@ > 0)' COLUMNS (a int PATH '$'))")
    op.run("SELECT ambit.allow_confined(%s, func => 'jsonb_path_query'::regproc)", role)
    for query in closed:
        agent.run(query)


def test_nothing_is_compiled_just_in_time(op, connect, role):
    op.run(f"ALTER ROLE {role} SET jit_above_cost = 0")
    agent = connect(role)
    agent.run("SET jit = on; RESET ALL")
    assert agent.value("SHOW jit_above_cost") == "-1"
