"""`ambit.key`: a login for the whole connection, given as one of its options."""

import time

import jwt
import pytest

from harness import refused

SECRET = "a shared secret of the issuer, long enough for HMAC"
NOTES = "SELECT body FROM notes ORDER BY 1"
USES = (
    NOTES,
    "SELECT FROM notes WHERE false",
    "SELECT FROM empty",
    "UPDATE notes SET body = ''",
    "INSERT INTO notes VALUES (NULL, '')",
    "SELECT FROM ambit.scopes",
    "SELECT ambit.agent_id()",
    "SELECT ambit.create_scope('new')",
)


@pytest.fixture
def alice(op, make_agent):
    op.run("""
        CREATE TABLE notes AS SELECT ambit.create_scope(path) AS scope_id, path AS body
            FROM unnest('{acme,globex}'::text[]) path;
        CREATE TABLE empty (LIKE notes);
        GRANT ALL ON notes, empty TO PUBLIC;
        SELECT ambit.protect('notes', 'scope_id'), ambit.protect('empty', 'scope_id');
    """)
    return make_agent("alice", {"acme": "rwx"})


@pytest.fixture(params=["ordinary", "confined"])
def role(request, op, make_role):
    role = make_role(request.param)
    if request.param == "confined":
        op.run("SELECT ambit.confine_role(%s)", role)
    return role


@pytest.fixture
def connect_with(connect, role):
    return lambda credential: connect(role, options=f"-c ambit.key={credential}")


def assert_invalid(connection):
    for use in USES:
        with refused("invalid_credential"):
            connection.run(use)


def test_a_key_or_a_token_logs_the_connection_in(op, alice, connect_with):
    op.run("SELECT ambit.add_issuer('idp', secret => %s)", SECRET)
    token = jwt.encode({"sub": "alice", "exp": int(time.time()) + 600}, SECRET)
    minted = connect_with(alice.key).value("SELECT ambit.mint_token()")
    for credential in (alice.key, token, minted):
        connection = connect_with(credential)
        assert connection.column(NOTES) == ["acme"]
        assert connection.run("UPDATE notes SET body = body") == 1
        assert connection.value("SELECT ambit.agent_id()") == alice.id


def test_a_login_overrides_it_and_resets_return_to_it(alice, make_agent, connect_with):
    bob, connection = make_agent("bob", {"globex": "r--"}), connect_with(alice.key)
    with connection.login(bob.key):
        assert connection.column(NOTES) == ["globex"]
    for reset in ("SELECT", "DISCARD ALL", "RESET ALL", "RESET ambit.key"):
        connection.run(reset)
        assert connection.column(NOTES) == ["acme"]


def test_a_login_that_is_revoked_does_not_fall_back_to_it(op, alice, make_agent, connect_with):
    bob, connection = make_agent("bob", {"globex": "r--"}), connect_with(alice.key)
    with connection.login(bob.key):
        op.run("SELECT ambit.disable_agent('bob')")
        assert connection.column(NOTES) == []


def test_discard_all_ends_a_login_for_the_session(connect, alice, make_agent):
    connection = connect(options=f"-c ambit.key={alice.key}")
    connection.run("SELECT ambit.login(%s, true)", make_agent("bob", {"globex": "r--"}).key)
    assert connection.column(NOTES) == ["globex"]
    connection.run("DISCARD ALL")
    assert connection.column(NOTES) == ["acme"]


def test_a_bad_key_never_looks_like_an_empty_table(alice, connect_with):
    for credential in ("", "nonsense", alice.key[:-1], "a.b.c"):
        connection = connect_with(credential)
        assert_invalid(connection)
    with connection.login(alice.key):
        assert connection.column(NOTES) == ["acme"]


def test_a_key_that_is_revoked_later_raises(op, alice, connect_with):
    connection = connect_with(alice.key)
    for _ in range(7):
        assert connection.raw.execute(NOTES, prepare=True).fetchall() == [("acme",)]
    op.run("SELECT ambit.revoke_key(id) FROM ambit.api_keys")
    with refused("invalid_credential"):
        connection.raw.execute(NOTES, prepare=True)
    assert_invalid(connection)


def test_it_counts_from_no_other_source(op, database, connect, make_role, alice):
    early, late, role = connect(), connect(), make_role()
    # Until the library loads, PostgreSQL takes any value for a name with a dot.
    early.run(f"SET ambit.key = '{alice.key}'")
    assert early.column(NOTES) == late.column(NOTES) == []
    for change in ("SET ambit.key = '{}'", "SELECT set_config('ambit.key', '{}', true)"):
        with refused(None, "22023") as refusal:
            late.run(change.format(alice.key))
        assert alice.key not in refusal.text
    for holder in (f"ROLE {role}", f"DATABASE {database}"):
        connect("postgres").run(f"ALTER {holder} SET ambit.key = '{alice.key}'")
        assert connect(role).column(NOTES) == []


def test_a_set_before_the_library_loads_does_not_replace_it(connect, alice, make_agent):
    connection = connect(options=f"-c ambit.key={alice.key}")
    connection.run(f"SET ambit.key = '{make_agent('bob', {'globex': 'r--'}).key}'")
    assert connection.column(NOTES) == ["acme"]


def test_parallel_workers_have_it(op, database, role, alice, connect_with):
    forcing = (
        "force_parallel_mode" if op.raw.info.server_version < 160000 else "debug_parallel_query"
    )
    op.run(f"""
        CREATE FUNCTION process() RETURNS int PARALLEL SAFE LANGUAGE internal AS 'pg_backend_pid';
        SELECT ambit.allow_confined('{role}', func => 'process');
        ALTER DATABASE {database} SET {forcing} = on;
    """)
    connection = connect_with(alice.key)
    ((body, name, process),) = connection.rows(
        "SELECT body, ambit.agent_name(), process() FROM notes"
    )
    assert (body, name) == ("acme", "alice")
    assert process != connection.pid
    with refused("invalid_credential"):
        connect_with("nonsense").run(NOTES)


def test_a_confined_connection_cannot_read_it_back(op, connect, make_role, alice):
    role = make_role("confined")
    op.run("SELECT ambit.confine_role(%s)", role)
    connection = connect(role, options=f"-c ambit.key={alice.key}")
    for query in (
        "SHOW ambit.key",
        "SELECT current_setting('AMBIT.KEY'), current_setting('ambit._login')",
        "SELECT ambit.whoami()",
        "TABLE ambit.api_keys",
    ):
        assert alice.key not in repr(connection.rows(query))
    for query in (
        "SHOW ALL",
        "SELECT reset_val FROM pg_settings",
        "SELECT pg_show_all_settings()",
        "SELECT set_config('ambit.key', NULL, true)",
    ):
        with refused("confined"):
            connection.run(query)
