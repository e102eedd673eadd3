"""examples/login: each client sees its rows while logged in, and none afterwards."""

import sys

import pytest

from harness import EXAMPLES, programs

EXAMPLE = EXAMPLES / "login"
CLIENTS = {
    "psycopg": (EXAMPLE, [sys.executable, "with_psycopg.py"]),
    "sqlalchemy": (EXAMPLE, [sys.executable, "with_sqlalchemy.py"]),
    "rust": (EXAMPLE / "rust", ["cargo", "run", "--locked", "--quiet"]),
}


@pytest.fixture(params=CLIENTS)
def run_client(request, cluster, database):
    cluster.psql((EXAMPLE / "schema.sql").read_text(), database)
    directory, command = CLIENTS[request.param]

    def run(key):
        env = {"DATABASE_URL": cluster.url(database), "AMBIT_KEY": key}
        return programs.run(*command, cwd=directory, env=env, check=False)

    return run


def test_the_login_lasts_one_transaction(run_client, op):
    result = run_client(op.value("SELECT ambit.create_key('alice')"))
    lines = [line.strip() for line in result.stdout.splitlines()]
    assert lines == ["logged in: Acme plans to buy Globex", "afterwards:"], result.stderr
    assert result.returncode == 0


def test_a_revoked_key_is_refused_and_not_repeated(run_client, op, cluster):
    key = op.value("SELECT ambit.create_key('alice')")
    op.run("SELECT ambit.revoke_key(id) FROM ambit.api_keys")
    result = run_client(key)
    assert result.returncode != 0
    assert "invalid_credential" in result.stderr
    assert key not in result.stderr + cluster.log()
