"""Invites: offering access now, and granting it as the inviter's act when it is claimed."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from psycopg.errors import InvalidParameterValue, SerializationFailure

from harness import in_time, refused
from harness.attempts import assert_outcomes, attempt, perform

CLAIM = "SELECT ambit.claim_invite(%s)"
INFO = "SELECT ambit.invite_info(%s)"
USES = "SELECT use_count FROM ambit.invites"


@pytest.fixture
def alice(make_agent):
    make_agent("other admin", {"acme": "rwx"})
    return make_agent("alice", {"acme": "rwx", "acme/room": "rwx"})


@pytest.fixture
def bob(make_agent):
    return make_agent("bob")


@pytest.fixture
def invite(app, alice):
    """`invite("'acme', 6")` is the token of an invite that alice made with those arguments."""

    def make(arguments="'acme', 'rw-'", inviter=alice):
        return perform(app, inviter, f"SELECT ambit.create_invite({arguments})")[0]

    return make


def mode_of_bob(op, scope="acme"):
    return op.value("SELECT ambit.agent_effective_mode('bob', %s)", scope)


def test_a_claim_grants_once_and_a_repeat_is_a_notice(op, app, alice, bob, invite):
    token = invite("'acme', 6, max_uses => 2")
    assert perform(app, bob, CLAIM, token) == ["granted"]
    own_row = "SELECT mode, grantor_id, expires_at FROM ambit.permissions"
    assert attempt(app, bob, own_row) == [(6, alice.id, None)]
    assert app.notices == []
    for caller in bob, alice:
        assert perform(app, caller, CLAIM, token) == ["already_has_access"]
    assert len(app.notices) == 2 and "already" in app.notices[0]
    assert attempt(app, alice, USES) == [1]
    assert op.value("SELECT ambit.agent_effective_mode('alice', 'acme')") == 7


def test_a_landing_page_can_preview_with_no_login_but_not_claim(op, app, invite):
    token = invite("'acme/room', 'r--', '2100-01-01Z', 3")
    [info] = attempt(app, None, INFO, token)
    shown = [info[field] for field in ("scope", "mode", "inviter", "uses_left")]
    assert shown == ["acme/room", 4, "alice", 3]
    assert info["expires_at"].startswith("2100-01-01")
    assert attempt(app, None, CLAIM, token) == attempt(op, None, CLAIM, token) == "unauthenticated"


def test_the_token_fits_a_link_and_is_stored_nowhere(cluster, database, app, bob, invite):
    token, other = invite(), invite()
    assert token != other and len(token) >= 32
    assert token.replace("-", "").replace("_", "").isalnum()
    perform(app, bob, CLAIM, token)
    for query in CLAIM, INFO:
        with refused("invalid_invite") as refusal:
            perform(app, bob, query, token + "x")
        assert token not in refusal.text
    stored = cluster.run("pg_dump", database=database).stdout + cluster.log()
    assert token[-24:] not in stored and token.encode().hex() not in stored


def test_bad_tokens(app, bob, invite):
    for token in [None, "", invite()[:-1], bob.key]:
        for query in CLAIM, INFO:
            assert attempt(app, bob, query, token) == "invalid_invite"
    assert attempt(app, bob, CLAIM, "x" * 20_000) == "limit_exceeded"


def test_who_may_invite_to_what(op, app, alice, make_agent):
    op.run("SELECT ambit.create_scope('hidden')")
    create = "SELECT 1 FROM ambit.create_invite({})".format
    assert_outcomes(
        app,
        alice,
        {
            create("'acme', 7"): [1],
            create("ambit.scope_id('acme')::text, 'r--'"): [1],
            create("'hidden', 4"): "not_found",
            create("'missing', 4"): "not_found",
            create("'', 4"): "forbidden",
            create("'acme', 0"): "invalid_argument",
            create("'acme', 8"): "invalid_argument",
            create("'acme', 'read'"): "invalid_argument",
            create("'acme', 4, max_uses => 0"): "invalid_argument",
        },
    )
    shut_out_below = make_agent("partly", {"acme": "rwx", "acme/room": "---"})
    temporary = make_agent("temporary")
    op.run("SELECT ambit.grant_mode('temporary', 'acme', 7, now() + '1 day')")
    for caller, outcome in [
        (make_agent("member", {"acme": "rw-"}), "forbidden"),
        (make_agent("reader", {"acme": "r-x"}), "grantor_ceiling"),
        (make_agent("keyed", {"acme": "rwx"}, verbs=["grant:manage"]), "grantor_ceiling"),
        (make_agent("floored", {"acme": "rwx"}, floor=["acme/room"]), "not_found"),
        (make_agent("watcher", {"acme": "rwx"}, kind="supervisor"), "wrong_key_kind"),
        (make_agent("root", kind="management"), [1]),
        (shut_out_below, "grantor_ceiling"),
        (temporary, "grantor_ceiling"),
        (None, "unauthenticated"),
    ]:
        assert attempt(app, caller, create("'acme', 'rw-'")) == outcome, caller


def test_an_expired_invite_is_refused_and_a_claimed_grant_stays(op, app, bob, invite):
    lasting = invite("'acme/room', 4, now() + '1 hour'")
    brief = in_time(0.05, lambda seconds: invite(f"'acme', 6, now() + '{seconds} s'"))
    op.run("SELECT pg_sleep_until(min(expires_at) + '1 ms') FROM ambit.invites")
    assert attempt(app, bob, CLAIM, brief) == attempt(app, None, INFO, brief) == "invalid_invite"
    perform(app, bob, CLAIM, lasting)
    assert attempt(app, bob, "SELECT mode, expires_at FROM ambit.permissions") == [(4, None)]


def test_max_uses(app, bob, make_agent, invite):
    token, carol = invite("'acme', 6, max_uses => 1"), make_agent("carol")
    assert attempt(app, carol, CLAIM, token) == ["granted"]
    assert perform(app, bob, CLAIM, token) == ["granted"]
    assert attempt(app, carol, CLAIM, token) == attempt(app, None, INFO, token) == "invalid_invite"
    assert attempt(app, bob, CLAIM, token) == ["already_has_access"]


@pytest.mark.parametrize("isolation", ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"])
def test_concurrent_claims_never_exceed_max_uses(op, app, connect, make_agent, invite, isolation):
    token = invite("'acme', 6, max_uses => 3")
    first, *others = (make_agent(f"guest {number}") for number in range(6))

    def claim(connection, guest):
        while True:
            try:
                with connection.login(guest.key, isolation):
                    return connection.value(CLAIM, token)
            except InvalidParameterValue:
                return "refused"
            except SerializationFailure:
                continue

    connections = [connect() for _ in others]
    with ThreadPoolExecutor(len(others)) as pool:
        # The first claim stays open until all the others have piled up behind it.
        with app.login(first.key, isolation):
            assert app.value(CLAIM, token) == "granted"
            claims = [pool.submit(claim, *pair) for pair in zip(connections, others, strict=True)]
            for connection, running in zip(connections, claims, strict=True):
                op.sees_waiting(connection, running)
        assert sorted(c.result() for c in claims) == ["granted"] * 2 + ["refused"] * 3
    assert op.value(USES) == op.value("SELECT count(*) FROM ambit.permissions WHERE mode = 6") == 3


def test_an_invite_falls_with_what_it_rests_on(op, bob, invite):
    token = invite()
    for change, outcome in {
        "revoke_access('alice', 'acme')": "grantor_ceiling",
        "grant_mode('alice', 'acme', 'rw-')": "grantor_ceiling",
        "grant_mode('alice', 'acme', 'r-x')": "grantor_ceiling",
        "grant_mode('alice', 'acme', 'rwx', now() + '1 day')": "grantor_ceiling",
        "grant_mode('alice', 'acme/room', 0)": "grantor_ceiling",
        "disable_agent('alice')": "grantor_ceiling",
        "delete_agent('alice')": "invalid_invite",
        "revoke_key(id) FROM ambit.api_keys WHERE agent = 'alice'": "invalid_invite",
        "revoke_invite(id) FROM ambit.invites": "invalid_invite",
        "delete_scope('acme')": "invalid_invite",
        "delete_scope('acme'), ambit.create_scope('acme')": "invalid_invite",
        "create_scope('acme/annex')": ["granted"],
    }.items():
        with op.raw.transaction(force_rollback=True):
            op.run(f"SELECT ambit.{change}")
            op.run("SET LOCAL SESSION AUTHORIZATION app")
            assert attempt(op, bob, CLAIM, token) == outcome, change


def test_a_claim_never_lowers_access(op, app, make_agent, invite):
    tomorrow = "now() + '1 day'"
    cases = [
        ("grant_mode({}, 'acme/room', 'r-x')", "-w-", 7),
        ("grant_mode({}, 'acme/room', 'r--')", "rw-", 6),
        ("grant_mode({}, 'acme', 'r-x')", "rw-", 7),
        (f"grant_mode({{}}, 'acme/room', 'r-x', {tomorrow})", "rw-", 7),
        ("grant_verbs({}, 'acme/room', '{{memory:read,scope:read}}')", "-w-", 6),
        ("grant_mode({}, 'acme', 0)", "r--", 4),
        ("grant_mode({}, 'acme/room', 0, now() - interval '1 day')", "r--", 4),
    ]
    for number, (held, offered, expected) in enumerate(cases):
        guest = make_agent(f"guest {number}")
        op.run("SELECT ambit." + held.format(f"'{guest.name}'"))
        assert perform(app, guest, CLAIM, invite(f"'acme/room', '{offered}'")) == ["granted"], held
        mode = op.value("SELECT ambit.agent_effective_mode(%s, 'acme/room')", guest.name)
        assert mode == expected, held


def test_a_claim_does_not_make_other_temporary_access_last(op, app, bob, invite):
    op.run("SELECT ambit.grant_mode('bob', 'acme', 'r-x', now() + '1 day')")
    perform(app, bob, CLAIM, invite())
    lasting = "SELECT mode FROM ambit.permissions WHERE agent_id = %s AND expires_at IS NULL"
    assert attempt(app, bob, lasting, bob.id) in ([], [6])


def test_a_claim_never_lifts_a_mode_0(op, app, bob, invite):
    op.run("SELECT ambit.grant_mode('bob', 'acme/room', 0)")
    assert attempt(app, bob, CLAIM, invite("'acme/room', 4")) == "forbidden"
    perform(app, bob, CLAIM, invite())
    assert (mode_of_bob(op), mode_of_bob(op, "acme/room")) == (6, 0)


def test_a_supervisor_key_and_another_context_cannot_claim(op, app, make_agent, invite):
    token = invite()
    assert attempt(app, make_agent("watcher", kind="supervisor"), CLAIM, token) == "wrong_key_kind"
    op.run("SELECT ambit.create_context('other'); SET ambit.context = 'other'")
    assert attempt(app, make_agent("foreigner"), CLAIM, token) == "invalid_invite"
    assert attempt(app, make_agent("root", kind="management"), USES) == []


def test_an_invite_by_an_operator_has_no_ceiling(op, app, alice, bob):
    token = op.value("SELECT ambit.create_invite('acme', 7)")
    assert perform(app, bob, CLAIM, token) == ["granted"]
    assert mode_of_bob(op) == 7


def test_only_those_who_manage_the_scope_list_and_revoke(op, app, alice, bob, make_agent, invite):
    token = invite()
    perform(app, bob, CLAIM, token)
    revoke = f"SELECT 1 FROM ambit.revoke_invite('{op.value('SELECT id FROM ambit.invites')}')"
    floored = op.value("SELECT ambit.create_key('alice', floor => '{acme/room}')")
    for caller in bob, floored:
        assert_outcomes(app, caller, {USES: [], revoke: "not_found"})
    assert_outcomes(app, None, {USES: [], revoke: "unauthenticated"})
    assert attempt(app, alice, "UPDATE ambit.invites SET use_count = 0") == "42501"

    assert perform(app, alice, revoke) == perform(app, alice, revoke) == [1]
    assert attempt(app, alice, "SELECT revoked_at IS NOT NULL FROM ambit.invites") == [True]
    assert attempt(app, make_agent("carol"), CLAIM, token) == "invalid_invite"
    assert mode_of_bob(op) == 6
