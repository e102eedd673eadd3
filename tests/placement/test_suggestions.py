"""`suggest_protection` returns calls that run in order and keep tenants apart."""

import pytest

from harness import refused
from harness.attempts import Actor

TEAMS = """
    ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO PUBLIC;
    ALTER DEFAULT PRIVILEGES GRANT USAGE ON SCHEMAS TO PUBLIC;
    CREATE TABLE teams (id bigint PRIMARY KEY, slug text NOT NULL UNIQUE);
    INSERT INTO teams VALUES (1, '1'), (2, '2');
"""
BOARD = "id int PRIMARY KEY, team_id bigint NOT NULL REFERENCES teams"
DIRECT = "scope_path => 'teams/{team_id}'"

# Each table's columns, and a part of the call that it should get.
SCHEMAS = {
    "a chain": {
        "z": (BOARD, DIRECT),
        "y": ("id int PRIMARY KEY, up int NOT NULL REFERENCES z", "via => 'up'"),
        "x": ("up bigint REFERENCES y", "via => 'up'"),
    },
    "a self-reference": {"posts": (f"{BOARD}, post_id int REFERENCES posts", DIRECT)},
    "two routes": {
        "boards": (BOARD, DIRECT),
        "cards": ("team_id int REFERENCES teams, b int NOT NULL REFERENCES boards", "via => 'b'"),
        "pins": ("team_id int NOT NULL REFERENCES teams, b int NOT NULL REFERENCES boards", DIRECT),
    },
    "composite keys": {
        "boards": (f"{BOARD}, n int, UNIQUE (n, id)", DIRECT),
        "cards": ("b int, a int, FOREIGN KEY (a, b) REFERENCES boards (n, id)", "via => 'a, b'"),
    },
    "a key to another column": {"links": ("slug varchar REFERENCES teams (slug)", "via => 'slug'")},
    "a shared key": {"plans": ("id bigint PRIMARY KEY REFERENCES teams", "'teams/{id}'")},
    "names alone": {
        "categories": ('id int PRIMARY KEY, "teamId" text', "'teams/{teamId}'"),
        "items": ("category_id bigint", "via_table => 'public.categories'"),
    },
    "quoted names": {
        '"Bob\'s Board"': ('"Id" int PRIMARY KEY, "Team Id" int REFERENCES teams', "{Team Id}"),
        '"order"': ('"select" int REFERENCES "Bob\'s Board"', "via => 'select'"),
    },
    "a domain": {"boards": ("team_id information_schema.cardinal_number", DIRECT)},
    "punctuation in columns": {
        "boards": ('id int PRIMARY KEY, "team:id" int REFERENCES teams', "protect"),
        "cards": ('"board, first" int REFERENCES boards', "protect"),
    },
}


def suggest(op, tenant="teams"):
    rows = op.rows("SELECT tbl::text, statement, note FROM ambit.suggest_protection(%s)", tenant)
    return {table: (statement, note) for table, statement, note in rows}


def fill(op, table):
    """Adds a row for each of the two teams, with the team's number in every column."""
    width = op.value("SELECT relnatts FROM pg_class WHERE oid = %s::regclass", table)
    for team in ("'1'", "'2'"):
        op.run(f"INSERT INTO {table} VALUES ({', '.join([team] * width)})")


@pytest.fixture
def follow(op, app, make_agent):
    """Runs the calls, and checks that an owner of team 1 gets one row of each table's two."""
    op.run(TEAMS)

    def run(house="teams"):
        calls = {table: call for table, (call, _) in suggest(op).items() if call}
        for call in calls.values():
            op.run(call)
        alice = Actor(app, make_agent("alice", {f"{house}/1": "rwx"}))
        for table in calls:
            rows = alice.do(f"SELECT t::text FROM {table} t")
            assert len(rows) == 1 and "2" not in rows[0], (table, rows)
        assert not any(call for call, _ in suggest(op).values())
        return calls

    return run


