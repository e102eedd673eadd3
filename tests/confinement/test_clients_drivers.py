"""psql, drivers, ORMs and PgBouncer, unchanged, as a confined role."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
import sqlalchemy
from sqlalchemy.ext.automap import automap_base
from sqlalchemy.orm import Session

from harness import Connection, programs, refused
from harness.clients import BODIES, CLIENTS, NO_TELEMETRY, VISIBLE, ConfinedDatabase, node_modules
from harness.system.pooler import PORT, pgbouncer

# What each command of psql's must print, among other things.
DESCRIPTIONS = {
    r"\d": "urgent_notes",
    r"\d notes": "notes_pkey",
    r"\d+ notes": "Access method: heap",
    r"\d tags": "tags_note_id_fkey",
    r"\d+ urgent_notes": "security_invoker",
    r"\d notes_pkey": "primary key, btree",
    r"\d ambit.scopes": "parent_id",
    r"\dt": "notes",
    r"\dv": "urgent_notes",
    r"\di": "tags_pkey",
    r"\ds": "notes_id_seq",
    r"\df": "shout",
    r"\df+ ambit.login": "Logs in",
    r"\sf shout": "upper(words)",
    r"\sv urgent_notes": "'urgent'::mood",
    r"\dn+": "ambit",
    r"\dT+": "urgent",
    r"\dD": "title",
    r"\dp notes": "agent_sql",
    r"\du": "agent_sql",
    r"\dx+ ambit": "function ambit.login",
    r"\do pg_catalog.||": "concatenate",
    r"\dF": "english",
    r"\l": "template1",
    r"\conninfo": "agent_sql",
    r"\copy (SELECT body FROM notes) TO STDOUT": "Buy Globex",
    r"SELECT body FROM notes \gdesc": "text",
}


@pytest.fixture
def site(cluster, database, op):
    return ConfinedDatabase(cluster, database, op)


def psql(site, script):
    options = ["--no-psqlrc", "--no-align", "--dbname", site.url("alice")]
    return site.cluster.run("psql", *options, input=script, check=False)


def test_psql_describes_the_schema(site):
    result = psql(site, "".join(f"{command}\n\\echo ====\n" for command in DESCRIPTIONS))
    assert result.stderr == ""
    printed = dict(zip(DESCRIPTIONS, result.stdout.split("====\n")[:-1], strict=True))
    assert [
        command for command, words in DESCRIPTIONS.items() if words not in printed[command]
    ] == []


def test_psql_queries_but_gets_no_sizes(site):
    result = psql(site, f"\\dt+\n{BODIES};")
    assert "a confined role cannot use the function pg_catalog.pg_table_size" in result.stderr
    assert result.stdout.splitlines() == ["body", *VISIBLE["alice"], "(2 rows)"]


def test_psycopg_prepares_copies_and_pipelines(site):
    # With room for one prepared statement, psycopg also has to deallocate.
    with psycopg.connect(site.url("alice"), prepare_threshold=0) as connection:
        connection.prepared_max = 1
        by_id = "SELECT body FROM notes WHERE id = %s"
        for _ in range(7):
            assert connection.execute(by_id, [1], binary=True).fetchall() == [("Buy Globex",)]
            assert connection.execute(by_id, [3], binary=True).fetchall() == []
        assert psycopg.types.enum.EnumInfo.fetch(connection, "mood").labels == ["calm", "urgent"]
        connection.rollback()

        cursor = connection.cursor()
        for source in ["notes (body)", f"({BODIES})"]:
            with cursor.copy(f"COPY {source} TO STDOUT") as copy:
                assert sorted(body for (body,) in copy.rows()) == sorted(VISIBLE["alice"])

        with connection.pipeline(), connection.transaction():
            insert = "INSERT INTO notes (scope_id, body) VALUES (ambit.scope_id('acme'), %s)"
            cursor.executemany(insert, [["one"], ["two"]])
        assert [body for (body,) in cursor.stream(BODIES)] == [*VISIBLE["alice"], "one", "two"]

        with refused("confined"), connection.transaction(), connection.cursor("named") as named:
            named.execute(BODIES)


def test_sqlalchemy_reflects_the_schema_and_maps_it(site):
    url = sqlalchemy.URL.create(
        "postgresql+psycopg",
        username=site.role,
        database=site.name,
        query={"host": site.cluster.host, "options": site.options("alice")},
    )
    engine = sqlalchemy.create_engine(url, pool_pre_ping=True)
    try:
        inspector = sqlalchemy.inspect(engine)
        assert "public" in inspector.get_schema_names()
        assert inspector.get_view_names() == ["urgent_notes"]
        assert "FROM notes" in inspector.get_view_definition("urgent_notes")

        mapped = automap_base()
        mapped.prepare(autoload_with=engine)
        note, tag = mapped.classes.notes, mapped.classes.tags
        assert note.__table__.comment == "What agents wrote down"
        assert note.__table__.c.mood.type.enums == ["calm", "urgent"]

        with Session(engine) as session:
            first = session.get(note, 1, with_for_update=True)
            assert [each.label for each in first.tags_collection] == ["tag 1"]
            assert session.get(note, 3) is None
            with session.begin_nested():
                session.add(note(scope_id=first.scope_id, body="From SQLAlchemy"))
            session.delete(session.get(tag, 2))
            session.commit()
            bodies = session.scalars(sqlalchemy.select(note.body).order_by(note.id)).all()
            assert bodies == [*VISIBLE["alice"], "From SQLAlchemy"]
            with pytest.raises(sqlalchemy.exc.ProgrammingError, match="a confined role"):
                session.execute(mapped.metadata.tables["salaries"].select())
    finally:
        engine.dispose()


@pytest.mark.parametrize("binds_on_server", [False, True])
def test_django_sets_its_time_zone_inspects_and_uses_its_orm(site, binds_on_server):
    program = [sys.executable, CLIENTS / "with_django.py", site.url("alice")]
    options = json.dumps({"server_side_binding": binds_on_server})
    outcome = json.loads(programs.run(*program, options, env=NO_TELEMETRY).stdout)
    models = outcome.pop("models")
    assert "note = models.ForeignKey(Notes" in models
    assert "class UrgentNotes" in models
    assert outcome == {
        "zone": "Asia/Tokyo",
        "all": ["Buy Globex", "From Django"],
        "updated": 2,
        "by json": ["From Django"],
        "by words": ["Buy Globex"],
        "day": "2026-01-02",
        "tags": 1,
        "closed": "confined",
    }


def test_node_postgres_pools_prepares_and_writes(site):
    program = node_modules().parent / "with_node_postgres.js"
    result = programs.run("node", program, site.url("alice"), env=NO_TELEMETRY)
    assert json.loads(result.stdout) == {
        "all": [*VISIBLE["alice"], "From Node"],
        "prepared": [["Buy Globex"], []],
        "closed": "confined",
    }


@pytest.mark.parametrize("settings", ["", "server_reset_query_always = 1"])
def test_agents_share_a_pool_behind_pgbouncer(site, settings):
    """Each client names itself, so PgBouncer sends SET whenever a connection changes hands."""

    def work(host, agent):
        backends = set()
        with Connection(host=host, port=PORT, dbname=site.name, application_name=agent) as client:
            for _ in range(10):
                assert client.column(BODIES) == []
                with client.login(site.keys[agent]):
                    assert client.column(BODIES) == VISIBLE[agent]
                    assert client.run("UPDATE notes SET body = body") == len(VISIBLE[agent])
                    assert client.value("SHOW application_name") == agent
                    backends.add(client.value("SELECT pg_backend_pid()"))
                with refused("confined"), client.login(site.keys[agent]):
                    client.run("SELECT ambit.login(%s, for_session => true)", site.keys[agent])
        return backends

    with (
        pgbouncer(site.cluster, site.name, site.role, 1, settings) as host,
        ThreadPoolExecutor(4) as threads,
    ):
        backends = set().union(*threads.map(work, [host] * 4, [*VISIBLE] * 2))
    assert len(backends) == 1
