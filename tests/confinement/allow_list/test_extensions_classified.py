"""Each function of a known extension is listed, and any other extension's is closed."""

import re

import pytest

from confinement.wire import Wire
from harness import REPO, Cluster, locations
from harness.system.servers import server_with_pgvector

# Whether each function of each extension is open.
LISTED = {
    (extension, function): kind == "open"
    for kind, extension, functions in re.findall(
        r"^\[(open|closed): ([\w-]+)[^\n]*\]\n([^\[]*)",
        (REPO / "src/model/confinement/extensions.txt").read_text(),
        re.MULTILINE,
    )
    for function in functions.split()
}
KNOWN = sorted({extension for extension, _ in LISTED})
FUNCTIONS = """
    SELECT p.oid, extname, proname, array_to_string(ARRAY(
               SELECT typname FROM unnest(proargtypes) WITH ORDINALITY a (oid, n)
               JOIN pg_type USING (oid) ORDER BY n), ','),
           prokind = 'f' AND NOT proretset,
           ARRAY[prorettype] || proargtypes::oid[] && '{internal,trigger}'::regtype[]::oid[],
           CASE WHEN probin IS NULL THEN prosrc ELSE '' END
    FROM pg_proc p JOIN pg_depend ON (classid, objid, deptype) = ('pg_proc'::regclass, p.oid, 'e')
    JOIN pg_extension e ON e.oid = refobjid WHERE extname <> ALL ('{ambit,plpgsql}')
"""
PIXEL = "ST_AddBand(ST_MakeEmptyRaster(1, 1, 0, 0, 1), '64BF'::text, 1)"


@pytest.fixture(scope="module")
def server():
    """A superuser's connection and a confined one, with every known extension and two others."""
    bindir = server_with_pgvector(locations.scratch_directory("extensions"))
    with Cluster(bindir=bindir) as cluster, cluster.connect() as op:
        for extension in ["ambit", *KNOWN, "postgis_raster", "tablefunc"]:
            op.run(f'CREATE EXTENSION IF NOT EXISTS "{extension}" CASCADE')
        op.run("CREATE ROLE confined LOGIN; SELECT ambit.confine_role('confined')")
        wire = Wire(cluster, user="confined", database="postgres")
        yield op, wire
        wire.close()


def class_of(extension, name, types):
    return LISTED.get((extension, f"{name}({types})"), LISTED.get((extension, name)))


def test_every_function_of_a_known_extension_is_classified(server):
    op, _ = server
    functions = [
        (extension, name, types)
        for _, extension, name, types, _, is_the_servers, _ in op.rows(FUNCTIONS)
        if extension in KNOWN and not is_the_servers
    ]
    assert {extension for extension, *_ in functions} == set(KNOWN)
    assert [function for function in functions if class_of(*function) is None] == []


def test_every_function_is_refused_or_not_as_listed(server):
    """Nothing is run, since each fast-path call has an argument too many."""
    op, wire = server
    verdicts = {}
    for oid, extension, name, types, is_plain, *_ in op.rows(FUNCTIONS):
        if is_plain:
            error = wire.call(oid, *[""] * (types.count(",") + 2)).error
            verdicts[extension, name, types] = {"08P01": True, "confined": False}[error]
    assert sum(verdicts.values()) > 1000
    assert [each for each, is_open in verdicts.items() if is_open != bool(class_of(*each))] == []


def test_no_open_function_builds_sql(server):
    op, _ = server
    building = [row[1:4] for row in op.rows(FUNCTIONS) if re.search(r"(?i)\bexecute\b", row[-1])]
    assert building
    assert [function for function in building if class_of(*function)] == []


