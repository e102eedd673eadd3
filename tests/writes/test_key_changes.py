"""A changed value of a template takes every restriction along, or is refused."""

from uuid import uuid4

import pytest

from harness import refused
from harness.world import TOMORROW

TABLES = """
    ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO PUBLIC;
    CREATE TABLE users (login text PRIMARY KEY);
    CREATE TABLE orgs (slug text PRIMARY KEY);
    CREATE TABLE members (org text REFERENCES orgs {key},
                          login text REFERENCES users {key}, role text);
    CREATE TABLE docs (id int PRIMARY KEY, org text REFERENCES orgs {key}, title text);
    INSERT INTO users VALUES ('ann'), ('bob'), ('cy'); INSERT INTO orgs VALUES ('acme'), ('globex');
    INSERT INTO members VALUES ('acme', 'ann', 'owner'), ('acme', 'bob', 'member'),
                               ('globex', 'ann', 'owner'), ('globex', 'bob', 'member');
    INSERT INTO docs VALUES (1, 'acme'), (2, 'acme'), (3, 'globex')
"""
PROTECTION = """
    protect('orgs', scope_path => 'orgs/{slug}'); protect('members', scope_path => 'orgs/{org}');
    protect('docs', scope_path => 'orgs/{org}/docs/{id}');
    sync_grants('members', agent => '{login}', scope => 'orgs/{org}', role_column => 'role',
                modes => '{"owner": "rwx", "member": "rw-", "banned": "---"}')
"""
DOC = "orgs/acme/docs/2"
SEEN = "array(SELECT id FROM docs ORDER BY id)"
RENAME_ORG = "UPDATE orgs SET slug = 'apex' WHERE slug = 'acme'"
RENUMBER = "UPDATE docs SET id = 9 WHERE id = 2"
RENAME_BOB = "UPDATE users SET login = 'rob' WHERE login = 'bob'"
SHUT_OUT = f"grant_mode('bob', '{DOC}', '---')"
RESTRICTIONS = {
    "shut out": SHUT_OUT,
    "for a while": f"grant_mode('bob', '{DOC}', '---', {TOMORROW})",
    "no member yet": f"create_agent('cy'); grant_mode('cy', '{DOC}', '---')",
    "narrowed": f"grant_mode('bob', '{DOC}', 'r--')",
    "sealed": f"grant_mode('ann', '{DOC}', 'rwx'); set_inherit('{DOC}', false)",
}


def install(world, key="ON UPDATE CASCADE"):
    world.op.do(TABLES.format(key=key))
    world.op.do(f"{PROTECTION}; create_scope('{DOC}')")
    return world


@pytest.fixture
def orgs(world):
    return install(world)


@pytest.fixture
def migrator(world, connect, make_role):
    """It bypasses row-level security, and is no operator."""
    role = make_role()
    world.op.do(f"ALTER ROLE {role} BYPASSRLS")
    return world.nobody.on(connect(role))


def assert_refused(caller, *scripts):
    """The commit judges, so these are committed."""
    for script in scripts:
        with refused("forbidden") as refusal:
            caller.do(script)
        assert "would leave a restriction behind" in refusal.message, script


@pytest.mark.parametrize("restriction", RESTRICTIONS)
def test_nobody_leaves_a_restriction_behind(orgs, boss, migrator, restriction):
    orgs.op.do(RESTRICTIONS[restriction])
    to_globex = "UPDATE docs SET org = 'globex' WHERE id = 2"
    for caller in (orgs.op, migrator):
        assert_refused(caller, RENAME_ORG, RENUMBER, to_globex)
    # The last-admin guard would refuse first, unless the old scope has another admin.
    assert_refused(boss, f"grant_mode('boss', 'orgs', 7); {RENAME_ORG}", RENUMBER, to_globex)
    assert_refused(
        orgs.key("ann"),
        RENUMBER,
        to_globex,
        f"create_scope('orgs/acme/docs/9'); {RENUMBER}",
        f"{RENUMBER}; DELETE FROM docs WHERE id = 9",
        f"{RENUMBER}; create_scope('orgs/acme/docs/9'); delete_scope('orgs/acme/docs/9')",
        f"{RENUMBER}; delete_scope('orgs/acme')",
        """update_row('docs', 2, '{"id": 9}')""",
        "INSERT INTO docs VALUES (2, 'acme') ON CONFLICT (id) DO UPDATE SET id = 9",
        "MERGE INTO docs USING (VALUES (2)) old (id) ON docs.id = old.id"
        " WHEN MATCHED THEN UPDATE SET id = 9",
    )


