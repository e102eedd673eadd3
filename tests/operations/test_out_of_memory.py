"""A backend that can get no more memory raises an ordinary error, wherever it was."""

import re
from pathlib import Path

import psycopg
import pytest

from harness import create_agent, programs

MB = 1 << 20
MEASURES = {"as": "VmSize", "data": "VmData"}
SETUP = """
    CREATE EXTENSION ambit;
    CREATE ROLE app LOGIN;
    CREATE TABLE notes (scope_id uuid, body text);
    INSERT INTO notes VALUES (ambit.create_scope('acme'), 'ours'),
                             (ambit.create_scope('globex'), 'theirs');
    GRANT ALL ON notes TO app;
    SELECT ambit.protect('notes', scope_column => 'scope_id');
"""
GREEDY = [
    "SELECT ambit.segment(repeat('%', 16000000))",
    "SELECT ambit.segment(repeat('é', 8000000) || U&'\\0301')",
    """SELECT ambit.path_of(('{"a":[' || repeat('{"":0},', 400000) || '0]}')::json)""",
]
ORDINARY = [
    "SELECT body FROM notes",
    "SELECT ambit.create_scope('acme/new')",
    "SELECT ambit.create_scope('globex/new')",
    "SELECT ambit.segment(repeat('%', 100000))",
    "SELECT count(*) FROM ambit.tree()",
]


@pytest.fixture
def server(make_cluster):
    cluster = make_cluster()
    with cluster.connect() as op:
        op.run(SETUP)
        yield cluster, create_agent(op, "alice", {"acme": "rwx"}).key
        assert op.value("SELECT 1") == 1, "the server has restarted"


def leave_room(connection, resource, room):
    """Limits the backend to what it has now and `room` bytes more. None lifts the limit."""
    status = Path(f"/proc/{connection.pid}/status").read_text()
    used = int(re.search(rf"{MEASURES[resource]}:\s*(\d+)", status)[1]) << 10
    limit = "unlimited" if room is None else used + room
    command = ("prlimit", f"--pid={connection.pid}", f"--{resource}={limit}:")
    programs.run(*programs.as_server_user(*command))


def outcome(connection, statement):
    try:
        with connection.raw.transaction(force_rollback=True):
            return connection.rows(statement)
    except psycopg.Error as error:
        return error.sqlstate


@pytest.mark.parametrize("resource", MEASURES)
def test_a_value_that_does_not_fit_is_an_error(server, resource):
    cluster, key = server
    with cluster.connect(role="app", options=f"-c ambit.key={key}") as app:
        assert app.column("SELECT body FROM notes") == ["ours"]
        leave_room(app, resource, 60 * MB)
        assert [outcome(app, statement) for statement in GREEDY] == ["53200"] * len(GREEDY)
        assert app.column("SELECT body FROM notes") == ["ours"]


def test_a_backend_is_sound_after_running_out_at_any_point(server):
    cluster, key = server
    failures = 0
    for room in range(0, 400_000, 50_000):
        with cluster.connect(role="app", options=f"-c ambit.key={key}") as app:
            app.run("SELECT ambit.segment('a')")
            leave_room(app, "data", room)
            failures += [outcome(app, statement) for statement in ORDINARY].count("53200")
            leave_room(app, "data", None)
            assert outcome(app, ORDINARY[0]) == [("ours",)]
            assert outcome(app, ORDINARY[2]) in ("42501", "42704")
            assert len(outcome(app, ORDINARY[1])) == 1
    assert failures > 0
