"""Roles that speak for agents, as PostgREST's does, and roles that are an agent."""

import json
import time

import jwt
import pytest

from harness.world import GENERAL, VISIBLE_NOTES, World

ALICES, BOBS = [GENERAL, "acme", "acme/hr"], [GENERAL, "globex"]


def request(claims=None, headers=None):
    """The statement with which PostgREST begins a request's transaction.

    It switches to the token's role, which it also adds to the claims, those of an anonymous
    request included. Header names are in lower case. Afterwards each setting reads as ''.
    """
    settings = {
        "search_path": '"public", "ambit"',
        "role": "app",
        "request.jwt.claims": json.dumps((claims or {}) | {"role": "app"}),
        "request.method": "GET",
        "request.path": "/notes",
        "request.headers": json.dumps({"accept": "*/*"} | (headers or {})),
        "request.cookies": "{}",
    }
    return ", ".join(f"set_config('{name}', '{value}', true)" for name, value in settings.items())


def sees(caller, claims=None, headers=None):
    return caller.do(f"{request(claims, headers)}; {VISIBLE_NOTES}")


@pytest.fixture
def world(world):
    world.notes("acme", "acme/hr", "globex")
    world.agent("alice", {"acme": "rwx"})
    world.agent("bob", {"globex": "rw-"})
    return world


@pytest.fixture
def role(make_role):
    return make_role("authenticator", "NOINHERIT IN ROLE app")


@pytest.fixture
def server(world, connect, role):
    """A connection as `role`, which is not trusted yet."""
    return world.nobody.on(connect(role))


def test_claims_name_the_agent_for_one_request(world, server, role):
    world.op.do(f"trust_gateway('{role}'); trust_gateway('{role}'); create_agent('staff', 'group')")
    assert sees(server, {"sub": "alice", "exp": time.time() + 600, "aud": ["api"]}) == ALICES
    assert sees(server, {"sub": world.id("agent", "bob").strip("'")}) == BOBS
    assert sees(server, {"principal": "bob"}) == BOBS
    server.expect({"current_setting('request.jwt.claims')": "", VISIBLE_NOTES: []})

    nobodies = [{}, {"sub": ""}, {"sub": None}, {"sub": "absent"}, {"sub": "staff"}, {"sub": "*"}]
    for claims in [*nobodies, {"sub": "alice", "exp": 1}]:
        assert sees(server, claims, {"x-principal": "alice"}) == [], claims
    for text in ("", "alice", "{", '["alice"]', "null"):
        server.expect({f"set_config('request.jwt.claims', '{text}', true); agent_id()": None})

    world.op.do("disable_agent('bob')")
    assert sees(server, {"sub": "bob"}) == []


def test_a_request_has_its_agents_rights_and_no_more(world, server, role):
    world.op.do(f"""
        trust_gateway('{role}');
        use_preset('rekall'); define_role('reader', 'read'); assign_role('alice', 'reader')
    """)
    begin = request({"sub": "alice", "scope": "memories:read memories:write"})
    table = {
        "whoami()->>'via'": "gateway",
        "granted_scopes()": ["memories:read"],
        "INSERT INTO notes VALUES (scope_id('acme'))": 1,
        "grant_mode('bob', 'acme', 4)": "allowed",
        "create_agent('new')": "forbidden",
        "mint_token()": "wrong_key_kind",
    }
    server.expect({f"{begin}; {script}": outcome for script, outcome in table.items()})
    server.expect({"create_agent('new')": "unauthenticated", "trust_gateway('app')": "forbidden"})


def test_a_header_names_the_agent(world, server, role):
    world.op.do(f"trust_gateway('{role}', 'header')")
    assert sees(server, {"sub": "bob"}, {"x-principal": "alice"}) == ALICES
    assert sees(server, headers={"x-principal": world.id("agent", "bob").strip("'")}) == BOBS
    server.expect({"current_setting('request.headers')": "", VISIBLE_NOTES: []})
    for headers in ({}, {"x-principal": ""}, {"x-principal": "absent"}, {"x-user": "alice"}):
        assert sees(server, {"sub": "bob"}, headers) == []

    world.op.do(f"trust_gateway('{role}', 'header', header => 'X-User')")
    assert sees(server, headers={"x-user": "bob", "x-principal": "alice"}) == BOBS
    world.op.expect(
        {
            f"trust_gateway('{role}', 'cookie')": "invalid_argument",
            f"trust_gateway('{role}', 'header', '')": "invalid_argument",
            "trust_gateway('absent')": "not_found",
        }
    )