def test_ordinary_uses_of_known_extensions_work(server):
    _, wire = server
    paris, london = "'POINT(2.35 48.86)'::geography", "'POINT(-0.13 51.51)'::geography"
    expected = {
        "SELECT max(word) FROM unnest('{a,B}'::citext[]) word GROUP BY word ORDER BY word": "aB",
        "SELECT '{a}'::citext[] @> '{A}' AND NOT 'a'::citext <> 'A'": "t",
        "SELECT to_jsonb('a=>1'::hstore) ->> 'a' || ('b=>2'::hstore)['b']": "12",
        "SELECT DISTINCT subpath(path, 1) FROM text2ltree('a.b') path WHERE path ~ 'a.*'": "b",
        "SELECT levenshtein(unaccent('café'), 'cafe') + icount(sort('{2,1}'))": "2",
        "SELECT pgp_sym_decrypt(pgp_sym_encrypt('a', 'key'), 'key')": "a",
        "SELECT round(earth_distance(ll_to_earth(0, 0), ll_to_earth(0, 1)) / 1000)": "111",
        "SELECT '[3,4]'::vector(2) <-> avg(v) FROM (VALUES ('[0,0]'::vector)) t (v)": "5",
        f"SELECT ST_DWithin({paris}, {london}, 4e5) AND ST_Buffer({paris}, 9) && {paris}": "t",
        "SELECT ST_SRID(ST_Transform('SRID=4326;POINT(1 1)'::geometry(Point), 3857))": "3857",
        "SELECT ST_AsText(ST_Union(g ORDER BY g)) FROM ST_MakePoint(1, 2) g": "POINT(1 2)",
    }
    assert {use: "".join(wire.query(use).outcome) for use in expected} == expected


def test_what_runs_sql_or_reads_past_the_policies_is_closed_whatever_its_label(server):
    _, wire = server
    uses = [
        f"SELECT ST_MapAlgebra({PIXEL}, 1, '64BF', '(SELECT count(*) FROM pg_locks)')",
        "SELECT ST_FromFlatGeobufToTable('pg_temp', 'made', '')",
        "SELECT ST_EstimatedExtent('notes', 'place')",
        "SELECT ST_Transform('POINT(1 1)'::geometry, '+proj=longlat', '+proj=merc')",
        "SELECT isn_weak(true)",
    ]
    assert wire.outcomes(*uses) == dict.fromkeys(uses, "confined")


def test_only_the_listed_function_itself_is_open(op, make_role, database, connect, wire):
    owner = make_role("owner")
    op.run(f"""
        GRANT CREATE ON DATABASE {database} TO {owner};
        CREATE SCHEMA own AUTHORIZATION {owner};
        GRANT USAGE ON SCHEMA own TO PUBLIC;
        CREATE SCHEMA moved;
        GRANT ALL ON SCHEMA moved TO PUBLIC;
        CREATE EXTENSION tablefunc;
    """)
    body = "RETURNS text IMMUTABLE RETURN current_query()"
    connect(owner).run(f"""
        CREATE EXTENSION pg_trgm SCHEMA moved;
        CREATE FUNCTION own.similarity(text, text) {body};
        ALTER EXTENSION pg_trgm ADD FUNCTION own.similarity(text, text);
    """)
    op.run(f"""
        CREATE FUNCTION show_trgm(text) {body};
        CREATE FUNCTION similarity(text, text) {body};
        ALTER EXTENSION tablefunc ADD FUNCTION similarity(text, text);
        CREATE FUNCTION moved.similarity(text) {body};
        ALTER EXTENSION pg_trgm ADD FUNCTION moved.similarity(text);
        ALTER FUNCTION moved.word_similarity(text, text) SECURITY DEFINER;
    """)
    expected = {
        "SELECT moved.similarity('a', 'a')": ["1"],
        "SELECT show_trgm('of no extension')": "confined",
        "SELECT similarity('of another', 'extension')": "confined",
        "SELECT own.similarity('added by', 'the owner')": "confined",
        "SELECT moved.similarity('of a later version')": "confined",
        "SELECT moved.word_similarity('with other', 'rights')": "confined",
    }
    assert wire.outcomes(*expected) == expected
