"""Findings of `check_setup` on unique and foreign keys."""

import pytest

from harness.attempts import attempt
from harness.findings import FINDINGS, assert_found_and_mended

SCHEMA = """
    SELECT ambit.use_preset('rekall');
    CREATE TABLE users (id int PRIMARY KEY);
    CREATE TABLE sets (id int PRIMARY KEY, scope_id uuid, UNIQUE (id, scope_id));
    CREATE TABLE items (id int PRIMARY KEY, scope_id uuid, set_id int, slug text);
    CREATE TABLE teams (id bigint PRIMARY KEY);
    CREATE TABLE boards (id text PRIMARY KEY, team_id bigint REFERENCES teams ON DELETE CASCADE);
    CREATE TABLE cards (
        board_id text REFERENCES boards ON DELETE CASCADE ON UPDATE CASCADE, title text,
        author int REFERENCES users ON DELETE SET NULL ON UPDATE CASCADE,
        owner text, readers text[], writers text[], access_policy text, UNIQUE (board_id, title));
    CREATE TABLE records (id uuid PRIMARY KEY, parent_id uuid REFERENCES records ON DELETE CASCADE);
    CREATE TABLE files (record_id uuid REFERENCES records ON DELETE CASCADE);
    GRANT ALL ON sets, items TO app;
    GRANT SELECT ON users TO app;
    SELECT ambit.protect('sets', 'scope_id'), ambit.protect('items', 'scope_id'),
           ambit.protect('teams', scope_path => 'teams/{id}'),
           ambit.protect('boards', scope_path => 'teams/{team_id}/boards/{id}'),
           ambit.protect('cards', via => 'board_id'),
           ambit.protect_tree('records'), ambit.protect('files', 'record_id');
"""
CASCADE = 'ALTER TABLE items ADD CONSTRAINT "In a set" FOREIGN KEY (set_id) REFERENCES sets'
FIXES = "SELECT fix FROM ambit.check_setup() WHERE finding = %s"


def checked(table, column, target):
    """The fix of the finding `foreign_key`."""
    return f"""; CREATE POLICY readable ON {table} AS RESTRICTIVE
                 USING (true) WITH CHECK (ambit.readable('{target}', {column}))"""


def mend(op, finding):
    fixes = op.column(FIXES, finding)
    assert fixes
    for fix in fixes:
        op.run(fix)


@pytest.fixture
def schema(op, alice):
    op.run(SCHEMA)


def test_cascades_within_a_place_are_sound(op, schema):
    op.run("""ALTER TABLE items ADD FOREIGN KEY (set_id, scope_id) REFERENCES sets (id, scope_id)
              ON DELETE CASCADE ON UPDATE CASCADE""")
    assert op.rows(FINDINGS) == []


def test_a_cascade_past_its_actors_rights_is_found(op, schema):
    assert_found_and_mended(
        op,
        "cascade",
        *[
            f"{CASCADE} {action}" + checked("items", "set_id", "sets")
            for action in ["ON DELETE CASCADE", "ON DELETE SET DEFAULT", "ON UPDATE SET NULL"]
        ],
        "SELECT ambit.protect('cards', via => 'board_id', acl => true)",
        "SELECT ambit.protect('cards', via => 'board_id', resource => 'hives')",
        "GRANT DELETE ON users TO app",
        "GRANT UPDATE (id) ON users TO PUBLIC",
        """CREATE TABLE realms (id int PRIMARY KEY); GRANT DELETE ON realms TO app;
           ALTER TABLE users ADD realm int REFERENCES realms ON DELETE CASCADE""",
        # One board's admin would delete rows of the whole team, a team's those of a closed board.
        """CREATE TABLE feed (team_id bigint, board text REFERENCES boards ON DELETE CASCADE);
           SELECT ambit.protect('feed', scope_path => 'teams/{team_id}')"""
        + checked("feed", "board", "boards"),
        """CREATE TABLE labels (id int PRIMARY KEY, team_id bigint);
           SELECT ambit.protect('labels', scope_path => 'teams/{team_id}');
           ALTER TABLE cards ADD label int REFERENCES labels ON DELETE CASCADE"""
        + checked("cards", "label", "labels"),
    )


def test_the_fix_of_a_cascade_keeps_the_rows(op, app, schema, make_agent):
    limited = make_agent("limited", {"acme": "rwx", "acme/archive": "r--"})
    op.run(f"""
        {CASCADE} ON DELETE CASCADE;
        INSERT INTO sets VALUES (1, ambit.scope_id('acme'));
        INSERT INTO items VALUES (1, ambit.scope_id('acme/archive'), 1);
    """)
    assert attempt(app, limited, "DELETE FROM sets") == 1
    mend(op, "foreign_key")
    mend(op, "cascade")
    assert attempt(app, limited, "DELETE FROM sets") == "23503"


def test_the_fix_of_a_cascade_keeps_the_rest_of_the_key(op, schema):
    rest = "MATCH FULL ON UPDATE CASCADE{} DEFERRABLE INITIALLY DEFERRED NOT VALID"
    key = "FOREIGN KEY (set_id) REFERENCES users(id) " + rest
    op.run("ALTER TABLE items ADD CONSTRAINT k " + key.format(" ON DELETE SET NULL (set_id)"))
    op.run("GRANT DELETE ON users TO app")
    mend(op, "cascade")
    definition = "SELECT pg_get_constraintdef(oid) FROM pg_constraint WHERE conname = 'k'"
    assert op.value(definition) == key.format("")


