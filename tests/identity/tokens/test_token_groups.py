"""The groups that a token puts its holder in, and what they never let it do."""

import time

import pytest

from harness.tokens import SECRET, claims_of, token
from harness.world import GENERAL, VISIBLE_NOTES

EXPIRY = int(time.time()) + 7200
UNTIL = f"to_timestamp({EXPIRY})"


@pytest.fixture
def world(world):
    world.notes("acme", "acme/hr", "globex")
    world.agent("alice")
    world.agent("bob")
    world.op.do("""
        create_agent('idp:admins', 'group');
        create_agent('idp:Human Resources', 'group'); create_agent('staff', 'group');
        grant_mode('idp:admins', 'acme', 'rwx'); grant_mode('staff', 'acme/hr', 'r--');
        add_member('staff', 'idp:Human Resources')
    """)
    return world


@pytest.fixture
def door(door):
    door.open("groups_claim => 'realm.roles', group_prefix => 'idp:'")
    return door


def member_of(door, groups, exp=EXPIRY):
    return door.claiming(realm={"roles": groups}, exp=exp)


@pytest.fixture
def admin(door):
    return member_of(door, ["admins"])


def test_the_holder_is_in_the_groups_that_exist_and_in_those_above(world, door):
    for groups in ("Human Resources", ["absent", None, {}, "Human Resources"] * 2):
        member_of(door, groups).expect(
            {
                VISIBLE_NOTES: [GENERAL, "acme/hr"],
                "whoami()->'token_groups'": ["idp:Human Resources", "staff"],
                "SELECT access FROM explain('alice', 'acme/hr') WHERE subject = '(result)'": "r--",
                "array(SELECT DISTINCT subject FROM explain('alice', 'acme/hr') ORDER BY 1)": [
                    "(result)",
                    "alice",
                    "staff",
                ],
            }
        )
    for groups in ([], None, ["staff"], ["idp:admins"], {"admins": True}):
        assert member_of(door, groups).sees() == [GENERAL], groups
    assert world.key("alice").sees() == [GENERAL]


def test_a_claim_names_no_person_or_bot(world, door):
    world.op.do("grant_mode('bob', 'globex', 'rwx')")
    door.open("group_prefix => ''")
    ids = [world.id("agent", name).strip("'") for name in ("bob", "staff")]
    member_of(door, ["bob", "*", *ids]).expect(
        {VISIBLE_NOTES: [GENERAL, "acme/hr"], "whoami()->'token_groups'": ["staff"]}
    )


def test_two_tokens_of_one_agent_do_not_share_their_groups(door, admin):
    for _ in range(2):
        assert admin.sees() == [GENERAL, "acme", "acme/hr"]
        assert member_of(door, []).sees() == [GENERAL]


@pytest.mark.parametrize("ending", ["disable_agent", "delete_agent"])
def test_a_group_that_ends_counts_no_more_in_an_open_transaction(world, admin, ending):
    admin.begin()
    assert admin.step(VISIBLE_NOTES) == [GENERAL, "acme", "acme/hr"]
    world.op.do(f"{ending}('idp:admins')")
    assert admin.step(VISIBLE_NOTES) == [GENERAL]
    admin.connection.run("ROLLBACK")


def test_they_count_for_roles_and_row_lists(world, door, admin):
    world.op.do("""
        use_preset('rekall'); define_role('reader', 'memories:read');
        assign_role('idp:admins', 'reader');
        CREATE TABLE letters (owner text, readers text[], writers text[], access_policy text);
        define_policy('listed'); GRANT SELECT ON letters TO app;
        protect('letters', acl => true, resource => 'memories');
        INSERT INTO letters (owner, readers, access_policy)
        VALUES ('bob', '{idp:admins}', 'listed'), ('bob', '{staff}', 'listed')
    """)
    admin.expect(
        {"granted_scopes()": ["memories:read"], "SELECT readers FROM letters": ["idp:admins"]}
    )
    member_of(door, []).expect({"granted_scopes()": [], "SELECT count(*) FROM letters": 0})


def test_they_grant_no_further_than_the_tokens_expiry(admin):
    insert = "INSERT INTO permissions (agent_id, scope_id, mode, expires_at) VALUES"
    admin.expect(
        {
            f"grant_mode('bob', 'acme', 'rwx', {UNTIL})": "allowed",
            f"{insert} (<agent bob>, <scope acme>, 4, {UNTIL})": 1,
        }
    )
    admin.expect_all(
        "grantor_ceiling",
        "grant_mode('bob', 'acme', 'r--')",
        "grant_mode('alice', 'acme', 'rwx')",
        f"grant_mode('bob', 'acme', 'r--', {UNTIL} + '1 second')",
        f"{insert} (<agent bob>, <scope acme>, 4, NULL)",
        "create_invite('acme', 'r--')",
        "create_bot('helper', 'acme')",
    )


