"""The properties of the harness that every other suite's conclusions rest on."""

from pathlib import Path

import pytest

from harness import Cluster, locations, refused


def raise_error(connection, sqlstate, detail):
    connection.run(
        f"DO $$ BEGIN RAISE 'no' USING ERRCODE = '{sqlstate}', DETAIL = '{detail}'; END $$"
    )


def test_app_connects_as_a_role_that_row_security_binds(app):
    assert app.rows(
        "SELECT rolname, rolsuper, rolbypassrls FROM pg_roles WHERE rolname = session_user"
    ) == [("app", False, False)]


def test_server_is_a_private_socket_only_copy_with_ambit(op):
    sharedir = Path(op.value("SELECT setting FROM pg_config WHERE name = 'SHAREDIR'"))
    assert sharedir.is_relative_to(locations.bundle().parent.resolve())
    assert op.value("SHOW listen_addresses") == ""
    assert op.value("SHOW shared_preload_libraries") == ""
    assert "ambit" in op.column("SELECT extname FROM pg_extension")


def test_refused_accepts_the_named_error(app):
    with refused("cycle") as refusal:
        raise_error(app, "23514", '{"error": "cycle"}')
    assert (refusal.message, refusal.detail) == ("no", {"error": "cycle"})


@pytest.mark.parametrize(
    ("sqlstate", "detail"),
    [("42501", '{"error": "cycle"}'), ("23514", '{"error": "last_admin"}'), ("23514", "cycle")],
)
def test_refused_rejects_any_other_error(app, sqlstate, detail):
    with pytest.raises(AssertionError), refused("cycle"):
        raise_error(app, sqlstate, detail)


def test_refused_rejects_success(app):
    with pytest.raises(pytest.fail.Exception), refused("cycle"):
        app.run("SELECT 1")


def test_cluster_takes_settings_restarts_and_leaves_nothing():
    with Cluster({"max_connections": 17}) as cluster:
        cluster.psql("CREATE TABLE kept AS SELECT 7 AS n")
        cluster.restart("immediate")
        with cluster.connect() as connection:
            assert connection.value("SHOW max_connections") == "17"
            assert connection.value("SELECT n FROM kept") == 7
    assert not cluster.directory.exists()


def test_standby_starts_in_recovery(make_cluster):
    with make_cluster(standby_of=make_cluster()).connect() as standby:
        assert standby.value("SELECT pg_is_in_recovery()")