def test_whoever_is_narrowed_cannot_renumber_its_way_out(orgs):
    orgs.op.do(f"create_agent('cy'); grant_mode('cy', '{DOC}', 'rw-')")
    orgs.op.do("grant_mode('cy', 'orgs/acme', 'rwx')")
    assert_refused(orgs.key("cy"), RENUMBER)


def test_a_key_that_restricts_nobody_changes_as_it_likes(orgs, migrator):
    orgs.op.do(
        f"create_agent('cy'); grant_mode('cy', '{DOC}', 'r--'); grant_mode('bob', '{DOC}', 'rw-')"
    )
    orgs.op.do(
        "create_scope('orgs/acme/docs/1'); grant_mode('bob', 'orgs/acme/docs/1', '---', now())"
    )
    assert orgs.key("ann").do("UPDATE docs SET id = id + 10") == 3
    assert migrator.do(f"{RENAME_ORG}; {RENAME_BOB}") == 1
    assert orgs.key("rob").do(SEEN) == [11, 12, 13]


@pytest.mark.parametrize("order", [1, -1], ids=["scope first", "row first"])
def test_the_hint_renames_the_scope_with_the_row(orgs, boss, order):
    orgs.op.do(SHUT_OUT)
    with refused("forbidden") as refusal:
        boss.do(RENUMBER)
    assert refusal.detail["scope"] == DOC and "ambit.rename_scope()" in refusal.hint
    boss.do("; ".join([f"rename_scope('{DOC}', '9')", RENUMBER][::order]))
    move = "create_scope('orgs/globex/docs'); move_scope('orgs/acme/docs/9', 'orgs/globex/docs')"
    boss.do("; ".join([move, "UPDATE docs SET org = 'globex' WHERE id = 9"][::order]))
    assert orgs.key("bob").do(SEEN) == [1, 3]


def test_a_tenant_is_renamed_with_all_below(orgs, boss):
    orgs.op.do(SHUT_OUT)
    boss.do(f"rename_scope('orgs/acme', 'apex'); {RENAME_ORG}")
    assert (orgs.key("bob").do(SEEN), orgs.key("ann").do(SEEN)) == ([1, 3], [1, 2, 3])


def test_an_admin_repeats_the_restriction_or_removes_it(orgs):
    orgs.op.do(SHUT_OUT)
    ann, repeat = (
        orgs.key("ann"),
        "create_scope('orgs/acme/docs/9'); grant_mode('bob', 'orgs/acme/docs/9'",
    )
    assert_refused(
        ann, f"{repeat}, 'r--'); {RENUMBER}", f"{repeat}, '---', {TOMORROW}); {RENUMBER}"
    )
    ann.do(f"{repeat}, '---'); {RENUMBER}")
    assert orgs.key("bob").do(SEEN) == [1, 3]
    ann.do("revoke_access('bob', 'orgs/acme/docs/9'); UPDATE docs SET id = 8 WHERE id = 9")


def test_a_synced_restriction_follows_by_itself(orgs, migrator):
    orgs.op.do(
        "INSERT INTO members VALUES ('acme', 'cy', 'banned'); grant_mode('cy', 'orgs', 'r--')"
    )
    migrator.do(RENAME_ORG)
    assert orgs.key("cy").do(SEEN) == [3]


@pytest.mark.parametrize(
    "closing", ["set_inherit('orgs/acme', false)", "delete_scope('orgs/acme')"]
)
@pytest.mark.parametrize("order", [1, -1], ids=["parent first", "children first"])
def test_a_tenant_that_is_renamed_by_separate_statements(world, migrator, closing, order):
    install(world, "DEFERRABLE INITIALLY DEFERRED")
    world.op.do(f"unprotect('orgs'); {closing}")
    steps = [
        RENAME_ORG,
        *(f"UPDATE {t} SET org = 'apex' WHERE org = 'acme'" for t in ("members", "docs")),
    ]
    assert_refused(migrator, "; ".join(steps[::order]))


