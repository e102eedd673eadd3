"""A streaming standby logs callers in and decides as its primary did, as of the last replay."""

import time
from contextlib import ExitStack
from functools import partial
from types import SimpleNamespace

import jwt
import pytest

from harness import Cluster, SharedCluster, create_agent, refused

ISSUER_SECRET = "s" * 32
SCHEMA = f"""
    SELECT ambit.use_preset('rekall'), ambit.define_role('reader', 'read');
    SELECT ambit.assign_role('*', 'reader'), ambit.trust_gateway('gateway');
    SELECT ambit.add_issuer('idp', secret => '{ISSUER_SECRET}', auto_create => true);
    SELECT ambit.create_scope('globex/' || n) FROM generate_series(1, 200) n;
    SELECT ambit.create_scope('acme/team'), ambit.create_scope('acme/hr');
    SELECT ambit.create_agent('staff', 'group'), ambit.grant_mode('staff', 'acme', 'rw-');
    CREATE TABLE notes AS SELECT path AS body, id AS scope_id FROM ambit.scopes WHERE path <> '';
    CREATE TABLE facts AS SELECT body, jsonb_build_array(ARRAY[scope_id]) AS scopes FROM notes;
    CREATE TABLE letters AS SELECT body, 'nobody' AS owner, ARRAY[]::text[] AS writers,
        ARRAY[CASE WHEN body ^@ 'acme' THEN 'staff' END] AS readers, 'x' AS access_policy
        FROM notes;
    GRANT ALL ON notes, facts, letters TO PUBLIC;
    SELECT ambit.protect('notes', 'scope_id', resource => 'memories', audit => true);
    SELECT ambit.protect('facts', 'scopes'), ambit.protect('letters', acl => true);
    ANALYZE;
"""
ACME = ["acme", "acme/hr", "acme/team"]
NOTES = "SELECT body FROM notes ORDER BY 1"


def token_for(name):
    return jwt.encode({"sub": name, "exp": int(time.time()) + 3600}, ISSUER_SECRET)


@pytest.fixture(scope="module")
def cluster():
    with SharedCluster() as primary:
        primary.admin.run("CREATE ROLE gateway LOGIN; CREATE ROLE analyst LOGIN")
        yield primary


@pytest.fixture(scope="module")
def standby(cluster):
    with Cluster(standby_of=cluster) as standby:
        yield standby


@pytest.fixture(scope="module")
def key(cluster, template_database):
    with cluster.connect(template_database) as op:
        op.run(SCHEMA)
        key = create_agent(op, "alice").key
        op.run("SELECT ambit.add_member('staff', 'alice'), ambit.bind_role('analyst', 'alice')")
    return key


@pytest.fixture
def pair(cluster, standby, database, op, key):
    """A new database on both, in which alice reads `acme` through the group `staff`."""
    primary, replay = cluster, partial(standby.wait_for_replay, cluster)
    with ExitStack() as stack:
        watcher = stack.enter_context(standby.connect())

        def connect(role="app", cluster=standby):
            return stack.enter_context(cluster.connect(database, role))

        replay()
        yield SimpleNamespace(**locals())
        watcher.run("SELECT pg_wal_replay_resume()")


def test_every_way_in_works(pair):
    app, gateway = pair.connect(), pair.connect("gateway")
    with app.login(pair.key):
        minted = app.value("SELECT ambit.mint_token()")
    for credential in (pair.key, minted, token_for("alice")):
        with app.login(credential):
            assert app.column(NOTES) == ACME
    for claim in ["SELECT ambit.act_as('alice')", """SET request.jwt.claims = '{"sub":"alice"}'"""]:
        with gateway.transaction():
            gateway.run(claim)
            assert gateway.column(NOTES) == ACME
    assert pair.connect("analyst").column(NOTES) == ACME
    assert app.column(NOTES) == []


@pytest.mark.parametrize(
    ("settings", "node"),
    [
        ("SET enable_indexscan = off; SET enable_bitmapscan = off", "Seq Scan"),
        pytest.param("SET enable_seqscan = off", "Index Cond", marks=pytest.mark.optimized),
        (
            "SET enable_indexscan = off; SET enable_bitmapscan = off; SET parallel_setup_cost = 0;"
            " SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0;"
            " SET cpu_tuple_cost = 1",
            "Parallel Seq Scan",
        ),
    ],
    ids=["scan", "index", "parallel"],
)
def test_every_plan_reads_the_right_rows(pair, settings, node):
    app = pair.connect()
    app.run(settings)
    with app.login(pair.key):
        for query in [f"SELECT body FROM {table}" for table in ("notes", "facts", "letters")]:
            assert node in "\n".join(app.column(f"EXPLAIN {query}"))
            assert sorted(app.column(query)) == ACME