def test_only_a_connection_made_as_the_gateway_is_believed(world, server, role, connect, make_role):
    spoken_for = ({"sub": "alice"}, {"x-principal": "alice"})
    assert sees(server, *spoken_for) == []
    member = world.nobody.on(connect(make_role("member", f"IN ROLE {role}")))
    for strategy in ("claims", "header"):
        world.op.do(f"trust_gateway('{role}', '{strategy}')")
        assert sees(server, *spoken_for) == ALICES
        assert sees(world.nobody, *spoken_for) == []
        member.expect(
            {
                f"{request(*spoken_for)}; SET ROLE {role}; {VISIBLE_NOTES}": [],
                f"SET ROLE {role}; act_as('alice')": "forbidden",
            }
        )
    world.op.do(f"untrust_role('{role}')")
    assert sees(server, *spoken_for) == []


def test_a_gateway_may_act_as_an_agent_while_it_is_trusted(world, server, role):
    world.op.do(f"trust_gateway('{role}')")
    assert server.do(f"SET LOCAL ROLE app; act_as('alice'); {VISIBLE_NOTES}") == ALICES
    assert server.sees() == []
    server.do("act_as('bob', for_session => true)")
    assert server.sees() == BOBS
    world.op.do(f"untrust_role('{role}')")
    server.expect({VISIBLE_NOTES: [], "act_as('bob')": "forbidden"})


def test_a_minted_token_is_bound_by_its_key_through_a_gateway_too(world, server, role):
    secret = "the secret that Ambit and PostgREST share"
    world.op.do(f"trust_gateway('{role}'); set_signing_secret('{secret}', 'app')")

    def claims_from(arguments):
        return jwt.decode(world.key("alice", arguments).do("mint_token()"), secret, ["HS256"])

    floored = claims_from("name => 'floored', floor => '{acme/hr}'")
    managing = claims_from("name => 'managing', kind => 'management'")
    assert sees(server, floored) == [GENERAL, "acme/hr"]
    assert sees(server, floored | {"sub": "bob"}) == []
    assert sees(server, managing) == ALICES
    server.expect(
        {
            f"{request(floored)}; create_key('alice')": "wrong_key_kind",
            f"{request(floored)}; mint_token()": "wrong_key_kind",
            f"{request(managing)}; create_agent('new')": "forbidden",
        }
    )
    world.op.do("revoke_key(<key floored>); rotate_key(<key managing>)")
    assert sees(server, floored) == sees(server, managing) == []


def test_a_gateway_serves_only_the_contexts_that_trust_it(world, server, role, app, connect):
    other = World(connect("postgres"), app, "other")
    other.notes("theirs")
    minted = other.agent("alice", {"theirs": "r--"}).do("mint_token()")
    world.op.do(f"trust_gateway('{role}')")
    server.do("SET ambit.context = other")
    assert sees(server, {"sub": "alice"}) == ALICES
    assert sees(server, {"sub": other.id("agent", "alice").strip("'")}) == []
    assert sees(server, jwt.decode(minted, options={"verify_signature": False})) == []
    server.expect({"act_as('alice')": "forbidden"})

    other.op.do(f"trust_gateway('{role}')")
    assert sees(server, {"sub": "alice"}) == [GENERAL, "theirs"]


def test_connecting_as_a_bound_role_is_being_the_agent(world, server, role, connect, make_role):
    world.op.do(f"bind_role('{role}', 'bob'); bind_role('{role}', <agent alice>)")
    server.connection.run("DISCARD ALL")
    server.expect(
        {
            "agent_name(), whoami()->>'via'": ("alice", "role"),
            f"logout(); {VISIBLE_NOTES}": ALICES,
            f"{request({'sub': 'bob'})}; {VISIBLE_NOTES}": ALICES,
            "act_as('bob')": "forbidden",
            "create_agent('new')": "forbidden",
        }
    )
    member = world.nobody.on(connect(make_role("member", f"IN ROLE {role}")))
    member.expect({f"SET ROLE {role}; agent_name()": None})

    for ending in ("disable_agent('alice')", f"enable_agent('alice'); untrust_role('{role}')"):
        world.op.do(ending)
        assert server.sees() == []
    world.op.expect(
        {
            f"bind_role('{role}', 'absent')": "not_found",
            "bind_role('absent', 'bob')": "not_found",
            f"bind_role('{role}', '*')": "invalid_argument",
        }
    )


def test_a_login_on_a_bound_role_replaces_its_agent_even_once_it_is_dead(world, server, role):
    world.op.do(f"bind_role('{role}', 'alice')")
    server.do(f"login('{world.key('bob').credential}', for_session => true)")
    assert server.sees() == BOBS
    world.op.do("disable_agent('bob')")
    assert server.sees() == []
