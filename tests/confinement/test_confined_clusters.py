"""Confinement on other servers: preloading, restored, standing by, or without the library."""

from pathlib import Path

import pytest

from confinement.wire import Wire
from harness import Cluster, create_agent, locations, servers

SCHEMA = """
    CREATE EXTENSION ambit;
    CREATE ROLE agent_sql LOGIN;
    CREATE ROLE reader LOGIN;
    CREATE ROLE hurried LOGIN;
    CREATE ROLE free LOGIN;
    CREATE TABLE notes AS SELECT path AS body, ambit.create_scope(path) AS scope_id
        FROM unnest('{acme,globex}'::text[]) path;
    CREATE TABLE opened AS SELECT 'opened';
    CREATE TABLE plain ();
    CREATE FUNCTION greet(text) RETURNS text RETURN 'hello';
    GRANT ALL ON notes, opened, plain TO PUBLIC;
    SELECT ambit.protect('notes', 'scope_id');
    SELECT ambit.confine_role('agent_sql', statement_timeout => '20 seconds');
    SELECT ambit.confine_role('reader', true), ambit.confine_role('hurried', true, '100 ms');
    SELECT ambit.allow_confined('agent_sql', 'opened', 'greet');
"""
EXPECTED = {
    "SHOW statement_timeout": ["20s"],
    "SHOW work_mem": ["4MB"],
    "SELECT body FROM notes": ["acme"],
    "TABLE opened": ["opened"],
    "SELECT greet('')": ["hello"],
    "SHOW ambit.key": [""],
    "TABLE plain": "confined",
    "SELECT pg_sleep(0)": "confined",
    "EXPLAIN TABLE notes": "confined",
}
ENDLESS = "WITH RECURSIVE r AS (SELECT UNION ALL TABLE r) SELECT count(*) FROM r"


@pytest.fixture(scope="module")
def primary():
    with Cluster({"shared_preload_libraries": "ambit"}) as cluster:
        cluster.psql(SCHEMA)
        yield cluster


@pytest.fixture(scope="module")
def key(primary):
    with primary.connect() as op:
        return create_agent(op, "alice", {"acme": "rwx"}).key


def first_reply(cluster, role, key, statement):
    lifted = "-c work_mem=1GB -c statement_timeout=0 -c default_transaction_read_only=off"
    wire = Wire(cluster, user=role, database="postgres", options=f"-c ambit.key={key} {lifted}")
    try:
        return wire.greeting if wire.greeting.hung_up else wire.query(statement)
    finally:
        wire.close()


def assert_confined(cluster, key):
    got = {text: first_reply(cluster, "agent_sql", key, text).outcome for text in EXPECTED}
    assert got == EXPECTED
    assert first_reply(cluster, "reader", key, "BEGIN READ WRITE").error == "confined"
    assert first_reply(cluster, "reader", key, "SHOW transaction_read_only").outcome == ["on"]
    assert first_reply(cluster, "hurried", key, ENDLESS).error == "57014"
    assert first_reply(cluster, "free", key, "SHOW work_mem; TABLE plain").outcome == ["1GB"]


def test_under_shared_preload_libraries_the_first_statement_is_confined(primary, key):
    assert_confined(primary, key)
    change = "SELECT ambit.create_scope('acme/new')"
    assert first_reply(primary, "reader", key, change).error == "25006"


def test_a_standby_confines(primary, key, make_cluster):
    assert_confined(make_cluster({"shared_preload_libraries": ""}, standby_of=primary), key)


def test_a_restored_cluster_confines_and_without_the_library_admits_no_confined_role(
    primary, key, make_cluster
):
    # It loses its library, so no other test may share its server.
    bindir = servers.copy_server(locations.scratch_directory("server"), locations.bundle())
    restored = make_cluster(bindir=bindir)
    roles = primary.run("pg_dumpall", "--roles-only").stdout.replace("CREATE ROLE postgres;", "")
    restored.psql("CREATE ROLE shifts_the_oids; CREATE TABLE shifts_the_oids ();" + roles)
    restored.psql(primary.run("pg_dump").stdout)
    assert_confined(restored, key)

    Path(servers.pg_config_value(bindir, "--pkglibdir"), "ambit.so").unlink()
    assert first_reply(restored, "agent_sql", key, "SELECT 1").error == "58P01"
    assert first_reply(restored, "free", key, "SELECT 1").outcome == ["1"]