@pytest.mark.parametrize("name", SCHEMAS)
def test_the_calls_protect_the_schema(op, follow, name):
    for table, (columns, _) in SCHEMAS[name].items():
        op.run(f"CREATE TABLE {table} ({columns})")
        fill(op, table)
    calls = follow()
    for table, (_, expected) in SCHEMAS[name].items():
        assert expected in calls[table]


def test_cycles_are_cut(op, follow):
    op.run(f"""
        CREATE TABLE boards ({BOARD}, cover int);
        CREATE TABLE cards (id int PRIMARY KEY, board_id int NOT NULL REFERENCES boards);
    """)
    fill(op, "boards")
    fill(op, "cards")
    op.run("""
        ALTER TABLE boards ADD FOREIGN KEY (cover) REFERENCES cards;
        ALTER TABLE teams ADD home int REFERENCES boards;
    """)
    assert list(follow()) == ["teams", "boards", "cards"]


def test_schemas_and_partitions(op, follow):
    op.run(f"""
        CREATE SCHEMA "Work"; CREATE SCHEMA apart;
        CREATE TABLE apart.things (id int);
        CREATE TABLE "Work".boards ({BOARD}) PARTITION BY LIST (id);
        CREATE TABLE "Work".boards_1 PARTITION OF "Work".boards FOR VALUES IN (1);
        CREATE TABLE "Work".boards_2 PARTITION OF "Work".boards DEFAULT;
        CREATE TABLE boards (b int REFERENCES "Work".boards) PARTITION BY LIST (b);
        CREATE TABLE boards_all PARTITION OF boards DEFAULT;
    """)
    fill(op, '"Work".boards')
    fill(op, "boards")
    assert list(follow()) == ["teams", '"Work".boards', "boards"]


def test_a_chain_ends_at_eight_tables(op, follow):
    for n in range(1, 10):
        parent = f"t{n - 1}" if n > 1 else "teams"
        op.run(f"CREATE TABLE t{n} (id int PRIMARY KEY REFERENCES {parent})")
        fill(op, f"t{n}")
    assert "longer than 8" in suggest(op)["t9"][1]
    assert len(follow()) == 9


def test_it_goes_on_from_a_tenant_table_that_is_protected_under_another_name(op, follow):
    op.run(
        f"CREATE TABLE boards ({BOARD}); SELECT ambit.protect('teams', scope_path => 'org/{{id}}')"
    )
    fill(op, "boards")
    assert list(follow("org")) == ["boards"]


def test_a_table_is_not_taken_to_hang_from_its_own_join_table(op):
    """`team_site` ends in `site`, as a Django table would, but its key is no site's id."""
    op.run(f"""{TEAMS}
        CREATE TABLE site (site_id int PRIMARY KEY, secret text);
        CREATE TABLE team_site (id int PRIMARY KEY, team_id bigint NOT NULL, site_id int NOT NULL);
        CREATE TABLE visit (site_id int NOT NULL);
    """)
    assert [table for table, (call, _) in suggest(op).items() if not call] == ["site", "visit"]


def test_a_column_named_like_a_tables_own_key_leads_to_it(op):
    op.run(f"""{TEAMS}
        CREATE TABLE "App_ProjectTable" (project_id int PRIMARY KEY, team_id int REFERENCES teams);
        CREATE TABLE spend (project_id int);
    """)
    assert suggest(op)["spend"][0]


def test_only_a_table_of_members_is_said_to_be_one(op):
    op.run(f"{TEAMS} ALTER TABLE teams ADD default_role text")
    assert "sync_grants" not in suggest(op)["teams"][1]


