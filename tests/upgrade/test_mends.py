"""The faults of 0.1.0 are gone from a database that it made, whichever way that was upgraded.

Each test also runs on 0.1.0 itself, where the fault has to show. Every change is rolled back.
"""

from contextlib import ExitStack, contextmanager

import psycopg
import pytest

from harness import locations, refused
from upgrade import releases, ways
from upgrade.databases import workload


class Database:
    def __init__(self, cluster, filled):
        self.cluster = cluster
        self.workload = filled

    @contextmanager
    def trying(self, agent, role="app"):
        with (
            self.cluster.connect(role=role) as connection,
            connection.raw.transaction(force_rollback=True),
            connection.login(self.workload.credentials[agent]),
        ):
            yield connection


@pytest.fixture(scope="module")
def bundle():
    return releases.bundle_of(releases.RELEASES["0.1.0"])


@pytest.fixture(scope="module")
def faulty(bundle):
    with releases.cluster_with(bundle) as cluster:
        yield Database(cluster, workload.fill(cluster))


@pytest.fixture(scope="module", params=["update", *ways.FORMATS])
def mended(request, bundle):
    with ExitStack() as stack:
        cluster = stack.enter_context(releases.cluster_with(bundle))
        filled = workload.fill(cluster)
        if request.param == "update":
            releases.install(locations.bundle(), cluster)
            cluster.psql("ALTER EXTENSION ambit UPDATE")
        else:
            cluster = stack.enter_context(ways.restored(cluster, request.param))
            ways.apply_fixes(cluster)
        yield Database(cluster, filled)


@pytest.mark.parametrize("table", ["memories", "facts", "tickets", "events", "events_new"])
def test_a_writer_who_cannot_read_cannot_move_rows_to_its_own_house(faulty, mended, table):
    move = f"UPDATE {table} SET scope_id = ambit.scope_id('mine')"
    if table == "facts":
        move = """UPDATE facts SET scopes = ambit.scope_set('[["mine"]]')"""

    def reads_by_moving(database):
        with database.trying("eve") as eve:
            eve.run("SELECT ambit.create_scope('mine')")
            assert "at /acme/team" not in eve.column(f"SELECT body FROM {table}")
            try:
                eve.run(move)
            except psycopg.errors.InsufficientPrivilege:
                return False
            return "at /acme/team" in eve.column(f"SELECT body FROM {table}")

    assert reads_by_moving(faulty)
    assert not reads_by_moving(mended)


@pytest.mark.parametrize(
    "change",
    [
        """UPDATE cards SET meta = meta || '{"policy": "public"}'""",
        """UPDATE cards SET meta = meta || '{"owner": "bob"}'""",
        """INSERT INTO cards (meta, writers)
           VALUES ('{"owner": "alice", "policy": "x"}', '{bob}')""",
    ],
    ids=["publish", "take", "forge"],
)
def test_a_writer_cannot_change_row_lists_through_generated_columns(faulty, mended, change):
    with faulty.trying("bob") as bob:
        assert bob.run(change) == 1
    with refused("forbidden"), mended.trying("bob") as bob:
        bob.run(change)


def test_a_writer_can_still_change_the_rest_of_a_row_with_generated_lists(mended):
    with mended.trying("bob") as bob:
        assert bob.run("""UPDATE cards SET body = 'edited', meta = meta || '{"tag": 1}'""") == 1


@pytest.mark.parametrize(
    ("agent", "change", "refusal"),
    [
        ("bob", "UPDATE notes SET readers = '{staff,eve}'", "forbidden"),
        ("bob", "TRUNCATE memories", "forbidden"),
        ("bob", "TRUNCATE events_new", "forbidden"),
        ("bob", "DELETE FROM tickets WHERE body = 'at /acme/team'", "out_of_scope"),
        ("bob", "INSERT INTO records (body, parent_id) VALUES ('squat', '<room>')", "forbidden"),
        ("eve", "UPDATE records SET deleted_at = now()", "forbidden"),
    ],
)
def test_refusals_hold_in_replica_mode(faulty, mended, agent, change, refusal):
    def attempt(database, role):
        with database.trying(agent, role) as connection:
            connection.run(change.replace("<room>", database.workload.room))

    with refused(refusal):
        attempt(faulty, "app")
    attempt(faulty, "applier")
    with refused(refusal):
        attempt(mended, "applier")


def test_an_invite_ends_with_the_secret_that_made_it(faulty, mended):
    def claim(database, invite):
        with database.trying("bob") as bob:
            return bob.value("SELECT ambit.claim_invite(%s)", invite)

    assert claim(faulty, faulty.workload.invite_before_rotation) == "granted"
    with refused("invalid_invite"):
        claim(mended, mended.workload.invite_before_rotation)
    assert claim(mended, mended.workload.invite_after_rotation) == "granted"