def test_they_lift_no_restriction_for_good(world, admin):
    world.op.do("grant_mode('bob', 'acme', 'r--'); grant_mode('bob', 'acme/hr', '---')")
    world.scopes("acme/open", "acme/hr/files")
    admin.expect_all(
        "grantor_ceiling",
        "revoke_access('bob', 'acme/hr')",
        "move_scope('acme/hr/files', 'acme/open')",
    )


def test_managing_by_a_token_does_not_pass_on_own_verbs_for_good(world, admin):
    world.op.do("grant_mode('alice', 'acme', 'rw-')")
    admin.expect(
        {
            "grant_mode('bob', 'acme', 'r--')": "grantor_ceiling",
            "create_bot('b', 'acme')": "allowed",
        }
    )
    world.agent("carol", {"acme": "rwx"})
    world.op.do("grant_mode('alice', 'acme', 'rwx'); grant_mode('alice', 'acme/hr', 'r--')")
    admin.expect({"grant_mode('bob', 'acme', 'r--')": "allowed"})
    world.op.do("add_member('idp:admins', 'alice')")
    admin.expect(
        {"grant_mode('bob', 'acme', 'rwx')": "allowed", "whoami() ? 'token_groups'": False}
    )


def test_they_make_no_sealed_scope_that_outlasts_the_token(world, admin):
    sealed = "create_scope('acme/hr/own/vault', inherit => false)"
    admin.expect({sealed: "grantor_ceiling", "create_scope('acme/hr/own')": "allowed"})
    world.op.do("add_member('idp:admins', 'alice')")
    admin.expect({sealed: "allowed"})


def test_a_token_that_never_expires_grants_nothing_by_them(door):
    for exp in (10**18, None) if door.gateway else (10**18,):
        member_of(door, ["admins"], exp).expect(
            {
                "can('grant:manage', 'acme')": True,
                "grant_mode('bob', 'acme', 'r--', now() + '1 minute')": "grantor_ceiling",
            }
        )


def test_leeway_adds_nothing_to_the_ceiling(world):
    world.op.do(f"add_issuer('idp', '{SECRET}', groups_claim => 'groups', leeway => '5 minutes')")
    for exp in (EXPIRY, int(time.time()) - 10):
        grant = f"grant_mode('bob', 'acme', 'r--', to_timestamp({exp + 200}))"
        world.using(token(groups=["idp:admins"], exp=exp)).expect({grant: "grantor_ceiling"})


def test_they_never_make_the_last_admin(world, admin):
    world.op.do("grant_mode('bob', 'acme', 'rwx')")
    stand_in = f"grant_mode('alice', 'acme', 'rwx', {UNTIL})"
    admin.expect_all(
        "last_admin", "revoke_access('bob', 'acme')", f"{stand_in}; revoke_access('bob', 'acme')"
    )
    world.op.do("add_member('idp:admins', 'alice')")
    admin.expect({"revoke_access('bob', 'acme')": "allowed"})


def test_they_give_no_key_that_outlasts_the_token(world, door, admin):
    world.op.do("""
        use_preset('rekall'); define_role('all', 'admin'); assign_role('idp:admins', 'all');
        create_bot('theirs', 'acme'); create_key('theirs', 'old');
        grant_mode('alice', 'globex', 'rw-')
    """)
    admin.expect(
        {
            "create_key('theirs')": "grantor_ceiling",
            "rotate_key(<key old>)": "grantor_ceiling",
            "revoke_key(<key old>)": "allowed",
            "create_bot('b', 'globex'); create_key('b', capabilities => 'read')": "missing_scope",
        }
    )
    world.using(admin.do("create_key('alice')")).expect(
        {VISIBLE_NOTES: [GENERAL, "globex"], "granted_scopes()": []}
    )


def test_a_minted_token_is_in_no_group_by_a_claim(world, door):
    world.op.do(f"set_signing_secret('{SECRET}')")
    minted = claims_of(world.key("alice").do("mint_token()"))
    assert door.claiming(**minted, realm={"roles": ["admins"]}).sees() == [GENERAL]
