"""Deciding columns that change by an expression, a trigger or DDL, and in no UPDATE's list."""

from uuid import uuid4

import pytest

from harness import refused

MODES = """'{"high": "rwx", "low": "rw-"}'"""
TIER = "CASE WHEN role IN ('owner', 'admin') THEN 'high' ELSE 'low' END"
SYNC = (
    f"sync_grants('members', '{{login}}', 'orgs/{{org}}', role_column => 'tier', modes => {MODES})"
)
BOBS_MODE = "agent_effective_mode('bob', 'orgs/acme')"


@pytest.fixture
def members(world):
    world.op.do(f"""
        ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO PUBLIC;
        CREATE TABLE roles (name text PRIMARY KEY);
        INSERT INTO roles VALUES ('owner'), ('admin'), ('member'), ('guest');
        CREATE TABLE members (
            org_name text, email text,
            role text REFERENCES roles ON UPDATE CASCADE ON DELETE SET NULL, note text,
            org text GENERATED ALWAYS AS (lower(org_name)) STORED,
            login text GENERATED ALWAYS AS (split_part(email, '@', 1)) STORED,
            tier text GENERATED ALWAYS AS ({TIER}) STORED);
        INSERT INTO members VALUES ('Acme', 'ann@a', 'owner'), ('Acme', 'bob@a', 'member'),
                                   ('Acme', 'cy@a', 'admin');
        protect('members', scope_path => 'orgs/{{org}}'); {SYNC}
    """)
    return world


def version(world):
    return world.op.do("current_setting('server_version_num')::int / 10000")


def test_the_sources_of_a_generated_column_need_grant_manage(members):
    changes = [
        "UPDATE members SET role = 'owner' WHERE login = 'cy'",
        "UPDATE members SET role = 'guest' WHERE login = 'bob'",
        "UPDATE members SET email = 'ann@b' WHERE login = 'ann'",
        "UPDATE members SET org_name = 'ACME' WHERE login = 'ann'",
        "UPDATE roles SET name = 'boss' WHERE name = 'member'",
        "DELETE FROM roles WHERE name = 'member'",
    ]
    bob = members.key("bob")
    bob.expect_all("forbidden", *changes)
    members.key("ann").expect_all(1, *changes)
    bob.expect(
        {
            "UPDATE members SET note = 'hello'": 3,
            "UPDATE members SET role = role || '', email = email || ''": 3,
            "UPDATE members SET role = 'admin' WHERE login = 'bob'": "grantor_ceiling",
        }
    )


def test_a_dropped_expression_leaves_a_plain_column(members):
    bob, promote = members.key("bob"), "UPDATE members SET role = 'owner' WHERE login = 'cy'"
    bob.expect({promote: "forbidden"})
    members.op.do("ALTER TABLE members ALTER tier DROP EXPRESSION")
    bob.expect({promote: 1, "UPDATE members SET tier = 'low' WHERE login = 'cy'": "forbidden"})


@pytest.mark.parametrize("name", ["a_promote", "zzz_promote"])
def test_a_trigger_that_sets_the_role_is_judged(members, name):
    members.op.connection.run(f"""
        CREATE FUNCTION promote() RETURNS trigger LANGUAGE plpgsql
            AS 'BEGIN new.role = new.note; RETURN new; END';
        CREATE TRIGGER {name} BEFORE UPDATE ON members FOR EACH ROW EXECUTE FUNCTION promote()
    """)
    promote = "UPDATE members SET note = 'admin' WHERE login = 'bob'"
    members.key("bob").expect({promote: "grantor_ceiling"})
    members.key("ann").do(promote)
    assert members.op.do(BOBS_MODE) == 7


