"""examples/workspace, as a Node.js process, over HTTP."""

import json
import os
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, replace
from http.client import HTTPConnection, HTTPMessage
from urllib.parse import urlencode

import jwt
import pytest

from harness import EXAMPLES, REPO, programs, wait_until

EXAMPLE = EXAMPLES / "workspace"
SECRET = "the identity provider's shared secret"
EVERY_SCOPE = "messages:read messages:write places:read places:write"


@dataclass
class Response:
    status: int
    headers: HTTPMessage
    text: str

    @property
    def json(self):
        return json.loads(self.text)

    @property
    def refusal(self):
        return self.status, self.json["error"]


@dataclass
class Visitor:
    address: str
    headers: dict[str, str]

    def sending(self, headers):
        return replace(self, headers=self.headers | headers)

    def request(self, method, path, body=None):
        with closing(HTTPConnection(self.address, timeout=120)) as connection:
            connection.request(method, path, body, self.headers)
            response = connection.getresponse()
            return Response(response.status, response.headers, response.read().decode())

    def get(self, path):
        return self.request("GET", path)

    def post(self, path, **body):
        return self.request("POST", path, json.dumps(body))

    def create(self, path, **body):
        response = self.post(path, **body)
        assert response.status == 201, response.text
        return response.json

    def places(self):
        return [place["name"] for place in self.get("/places").json]


@pytest.fixture(scope="module", autouse=True)
def packages():
    programs.run(REPO / "scripts/testing/node-env.sh")


@pytest.fixture
def stranger(cluster, database, op):
    cluster.psql((EXAMPLE / "schema.sql").read_text(), database)
    op.run("SELECT ambit.add_issuer('provider', secret => %s)", SECRET)
    env = {**os.environ, "DATABASE_URL": cluster.url(database), "PORT": "0"}
    command = ["node", EXAMPLE / "server.js"]
    with subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True) as server:
        try:
            address = server.stdout.readline().strip().removeprefix("Listening on http://")
            assert address.startswith("127.0.0.1:")
            yield Visitor(address, {})
        finally:
            server.terminate()


def bearer(agent, **claims):
    token = jwt.encode({"sub": agent, "exp": time.time() + 3600, **claims}, SECRET)
    return {"Authorization": f"Bearer {token}"}


@pytest.fixture
def alice(stranger):
    return stranger.sending(bearer("alice"))


@pytest.fixture
def bobs_key(stranger, op):
    return op.value("SELECT ambit.create_key('bob')")


@pytest.fixture
def bob(stranger, bobs_key):
    return stranger.sending({"X-API-Key": bobs_key})


@pytest.fixture
def house(alice):
    return f"/houses/{alice.create('/houses', name='Home')['id']}"


@pytest.fixture
def messages(alice, house):
    return f"/rooms/{alice.create(f'{house}/rooms', name='Kitchen')['id']}/messages"


def test_keys_and_tokens_log_in(stranger, alice, bob, bobs_key):
    visitors = [alice, bob, stranger.sending({"Authorization": f"Bearer {bobs_key}"})]
    responses = [visitor.get("/me") for visitor in visitors]
    ways = [(response.json["agent"], response.json["via"]) for response in responses]
    assert ways == [("alice", "jwt"), ("bob", "key"), ("bob", "key")]
    assert {response.headers["X-Granted-Scopes"] for response in responses} == {EVERY_SCOPE}


def test_the_principal_header_counts_only_from_a_gateway(stranger, op):
    proxied = stranger.sending({"X-Principal": "alice"})
    assert proxied.get("/me").refusal == (401, "unauthenticated")
    op.run("SELECT ambit.trust_gateway('app', 'header')")
    assert proxied.get("/me").json["agent"] == "alice"
    assert proxied.sending({"X-API-Key": "wrong"}).get("/me").refusal == (401, "invalid_credential")
    assert stranger.get("/me").refusal == (401, "unauthenticated")


def test_no_login_or_a_bad_one_is_401(stranger):
    response = stranger.get("/places")
    assert response.refusal == (401, "unauthenticated")
    assert response.headers["WWW-Authenticate"] == "Bearer"
    expired = stranger.sending(bearer("alice", exp=1))
    assert expired.get("/places").refusal == (401, "invalid_credential")


def test_a_missing_capability_is_403_with_the_detail(stranger):
    response = stranger.sending(bearer("alice", scope="places:read")).post("/houses", name="Shed")
    assert response.refusal == (403, "missing_scope")
    assert response.json["required_scope"] == "places:write"
    assert response.json["granted_scopes"] == ["places:read"]
    assert response.headers["X-Granted-Scopes"] == "places:read"


def test_a_house_is_closed_to_outsiders(alice, bob, house, messages):
    alice.create(messages, body="hello")
    assert alice.places() == ["Home", "Kitchen"]
    assert bob.places() == bob.get(messages).json == []
    assert bob.post(messages, body="let me in").refusal == (403, "out_of_scope")
    assert bob.post(f"{house}/rooms", name="Annex").status == 403
    assert bob.post(f"{house}/invites", mode="rwx").refusal == (404, "not_found")