def test_an_unprotected_table_that_refers_to_a_protected_one_is_found(op, schema):
    assert_found_and_mended(
        op,
        "unprotected_child",
        'CREATE TABLE "Tags" ("setId" int NOT NULL REFERENCES sets ON DELETE CASCADE)',
        "CREATE TABLE tags (a int, b uuid, FOREIGN KEY (b, a) REFERENCES sets (scope_id, id))",
        """CREATE TABLE tags (n int, board text REFERENCES boards) PARTITION BY LIST (n);
           CREATE TABLE tags_1 PARTITION OF tags DEFAULT""",
        """CREATE TABLE prices (id bytea PRIMARY KEY, scope_id uuid);
           SELECT ambit.protect('prices', 'scope_id');
           CREATE TABLE tags (price bytea REFERENCES prices)""",
    )


def test_it_is_an_error_where_its_rows_belong_to_tenants_and_are_open(op, app, schema, alice):
    op.run("""
        CREATE TABLE tags (team bigint REFERENCES teams, set_id int NOT NULL REFERENCES sets);
        INSERT INTO sets VALUES (1, ambit.scope_id('acme')), (2, NULL);
        INSERT INTO tags VALUES (NULL, 1), (NULL, 2);
        GRANT SELECT ON tags TO app;
        ALTER TABLE users ADD current_team bigint REFERENCES teams;
    """)
    children = (
        "SELECT severity, object FROM ambit.check_setup() WHERE finding = 'unprotected_child'"
    )
    assert op.rows(children) == [("error", "public.tags"), ("warning", "public.users")]
    op.run("COMMENT ON TABLE users IS 'ambit:intended'")
    mend(op, "unprotected_child")
    assert op.rows(children) == []
    assert attempt(app, alice.credential, "SELECT set_id FROM tags") == [1]
    assert op.value("SELECT NOT relrowsecurity FROM pg_class WHERE oid = 'users'::regclass")


def test_no_fix_breaks_an_upsert(op, app, schema, alice):
    op.run(f"""
        {CASCADE} ON DELETE CASCADE;
        ALTER TABLE items ADD CONSTRAINT by_slug UNIQUE (slug);
        CREATE UNIQUE INDEX by_number ON items (id, slug) WHERE id > 0;
        COMMENT ON INDEX by_number IS 'Ours.';
        INSERT INTO sets VALUES (1, ambit.scope_id('acme'));
        INSERT INTO items VALUES (1, ambit.scope_id('acme'), 1, 'a');
    """)
    for finding in ["cascade", "foreign_key", "unique_key"]:
        mend(op, finding)
    assert op.rows(FINDINGS) == []
    assert op.value("SELECT obj_description('by_number'::regclass)") == "Ours. ambit:intended"
    for target in ["(id)", "(slug)", "ON CONSTRAINT by_slug", "(id, slug) WHERE id > 0"]:
        upsert = f"INSERT INTO items TABLE items ON CONFLICT {target} DO UPDATE SET set_id = 1"
        assert attempt(app, alice.credential, upsert) == 1, target


def test_sixty_tables_with_ordinary_keys_do_not_bury_an_error(op):
    op.run("CREATE TABLE users (id int PRIMARY KEY); CREATE TABLE teams (id text PRIMARY KEY)")
    cascade = "ON DELETE CASCADE ON UPDATE CASCADE"
    for number in range(58):
        team = "" if number % 3 == 2 else f"team_id text NOT NULL REFERENCES teams {cascade},"
        parent = f"t{number - 1}" if number else "teams"
        op.run(f"""
            CREATE TABLE t{number} (
                id text PRIMARY KEY, {team} parent_id text NOT NULL REFERENCES {parent} {cascade},
                author int REFERENCES users ON DELETE SET NULL, token text UNIQUE,
                name text, UNIQUE (parent_id, name));
            GRANT ALL ON t{number} TO app
        """)
    for call in op.column("SELECT statement FROM ambit.suggest_protection('teams')"):
        op.run(call or "")
    op.run("CREATE VIEW report AS TABLE t7")
    found = op.rows("SELECT severity, finding, object, fix FROM ambit.check_setup()")
    assert [row[:2] for row in found] == [
        ("error", "owner_rights_view"),
        ("warning", "foreign_key"),
        ("warning", "unconfined_role"),
        ("warning", "unique_key"),
    ]
    assert len(found[3][2].split(", ")) == 58
    for _, finding, _, fix in found:
        if finding != "unconfined_role":
            op.run(fix)
    assert op.rows(FINDINGS) == []


@pytest.mark.parametrize(
    "key",
    [
        "FOREIGN KEY (set_id) REFERENCES items(id) ON DELETE CASCADE",
        "FOREIGN KEY (set_id, slug) REFERENCES sets(id, slug) ON DELETE CASCADE",
        "FOREIGN KEY (slug) REFERENCES sets(slug) ON DELETE CASCADE",
    ],
)
def test_the_fix_of_a_foreign_key_keeps_the_key_and_the_finding_on_its_cascade(op, schema, key):
    op.run(f"""
        ALTER TABLE sets ADD slug text UNIQUE, ADD UNIQUE (id, slug);
        ALTER TABLE items ADD CONSTRAINT k {key};
        COMMENT ON CONSTRAINT k ON items IS 'Ours.';
    """)
    mend(op, "foreign_key")
    stored = "SELECT pg_get_constraintdef(oid), obj_description(oid) FROM pg_constraint"
    assert op.rows(f"{stored} WHERE conname = 'k'") == [(key, "Ours. ambit:foreign_key")]
    assert op.column(FIXES, "foreign_key") == []
    assert len(op.column(FIXES, "cascade")) == 1
