"""JWTs that PyJWT signs, and those that Ambit mints from a key."""

import hmac
import json
import time

import jwt
import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from jwt.utils import base64url_encode

from harness import in_time
from harness.tokens import (
    PRIVATE_KEYS,
    SECRET,
    assert_logs_in,
    assert_refused,
    claims_of,
    jwk,
    jwks,
    token,
)
from harness.world import GENERAL, VISIBLE_NOTES, World

SIGNING_SECRET = "the secret that Ambit and PostgREST share"


def with_header(header, hmac_key=None):
    """What a library refuses to make."""
    signed = base64url_encode(json.dumps(header).encode()) + b"." + token().split(".")[1].encode()
    signature = hmac.digest(hmac_key, signed, "sha256") if hmac_key else b""
    return (signed + b"." + base64url_encode(signature)).decode()


@pytest.fixture
def world(world):
    world.notes("acme", "acme/hr", "globex")
    world.op.do(f"add_issuer('idp', secret => '{SECRET}')")
    return world


@pytest.fixture(autouse=True)
def alice(world):
    return world.agent("alice", {"acme": "rwx"})


def test_each_algorithm_logs_in_and_notices_tampering(world):
    world.agent("bob")
    world.op.do(f"add_issuer('public', {jwks(*map(jwk, PRIVATE_KEYS))})")
    for algorithm in ("HS256", "HS384", "HS512", *PRIVATE_KEYS):
        text = token(algorithm)
        world.using(text).expect(
            {VISIBLE_NOTES: [GENERAL, "acme", "acme/hr"], "whoami()->>'via'": "jwt"}
        )
        assert_logs_in(world, f"Bearer {text}", f"bearer  {text} ")
        header, claims, signature = text.split(".")
        bobs = token(algorithm, sub="bob").split(".")[1]
        forged = [f"{header}.{bobs}.{signature}", f"{header}.{claims}.", text[:-8]]
        assert_refused(world, *forged, saying="signature")


def test_a_token_does_not_choose_how_it_is_verified(world):
    world.op.do(f"add_issuer('public', {jwks(*map(jwk, PRIVATE_KEYS))})")
    unsigned = [with_header({"alg": name}) for name in ("none", "None", "NONE", "")]
    assert_refused(world, *unsigned, with_header({"alg": "ES512"}), saying="algorithm")

    for algorithm, private_key in PRIVATE_KEYS.items():
        spki = serialization.PublicFormat.SubjectPublicKeyInfo
        spellings = [
            private_key.public_key().public_bytes(serialization.Encoding.PEM, spki),
            private_key.public_key().public_bytes(serialization.Encoding.DER, spki),
            json.dumps(jwk(algorithm)).encode(),
        ]
        confused = [with_header({"alg": "HS256"}, public) for public in spellings]
        assert_refused(world, *confused, saying="signature")

    own_key = ed25519.Ed25519PrivateKey.generate()
    assert_refused(world, token("EdDSA", own_key, {"jwk": jwk("EdDSA", own_key)}))
    assert_logs_in(world, with_header({"alg": "HS256"}, SECRET.encode()))
    assert_refused(world, with_header({"alg": "HS256", "crit": ["x"], "x": 1}, SECRET.encode()))


def test_malformed_and_oversized_tokens(world):
    assert_refused(world, "..", "a.b.c", "e30.e30.", token() + ".x", with_header([]))
    assert_refused(world, token(exp="never"), token(aud=7), token(sub=["alice"]), token(scope=7))
    assert_logs_in(world, token(padding="p" * 12_000))
    refusal = world.nobody.tries(f"login('{token(padding='p' * 12_300)}')")
    assert refusal == "limit_exceeded"
    assert len(refusal.text) < 500


def test_times(world):
    now = int(time.time())
    assert_logs_in(world, token(nbf=now - 5, iat=now), token(exp=now + 600.5), token(exp=10**18))
    assert_refused(world, token(exp=None), saying="exp")
    assert_refused(world, token(exp=now - 5), token(exp=0), token(exp=-(10**18)), saying="expired")
    assert_refused(world, token(nbf=now + 300), saying="nbf")


def test_a_clock_that_is_a_little_ahead_needs_no_leeway(world):
    assert_logs_in(world, token(nbf=time.time() + 1), token(nbf=time.time() + 4))