def test_the_advice_on_nulls_can_be_followed(op, app, make_agent):
    op.run(f"""{TEAMS}
        CREATE TABLE boards ({BOARD}); CREATE TABLE cards (b int REFERENCES boards);
        INSERT INTO cards VALUES (NULL); GRANT SELECT ON cards TO app
    """)
    advised = []
    for table, (call, note) in suggest(op).items():
        if "when_null => 'general'" in note:
            advised.append(table)
            call = call.rstrip(";").removesuffix(")") + ", when_null => 'general')"
        op.run(call)
    assert advised == ["cards"]
    with app.login(make_agent("stranger").key):
        assert app.rows("TABLE cards") == [(None,)]


def test_it_changes_nothing_and_says_what_to_check(op):
    op.run(f"""{TEAMS}
        CREATE TABLE colours (id int PRIMARY KEY);
        CREATE TABLE jobs (id int);
        CREATE TABLE members ({BOARD}, role text, colour int REFERENCES colours);
        CREATE TABLE loans ({BOARD}, lender bigint NOT NULL REFERENCES teams);
        CREATE TABLE logs (team_id int);
    """)
    with op.transaction():
        op.run("SET TRANSACTION READ ONLY")
        found = suggest(op)
    assert [table for table, (call, _) in found.items() if not call] == ["colours", "jobs"]
    for table, words in [
        ("colours", "shared"),
        ("jobs", "No foreign key"),
        ("members", "sync_grants"),
        ("loans", "lender leads there too"),
        ("logs", "by its name"),
        ("logs", "NULL"),
    ]:
        assert words in found[table][1]


def test_it_needs_an_operator_and_a_table_with_one_key(op, app):
    op.run(f"{TEAMS} CREATE TABLE pairs (a int, b int, PRIMARY KEY (a, b))")
    with refused("forbidden"):
        suggest(app)
    with refused("invalid_argument") as refusal:
        suggest(op, "pairs")
    assert "primary key" in refusal.message


def test_a_key_that_does_not_name_its_table_leads_nowhere(op):
    op.run(f"""{TEAMS}
        CREATE TABLE "App_SpendLogs" (request_id text PRIMARY KEY, team_id int REFERENCES teams);
        CREATE TABLE "App_UserTable" (user_id text PRIMARY KEY, team_id int REFERENCES teams);
        CREATE TABLE "App_EndUserTable" (user_id text PRIMARY KEY);
        CREATE TABLE notices (request_id text);
    """)
    unplaced = {table for table, (call, _) in suggest(op).items() if not call}
    assert unplaced == {'"App_EndUserTable"', "notices"}


def test_a_row_follows_its_user_only_for_want_of_anything_else(op):
    op.run(f"""{TEAMS}
        CREATE TABLE users ({BOARD});
        CREATE TABLE zones ({BOARD});
        CREATE TABLE seats (user_id int NOT NULL, zone_id int NOT NULL);
        CREATE TABLE tokens (user_id int NOT NULL REFERENCES users);
    """)
    found = suggest(op)
    assert "via => 'zone_id'" in found["seats"][0]
    assert "via => 'user_id'" in found["tokens"][0] and "private" in found["tokens"][1]


def test_users_do_not_belong_to_the_team_that_they_last_looked_at(op):
    op.run(f"""{TEAMS}
        CREATE TABLE users (id int PRIMARY KEY, current_team_id bigint REFERENCES teams);
        CREATE TABLE tokens (user_id int NOT NULL REFERENCES users);
    """)
    found = suggest(op)
    assert [table for table, (call, _) in found.items() if call] == ["teams"]
    assert "current_team_id only remembers" in found["users"][1]


def test_it_tells_of_a_tables_own_policies_and_of_a_join_table(op):
    op.run(f"""{TEAMS}
        CREATE TABLE sites (id int PRIMARY KEY);
        CREATE TABLE team_sites (team_id bigint, site_id int);
        CREATE POLICY ours ON team_sites USING (true);
    """)
    found = suggest(op)
    assert "own policies" in found["team_sites"][1] and "own policies" not in found["teams"][1]
    assert "team_sites refers to it" in found["sites"][1]
