"""The manual's call for each provider, with tokens in the shape that the provider documents."""

import json
import re
import time
from dataclasses import dataclass, field

import pytest

from harness import REPO
from harness.tokens import assert_refused, jwk, token
from harness.world import GENERAL, VISIBLE_NOTES

CALLS = {
    name: call
    for call, name in re.findall(
        r"\| `(add_issuer\('(\w+)', .*\))` \|", (REPO / "docs/tokens.md").read_text()
    )
}
SHARED_WITH_GATEWAYS = re.compile(r"\w+_(?:claim|prefix) => '[^']*'")
USER = "0b0e7a52-57a4-4c53-9d0c-3f6a1f0e2b11"
GROUP = "7d1f3c9e-52b4-4a08-9c6e-0b8f5a2d4e71"
READ, WRITE = "memories:read", "memories:write"
SIGNING = {"use": "sig", "alg": "RS256"}
CERTIFICATE = {"x5c": ["MIIB"], "x5t": "abc"}


@dataclass
class Provider:
    claims: dict
    agent: str
    foreign: list
    """Changes of claims that each make it somebody else's token."""
    variants: list = field(default_factory=list)
    """Changes of claims that each leave it the same agent's token."""
    groups: list = field(default_factory=list)
    capabilities: tuple = (READ, WRITE)
    actor: str | None = None
    algorithm: str = "RS256"
    key_fields: dict = field(default_factory=lambda: SIGNING)
    has_encryption_key: bool = False


PROVIDERS = {
    "auth0": Provider(
        {
            "iss": "https://DOMAIN/",
            "sub": "auth0|6553da60",
            "aud": ["API", "https://DOMAIN/userinfo"],
            "azp": "CLIENT",
            "scope": "openid profile",
            "permissions": [READ, "memories:delete"],
        },
        "auth0:auth0|6553da60",
        [{"aud": "CLIENT"}, {"iss": "https://other.auth0.com/"}],
        capabilities=(READ,),
        key_fields=SIGNING | CERTIFICATE,
    ),
    "entra": Provider(
        {
            "iss": "https://login.microsoftonline.com/TENANT/v2.0",
            "aud": "API",
            "sub": "differs-for-each-application",
            "oid": USER,
            "tid": "TENANT",
            "azp": "CLIENT",
            "scp": f"access_as_user {READ}",
            # As many as Entra puts in a token.
            "groups": [GROUP, *[f"{GROUP[:-4]}{n:04}" for n in range(199)]],
            "ver": "2.0",
        },
        f"entra:{USER}",
        [
            {"iss": "https://login.microsoftonline.com/other/v2.0"},
            {"iss": "https://sts.windows.net/TENANT/", "ver": "1.0"},
            {"aud": "other"},
            {"oid": None},
            # Another application's own token, and an ID token.
            {"azp": "other", "scp": None},
            {"azp": None, "scp": None},
        ],
        variants=[{"groups": None, "_claim_names": {"groups": "src1"}}],
        groups=[f"entra-group:{GROUP}"],
        capabilities=(READ,),
        key_fields={
            "use": "sig",
            **CERTIFICATE,
            "issuer": "https://login.microsoftonline.com/{tenantid}/v2.0",
            "cloud_instance_name": "microsoftonline.com",
        },
    ),
    "okta": Provider(
        {
            "ver": 1,
            "iss": "https://DOMAIN/oauth2/SERVER",
            "aud": "API",
            "sub": "user@example.com",
            "cid": "CLIENT",
            "uid": "00u1a2b3c",
            "scp": ["openid", "email", WRITE],
            "groups": ["Everyone", "Site Reliability"],
        },
        "okta:00u1a2b3c",
        [{"aud": "CLIENT"}, {"iss": "https://DOMAIN"}, {"uid": None}],
        groups=["okta-group:Site Reliability"],
        capabilities=(WRITE,),
    ),
    "keycloak": Provider(
        {
            "iss": "https://DOMAIN/realms/REALM",
            "aud": ["API", "account"],
            "sub": USER,
            "typ": "Bearer",
            "azp": "CLIENT",
            "realm_access": {"roles": ["offline_access", "editor"]},
            "resource_access": {"account": {"roles": ["manage-account"]}},
            "scope": "openid email profile",
        },
        f"keycloak:{USER}",
        [
            {"aud": "account"},
            {"aud": None},
            {"typ": "ID"},
            {"typ": "DPoP", "cnf": {"jkt": "abc"}},
            {"iss": "https://DOMAIN/realms/master"},
        ],
        variants=[{"typ": "bearer"}, {"aud": "API"}],
        groups=["keycloak-role:editor"],
        key_fields=SIGNING | CERTIFICATE | {"x5t#S256": "def"},
        has_encryption_key=True,
    ),
    "cognito": Provider(
        {
            "iss": "https://cognito-idp.REGION.amazonaws.com/POOL",
            "sub": USER,
            "cognito:groups": ["editors"],
            "token_use": "access",
            "scope": "aws.cognito.signin.user.admin",
            "client_id": "CLIENT",
            "username": "user@example.com",
        },
        f"cognito:{USER}",
        [{"client_id": "other"}, {"token_use": "id"}],
        groups=["cognito-group:editors"],
    ),
    "clerk": Provider(
        {
            "iss": "https://clerk.DOMAIN",
            "azp": "https://DOMAIN",
            "sub": "user_2a",
            "sid": "sess_2b",
            "v": 2,
            "sts": "active",
            "fva": [7, -1],
            "o": {"id": "org_2c", "slg": "acme", "rol": "admin", "per": "read,manage"},
            "act": {"iss": "https://dashboard.clerk.com", "sid": "sess_2d", "sub": "user_2e"},
        },
        "clerk:user_2a",
        [
            {"azp": "https://other.test"},
            {"azp": None},
            {"sts": "pending"},
            {"act": None, "agt": {"id": "agent_2f", "tsk": "task_2g"}},
        ],
        variants=[{"sts": None}, {"o": None, "act": None}],
        groups=["clerk-org:org_2c"],
        actor="user_2e",
    ),
    "google": Provider(
        {
            "iss": "accounts.google.com",
            "aud": "CLIENT",
            "azp": "CLIENT",
            "sub": "107691503500061507151",
            "hd": "DOMAIN",
            "email": "user@DOMAIN",
            "email_verified": True,
        },
        "google:107691503500061507151",
        [{"hd": None}, {"aud": "other"}, {"iss": "https://other.test"}],
        variants=[{"iss": "https://accounts.google.com"}],
    ),
    "supabase": Provider(
        {
            "iss": "https://PROJECT.supabase.co/auth/v1",
            "aud": "authenticated",
            "sub": USER,
            "role": "authenticated",
            "aal": "aal1",
            "amr": [{"method": "password", "timestamp": 1640991600}],
            "session_id": GROUP,
            "email": "user@example.com",
            "phone": "",
            "app_metadata": {"provider": "email", "providers": ["email"]},
            "is_anonymous": False,
        },
        USER,
        [{"is_anonymous": True}, {"iss": "supabase", "aud": None, "role": "service_role"}],
        algorithm="ES256",
        key_fields={"use": "sig", "alg": "ES256", "key_ops": ["verify"], "ext": True},
    ),
    "github": Provider(
        {
            "iss": "https://token.actions.githubusercontent.com",
            "aud": "API",
            "sub": "repo:ORG@OWNER_ID/REPO@REPO_ID:environment:prod",
            "repository": "ORG/REPO",
            "repository_owner": "ORG",
            "repository_owner_id": "OWNER_ID",
            "ref": "refs/heads/main",
            "actor": "dependabot[bot]",
        },
        "github:repo:ORG@OWNER_ID/REPO@REPO_ID:environment:prod",
        [{"repository_owner_id": "66"}, {"sub": "repo:ORG@OWNER_ID/REPO@REPO_ID:pull_request"}],
    ),
}