def test_leeway_widens_both_ends(world):
    now = int(time.time())
    world.op.do("add_issuer('idp', leeway => '2 minutes')")
    assert_logs_in(world, token(nbf=now + 100), token(exp=now - 30), token(exp=10**18))
    assert_refused(world, token(nbf=now + 240), saying="nbf")
    assert_refused(world, token(exp=now - 121), token(exp=-(10**18)), saying="expired")
    ends = "extract(epoch FROM (whoami()->>'expires_at')::timestamptz)::bigint"
    assert world.using(token(exp=now - 30)).do(ends) == now + 90

    leeways = ["5 minutes 1 second", "-1 second", "1 month"]
    world.op.expect_all(
        "invalid_argument", *[f"add_issuer('idp', leeway => '{n}')" for n in leeways]
    )
    world.op.do("add_issuer('idp', leeway => '5 minutes'); add_issuer('idp', leeway => '0')")
    assert_refused(world, token(exp=now - 30), saying="expired")


def test_issuer_and_audience(world):
    world.op.do(f"add_issuer('idp', '{SECRET}', issuer => 'https://idp.test', audience => 'api')")
    good = {"iss": "https://idp.test", "aud": "api"}
    assert_logs_in(world, token(**good), token(**good | {"aud": ["web", "api"]}))
    for audience in (None, "web", "API", "api web", [], ["web"]):
        assert_refused(world, token(**good | {"aud": audience}), saying="audience")
    for issuer in (None, "https://idp.test/", "https://other.test"):
        assert_refused(world, token(**good | {"iss": issuer}), saying="issuer")

    world.op.do(f"add_issuer('second', {jwks(jwk('ES256'))}, issuer => 'https://second.test')")
    assert_logs_in(world, token("ES256", iss="https://second.test"))
    assert_refused(world, token("ES256", **good), token(iss="https://second.test", aud="api"))


def test_the_subject_is_sub_else_principal_by_id_or_name(world, alice):
    alice_id = str(alice.do("agent_id()"))
    world.op.do("create_agent('bob'); disable_agent('bob'); create_agent('staff', 'group')")
    assert_logs_in(
        world,
        token(sub=alice_id),
        token(sub=None, principal="alice"),
        token(sub=None, principal=alice_id),
        token(principal="bob"),
    )
    strangers = [None, "", "absent", "Alice", "bob", "staff", "*"]
    assert_refused(world, *[token(sub=sub) for sub in strangers])
    assert_refused(world, token(sub="absent", principal="alice"))


def test_a_jwks_is_taken_as_providers_publish_it(world):
    for_encryption = rsa.generate_private_key(65537, 2048)
    published = jwks(
        {"kty": "AKP", "alg": "ML-DSA-44", "pub": "AAAA"},
        {"kty": "OKP", "crv": "X25519", "x": "A" * 43},
        {"kty": "oct", "k": base64url_encode(SIGNING_SECRET.encode()).decode()},
        jwk("ES512", ec.generate_private_key(ec.SECP521R1())),
        jwk("RS256", for_encryption, use="enc"),
        jwk("RS256", kid="r", use="sig", alg="RS256", x5c=["MIIB"], x5t="abc", issuer="idp"),
        jwk("ES256", kid="e", key_ops=["verify"], ext=True),
    )
    world.op.do(f"add_issuer('public', {published})")
    assert_logs_in(
        world, token("RS256", headers={"kid": "r"}), token("ES256", headers={"kid": "e"})
    )
    assert_refused(world, token("RS256", for_encryption), token(key=SIGNING_SECRET))


def test_keys_rotate_by_kid(world):
    new_key = ec.generate_private_key(ec.SECP256R1())
    old_jwk, new_jwk = jwk("ES256", kid="old"), jwk("ES256", new_key, kid="new")
    old, new = token("ES256", headers={"kid": "old"}), token("ES256", new_key, {"kid": "new"})
    world.op.do(f"add_issuer('public', {jwks(old_jwk)})")
    assert_refused(world, new)
    world.op.do(f"add_issuer('public', {jwks(old_jwk, new_jwk)})")
    assert_logs_in(world, old, new)
    assert_refused(world, token("ES256", headers={"kid": "new"}))
    world.op.do(f"add_issuer('public', {jwks(new_jwk)})")
    assert_refused(world, old)
    assert_logs_in(world, new)


