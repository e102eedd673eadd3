"""No error, log line or readable relation shows a secret."""

import jwt
import pytest

from harness.refusals import Refused

ISSUER_SECRET = "hush-issuer-0123456789abcdefghijklmnopq"
SIGNING_SECRET = "hush-signing-0123456789abcdefghijklmnop"
IMPORTED_KEY = "hush-imported-0123456789"
STORE_SECRETS = f"""
    add_issuer('idp', '{ISSUER_SECRET}'); set_signing_secret('{SIGNING_SECRET}');
    create_key('alice', secret => '{IMPORTED_KEY}')
"""


@pytest.fixture
def world(world):
    world.agent("alice", {"acme": "rwx"})
    return world


def test_refusals_keep_secrets_out_of_the_error_and_the_log(world, cluster):
    """Even when the statement spells the secret out."""
    world.op.do(STORE_SECRETS)
    alice, boss = world.key("alice"), world.agent("boss", kind="management")
    expired = jwt.encode({"sub": "alice", "exp": 1}, ISSUER_SECRET)
    log_start = len(cluster.log())
    for caller, script in [
        (world.nobody, "login('hush-unknown')"),
        (world.nobody, f"login('{expired}')"),
        (world.nobody, f"login('hush-{'x' * 17_000}')"),
        (world.nobody, f"login('{IMPORTED_KEY}', NULL)"),
        (world.nobody, f"SET ambit.context = absent; login('{IMPORTED_KEY}')"),
        (world.nobody, f"create_key('alice', secret => '{IMPORTED_KEY}')"),
        (alice, f"add_issuer('idp', '{ISSUER_SECRET}')"),
        (alice, f"set_signing_secret('{SIGNING_SECRET}')"),
        (boss, "add_issuer('idp', 'hush')"),
        (boss, """add_issuer('idp', jwks => '{"keys": [{"kty": "oct", "k": "hush"}]}')"""),
        (boss, "set_signing_secret('hush')"),
        (boss, f"create_key('boss', secret => '{IMPORTED_KEY}')"),
        (boss, f"create_key('absent', secret => '{IMPORTED_KEY}')"),
        (boss, f"SET TRANSACTION READ ONLY; set_signing_secret('{SIGNING_SECRET}')"),
    ]:
        refusal = caller.tries(script)
        assert isinstance(refusal, Refused), script
        assert "hush" not in refusal.text
    world.nobody.connection.run(f"SELECT ambit.login('{IMPORTED_KEY}')")

    logged = cluster.log()[log_start:]
    assert "invalid_credential" in logged and "WARNING" in logged
    for secret in ("hush", expired.split(".")[2], alice.credential, boss.credential):
        assert secret not in logged


def test_nothing_that_a_management_key_can_read_shows_a_secret(world, op):
    boss = world.agent("boss", kind="management")
    boss.do(STORE_SECRETS)
    readable = op.column("""
        SELECT oid::regclass::text FROM pg_class
        WHERE relnamespace = 'ambit'::regnamespace AND relkind IN ('r', 'v')
          AND has_any_column_privilege('app', oid, 'SELECT')
    """)
    op.run("ANALYZE")
    sources = [*readable, "pg_stats", "whoami()", "current_setting('ambit._login')"]
    shown = str([boss.tries(f"array(SELECT s::text FROM {source} s)") for source in sources])
    assert "alice" in shown
    digest = op.value("SELECT encode(sha256(%s), 'hex')", IMPORTED_KEY.encode())
    for secret in ("hush", digest, boss.credential):
        assert secret not in shown


def test_only_the_hash_of_a_key_is_stored(world, cluster, database):
    generated = world.op.do(f"{STORE_SECRETS}; create_key('alice', 'laptop')")
    dump = cluster.run("pg_dump", database=database).stdout
    assert "laptop" in dump
    for key in (generated, IMPORTED_KEY):
        assert key not in dump and key.encode().hex() not in dump