def signed(provider, **changes):
    now = int(time.time())
    claims = {"iat": now, "nbf": now} | provider.claims | changes
    return token(provider.algorithm, headers={"kid": "current"}, **claims)


def published(provider):
    # PyJWT adds `key_ops` to an RSA key, which these providers do not.
    bare = {name: value for name, value in jwk(provider.algorithm).items() if name != "key_ops"}
    keys = [bare | {"kid": "current"} | provider.key_fields]
    if provider.has_encryption_key:
        keys.insert(0, keys[0] | {"kid": "encrypting", "use": "enc", "alg": "RSA-OAEP"})
    return json.dumps({"keys": keys})


def test_the_manual_has_these_providers():
    assert list(CALLS) == list(PROVIDERS)


@pytest.mark.parametrize("name", PROVIDERS)
def test_a_token_means_the_same_through_login_and_a_gateway(world, door, name):
    provider, call = PROVIDERS[name], CALLS[name]
    world.notes("acme")
    world.op.do(f"""
        use_preset('rekall'); define_role('member', '{READ} {WRITE}'); assign_role('*', 'member')
    """)
    for group in provider.groups:
        world.op.do(f"create_agent('{group}', 'group'); grant_mode('{group}', 'acme', 'r--')")
    if door.gateway or "auto_create" not in call:
        world.op.do(f"create_agent('{provider.agent}')")

    if door.gateway:
        door.open(", ".join(SHARED_WITH_GATEWAYS.findall(call)))
    else:
        world.op.do(call.replace(":'jwks'", "%s"), published(provider))
        faults = ['key "encrypting" is not used: its use is "enc"'] * provider.has_encryption_key
        assert world.op.do("SELECT key_ids, key_faults FROM issuers") == (["current"], faults)
        assert_refused(world, *[signed(provider, **changes) for changes in provider.foreign])

    caller = door.using(signed(provider))
    whoami = caller.do("whoami()")
    assert (whoami["agent"], whoami.get("actor")) == (provider.agent, provider.actor)
    assert whoami["capabilities"] == list(provider.capabilities)
    assert whoami.get("token_groups", []) == provider.groups
    assert "warnings" not in whoami
    caller.expect({VISIBLE_NOTES: [GENERAL, "acme"] if provider.groups else [GENERAL]})
    for changes in provider.variants:
        assert door.using(signed(provider, **changes)).do("whoami()")["agent"] == provider.agent
