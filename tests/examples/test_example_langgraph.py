"""examples/langgraph: unmodified LangGraph keeps two agents apart, on a confined role."""

import sys
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from urllib.parse import quote

import pytest
from langgraph.checkpoint.base import empty_checkpoint
from langgraph.checkpoint.postgres import PostgresSaver
from langgraph.store.postgres import PostgresStore
from psycopg.errors import PipelineAborted

from harness import EXAMPLES, Cluster, locations, programs, refused
from harness.system.servers import server_with_pgvector

EXAMPLE = EXAMPLES / "langgraph"
NO_TRACING = {"LANGSMITH_TRACING_V2": "false"}
NOTES = ("alice", "notes")
THREAD_TABLES = ["checkpoints", "checkpoint_blobs", "checkpoint_writes"]


@dataclass
class Client:
    url: str
    store: PostgresStore
    saver: PostgresSaver

    def run(self, *arguments, check=True):
        env = {"DATABASE_URL": self.url, **NO_TRACING}
        command = [sys.executable, "agent.py", *arguments]
        return programs.run(*command, cwd=EXAMPLE, env=env, check=check)


@contextmanager
def refused_in_pipeline(code):
    """By the timing of the replies, psycopg may raise an error of its own over the server's."""
    with refused(code):
        try:
            yield
        except PipelineAborted as aborted:
            raise aborted.__context__ or aborted from None


def with_key(url, key):
    return f"{url}&options={quote(f'-c ambit.key={key}')}"


def thread(name):
    return {"configurable": {"thread_id": name, "checkpoint_ns": ""}}


def start_thread(client, name):
    checkpoint = empty_checkpoint() | {"channel_values": {"c": [1]}, "channel_versions": {"c": "1"}}
    config = client.saver.put(thread(name), checkpoint, {}, {"c": "1"})
    client.saver.put_writes(config, [("c", [2])], "task")
    return config


def thread_rows(op):
    return [op.column(f"SELECT t::text FROM {table} t ORDER BY 1") for table in THREAD_TABLES]


@pytest.fixture(scope="module")
def tables(cluster, template_database):
    env = cluster.environment(template_database)
    programs.run(sys.executable, EXAMPLE / "create_tables.py", env=env)


@pytest.fixture
def client(cluster, tables, database, op, make_role):
    """`client("alice")` connects with a new key of hers, and `client(None)` with no key."""
    role = make_role("graph_agent")
    cluster.psql((EXAMPLE / "protect.sql").read_text().replace("graph_agent", role), database)
    with ExitStack() as stack:

        def connect(agent):
            url = cluster.url(database, role)
            if agent:
                url = with_key(url, op.value("SELECT ambit.create_key(%s)", agent))
            store = stack.enter_context(PostgresStore.from_conn_string(url))
            return Client(url, store, stack.enter_context(PostgresSaver.from_conn_string(url)))

        yield connect


@pytest.fixture
def alice(client):
    return client("alice")


@pytest.fixture
def bob(client):
    return client("bob")


def test_a_graph_resumes_in_a_new_process_for_its_agent_only(alice, bob, op):
    assert alice.run("alice", "t1", "note", "Ship").stdout == "Remember 'Ship'?\n"
    before = thread_rows(op)
    assert bob.run("bob", "t1", "answer", "yes", check=False).stderr.startswith("No question")
    intrusion = bob.run("bob", "t1", "note", "Rest", check=False)
    assert intrusion.returncode != 0 and "out_of_scope" in intrusion.stderr
    assert thread_rows(op) == before
    assert alice.run("alice", "t1", "answer", "yes").stdout == "alice.notes: Ship\n"
    assert bob.run("bob", "t2", "note", "Rest").stdout == "Remember 'Rest'?\n"


def test_each_agent_has_the_whole_store_interface_on_its_own_items(alice, bob):
    for name, store in [("alice", alice.store), ("bob", bob.store)]:
        store.put((name, "notes"), "k", {"by": "nobody"})
        store.put((name, "notes"), "k", {"by": name})
        store.put((name, "a/b", "*"), "k", {"odd": True}, ttl=5)

    assert alice.store.get(NOTES, "k").value == {"by": "alice"}
    assert [item.namespace for item in alice.store.search((), filter={"by": "alice"})] == [NOTES]
    assert sorted(alice.store.list_namespaces()) == [("alice", "a/b", "*"), NOTES]
    assert bob.store.list_namespaces(max_depth=1) == [("bob",)]
    assert bob.store.list_namespaces(suffix=("notes",)) == [("bob", "notes")]
    assert bob.store.get(NOTES, "k") is None
    assert bob.store.search(("alice",)) == []

    bob.store.delete(NOTES, "k")
    assert alice.store.get(NOTES, "k")
    alice.store.delete(NOTES, "k")
    assert alice.store.get(NOTES, "k") is None


