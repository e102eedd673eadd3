"""Which keys an issuer takes, what it says of the others, and rotating them."""

import json

import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from jwt.utils import base64url_decode, base64url_encode
from psycopg.types.json import Jsonb

from harness.tokens import PRIVATE_KEYS, SECRET, assert_logs_in, assert_refused, jwk, jwks, token

pytestmark = pytest.mark.usefixtures("alice")

NEW_KEY = ec.generate_private_key(ec.SECP256R1())
CHECKS = """
    issuer => 'https://idp.test', audience => 'api', auto_create => true, leeway => '1 minute',
    subject_claim => 'oid', agent_prefix => 'idp:', capabilities_claim => 'permissions',
    groups_claim => 'groups', group_prefix => 'team:', required_claims => '{"tid": "acme"}'
"""
SETTINGS = "SELECT to_jsonb(i) - 'key_ids' FROM issuers i"


def encoded(raw):
    return base64url_encode(raw).decode()


def modulus_of(bits):
    """No private key goes with it, which spares making a large one."""
    return {"kty": "RSA", "e": "AQAB", "n": encoded((2**bits - 1).to_bytes((bits + 7) // 8))}


@pytest.mark.parametrize("function", ["add_issuer", "set_issuer_keys"])
def test_new_keys_drop_no_check(world, function):
    world.op.do(f"add_issuer('idp', {jwks(jwk('ES256'))}, {CHECKS})")
    before = world.op.do(SETTINGS)
    world.op.do(f"{function}('idp', {jwks(jwk('ES256', NEW_KEY))})")
    assert world.op.do(SETTINGS) == before

    good = {"iss": "https://idp.test", "aud": "api", "tid": "acme", "oid": "7"}
    assert_logs_in(world, token("ES256", NEW_KEY, **good), agent="idp:7")
    assert_refused(world, token("ES256", **good), saying="signature")
    for claim in ("iss", "aud", "tid"):
        assert_refused(world, token("ES256", NEW_KEY, **good | {claim: "other"}), saying=claim)


def test_the_short_form_drops_no_check_either(world, op):
    world.op.do(f"add_issuer('idp', {jwks(jwk('ES256'))}, {CHECKS})")
    before, keys = world.op.do(SETTINGS), Jsonb({"keys": [jwk("ES256", NEW_KEY, kid="new")]})
    op.run("SELECT ambit.add_issuer('idp', NULL, %s, NULL, NULL, NULL)", keys)
    world.op.expect({SETTINGS: before, "SELECT key_ids FROM issuers": ["new"]})


def test_keys_are_replaced_together_or_not_at_all(world):
    world.op.do(f"add_issuer('idp', '{SECRET}'); add_issuer('idp', audience => 'api')")
    assert_logs_in(world, token(aud="api"))
    world.op.do(f"set_issuer_keys('idp', {jwks(jwk('ES256'))}::jsonb)")
    assert_refused(world, token(aud="api"), saying="signature")
    world.op.do(f"set_issuer_keys('idp', secret => '{SECRET}')")
    assert_refused(world, token("ES256", aud="api"), saying="signature")
    assert_logs_in(world, token(aud="api"))


def test_only_a_manager_rotates_keys_and_only_a_change_is_logged(world, alice, boss):
    rotate = f"set_issuer_keys('idp', {jwks(jwk('ES256'))})"
    boss.expect({rotate: "not_found"})
    boss.do(f"add_issuer('idp', '{SECRET}'); {rotate}; {rotate}")
    boss.expect(
        {
            "set_issuer_keys('idp')": "invalid_argument",
            "set_issuer_keys('idp', jwks => 7)": "invalid_argument",
            "set_issuer_keys('idp', secret => 'short')": "invalid_argument",
            "SELECT detail FROM mutations WHERE action = 'set_issuer_keys'": {"name": "idp"},
        }
    )
    alice.expect({rotate: "forbidden"})


def test_a_key_that_names_its_algorithm_verifies_no_other(world):
    world.op.do(f"add_issuer('idp', {jwks(jwk('PS384', alg='PS384'), jwk('ES384'))})")
    assert_logs_in(world, token("PS384"), token("ES384"))
    assert_refused(world, *map(token, ["PS256", "RS384", "ES256"]), saying="signature")


def test_a_small_rsa_key_is_refused_however_it_is_padded(world):
    small = jwk("RS256", rsa.generate_private_key(65537, 1024), kid="small")
    padded = small | {"n": encoded(base64url_decode(small["n"]).rjust(256, b"\0"))}
    refusal = world.op.tries(f"add_issuer('idp', {jwks(padded)})")
    assert refusal == "invalid_argument"
    assert 'key "small" is not used: it has 1024 bits' in refusal.text

    sound = jwk("RS256")
    with_sign_byte = sound | {"n": encoded(b"\0" + base64url_decode(sound["n"]))}
    world.op.do(f"add_issuer('idp', {jwks(with_sign_byte)})")
    assert_logs_in(world, token("RS256"))


def test_an_rsa_key_above_4096_bits_verifies(world):
    large = rsa.generate_private_key(65537, 4608)
    world.op.do(f"add_issuer('idp', {jwks(jwk('RS256', large))})")
    assert_logs_in(world, token("RS256", large), token("PS512", large))


def test_each_key_that_cannot_be_used_is_named_with_the_reason(world, op):
    unusable = {
        'its use is "enc"': jwk("RS256", use="enc"),
        "its key_ops leave out verify": jwk("RS256", key_ops=["encrypt"]),
        'its algorithm is "RSA-OAEP"': jwk("RS256", alg="RSA-OAEP"),
        'its algorithm is "HS256"': jwk("ES256", alg="HS256"),
        "it has 2047 bits, not 2048 to 8192": modulus_of(2047),
        "it has 8193 bits, not 2048 to 8192": modulus_of(8193),
        "it is no RSA key (public exponent too small)": jwk("RS256", e="AQ"),
        "its n is missing, or is not base64url": jwk("RS256", n="a+b/"),
        'its curve is "P-521"': jwk("ES512", ec.generate_private_key(ec.SECP521R1())),
        "its y does not have 48 bytes": jwk("ES384", y="AAAA"),
        "it is no point of its curve": jwk("ES256", y=encoded(bytes(32))),
        'its type is "AKP"': {"kty": "AKP", "pub": "AAAA"},
        "it is a shared secret, which goes in the argument secret": {"kty": "oct", "k": "AAAA"},
    }
    keys = jwks(*unusable.values(), jwk("EdDSA", kid="good"))
    world.op.do(f"add_issuer('idp', {keys}, audience => 'api')")
    faults = [f"key {n} is not used: {reason}" for n, reason in enumerate(unusable, 1)]
    assert op.notices == faults
    assert world.op.do("SELECT key_ids, key_faults FROM issuers") == (["good"], faults)

    op.notices.clear()
    world.op.do(f"set_issuer_keys('idp', {jwks(*[{}] * 500, jwk('EdDSA'))})")
    assert (len(op.notices), op.notices[-1]) == (21, "480 more keys have faults")


@pytest.mark.parametrize("algorithm", ["RS256", "ES256", "EdDSA"])
def test_a_private_key_is_refused_and_not_repeated(world, cluster, algorithm):
    private = jwt.get_algorithm_by_name(algorithm).to_jwk(PRIVATE_KEYS[algorithm], as_dict=True)
    published = jwks(jwk("ES384"), private | {"kid": "oops"})
    world.op.do(f"add_issuer('idp', '{SECRET}')")
    for function in ("add_issuer", "set_issuer_keys"):
        refusal = world.op.tries(f"{function}('idp', {published})")
        assert refusal == "invalid_argument"
        assert 'key "oops" of the JWKS is a private key' in refusal.text
        assert private["d"] not in refusal.text + cluster.log()


def test_a_jwks_may_begin_with_a_byte_order_mark(world, op):
    text = "\ufeff" + json.dumps({"keys": [jwk("ES256")]})
    for call in (
        "add_issuer('idp', jwks => %s)",
        "add_issuer('idp', NULL, %s, NULL, NULL, false)",
        "set_issuer_keys('idp', %s)",
    ):
        op.run("SELECT ambit.add_issuer('idp', %s)", SECRET)
        op.run(f"SELECT ambit.{call}", text)
        assert_logs_in(world, token("ES256"))


def test_a_spiffe_bundle_gives_its_jwt_keys_only(world):
    keys = [
        jwk("ES256", NEW_KEY, use="x509-svid", x5c=["MIIB"]),
        jwk("ES256", use="jwt-svid", kid="j"),
    ]
    bundle = json.dumps({"keys": keys, "spiffe_sequence": 1, "spiffe_refresh_hint": 300})
    workload = "spiffe://example.org/planner"
    world.op.do(f"add_issuer('spire', jwks => '{bundle}'); create_agent('{workload}', 'bot')")
    assert_logs_in(world, token("ES256", headers={"kid": "j"}, sub=workload), agent=workload)
    assert_refused(world, token("ES256", NEW_KEY, sub=workload), saying="signature")


def test_a_secret_with_a_trailing_newline_matches_its_signer_either_way(world, op):
    op.run("SELECT ambit.add_issuer('idp', %s)", SECRET + "\n")
    assert_logs_in(world, token(), token(key=SECRET + "\n"))
    assert world.op.tries("add_issuer('idp', %s)", "short" + "\n" * 20) == "invalid_argument"

    op.run("SELECT ambit.set_signing_secret(%s)", SECRET + "\n")
    assert "newline" in op.notices[-1]
