"""Fixtures: one cluster for the run, and a fresh database with Ambit for each test."""

import gc
import os
from contextlib import ExitStack
from functools import partial

import pytest

from harness import Cluster, SharedCluster, create_agent, create_role
from harness.cluster import OPTIMIZES
from harness.world import ROUTES, World
from reference.server import create_schema

# These have the longest files. They go first, so that the workers end together on short ones.
LONG_FOLDERS = ["reference", "examples", "differential", "migrations", "upgrade", "building"]
LONG_FOLDERS += ["guards", "operations", "confinement", "caches", "plans", "secrecy", "insight"]

ROLES = "SELECT oid::regrole::text FROM pg_authid"

# The caller's PGHOST, PGOPTIONS or PGSERVICE must not steer a test to another server.
for variable in [name for name in os.environ if name.startswith("PG")]:
    del os.environ[variable]


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    ranks = {folder: rank for rank, folder in enumerate(LONG_FOLDERS)}
    items.sort(key=lambda item: ranks.get(item.path.parent.name, len(ranks)))
    if not OPTIMIZES:
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("optimized")])
        items[:] = [item for item in items if not item.get_closest_marker("optimized")]


def pytest_collection_finish():
    # What was imported stays, so the garbage collector need not go through it again and again.
    gc.freeze()


def pytest_terminal_summary(terminalreporter):
    """Parallel runs do not count what their workers deselect."""
    if not OPTIMIZES:
        terminalreporter.write_line(
            "ambit._optimize is off: tests marked `optimized` are deselected"
        )


@pytest.fixture(scope="session")
def cluster():
    """The shared cluster. A test that stops or reconfigures a server uses `make_cluster`."""
    with SharedCluster() as shared:
        yield shared


@pytest.fixture(scope="module")
def template_database(cluster):
    """A database for a file's own fixture to fill. Each test that uses it starts from a copy."""
    with cluster.database() as name:
        yield name


@pytest.fixture(scope="module")
def model_schema(cluster, template_database):
    """What `reference.server.Server` needs."""
    with cluster.connect(template_database) as op:
        create_schema(op)


@pytest.fixture
def database(request, cluster):
    """The name of this test's own database. The roles that the test makes go with it."""
    source = cluster.TEMPLATE
    if "template_database" in request.fixturenames:
        source = request.getfixturevalue("template_database")
    log_start = cluster.log_file.stat().st_size
    earlier_roles = set(cluster.admin.column(ROLES))
    with cluster.database(source) as name:
        yield name
    if roles := ", ".join(set(cluster.admin.column(ROLES)) - earlier_roles):
        cluster.admin.run(f"DROP OWNED BY {roles}; DROP ROLE {roles}")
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
def target(cluster, op):
    """The name of an empty database, to restore into."""
    with cluster.database("template1") as name:
        yield name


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