def test_no_command_rewrites_a_deciding_column(members):
    members.op.do("""
        CREATE TABLE boards (n int, id int GENERATED ALWAYS AS (n) STORED, org text,
                             label int GENERATED ALWAYS AS (n) STORED,
                             PRIMARY KEY (id, org)) PARTITION BY LIST (org);
        CREATE TABLE all_boards PARTITION OF boards DEFAULT;
        CREATE TABLE cards (board int, org text, FOREIGN KEY (board, org) REFERENCES boards);
        protect('boards', scope_path => 'orgs/{org}'); protect('cards', via => 'board, org')
    """)
    columns = ["members ALTER tier", "members ALTER login", "members ALTER org", "boards ALTER id"]
    members.op.expect_all("0A000", *(f"ALTER TABLE {column} TYPE varchar" for column in columns))
    # PostgreSQL has SET EXPRESSION from 17.
    is_known = version(members) >= 17
    rewrites = (
        f"ALTER TABLE {c} SET EXPRESSION AS ('1')" for c in [*columns, "all_boards ALTER id"]
    )
    members.op.expect_all("invalid_argument" if is_known else "42601", *rewrites)
    members.op.expect(
        {"ALTER TABLE boards ALTER label SET EXPRESSION AS (1)": "allowed" if is_known else "42601"}
    )


def test_the_hints_give_a_deciding_column_another_expression(members):
    members.op.do(f"""
        ALTER TABLE members ADD rank text GENERATED ALWAYS AS ('high') STORED;
        {SYNC.replace("'tier'", "'rank'")}
    """)
    assert members.op.do(BOBS_MODE) == 7
    alter = "SET EXPRESSION AS ('b')" if version(members) >= 17 else "DROP EXPRESSION"
    protect = "protect('files', scope_path => 'orgs/{org}')"
    members.op.do(f"CREATE TABLE files (org text GENERATED ALWAYS AS ('a') STORED); {protect}")
    members.op.do(f"unprotect('files'); ALTER TABLE files ALTER org {alter}; {protect}")


def lift(table, *triggers):
    policies = ("select", "insert", "update", "delete", "permit")
    drops = [f"POLICY ambit_{name}" for name in policies] + [f"TRIGGER {name}" for name in triggers]
    return "; ".join(f"DROP {part} ON {table}" for part in drops)


def test_grants_follow_a_column_that_is_rewritten_while_the_settings_are_lifted(members):
    members.op.do(f"""
        ALTER TABLE members ALTER tier DROP EXPRESSION; {lift("members", "ambit_sync_settings")};
        ALTER TABLE members ALTER tier TYPE varchar USING 'high'
    """)
    assert members.op.do(BOBS_MODE) == 7


def test_scopes_follow_a_tree_that_is_rewritten_while_the_settings_are_lifted(world):
    first, second, page = (f"'{uuid4()}'" for _ in range(3))
    world.op.do(f"""
        CREATE TABLE pages (id uuid PRIMARY KEY, parent_id uuid); protect_tree('pages');
        INSERT INTO pages VALUES ({first}, NULL), ({second}, NULL), ({page}, {first})
    """)
    world.op.do(f"""
        {lift("pages", "ambit_settings")};
        ALTER TABLE pages ALTER parent_id TYPE uuid
            USING CASE id WHEN {page} THEN {second}::uuid END
    """)
    assert world.op.do(f"parent_id = {second} FROM scopes WHERE id = {page}")


def test_a_virtual_column_never_decides(members):
    add = "ALTER TABLE members ADD {} text GENERATED ALWAYS AS ('high') VIRTUAL"
    if version(members) < 18:
        members.op.expect({add.format("shown"): "42601"})
        return
    members.op.do(add.format("shown"))
    named = [
        SYNC.replace("tier", "shown"),
        *(SYNC.replace(c, "{shown}") for c in ("{login}", "{org}")),
    ]
    members.op.expect_all("invalid_argument", *named)
    members.op.do(
        f"{lift('members', 'ambit_sync_settings')}; ALTER TABLE members DROP tier;"
        f" {add.format('tier')}"
    )
    with refused("invalid_argument"):
        members.op.do("DELETE FROM members")
