"""Which claims name the agent and narrow its capabilities, through login and through a gateway."""

import json

import pytest

from harness.tokens import SECRET, assert_logs_in, assert_refused, token

READ, WRITE = "memories:read", "memories:write"

NO_AUDIENCE = """required_claims => '{"aud": null}'"""


@pytest.fixture(autouse=True)
def member(world, alice):
    world.op.do(f"""
        use_preset('rekall'); define_role('member', '{READ} {WRITE}'); assign_role('*', 'member')
    """)


def granted(door, **claims):
    return door.claiming(**claims).do("granted_scopes()")


def test_a_claim_may_be_nested_or_a_url(world, door):
    for name, claims in {
        "oid": {"oid": "alice"},
        "user.profile.id": {"user": {"profile": {"id": "alice"}}},
        "https://acme.test/user": {"https://acme.test/user": "alice"},
        "https://acme.test/claims.user": {"https://acme.test/claims": {"user": "alice"}},
        "clients.my.app.user": {"clients": {"my": {}, "my.app": {"user": "alice"}}},
    }.items():
        door.open(f"subject_claim => '{name}'")
        assert door.claiming(sub="other", **claims).do("agent_name()") == "alice", name
        door.assert_shut(token(principal="alice"))
    door.open("subject_claim => ''")
    assert door.claiming().do("agent_name()") == "alice"


def test_a_prefix_keeps_subjects_from_every_other_agent(world, door, alice):
    alice.do("create_bot('idp:squatted', 'acme')")
    world.op.do("create_agent('idp:12345'); create_agent('idp:'); create_agent('deployer', 'bot')")
    door.open("agent_prefix => 'idp:'")
    door.open()
    for subject in ("12345", 12345):
        assert door.claiming(sub=subject).do("agent_name()") == "idp:12345"
    alice_id = str(alice.do("agent_id()"))
    strangers = ["alice", alice_id, "deployer", "idp:12345", "squatted", "", "12345\0"]
    door.assert_shut(*[token(sub=subject) for subject in strangers])
    door.open(f"agent_prefix => '{alice_id[:9]}'")
    door.assert_shut(token(sub=alice_id[9:]))


def test_a_number_that_json_would_round_is_no_subject(world):
    world.op.do(f"add_issuer('idp', '{SECRET}', auto_create => true)")
    assert_refused(world, token(sub=10**25), token(sub=10**25 + 1), saying="names no agent")


def test_two_issuers_subjects_meet_only_with_a_warning(world, op):
    first, second = SECRET, SECRET[::-1]
    world.op.do(f"add_issuer('first', '{first}', auto_create => true, {NO_AUDIENCE})")
    assert op.notices == []
    for one, other, meet in [("", "", True), ("a", "ab", True), ("a:", "b:", False)]:
        world.op.do(f"add_issuer('first', agent_prefix => '{one}')")
        op.notices.clear()
        world.op.do(
            f"""add_issuer('second', '{second}', auto_create => true, agent_prefix => '{other}',
                           {NO_AUDIENCE})"""
        )
        assert ['"second" and "first"' in notice for notice in op.notices] == [True] * meet
    assert_logs_in(world, token(key=first, sub="12345"), agent="a:12345")
    assert_logs_in(world, token(key=second, sub="12345"), agent="b:12345")


def test_an_issuer_whose_subjects_can_be_bots_gets_a_warning(world, op, alice):
    world.op.do(f"create_agent('deployer', 'bot'); add_issuer('idp', '{SECRET}', {NO_AUDIENCE})")
    (warning,) = op.notices
    assert '"deployer"' in warning
    assert "agent_prefix" in warning
    world.op.do("add_issuer('idp', agent_prefix => 'idp:')")
    assert op.notices == [warning]
    alice.expect(
        {"create_bot('idp:7', 'acme')": "forbidden", "create_bot('idp', 'acme')": "allowed"}
    )


def test_scp_narrows_where_it_names_a_capability(door):
    door.open()
    assert granted(door, scp=READ) == granted(door, scp=["openid", READ, 7]) == [READ]
    assert granted(door, scp="read") == [READ]
    assert granted(door, scp="access_as_user") == granted(door, scp=7) == [READ, WRITE]
    assert granted(door, scp=READ, scope=WRITE) == []
    door.claiming(scp=READ).expect({"create_key('alice')": "missing_scope"})
    door.claiming(scp="access_as_user").expect({"create_key('alice')": "allowed"})


def test_the_chosen_claim_alone_narrows_and_its_absence_leaves_nothing(door):
    door.open("capabilities_claim => 'permissions'")
    assert granted(door, permissions=[WRITE, "memories:delete"], scope="openid", scp=READ) == [
        WRITE
    ]
    assert granted(door, permissions=[]) == granted(door, scope=READ) == []
    door.assert_shut(token(permissions={"all": True}), token(permissions=[READ, 7]))
    door.open("capabilities_claim => ''")
    assert granted(door, permissions=[], scope="openid", scp=READ) == [READ, WRITE]