def test_faulty_issuers_are_refused(world):
    world.op.expect_all(
        "invalid_argument",
        "add_issuer('a')",
        f"add_issuer('', '{SECRET}')",
        "add_issuer('a', secret => 'short')",
        "add_issuer('a', secret => '-----BEGIN PUBLIC KEY-----MFkwEwYHKoZIzj0CAQ')",
        "add_issuer('a', jwks => '[]')",
        f"add_issuer('a', {jwks()})",
        f"add_issuer('a', {jwks(jwk('RS256', rsa.generate_private_key(65537, 1024)))})",
        "set_signing_secret('short')",
        "set_signing_secret(NULL)",
    )


def test_removing_an_issuer_ends_its_logins(world):
    world.nobody.do(f"login('{token()}', for_session => true)")
    world.op.do("remove_issuer('idp'); remove_issuer('idp')")
    assert world.nobody.sees() == []
    assert_refused(world, token())


def test_auto_create_makes_a_person_with_no_access(world, alice):
    new_id = "0b0e7a52-57a4-4c53-9d0c-3f6a1f0e2b11"
    alice.do("create_bot('user:squatted', 'acme')")
    world.op.do(f"""
        add_issuer('idp', '{SECRET}', auto_create => true);
        create_agent('gone'); delete_agent('gone')
    """)
    newcomer = world.using(token(sub="user:new"))
    assert newcomer.do("agent_id()") == newcomer.do("agent_id()")
    newcomer.expect({VISIBLE_NOTES: [GENERAL], "agent_name()": "user:new"})
    assert str(world.using(token(sub=new_id)).do("agent_id()")) == new_id
    assert_refused(world, *[token(sub=sub) for sub in ("gone", "user:squatted", "", "a" * 256)])


def test_claims_only_narrow(world):
    world.op.do("""
        use_preset('rekall'); define_role('member', 'memories:read, memories:write');
        assign_role('alice', 'member')
    """)
    for scope, granted in {
        None: ["memories:read", "memories:write"],
        "openid memories:read": ["memories:read"],
        "memories:write memories:delete": ["memories:write"],
        "admin": ["memories:read", "memories:write"],
        "openid": [],
        "": [],
    }.items():
        world.using(token(scope=scope)).expect({"granted_scopes()": granted})
    world.using(token(scope="memories:read")).expect(
        {
            "create_key('alice', capabilities => 'memories:read')": "allowed",
            "create_key('alice', capabilities => 'memories:write')": "missing_scope",
            "create_key('alice')": "missing_scope",
        }
    )
    world.using(token(role="postgres", kind="management", floor=[""])).expect(
        {
            VISIBLE_NOTES: [GENERAL, "acme", "acme/hr"],
            "create_agent('new')": "forbidden",
            "mint_token()": "wrong_key_kind",
        }
    )


def test_an_issuer_speaks_only_for_its_own_context(world, alice, app, connect):
    other = World(connect("postgres"), app, "other")
    other.agent("alice")
    other.op.do(f"add_issuer('idp', '{SIGNING_SECRET}'); set_signing_secret('{SIGNING_SECRET}')")
    theirs, in_other = token(key=SIGNING_SECRET), "SET ambit.context = other"
    about_ours = token(key=SIGNING_SECRET, sub=str(alice.do("agent_id()")))
    resigned = jwt.encode(claims_of(alice.do("mint_token()")), SIGNING_SECRET)
    assert_refused(world, theirs, resigned)
    world.nobody.expect(
        {f"{in_other}; login('{theirs}'); RESET ambit.context; whoami()->>'context'": "other"}
        | {
            f"{in_other}; login('{text}')": "invalid_credential"
            for text in (token(), about_ours, resigned)
        }
    )


def test_a_refused_login_does_not_tell_which_contexts_exist(world):
    world.op.do("create_context('other')")
    scripts = [f"SET ambit.context = {name}; login('{token()}')" for name in ("other", "absent")]
    existing, absent = map(world.nobody.tries, scripts)
    assert (absent, absent.text) == ("invalid_credential", existing.text)


