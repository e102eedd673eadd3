"""docs/supabase.md: what its SQL sets up does what the page says, for the roles that it names."""

import json
import re
from contextlib import contextmanager
from uuid import uuid4

import jwt
import pytest

from harness import REPO, Cluster, refused

PAGE = (REPO / "docs/supabase.md").read_text()
SECRET = re.search(r"set_signing_secret\('(.*?)'", PAGE)[1]


@pytest.fixture(scope="module")
def server():
    """A cluster of its own, because the page creates roles with fixed names."""
    with Cluster() as server:
        server.psql("".join(re.findall(r"^```sql\n(.*?)^```", PAGE, re.M | re.S)))
        yield server


@pytest.fixture
def auth(server):
    with server.connect(role="supabase_auth_admin") as connection:
        yield connection


@contextmanager
def postgrest_request(server, claims):
    with server.connect(role="authenticator") as gateway, gateway.transaction():
        gateway.run("SELECT set_config('role', %s, true)", claims["role"])
        gateway.run("SELECT set_config('request.jwt.claims', %s, true)", json.dumps(claims))
        gateway.run("SELECT private.require_agent()")
        yield gateway


def sign_up(auth):
    user = auth.value("INSERT INTO auth.users VALUES (%s) RETURNING id::text", uuid4())
    return {"sub": user, "role": "authenticated"}


def test_a_user_has_an_agent_from_sign_up_to_deletion(server, auth):
    claims = sign_up(auth)
    with postgrest_request(server, claims) as request:
        assert request.value("SELECT ambit.agent_id() = auth.uid()")
        request.run("INSERT INTO notes VALUES (DEFAULT, ambit.scope_id('users/' || auth.uid()))")
        assert request.column("SELECT author::text FROM notes") == [claims["sub"]]

    auth.run("DELETE FROM auth.users WHERE id = %s", claims["sub"])
    with refused("unauthenticated", "PT401"), postgrest_request(server, claims):
        pass


def test_a_key_is_traded_for_a_token_that_dies_with_it(server, auth):
    bot = auth.value("SELECT ambit.create_agent('reader', 'bot')::text")
    auth.run("SELECT ambit.grant_mode('reader', 'users', 'rw-')")
    key = auth.value("SELECT ambit.create_key('reader', verbs => '{memory:read}')")
    with postgrest_request(server, {"role": "anon"}) as request:
        token = request.value("SELECT token_for(%s)", key)

    claims = jwt.decode(token, SECRET, algorithms=["HS256"])
    assert (claims["sub"], claims["role"]) == (bot, "authenticated")
    with postgrest_request(server, claims) as request:
        assert "hello" in request.column("SELECT body FROM notes")
        assert request.run("UPDATE notes SET body = 'changed'") == 0

    auth.run("SELECT ambit.revoke_key(id) FROM ambit.api_keys WHERE agent = 'reader'")
    with refused("unauthenticated", "PT401"), postgrest_request(server, claims):
        pass