def test_a_scope_of_openid_words_stays_closed_and_says_why(world, door):
    world.op.do("""
        CREATE TABLE memories (scope_id uuid); GRANT ALL ON memories TO app;
        protect('memories', 'scope_id', resource => 'memories');
        INSERT INTO memories VALUES (scope_id('acme'))
    """)
    door.open()
    caller = door.claiming(scope="openid profile email")
    caller.expect({"SELECT count(*) FROM memories": 0, "whoami()->'narrowed_by'": ["scope"]})
    (warning,) = caller.do("whoami()->'warnings'")
    attempts = [f"require_scope('{READ}')", "INSERT INTO memories VALUES (scope_id('acme'))"]
    refusals = [caller.tries(attempt) for attempt in attempts]
    assert refusals == ["missing_scope"] * 2
    for text in (warning, *[refusal.text for refusal in refusals]):
        assert 'claim "scope"' in text
        assert "capabilities_claim" in text

    # The claim is not to blame for what the agent's roles lack.
    asking_too_much = door.claiming(scope="memories:delete")
    assert "claim" not in asking_too_much.tries("require_scope('memories:delete')").text
    asking_too_much.expect({"whoami() ? 'warnings'": False})


def test_act_shows_in_whoami_and_the_log(world, door):
    door.open()
    for number, (act, label) in enumerate(
        [
            ({"sub": "support", "act": {"sub": "earlier"}}, "support"),
            ({"client_id": "cli"}, "cli"),
            ({"other": 1}, '{"other":1}'),
            ({"sub": "a\0b\n" + "é" * 200}, "a b " + "é" * 125),
            (None, None),
        ]
    ):
        caller = door.claiming(act=act)
        assert caller.do(f"create_scope('acme/{number}'); whoami()->>'actor'") == label
        logged = f"SELECT actor, detail->>'actor' FROM mutations WHERE scope = 'acme/{number}'"
        assert world.op.do(logged) == ("alice", label)


def test_whoami_says_that_cnf_is_not_checked(door):
    door.open()
    (warning,) = door.claiming(cnf={"jkt": "abc"}).do("whoami()->'warnings'")
    assert all(word in warning for word in ("cnf", "bearer", "required_claims"))


@pytest.mark.parametrize(
    ("required", "accepted", "refused"),
    [
        ({"cnf": None}, [None], [{"x5t#S256": "abc"}, {}, False]),
        ({"client_id": "web"}, ["web", ["cli", "web"]], [None, "Web", "web cli", [], {"web": 1}]),
        ({"is_anonymous": False}, [False], [None, True, "false", 0]),
        ({"azp": ["web", "cli", None]}, ["web", "cli", None], ["other", ""]),
        ({"org": {"id": 7, "old": None}}, [{"id": 7, "x": 1}], [None, 7, {"id": 7, "old": 1}]),
        ({"org.id": 7}, [{"id": 7}], [None, {"id": "7"}]),
    ],
    ids=str,
)
def test_required_claims(world, required, accepted, refused):
    world.op.do(f"add_issuer('idp', '{SECRET}', required_claims => '{json.dumps(required)}')")
    claim = next(iter(required)).split(".")[0]
    assert_logs_in(world, *[token(**{claim: value}) for value in accepted])
    failing = [token(**{claim: value}) for value in refused]
    assert_refused(world, *failing, saying=claim)
    world.op.do("add_issuer('idp', required_claims => '{}')")
    assert_logs_in(world, *failing)


def test_issuers_that_share_keys_each_take_their_own_tokens(world):
    for name in ("web", "cli"):
        required = json.dumps({"client_id": name})
        world.op.do(f"add_issuer('{name}', '{SECRET}', required_claims => '{required}')")
    world.op.do(f"add_issuer('zone', '{SECRET}', audience => 'elsewhere')")
    for name in ("web", "cli"):
        assert world.using(token(client_id=name)).do("whoami()->>'issuer'") == name
    assert_refused(world, token(client_id="other"), saying="client_id")


def test_faulty_settings_are_refused(world):
    shared = ["subject_claim => ' oid'", "agent_prefix => E'a\\n'", "group_prefix => 'team:'"]
    required = ["[]", "null", '{"a": []}', '{"a": {}}', '{"a": [[1]]}', '{"a": {"b": [{}]}}']
    own = [f"required_claims => '{text}'" for text in required]
    world.op.expect_all(
        "invalid_argument",
        *[f"add_issuer('idp', '{SECRET}', {argument})" for argument in shared + own],
        *[f"trust_gateway('app', {argument})" for argument in shared],
        "trust_gateway('app', 'header', groups_claim => 'groups')",
        "add_issuer('idp', audience => 'api')",
    )
    world.op.expect({"trust_gateway('app', groups_claim => repeat('g', 256))": "limit_exceeded"})


def test_a_header_takes_the_prefix_too(world):
    world.op.do("create_agent('proxy:7'); trust_gateway('app', 'header', agent_prefix => 'proxy:')")
    for principal, agent in {"7": "proxy:7", "alice": None}.items():
        headers = json.dumps({"x-principal": principal})
        world.nobody.expect({f"SET LOCAL request.headers = '{headers}'; agent_name()": agent})
