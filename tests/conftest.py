"""Fixtures: one cluster for the run, and a fresh database with Ambit for each test."""

import os
from contextlib import ExitStack
from functools import partial

import psycopg
import pytest

from harness import Cluster, create_agent, create_role, unique_name
from harness.cluster import OPTIMIZES
from harness.world import ROUTES, World

TEMPLATE = "ambit_template"
# Stripped and not dropped, since another database may hold a role's objects.
STRIP_NEW_ROLES = """
    WITH new AS (SELECT oid, rolname FROM pg_roles WHERE oid <> ALL (%s::oid[]))
    SELECT format('REVOKE %%s FROM %%s CASCADE', roleid::regrole, member::regrole)
    FROM pg_auth_members WHERE EXISTS (SELECT FROM new WHERE new.oid IN (roleid, member))
    UNION ALL
    SELECT format('ALTER ROLE %%I %%s', rolname, change)
    FROM new, unnest(ARRAY['NOSUPERUSER NOBYPASSRLS NOREPLICATION', 'RESET ALL']) change
"""

# The caller's PGHOST, PGOPTIONS or PGSERVICE must not steer a test to another server.
for variable in [name for name in os.environ if name.startswith("PG")]:
    del os.environ[variable]


def pytest_collection_modifyitems(config, items):
    if not OPTIMIZES:
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("optimized")])
        items[:] = [item for item in items if not item.get_closest_marker("optimized")]


def pytest_terminal_summary(terminalreporter):
    """Parallel runs do not count what their workers deselect."""
    if not OPTIMIZES:
        terminalreporter.write_line(
            "ambit._optimize is off: tests marked `optimized` are deselected"
        )


@pytest.fixture(scope="session")
def cluster():
    """The shared cluster. A test that stops or reconfigures a server uses `make_cluster`."""
    with Cluster() as shared:
        with shared.connect() as admin:
            admin.run("CREATE ROLE app LOGIN")
            admin.run(f"CREATE DATABASE {TEMPLATE}")
        with shared.connect(TEMPLATE) as template:
            template.run("CREATE EXTENSION ambit")
        yield shared


def clean_up(cluster, database, earlier_roles):
    with cluster.connect() as admin:
        admin.run(f"DROP DATABASE IF EXISTS {database} WITH (FORCE)")
        for statement in admin.column(STRIP_NEW_ROLES, earlier_roles):
            admin.run(statement)


@pytest.fixture
def database(cluster):
    """The name of this test's own database. The roles that the test makes end up as plain ones."""
    name = unique_name("test")
    log_start = cluster.log_file.stat().st_size
    with cluster.connect() as admin:
        admin.run(f"CREATE DATABASE {name} TEMPLATE {TEMPLATE} STRATEGY file_copy")
        roles = admin.column("SELECT oid FROM pg_roles")
    yield name
    # A client learns of its backend's crash before the server does, so just try, and look after.
    try:
        clean_up(cluster, name, roles)
    except psycopg.OperationalError:
        cluster.wait_until_ready()
        clean_up(cluster, name, roles)
    with cluster.log_file.open(errors="replace") as log:
        log.seek(log_start)
        written = log.read()
    crashed = "terminating any other active server processes" in written
    assert not crashed, f"a backend crashed:\n{written}"


@pytest.fixture
def connect(cluster, database):
    """Opens a connection to this test's database, really as that role and not by SET ROLE."""
    with ExitStack() as connections:

        def open_connection(role="app", **options):
            return connections.enter_context(cluster.connect(database, role, **options))

        yield open_connection


@pytest.fixture
def op(connect):
    """A superuser's connection, and so an operator's."""
    return connect("postgres")


@pytest.fixture
def app(connect):
    """A connection as `app`, an ordinary role that has only what the test grants it."""
    return connect()


@pytest.fixture
def target(op):
    """The name of an empty database, to restore into."""
    name = unique_name("restored")
    op.run(f"CREATE DATABASE {name}")
    yield name
    op.run(f"DROP DATABASE {name} WITH (FORCE)")


@pytest.fixture
def make_role(op):
    """`make_role("gateway", "NOINHERIT")` returns the name of a new role."""
    return partial(create_role, op)


@pytest.fixture
def make_agent(op):
    """`make_agent("alice", {"org/acme": "rwx"})` returns an Agent with name, id and key."""
    return partial(create_agent, op)


@pytest.fixture
def loose_collation(op):
    """`loose` ignores case. Only ICU can, and conda-forge builds PostgreSQL 16 without it."""
    if not op.value("SELECT count(*) > 0 FROM pg_collation WHERE collname = 'und-x-icu'"):
        pytest.skip("this server has no ICU, and so no collation that ignores case")
    op.run("""CREATE COLLATION loose
              (provider = icu, locale = 'und-u-ks-level2', deterministic = false)""")
    assert op.value("SELECT 'a' = 'A' COLLATE loose")


@pytest.fixture
def make_cluster():
    """Starts an empty cluster of the test's own; takes the arguments of `Cluster`."""
    with ExitStack() as clusters:
        yield lambda *args, **kwargs: clusters.enter_context(Cluster(*args, **kwargs))


@pytest.fixture
def world(op, app):
    """The default context, still empty. A suite fills it in a `world(world)` of its own."""
    return World(op, app)


@pytest.fixture
def alice(world):
    """The admin of the house `acme`. Many suites have an alice of their own."""
    return world.agent("alice", {"acme": "rwx"})


@pytest.fixture
def boss(world):
    """A caller with a management key."""
    return world.agent("boss", kind="management")


@pytest.fixture(params=ROUTES)
def route(request):
    """Runs a test twice: with grants changed by the helpers, and by plain DML."""
    return ROUTES[request.param]
