"""Issuers, gateways and minted tokens of 0.1.0, and what users built on their functions."""

from contextlib import ExitStack

import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import rsa
from jwt.utils import base64url_decode, base64url_encode

from harness import locations, refused
from harness.tokens import PRIVATE_KEYS, SECRET, assert_logs_in, assert_refused, jwk, jwks, token
from harness.world import World
from upgrade import releases, ways
from upgrade.databases import workload

pytestmark = pytest.mark.filterwarnings("ignore::jwt.warnings.InsecureKeyLengthWarning")

SMALL_KEY = rsa.generate_private_key(65537, 1024)
ADDRESS = {"iss": "https://idp.test", "aud": "api"}
BUILT_ON_TOP = """
    REVOKE EXECUTE ON FUNCTION ambit.mint_token(interval) FROM PUBLIC;
    GRANT EXECUTE ON FUNCTION ambit.mint_token(interval) TO app WITH GRANT OPTION;
    CREATE VIEW my_token AS SELECT ambit.mint_token();
    GRANT SELECT ON my_token TO PUBLIC;
    CREATE FUNCTION rotate(keys jsonb) RETURNS void RETURN ambit.add_issuer('idp', NULL, keys);
"""


def stored_keys():
    small = jwk("RS256", SMALL_KEY)
    padded = base64url_encode(base64url_decode(small["n"]).rjust(256, b"\0")).decode()
    private = jwt.get_algorithm_by_name("EdDSA").to_jwk(PRIVATE_KEYS["EdDSA"], as_dict=True)
    return jwks(jwk("RS256"), jwk("ES256"), jwk("ES384"), private, small | {"n": padded})


@pytest.fixture(scope="module", params=ways.WAYS)
def upgraded(request):
    """The cluster, alice's key, and a token that 0.1.0 minted from it."""
    bundle = releases.bundle_of(releases.RELEASES["0.1.0"])
    with ExitStack() as stack:
        cluster = stack.enter_context(releases.cluster_with(bundle))
        workload.create_roles(cluster)
        cluster.psql(f"CREATE EXTENSION ambit; {BUILT_ON_TOP}")
        with cluster.connect() as op, cluster.connect(role="app") as app:
            world = World(op, app)
            alice = world.agent("alice")
            world.op.do(f"""
                add_issuer('idp', {stored_keys()}, issuer => 'https://idp.test', audience => 'api');
                add_issuer('shared', E'{SECRET}\\n'); trust_gateway('gateway')
            """)
            assert_logs_in(world, token("RS256", SMALL_KEY, **ADDRESS))
            minted = alice.do("mint_token('1 hour')")
        yield stack.enter_context(ways.upgraded(cluster, request.param)), alice.credential, minted


@pytest.fixture
def world(upgraded):
    with upgraded[0].connect() as op, upgraded[0].connect(role="app") as app:
        yield World(op, app)


def test_they_accept_the_tokens_that_they_should(upgraded, world):
    cluster, _, minted = upgraded
    signed = [token(name, **ADDRESS) for name in ("RS256", "PS256", "ES256", "ES384", "EdDSA")]
    assert_logs_in(world, *signed, minted, token(), token(key=SECRET + "\n"))
    assert_refused(world, token("RS256", SMALL_KEY, **ADDRESS), saying="signature")
    assert_refused(world, token("RS256", **ADDRESS | {"aud": "web"}), saying="audience")
    assert world.op.do("SELECT key_faults FROM issuers WHERE name = 'idp'") == [
        "key 4 is a private key, and should be replaced",
        "key 5 is not used: it has 1024 bits, not 2048 to 8192",
    ]
    with cluster.connect(role="gateway") as gateway:
        request = """SET LOCAL request.jwt.claims = '{"sub": "alice"}'; agent_name()"""
        assert world.nobody.on(gateway).do(request) == "alice"


def test_views_functions_and_grants_on_the_old_signatures_still_work(upgraded, world):
    cluster, key, _ = upgraded
    alice = world.using(key)
    mints = ["TABLE my_token", "mint_token()", "mint_token('1 minute')", "mint_token(actor => 'a')"]
    assert_logs_in(world, *map(alice.do, mints))
    with cluster.connect(role="analyst") as analyst:
        for mint in mints:
            assert "permission denied for function" in alice.on(analyst).tries(mint).text
    may_pass_on = "has_function_privilege('mint_token(interval)', 'EXECUTE WITH GRANT OPTION')"
    assert alice.do(may_pass_on)

    rotate = f"rotate({jwks(jwk('ES256', kid='new')).replace('jwks', 'keys')})"
    rotated = "SELECT audience, key_ids FROM issuers WHERE name = 'idp'"
    world.op.expect({f"{rotate}; {rotated}": ("api", ["new"])})


@pytest.mark.parametrize("release", ["0.1.0"], indirect=True)
def test_the_old_library_refuses_a_narrowed_token(old):
    """It would not know the limits, and a connection keeps the library that it has loaded."""
    alice = old.workload.credentials["alice"]
    with old.cluster.connect(role="app") as outdated:
        with outdated.login(alice):
            pass
        releases.install(locations.bundle(), old.cluster)
        old.cluster.psql("ALTER EXTENSION ambit UPDATE")
        with old.cluster.connect(role="app") as app, app.login(alice):
            whole = app.value("SELECT ambit.mint_token()")
            narrowed = app.value("SELECT ambit.mint_token(verbs => '{memory:read}')")
        with outdated.login(whole):
            assert outdated.value("SELECT ambit.agent_name()") == "alice"
        with refused("invalid_credential"), outdated.login(narrowed):
            pass
