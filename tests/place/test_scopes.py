"""Paths and the scope tree: creating, moving, sealing, deleting, and what stays hidden."""

from uuid import UUID

import pytest

from harness.world import GENERAL, VISIBLE_NOTES

CHOSEN = "0b0e7a52-57a4-4c53-9d0c-3f6a1f0e2b11"
PATHS = "array(SELECT path FROM scopes ORDER BY path)"


@pytest.fixture
def world(world):
    world.notes("acme", "acme/eng", "acme/eng/db", "acme/hr", "globex")
    return world


def levels(count):
    return "/".join(["n"] * count)


def test_paths_are_case_sensitive_normalised_and_free_of_outer_slashes(world):
    world.scopes("acme/caf\u00e9")
    world.agent("alice", {"acme": "rw-"}).expect(
        {
            "scope_id('/acme/eng/') = <scope acme/eng>": True,
            "scope_id('/') = scope_id('')": True,
            "scope_path(scope_id(''))": "",
            "scope_id('ACME')": None,
            "scope_id(NULL)": None,
            "scope_path(NULL)": None,
            "scope_path(scope_id('acme/cafe\u0301'))": "acme/caf\u00e9",
            "create_scope('acme/cafe\u0301') = <scope acme/caf\u00e9>": True,
            "create_scope('acme/ENG') = <scope acme/eng>": False,
        }
    )


def test_a_segment_is_any_text_but_a_few(world):
    alice = world.agent("alice", {"acme": "rw-"})
    odd = ["a b", "...", "**", "a*", "50%_", "it's", '"q"', "a\\b", "{a,b}", "\u65e5\u672c", CHOSEN]
    alice.expect(
        {
            f"create_scope($$acme/{name}$$); scope_path(scope_id($$acme/{name}$$))": f"acme/{name}"
            for name in odd
        }
    )
    bad = ["", ".", "..", "*", " a", "a ", "a\tb", "a\nb", "a\x7f", "a\x85b"]
    alice.expect_all(
        "invalid_argument",
        *[f"create_scope('acme/{name}/x')" for name in bad],
        "create_scope('acme/' || <scope acme/hr>)",
        "create_scope(NULL)",
        "create_scope('acme/x', inherit => NULL)",
    )


def test_limits_on_paths(world):
    long_path = "/".join(["a" * 249] * 10)
    world.agent("alice").expect(
        {
            f"create_scope('{levels(64)}'); can('memory:read', '{levels(64)}')": True,
            f"create_scope('{levels(65)}')": "limit_exceeded",
            "create_scope(repeat('a', 255))": "allowed",
            "create_scope(repeat('a', 256))": "limit_exceeded",
            "create_scope(repeat('\u00e9', 128))": "limit_exceeded",
            f"create_scope('{long_path}a')": "allowed",
            f"create_scope('{long_path}aa')": "limit_exceeded",
            "scope_id(repeat('a/', 1000000))": "limit_exceeded",
        }
    )


def test_a_move_keeps_to_the_limits(world):
    long_path = "/".join(["a" * 249] * 10)
    world.scopes(levels(63), long_path)
    world.agent("alice", {"": "rwx"}).expect(
        {
            "move_scope('n', 'acme')": "allowed",
            "move_scope('n', 'acme/eng')": "limit_exceeded",
            f"move_scope('acme', '{long_path}')": "limit_exceeded",
        }
    )


def test_path_of_keeps_the_order_of_its_object(world):
    world.nobody.expect(
        {
            """path_of('{"org":"acme","agent":"planner"}')""": "org/acme/agent/planner",
            """path_of('{"z":"1","a":"2"}')""": "z/1/a/2",
            "path_of('{}')": "",
            "path_of(NULL)": None,
        }
    )
    faulty = ['{"org":"a/b"}', '{"org":".."}', '{"org":""}', '{"org":null}', '{"a":{}}', '["a"]']
    world.nobody.expect_all("invalid_argument", *[f"path_of('{text}')" for text in faulty])


def test_a_region_covers_segment_by_segment(world):
    world.nobody.expect(
        {
            "scope_covers('org/acme', 'org/acme')": True,
            "scope_covers('org/acme', 'org/acme/user/alice')": True,
            "scope_covers('/org/acme/', 'org/acme/x/')": True,
            "scope_covers('org/acme/*', 'org/acme')": True,
            "scope_covers('org/acme/*', 'org/acme/x/y')": True,
            "scope_covers('', 'anything/at/all')": True,
            "scope_covers('', '')": True,
            "scope_covers('caf\u00e9', 'cafe\u0301/x')": True,
            "scope_covers('org/acme', 'org/acme2')": False,
            "scope_covers('org/acme/*', 'org/acme2')": False,
            "scope_covers('org/acme', 'org')": False,
            "scope_covers('org/acme', 'Org/acme')": False,
            "scope_covers('org/a%', 'org/acme')": False,
            "scope_covers('org', '')": False,
            "scope_covers(NULL, 'org') IS TRUE": False,
            "scope_covers('', NULL) IS TRUE": False,
            "scope_covers('org/acme', 'org/acme/../globex')": "invalid_argument",
            "SELECT provolatile FROM pg_proc WHERE proname = 'scope_covers' AND pronargs = 2": "i",
        }
    )