def test_questions_get_the_answers_that_the_primary_gives(pair):
    pair.op.run("SELECT ambit.grant_mode('alice', 'acme', 'rwx')")
    invite = pair.op.value("SELECT ambit.create_invite('acme', 'r--')")
    pair.replay()
    calls = [
        *["whoami()", "tree()", "explain('alice', 'acme/hr')", "who_has_access('acme')"],
        *["accessible_scopes('memory:read')", "shape_filter('notes')", "granted_scopes()"],
        *["agent_effective_mode('staff', 'acme')", f"invite_info('{invite}')"],
        *["scopes", "agents", "permissions", "api_keys", "invites", "mutations", "capabilities"],
    ]
    on_primary, on_standby = pair.connect(cluster=pair.primary), pair.connect()
    with on_primary.login(pair.key), on_standby.login(pair.key):
        for call in calls:
            query = f"SELECT answer::text FROM ambit.{call} answer ORDER BY 1"
            assert on_standby.rows(query) == on_primary.rows(query) != [], call
        on_standby.run("""SELECT ambit.set_lens('[["acme/hr"]]')""")
        assert on_standby.column(NOTES) == ["acme/hr"]
    for query in ["SELECT ambit.export_config()", "SELECT * FROM ambit.check_setup()"]:
        assert pair.connect("postgres").rows(query) == pair.op.rows(query)


@pytest.mark.parametrize(
    "revocation",
    [
        "revoke_access('staff', 'acme')",
        "remove_member('staff', 'alice')",
        "revoke_key(id) FROM ambit.api_keys",
        "disable_agent('alice')",
        "delete_scope('acme')",
        "unassign_role('*', 'reader')",
    ],
)
def test_a_revocation_reaches_a_session_once_it_is_replayed(pair, revocation):
    app = pair.connect()
    app.run("SELECT ambit.login(%s, for_session => true)", pair.key)
    app.run(f"PREPARE visible AS {NOTES}")
    pair.watcher.run("SELECT pg_wal_replay_pause()")
    pair.watcher.wait_for("pg_get_wal_replay_pause_state() = 'paused'")

    pair.op.run(f"SELECT ambit.{revocation}")
    assert app.column("EXECUTE visible") == ACME

    pair.watcher.run("SELECT pg_wal_replay_resume()")
    pair.replay()
    assert app.column("EXECUTE visible") == []


@pytest.mark.parametrize("subtransactions", [0, 200])
def test_a_revocation_that_commits_after_later_transactions_is_noticed(pair, subtransactions):
    """Its commit then moves neither bound of a snapshot, which a cache might take for no change."""
    app, older, slow = pair.connect(), *(pair.connect("postgres", pair.primary) for _ in range(2))
    app.run("SELECT ambit.login(%s, for_session => true)", pair.key)
    older.run("BEGIN; SELECT ambit.create_agent('still running')")
    slow.run("BEGIN")
    for number in range(subtransactions):
        slow.run(f"SAVEPOINT next; SELECT ambit.create_agent('agent {number}')")
    slow.run("SAVEPOINT last; SELECT ambit.revoke_access('staff', 'acme')")
    pair.replay()
    assert app.column(NOTES) == ACME

    slow.run("COMMIT")
    position = slow.value("SELECT pg_current_wal_flush_lsn()")
    pair.watcher.wait_for("pg_last_wal_replay_lsn() >= %s", position)
    assert app.column(NOTES) == []


def test_changes_are_refused_as_read_only(pair):
    pair.op.run("SELECT ambit.grant_mode('alice', 'acme', 'rwx')")
    pair.replay()
    app = pair.connect()
    for change in [
        "create_scope('acme/new')",
        "grant_mode('staff', 'acme', 4)",
        "delete_scope('acme')",
    ]:
        with refused(None, "25006"), app.login(pair.key):
            app.run(f"SELECT ambit.{change}")


def test_a_newcomer_is_created_on_the_primary_and_then_known_to_the_standby(pair):
    app, token = pair.connect(), token_for("newcomer")
    with refused(None, "25006"), app.login(token):
        pass
    with pair.connect(cluster=pair.primary).login(token):
        pass
    pair.replay()
    with app.login(token):
        assert app.value("SELECT ambit.agent_name()") == "newcomer"


def test_a_promoted_standby_keeps_its_logins_and_guards(pair, make_cluster):
    pair.op.run("SELECT ambit.grant_mode('alice', 'acme', 'rwx')")
    successor = make_cluster(standby_of=pair.primary)
    app = pair.connect(cluster=successor)
    app.run("SELECT ambit.login(%s, for_session => true)", pair.key)
    assert app.column(NOTES) == ACME

    assert pair.connect("postgres", successor).value("SELECT pg_promote()")
    with refused("last_admin"):
        app.run("SELECT ambit.revoke_access('alice', 'acme')")
    app.run("SELECT ambit.delete_scope('acme/hr')")
    assert app.column(NOTES) == ["acme", "acme/team"]