def test_an_agent_takes_no_key_outside_its_namespace(alice, bob):
    alice.store.put(NOTES, "used", {"by": "alice"})
    for namespace, key in [(NOTES, "used"), (NOTES, "free"), (("carol",), "k"), (("bob/x",), "k")]:
        with refused_in_pipeline("out_of_scope"):
            bob.store.put(namespace, key, {"by": "bob"})
    alice.store.put(NOTES, "free", {"by": "alice"})
    assert [item.value for item in alice.store.search(())] == [{"by": "alice"}] * 2


def test_a_thread_belongs_to_its_first_writer(alice, bob, op):
    config = start_thread(alice, "t1")
    before = thread_rows(op)
    assert all(before)
    assert bob.saver.get_tuple(config) is None
    assert list(bob.saver.list(None)) == []
    with refused_in_pipeline("out_of_scope"):
        start_thread(bob, "t1")
    with refused_in_pipeline("out_of_scope"):
        bob.saver.put_writes(config, [("c", [3])], "another task")
    bob.saver.delete_thread("t1")
    assert thread_rows(op) == before

    alice.saver.delete_thread("t1")
    assert not any(thread_rows(op))
    with refused_in_pipeline("out_of_scope"):
        start_thread(bob, "t1")
    start_thread(alice, "t1")


def test_a_grant_shares_a_namespace_or_a_thread(alice, bob, op):
    alice.store.put(NOTES, "k", {})
    alice.store.put(("alice", "diary"), "k", {})
    config = start_thread(alice, "t1")
    alice.store.conn.execute("SELECT ambit.create_scope('memory/alice/notes')")
    for scope in ["memory/alice/notes", "threads/t1"]:
        alice.store.conn.execute("SELECT ambit.grant_mode('bob', %s, 'r--')", [scope])
    assert bob.store.list_namespaces() == [NOTES]
    assert bob.saver.get_tuple(config).checkpoint["channel_values"] == {"c": [1]}
    with refused_in_pipeline("out_of_scope"):
        bob.store.put(NOTES, "k", {})


def test_a_connection_without_a_key_gets_nothing(alice, client):
    alice.store.put(NOTES, "k", {})
    start_thread(alice, "t1")
    nobody = client(None)
    assert nobody.store.search(()) == list(nobody.saver.list(None)) == []
    with refused_in_pipeline("forbidden"):
        start_thread(nobody, "t2")


def test_setup_can_be_repeated_by_the_owner_only(alice, cluster, database):
    programs.run(sys.executable, EXAMPLE / "create_tables.py", env=cluster.environment(database))
    with refused_in_pipeline("confined"):
        alice.store.setup()


def test_a_vector_index_follows_the_store():
    index = {"dims": 2, "embed": lambda texts: [[1.0, 2.0] for _ in texts]}
    bindir = server_with_pgvector(locations.scratch_directory("pgvector"))
    with Cluster(bindir=bindir) as cluster, cluster.connect() as op:
        programs.run(sys.executable, EXAMPLE / "create_tables.py", env=cluster.environment())
        owner_url = cluster.url("postgres", "postgres")
        with PostgresStore.from_conn_string(owner_url, index=index) as store:
            store.setup()
        op.run("CREATE ROLE graph_agent LOGIN")
        cluster.psql((EXAMPLE / "protect.sql").read_text())
        op.run("GRANT SELECT, INSERT, UPDATE, DELETE ON store_vectors TO graph_agent")
        op.run("SELECT ambit.protect('store_vectors', via => 'prefix, key')")
        for name in ["alice", "bob"]:
            key = op.value("SELECT ambit.create_key(%s)", name)
            url = with_key(cluster.url("postgres", "graph_agent"), key)
            with PostgresStore.from_conn_string(url, index=index) as store:
                store.put((name,), "k", {"text": "draft"})
                store.put((name,), "k", {"text": name})
                assert [item.value for item in store.search((), query="x")] == [{"text": name}]
                assert len(store.conn.execute("SELECT key FROM store_vectors").fetchall()) == 1