def test_a_tenants_seal_does_not_stand_in_for_a_documents(orgs, migrator):
    orgs.op.do(f"{RESTRICTIONS['sealed']}; set_inherit('orgs/acme', false)")
    orgs.op.do("create_scope('orgs/apex', inherit => false)")
    assert_refused(migrator, RENAME_ORG)
    orgs.op.do("create_scope('orgs/apex/docs'); create_scope('orgs/apex/docs/2', inherit => false)")
    migrator.do(RENAME_ORG)
    assert orgs.key("bob").do(SEEN) == [1, 3]


@pytest.mark.parametrize("closing", [SHUT_OUT, f"delete_scope('{DOC}')"])
def test_a_deleted_tenant_keeps_its_restrictions_for_its_restore(orgs, migrator, closing):
    orgs.op.do(f"{closing}; delete_scope('orgs/acme')")
    assert_refused(migrator, RENUMBER)
    migrator.do("UPDATE docs SET id = 8 WHERE id = 1")
    orgs.op.do("restore_scope('orgs/acme')")
    assert orgs.key("bob").do(SEEN) == [3, 8]


def test_a_key_that_changes_twice_needs_the_restriction_where_it_ends(orgs):
    def repeat(number):
        path = f"orgs/acme/docs/{number}"
        return f"create_scope('{path}'); grant_mode('bob', '{path}', '---')"

    orgs.op.do(SHUT_OUT)
    ann, twice = orgs.key("ann"), f"{RENUMBER}; UPDATE docs SET id = 10 WHERE id = 9"
    assert_refused(ann, f"{twice}; {repeat(9)}")
    assert_refused(orgs.op, f"{twice}; rename_scope('{DOC}', '9')")
    ann.do(f"{twice}; {repeat(9)}; {repeat(10)}")
    assert orgs.key("bob").do(SEEN) == [1, 3]


def test_a_change_that_was_rolled_back_does_not_count(orgs):
    orgs.op.do(SHUT_OUT)
    ann = orgs.key("ann")
    undone = f"SAVEPOINT s; {RENUMBER}; ROLLBACK TO s"
    assert ann.tries(RENUMBER) == 1
    ann.do(f"{undone}; UPDATE docs SET id = 8 WHERE id = 1")
    assert_refused(ann, f"{undone}; {RENUMBER}", f"SAVEPOINT s; {RENUMBER}; RELEASE s")


def test_a_restriction_that_the_snapshot_misses_counts(orgs):
    ann = orgs.key("ann")
    ann.begin("REPEATABLE READ")
    orgs.op.do("create_scope('orgs/acme/docs/1'); grant_mode('bob', 'orgs/acme/docs/1', '---')")
    ann.step("UPDATE docs SET id = 9 WHERE id = 1")
    with refused("forbidden"):
        ann.connection.run("COMMIT")


def test_the_refusal_names_no_hidden_scope(orgs):
    orgs.op.do(f"{SHUT_OUT}; unprotect('orgs'); DELETE FROM members WHERE org = 'acme'")
    with refused("forbidden") as refusal:
        orgs.nobody.do(RENAME_ORG)
    assert "docs" not in refusal.message and "scope" not in refusal.detail