def test_the_callers_region_is_what_it_reads_inside_its_key(world):
    alice = world.agent("alice", {"acme": "r--", "acme/hr": "-w-"})
    covered = "scope_covers('acme'), scope_covers('acme/eng/db'), scope_covers('acme/hr')"
    alice.expect({covered: (True, True, False)})
    alice.expect_all(False, "scope_covers('')", "scope_covers('globex')", "scope_covers('acme2')")
    alice.expect({"scope_covers(NULL) IS TRUE": False})
    world.key("alice", "floor => '{acme/eng}'").expect({covered: (False, True, False)})
    world.nobody.expect({covered: (False, False, False)})


def test_creating_needs_scope_create_on_the_parent(world):
    alice = world.agent("alice", {"acme": "r--", "acme/eng": "rw-"})
    alice.expect(
        {
            "create_scope('acme/eng/a/b'); scope_path(scope_id('acme/eng/a'))": "acme/eng/a",
            "create_scope('acme/eng/a'); agent_effective_mode('alice', 'acme/eng/a')": 6,
            "create_scope('acme/eng/db') = <scope acme/eng/db>": True,
            "create_scope('acme/new')": "forbidden",
            "create_scope('globex/new')": "forbidden",
            f"create_scope('acme/eng/a', id => '{CHOSEN}')": "forbidden",
        }
    )
    world.op.do("grant_verbs('alice', 'acme/hr', '{scope:create}')")
    alice.expect({"create_scope('acme/hr/new')": "allowed"})
    world.nobody.expect({"create_scope('new')": "unauthenticated"})


def test_a_manager_picks_an_id_that_was_never_used(world):
    for manager in (world.op, world.agent("boss", kind="management")):
        chosen = f"create_scope('acme/a/b', id => '{CHOSEN}')"
        manager.expect(
            {
                f"{chosen}; {chosen}": UUID(CHOSEN),
                f"{chosen}; create_scope('other', id => '{CHOSEN}')": "invalid_argument",
                f"{chosen}; delete_scope('acme/a/b'); {chosen}": "invalid_argument",
                f"create_scope('acme/hr', id => '{CHOSEN}')": "invalid_argument",
            }
        )


def test_the_creator_of_a_house_gets_rwx(world):
    alice, bob = world.agent("alice"), world.agent("bob")
    alice.do("create_scope('home/kitchen')")
    alice.expect(
        {
            "SELECT scope_path(scope_id), mode, expires_at FROM permissions": ("home", 7, None),
            "agent_effective_mode('alice', 'home/kitchen')": 7,
        }
    )
    bob.expect({"create_scope('home')": "forbidden", "create_scope('home/x')": "forbidden"})


def test_houses_need_open_houses_and_a_key_that_allows_them(world):
    alice, house = world.agent("alice", {"acme": "rwx"}), "create_scope('home')"
    world.key("alice", "floor => '{acme}'").expect({house: "out_of_scope"})
    world.key("alice", "verbs => '{memory:read,memory:write}'").expect({house: "forbidden"})
    world.key("alice", "verbs => '{scope:create}'").expect({house: "allowed"})

    world.op.do("set_open_houses(false)")
    alice.expect({house: "forbidden", "move_scope('acme/hr', '')": "forbidden"})
    world.op.do("grant_verbs('alice', '', '{scope:create}')")
    alice.expect({f"{house}; agent_effective_mode('alice', 'home')": 7})


def test_a_sealed_scope_needs_rwx_on_the_parent_and_belongs_to_its_creator(world):
    alice, bob = world.agent("alice", {"acme": "rwx"}), world.agent("bob", {"acme": "rw-"})
    sealed = "create_scope('acme/open/vault', inherit => false)"
    bob.expect({sealed: "forbidden"})
    alice.do(sealed)
    alice.expect({"agent_effective_mode('alice', 'acme/open/vault')": 7, sealed: "allowed"})
    bob.expect({"can('memory:read', 'acme/open')": True, "scope_id('acme/open/vault')": None})


def test_sealing_needs_x_and_cuts_off_grants_from_above(world):
    alice = world.agent("alice", {"acme": "rwx", "acme/eng": "rwx"})
    bob = world.agent("bob", {"acme": "rw-"})
    bob.expect({"set_inherit('acme/eng', false)": "forbidden"})
    alice.do("set_inherit('acme/eng', false); set_inherit('acme/eng', false)")
    alice.expect({"SELECT inherit FROM scopes WHERE path = 'acme/eng'": False})
    assert bob.sees() == [GENERAL, "acme", "acme/hr"]
    alice.do("set_inherit('acme/eng', true)")
    assert bob.sees() == [GENERAL, "acme", "acme/eng", "acme/eng/db", "acme/hr"]