def test_a_minted_token_is_what_postgrest_expects(world, alice):
    signed_at_random = alice.do("mint_token()")
    assert_logs_in(world, signed_at_random)
    assert "role" not in claims_of(signed_at_random)
    world.op.do(f"set_signing_secret('{SIGNING_SECRET}', role => 'web_user')")
    assert_refused(world, signed_at_random)

    for ttl, seconds in [("", 300), ("'1 hour'", 3600)]:
        claims = jwt.decode(alice.do(f"mint_token({ttl})"), SIGNING_SECRET, ["HS256"])
        assert claims["exp"] - claims["iat"] == seconds
        assert (claims["sub"], claims["role"]) == (str(alice.do("agent_id()")), "web_user")
    ttls = ["'1 hour 1 second'", "'1 month'", "'0'", "'-1 minute'", "NULL"]
    alice.expect_all("invalid_argument", *[f"mint_token({ttl})" for ttl in ttls])
    world.nobody.expect({"mint_token()": "unauthenticated"})
    world.op.expect({"act_as('alice'); mint_token()": "wrong_key_kind"})

    ending_soon = world.key("alice", "expires_at => now() + '1 minute'")
    claims = claims_of(ending_soon.do("mint_token('1 hour')"))
    assert claims["exp"] - claims["iat"] <= 60


def test_a_minted_token_stays_bound_by_its_key(world):
    # With one secret for both, the token could otherwise pass for one of the issuer's.
    world.op.do(f"""
        set_signing_secret('{SECRET}'); create_agent('bob');
        use_preset('rekall'); define_role('all', 'admin'); assign_role('alice', 'all')
    """)
    limits = "floor => '{acme/hr}', verbs => '{memory:read}', capabilities => 'memories:read'"
    minted = world.key("alice", limits).do("mint_token()")
    widened = jwt.encode(claims_of(minted) | {"scope": "admin", "floor": ["acme"]}, SECRET)
    for text in (minted, widened):
        world.using(text).expect(
            {
                VISIBLE_NOTES: [GENERAL, "acme/hr"],
                "DELETE FROM notes": 0,
                "granted_scopes()": ["memories:read"],
                "create_key('alice')": "wrong_key_kind",
                "mint_token()": "wrong_key_kind",
            }
        )
    assert_refused(world, jwt.encode(claims_of(minted) | {"sub": "bob"}, SECRET))

    world.using(world.key("alice", "kind => 'supervisor'").do("mint_token()")).expect(
        {"DELETE FROM notes": 0, "create_scope('home')": "wrong_key_kind"}
    )
    world.using(world.key("alice", "kind => 'management'").do("mint_token()")).expect(
        {
            VISIBLE_NOTES: [GENERAL, "acme", "acme/hr"],
            "create_agent('new')": "forbidden",
            "create_key('alice')": "wrong_key_kind",
            "require_key_kind('management')": "wrong_key_kind",
            "INSERT INTO notes VALUES (scope_id(''))": "out_of_scope",
        }
    )


def test_a_minted_token_dies_with_its_key(world):
    for ending in ("revoke_key", "rotate_key"):
        minted = world.key("alice", f"name => '{ending}'").do("mint_token()")
        world.nobody.do(f"login('{minted}', for_session => true)")
        world.op.do(f"{ending}(<key {ending}>)")
        assert world.nobody.sees() == []
        assert_refused(world, minted)


def test_whatever_expires_stops_working_in_an_open_transaction(world, alice, op, connect):
    """One test for all of them, because it has to wait."""
    world.agent("guest")

    def open_sessions(seconds):
        # A minted token ends on a whole second, up to one early.
        deadline = op.value(f"SELECT clock_timestamp() + '{seconds + 1} s'")
        world.op.do(f"grant_mode('guest', 'acme', 4, '{deadline}')")
        credentials = [
            token(exp=deadline.timestamp()),
            world.key("alice", f"expires_at => '{deadline}'").credential,
            alice.do(f"mint_token('{deadline}' - clock_timestamp())"),
            world.key("guest").credential,
        ]
        sessions = [world.nobody.on(connect()) for _ in credentials]
        for session, credential in zip(sessions, credentials, strict=True):
            session.begin("REPEATABLE READ")
            session.step(f"login('{credential}', for_session => true)")
            session.step(f"PREPARE visible AS SELECT {VISIBLE_NOTES}")
            assert session.step("EXECUTE visible") == [GENERAL, "acme", "acme/hr"]
        return sessions, deadline

    sessions, deadline = in_time(0.5, open_sessions)
    op.run("SELECT pg_sleep_until(%s + '0.1 seconds')", deadline)
    assert [session.step("EXECUTE visible") for session in sessions] == [[], [], [], [GENERAL]]