class TestMoves:
    """Cards lie at their board's path. Bob is shut out of the board `hiring`."""

    @pytest.fixture
    def cards(self, orgs):
        def make(key, when_null="deny"):
            orgs.op.do(f"""
                CREATE TABLE boards (id text PRIMARY KEY);
                CREATE TABLE cards (id int, org text, board text {key});
                INSERT INTO boards VALUES ('hiring'), ('launch'), ('empty');
                INSERT INTO cards VALUES (1, 'acme', 'hiring'), (2, 'acme', 'hiring'),
                                         (3, 'acme', 'launch');
                protect('cards', scope_path => 'orgs/{{org}}/boards/{{board}}',
                        when_null => '{when_null}');
                create_scope('orgs/acme/boards/hiring');
                grant_mode('bob', 'orgs/acme/boards/hiring', '---')
            """)
            return orgs.key("ann")

        return make

    def test_a_card_goes_to_any_board_that_its_foreign_key_knows(self, cards):
        ann = cards("REFERENCES boards ON UPDATE CASCADE")
        assert_refused(
            ann,
            "UPDATE boards SET id = 'jobs' WHERE id = 'hiring'",
            "UPDATE cards SET org = 'globex' WHERE board = 'hiring'",
        )
        ann.do("UPDATE cards SET board = 'empty' WHERE id = 1")
        ann.do("INSERT INTO boards VALUES ('new'); UPDATE cards SET board = 'new' WHERE id = 2")

    def test_a_board_that_replaces_another_is_its_new_key(self, cards):
        ann = cards("REFERENCES boards")
        merge = """UPDATE cards SET board = '{}' WHERE board = 'hiring';
                   DELETE FROM boards WHERE id = 'hiring'"""
        assert_refused(ann, f"INSERT INTO boards VALUES ('jobs'); {merge.format('jobs')}")
        assert ann.do(merge.format("launch")) == 1

    def test_with_no_foreign_key_a_place_exists_by_its_scope_or_its_rows(self, cards):
        ann = cards("")
        move = "UPDATE cards SET board = 'jobs' WHERE id = 1"
        assert_refused(ann, move, f"create_scope('orgs/acme/boards/jobs'); {move}")
        ann.do("UPDATE cards SET board = 'launch' WHERE id = 2")
        ann.do("create_scope('orgs/acme/boards/jobs')")
        ann.do(move)

    def test_a_tenants_restrictions_stay_with_it(self, orgs):
        orgs.op.do(
            "set_inherit('orgs/acme', false); create_agent('cy'); grant_mode('cy', 'orgs/acme', 0)"
        )
        assert orgs.key("ann").do("UPDATE docs SET org = 'globex' WHERE org = 'acme'") == 2

    @pytest.mark.parametrize("action", ["SET NULL", "SET DEFAULT"])
    def test_a_foreign_key_does_not_choose_to_open_a_card(self, cards, action):
        ann = cards(f"DEFAULT 'launch' REFERENCES boards ON DELETE {action}", "above")
        assert_refused(ann, "DELETE FROM boards WHERE id = 'hiring'")
        ann.do("UPDATE cards SET board = NULL WHERE id = 1")

    def test_a_tenant_is_deleted_whatever_its_cascades_do_on_the_way(self, orgs, cards):
        cards("REFERENCES boards ON DELETE SET NULL", "above")
        closing = "DELETE FROM boards; delete_scope('orgs/acme')"
        assert_refused(orgs.op, closing)
        orgs.op.do(f"{closing}; TRUNCATE orgs, members, docs, cards")

    def test_a_row_that_ends_up_nowhere_opens_to_nobody(self, cards):
        assert cards("REFERENCES boards ON DELETE SET NULL").do("DELETE FROM boards") == 3


@pytest.mark.parametrize(
    ("columns", "path", "change"),
    [
        ("(n int, id int GENERATED ALWAYS AS (n) STORED)", "{id}", "n = 9"),
        ("(n int, id int DEFAULT 2) PARTITION BY LIST (id)", "{id}", "id = 9"),
        ("(n int, id int GENERATED ALWAYS AS (n) STORED) PARTITION BY LIST (n)", "{id}", "n = 9"),
        ("""(n int, body jsonb DEFAULT '{"id": 2}')""", "{body->>id}", """body = '{"id": 9}'"""),
        ("(n int, name text DEFAULT '2.draft')", "{name:.}", "name = '9.draft'"),
    ],
    ids=["generated", "partitions", "generated in partitions", "field", "split"],
)
def test_every_form_of_placeholder(orgs, migrator, columns, path, change):
    orgs.op.do(f"CREATE TABLE files {columns}; {SHUT_OUT}")
    if "PARTITION" in columns:
        orgs.op.do("""CREATE TABLE two PARTITION OF files FOR VALUES IN (2);
                      CREATE TABLE rest PARTITION OF files DEFAULT""")
    orgs.op.do(
        f"INSERT INTO files (n) VALUES (2); protect('files', scope_path => 'orgs/acme/docs/{path}')"
    )
    for caller in (orgs.key("ann"), migrator):
        assert_refused(caller, f"UPDATE files SET {change}")
        assert caller.do("UPDATE files SET n = n") == 1