def test_moving_needs_x_on_the_scope_and_scope_create_on_the_new_parent(world):
    move = "move_scope('acme/eng/db', 'acme/hr')"
    world.agent("a", {"acme/eng": "rw-", "acme/hr": "rwx"}).expect({move: "forbidden"})
    world.agent("b", {"acme/eng": "rwx", "acme/hr": "r-x"}).expect({move: "forbidden"})
    world.agent("c", {"acme/eng": "rwx"}).expect({move: "not_found"})
    world.agent("d", {"acme/eng": "rwx", "acme/hr": "-w-"}).expect({move: "allowed"})


def test_a_move_carries_access_along_and_rewrites_no_row(world):
    alice = world.agent("alice", {"acme": "rwx"})
    engineer, clerk = world.agent("e", {"acme/eng": "r--"}), world.agent("c", {"acme/hr": "r--"})
    versions = "array(SELECT (ctid, xmin)::text FROM notes ORDER BY body)"
    before = world.op.do(versions)
    alice.do("move_scope('acme/eng/db', 'acme/hr'); move_scope('acme/hr/db', 'acme/hr')")
    alice.expect({"scope_path(<scope acme/eng/db>)": "acme/hr/db", "scope_id('acme/eng/db')": None})
    assert engineer.sees() == [GENERAL, "acme/eng"]
    assert clerk.sees() == [GENERAL, "acme/eng/db", "acme/hr"]
    assert world.op.do(versions) == before


def test_impossible_changes_to_the_tree(world):
    for caller in (world.agent("alice", {"": "rwx"}), world.op):
        caller.expect(
            {
                "move_scope('acme', 'acme')": "cycle",
                "move_scope('acme', 'acme/eng/db')": "cycle",
                "create_scope('globex/hr'); move_scope('acme/hr', 'globex')": "invalid_argument",
                "delete_scope('globex'); move_scope('acme/hr', 'globex')": "not_found",
                "move_scope('', 'acme')": "invalid_argument",
                "move_scope('acme', NULL)": "invalid_argument",
                "set_inherit('', false)": "invalid_argument",
                "delete_scope('')": "invalid_argument",
            }
        )


def test_deletion_denies_the_subtree_until_it_is_restored(world):
    alice, bob = world.agent("alice", {"acme": "rw-"}), world.agent("bob", {"acme/eng/db": "rwx"})
    boss = world.agent("boss", kind="management")
    alice.expect({"delete_scope('acme/eng')": "forbidden"})
    world.op.do("grant_verbs('alice', 'acme/eng', '{scope:delete}')")
    alice.do("delete_scope('acme/eng'); delete_scope('acme/eng')")

    assert alice.sees() == [GENERAL, "acme", "acme/hr"]
    assert boss.sees() == [GENERAL, "acme", "acme/hr", "globex"]
    bob.expect(
        {
            VISIBLE_NOTES: [GENERAL],
            PATHS: [""],
            "agent_effective_mode('bob', <scope acme/eng/db>)": 0,
            "INSERT INTO notes VALUES (<scope acme/eng/db>)": "out_of_scope",
            "grant_mode('alice', <scope acme/eng/db>, 4)": "not_found",
            "restore_scope('acme/eng')": "not_found",
        }
    )
    world.agent("carol", {"acme": "rw-"}).expect({"restore_scope('acme/eng')": "forbidden"})
    alice.do("restore_scope('acme/eng'); restore_scope('acme/eng')")
    assert bob.sees() == [GENERAL, "acme/eng/db"]


def test_a_new_scope_on_a_deleted_path_has_none_of_its_rows_or_grants(world):
    owner, squatter = world.agent("owner", {"globex": "rwx"}), world.agent("squatter")
    owner.do("delete_scope('globex')")
    assert squatter.do("create_scope('globex') <> <scope globex>")
    assert squatter.sees() == [GENERAL]
    owner.expect({"scope_id('globex')": None, "restore_scope(<scope globex>)": "invalid_argument"})


def test_any_verb_makes_a_scope_visible(world):
    alice = world.agent("alice", {"acme/hr": "---"})
    world.op.do("grant_verbs('alice', 'acme/eng', '{memory:forget}')")
    alice.expect(
        {
            PATHS: ["", "acme/eng", "acme/eng/db"],
            "scope_id('acme')": None,
            "SELECT parent_id FROM scopes WHERE path = 'acme/eng'": None,
            "SELECT parent_id = <scope acme/eng> FROM scopes WHERE name = 'db'": True,
        }
    )
    world.nobody.expect({PATHS: [], "scope_id('acme')": None, "scope_path(<scope acme>)": None})