def test_a_bot_works_in_its_house_within_its_capabilities(stranger, alice, house, messages):
    alice.create("/houses", name="Cottage")
    capabilities = "places:read messages:read messages:write"
    key = alice.create(f"{house}/bots", name="butler", capabilities=capabilities)["key"]
    bot = stranger.sending({"X-API-Key": key})
    bot.create(messages, body="Tea is served")
    assert alice.get(messages).json == [{"author": "butler", "body": "Tea is served"}]
    assert bot.places() == ["Home", "Kitchen"]
    assert bot.post(f"{house}/rooms", name="Pantry").refusal == (403, "missing_scope")
    assert bot.post(f"{house}/invites", mode="r--").refusal == (403, "forbidden")


def test_a_refused_request_leaves_nothing_half_done(bob, op):
    house = bob.create("/houses", name="Flat")["id"]
    assert bob.post(f"/houses/{house}/bots", name="butler").refusal == (403, "wrong_key_kind")
    assert op.column("SELECT name FROM ambit.agents WHERE kind = 'bot'") == []


@pytest.mark.parametrize("cookies", [{}, {"Cookie": "token=stale"}])
def test_an_invite_link_leads_to_the_login_page_and_back(stranger, alice, house, bobs_key, cookies):
    link = alice.create(f"{house}/invites", mode="r--", max_uses=1)["link"]
    browser = stranger.sending(cookies)

    redirect = browser.get(link)
    login_page = redirect.headers["Location"]
    assert redirect.status == 303
    assert 'name="key"' in browser.get(login_page).text
    assert browser.request("POST", login_page, "key=wrong").refusal == (401, "invalid_credential")
    logged_in = browser.request("POST", login_page, urlencode({"key": bobs_key}))
    assert (logged_in.status, logged_in.headers["Location"]) == (303, link)
    assert bobs_key not in logged_in.headers["Set-Cookie"]

    browser = browser.sending({"Cookie": logged_in.headers["Set-Cookie"].split(";")[0]})
    assert "alice offers you r--" in browser.get(link).text
    from_elsewhere = browser.sending({"Sec-Fetch-Site": "same-site"})
    assert from_elsewhere.request("POST", link).refusal == (403, "forbidden")
    assert browser.places() == []
    assert browser.request("POST", link).json == {"outcome": "granted"}
    assert browser.places() == ["Home"]
    assert browser.get(link).refusal == (400, "invalid_invite")


def test_pages_and_redirects_do_not_pass_on_markup_or_addresses(stranger, bob, bobs_key, op):
    op.run("SELECT ambit.create_agent('<b>eve')")
    eve = stranger.sending(bearer("<b>eve"))
    house = eve.create("/houses", name="Lair")["id"]
    page = bob.get(eve.create(f"/houses/{house}/invites", mode="r--")["link"])
    assert "&#60;b&#62;eve offers" in page.text
    redirect = stranger.post("/login", key=bobs_key, invite="//elsewhere\r\n")
    assert redirect.headers["Location"] == "/invite/%2F%2Felsewhere%0D%0A"


def test_the_last_admin_leaves_only_after_a_hand_over(alice, bob, house):
    assert alice.request("DELETE", f"{house}/members/alice").refusal == (409, "last_admin")
    bob.post(alice.create(f"{house}/invites", mode="rwx")["link"])
    assert alice.request("DELETE", f"{house}/members/alice").status == 204
    assert (alice.places(), bob.places()) == ([], ["Home"])


def test_pooled_connections_never_mix_callers(stranger, alice, bob, house, op):
    bob.create("/houses", name="Flat")

    def visit(_):
        assert alice.places() == ["Home"]
        assert stranger.get("/places").status == 401
        assert bob.post(f"{house}/rooms", name="Annex").status == 403
        assert stranger.get("/places").status == 401
        assert bob.places() == ["Flat"]

    with ThreadPoolExecutor(20) as threads:
        list(threads.map(visit, range(60)))
    states = (
        "SELECT state FROM pg_stat_activity WHERE datname = current_database() AND usename = %s"
    )
    wait_until(lambda: set(op.column(states, "app")) == {"idle"})


def test_the_app_outlives_its_connections(alice, house, op):
    op.run("""
        SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity
        WHERE datname = current_database() AND usename = 'app'
    """)
    # This request may still be given the dead connection.
    alice.get("/places")
    assert alice.places() == ["Home"]


@pytest.mark.parametrize(
    "path, body, status",
    [
        ("/houses", "{broken", 400),
        ("/houses", "{}", 400),
        ("/houses", "name=%00", 400),
        pytest.param("/houses", "name=" + "x" * 70_000, 400, id="oversized"),
        ("/houses/not-a-uuid/rooms", "name=Attic", 400),
        ("/houses/%ff/rooms", "name=Attic", 400),
        ("/nowhere", "", 404),
    ],
)
def test_bad_input_is_the_callers_error(alice, path, body, status):
    assert alice.request("POST", path, body).status == status
    assert alice.places() == []