def test_a_cascade_into_a_generated_column_moves_no_hidden_row(orgs):
    orgs.op.do("""
        CREATE TABLE names (name text PRIMARY KEY);
        CREATE TABLE files (name text REFERENCES names ON UPDATE CASCADE,
                            org text GENERATED ALWAYS AS (lower(name)) STORED);
        INSERT INTO names VALUES ('Secret'); INSERT INTO files VALUES ('Secret');
        protect('files', scope_path => 'orgs/{org}')
    """)
    orgs.key("bob").expect({"UPDATE names SET name = 'Acme'": "out_of_scope"})


@pytest.mark.parametrize("name", ["renumber", "zzz_renumber"])
def test_a_trigger_of_the_tables_own_changes_the_key(orgs, name):
    orgs.op.connection.run(f"""
        CREATE FUNCTION renumber() RETURNS trigger LANGUAGE plpgsql
            AS 'BEGIN new.id = 9; RETURN new; END';
        CREATE TRIGGER {name} BEFORE UPDATE ON docs FOR EACH ROW EXECUTE FUNCTION renumber()
    """)
    orgs.op.do(SHUT_OUT)
    assert_refused(orgs.key("ann"), "UPDATE docs SET title = 'new' WHERE id = 2")


def test_a_tree_under_a_path(orgs, migrator):
    orgs.op.do(f"""
        CREATE TABLE wikis (name text PRIMARY KEY);
        CREATE TABLE pages (id uuid PRIMARY KEY, parent_id uuid,
                            wiki text REFERENCES wikis ON UPDATE CASCADE);
        INSERT INTO wikis VALUES ('hr'), ('open');
        INSERT INTO pages VALUES ('{uuid4()}', NULL, 'hr');
        protect_tree('pages', under => 'orgs/acme/wikis/{{wiki}}');
        grant_mode('bob', 'orgs/acme/wikis/hr', '---')
    """)
    rename = "UPDATE wikis SET name = 'people' WHERE name = 'hr'"
    assert_refused(orgs.op, rename)
    orgs.op.do(f"rename_scope('orgs/acme/wikis/hr', 'people'); {rename}")
    assert orgs.key("bob").do("count(*) FROM pages") == 0
    assert migrator.do("UPDATE pages SET wiki = 'open'") == 1


class TestMembers:
    @pytest.mark.parametrize("restriction", ["shut out", "for a while", "narrowed"])
    def test_a_renamed_login_keeps_its_restrictions(self, orgs, migrator, restriction):
        orgs.op.do(RESTRICTIONS[restriction])
        for caller in (orgs.key("ann"), migrator):
            assert_refused(caller, RENAME_BOB)
        orgs.op.do("create_agent('rob')")
        assert_refused(migrator, RENAME_BOB)
        orgs.op.do(f"grant_mode('rob', '{DOC}', '---'); {RENAME_BOB}")
        assert orgs.key("rob").do(SEEN) == [1, 3]

    def test_a_seat_is_handed_to_somebody_else(self, orgs):
        orgs.op.do(SHUT_OUT)
        assert orgs.key("ann").do("UPDATE members SET login = 'cy' WHERE login = 'bob'") == 2

    def test_a_user_that_replaces_another_is_its_new_name(self, orgs, migrator):
        orgs.op.do(SHUT_OUT)
        replace = """INSERT INTO users VALUES ('rob');
                     UPDATE members SET login = 'rob' WHERE login = 'bob';
                     DELETE FROM users WHERE login = 'bob'"""
        assert_refused(migrator, replace)

    def test_with_no_foreign_key_somebody_else_is_an_agent_that_exists(self, orgs):
        orgs.op.do(f"ALTER TABLE members DROP CONSTRAINT members_login_fkey; {SHUT_OUT}")
        ann, hand_over = orgs.key("ann"), "UPDATE members SET login = 'rob' WHERE login = 'bob'"
        assert_refused(ann, hand_over)
        orgs.op.do("create_agent('rob')")
        assert ann.do(hand_over) == 2

    def test_a_row_that_gives_nothing_yet(self, orgs):
        orgs.op.do(f"UPDATE members SET role = 'invited' WHERE login = 'bob'; {SHUT_OUT}")
        assert_refused(orgs.op, RENAME_BOB)

    def test_a_disabled_member_stays_disabled(self, orgs):
        orgs.op.do("disable_agent('bob')")
        with refused("forbidden"):
            orgs.op.do(RENAME_BOB)
        assert orgs.op.do(f"create_agent('rob'); disable_agent('rob'); {RENAME_BOB}") == 1
