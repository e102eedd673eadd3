"""Many agents share a few server connections through PgBouncer in transaction mode."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from random import Random

import psycopg
import pytest

from harness import Connection, refused
from harness.system.pooler import PORT, pgbouncer

NOTES = "SELECT body FROM notes ORDER BY 1"


@pytest.fixture
def start_pooler(cluster, database):
    """Starts PgBouncer on a socket of its own, and returns a function that connects through it."""
    with ExitStack() as stack:

        def start(pool_size, settings=""):
            host = stack.enter_context(pgbouncer(cluster, database, "app", pool_size, settings))
            return lambda: stack.enter_context(Connection(host=host, port=PORT, dbname=database))

        yield start


@pytest.fixture
def make_tenant(op, make_agent):
    """An agent with a house and one note, both named after it."""
    op.run("""
        CREATE TABLE notes (scope_id uuid, body text);
        GRANT ALL ON notes TO app;
        SELECT ambit.protect('notes', 'scope_id');
    """)

    def make(name):
        agent = make_agent(name, {name: "rwx"})
        op.run("INSERT INTO notes VALUES (ambit.scope_id(%s), %s)", name, name)
        return agent

    return make


def log_in(client, agent):
    client.run("BEGIN")
    client.run("SELECT ambit.login(%s)", agent.key)
    assert client.column(NOTES) == [agent.name]


def assert_is_nobody(client):
    assert client.rows("SELECT ambit.agent_name(), count(*) FROM notes") == [(None, 0)]


def fail_then(ending):
    def end(client):
        with refused(None, "22012"):
            client.run("SELECT 1 / 0")
        ending(client)

    return end


ENDINGS = {
    "commit": lambda client: client.run("COMMIT"),
    "rollback": lambda client: client.run("ROLLBACK"),
    "error": fail_then(lambda client: client.run("COMMIT")),
    "dropped client": Connection.close,
    "dropped after an error": fail_then(Connection.close),
}


@pytest.mark.parametrize("ending", ENDINGS)
def test_the_next_client_inherits_no_identity_or_lens(start_pooler, make_tenant, ending):
    alice, bob, connect = make_tenant("alice"), make_tenant("bob"), start_pooler(pool_size=1)
    first, second = connect(), connect()
    log_in(first, alice)
    first.run("""SELECT ambit.set_lens('[["alice"]]')""")
    backend = first.value("SELECT pg_backend_pid()")
    ENDINGS[ending](first)

    assert_is_nobody(second)
    log_in(second, bob)
    # PgBouncer closes a server connection whose client left in mid-transaction.
    assert (second.value("SELECT pg_backend_pid()") == backend) == ("dropped" not in ending)


def test_many_agents_on_two_connections_each_see_only_their_own(start_pooler, make_tenant):
    agents, connect = [make_tenant(f"agent{n}") for n in range(24)], start_pooler(pool_size=2)

    def work(agent):
        random, client, backends = Random(agent.name), connect(), set()
        for ending in random.choices(list(ENDINGS), [12, 4, 4, 1, 1], k=20):
            assert_is_nobody(client)
            log_in(client, agent)
            assert client.run("UPDATE notes SET body = body") == 1
            backends.add(client.value("SELECT pg_backend_pid()"))
            ENDINGS[ending](client)
            if client.raw.closed:
                client = connect()
        return backends

    with ThreadPoolExecutor(len(agents)) as pool:
        backends = list(pool.map(work, agents))
    assert sum(map(len, backends)) > len(set().union(*backends)), "no backend was shared"


def test_an_elevation_follows_its_key_and_not_the_connection(op, start_pooler, make_tenant):
    alice, bob, connect = make_tenant("alice"), make_tenant("bob"), start_pooler(pool_size=2)
    op.run("""
        SELECT ambit.use_preset('rekall'), ambit.define_role('staff', 'read');
        SELECT ambit.assign_role('*', 'staff'), ambit.define_elevation('tidy', 'admin', '{staff}');
    """)
    first, second = connect(), connect()
    with first.login(alice.key):
        first.run("SELECT ambit.elevate('tidy')")
        backend = first.value("SELECT pg_backend_pid()")

    probe = "SELECT pg_backend_pid() = %s, ambit.has_scope('memories:delete')"
    with second.login(bob.key), first.login(alice.key):
        assert second.rows(probe, backend) == [(True, False)]
        assert first.rows(probe, backend) == [(False, True)]


@pytest.mark.parametrize(
    ("settings", "left_behind"), [("", "alice"), ("server_reset_query_always = 1", None)]
)
def test_a_session_login_stays_on_the_server_connection_unless_that_is_reset(
    start_pooler, make_tenant, settings, left_behind
):
    alice, bob, connect = make_tenant("alice"), make_tenant("bob"), start_pooler(1, settings)
    connect().run("SELECT ambit.login(%s, for_session => true)", alice.key)

    client = connect()
    assert client.value("SELECT ambit.agent_name()") == left_behind
    log_in(client, bob)


def test_pgbouncer_does_not_pass_on_a_key_in_the_connection_string(cluster, database, make_tenant):
    options = {"port": PORT, "dbname": database, "options": f"-c ambit.key={make_tenant('a').key}"}
    with pgbouncer(cluster, database, "app", 1) as host:
        with pytest.raises(psycopg.OperationalError, match="unsupported startup parameter"):
            Connection(host=host, **options)
    with pgbouncer(cluster, database, "app", 1, "ignore_startup_parameters = options") as host:
        with Connection(host=host, **options) as client:
            assert client.column(NOTES) == []
