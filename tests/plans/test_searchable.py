"""A search on a `searchable` column uses its index, and finds what it would find without."""

import pytest

from harness.plans import searched_indexes

pytestmark = pytest.mark.optimized

# The agent reads `acme`, which has two rows in three. Each value of n is in both tenants.
ROWS = """
    CREATE EXTENSION pg_trgm;
    CREATE EXTENSION btree_gist;
    CREATE VIEW made AS
    SELECT i AS id, ambit.scope_id(team) AS scope_id, team, md5(n::text) AS body,
           to_tsvector('simple', 'all w' || n) AS words, ARRAY['t' || n] AS tags,
           jsonb_build_object('kind', 'k' || n, 'has' || n, true) AS meta,
           'User' || n || '@Example.com' AS email, n::numeric AS price
    FROM generate_series(1, 4000) i, mod(i, 500) n,
         LATERAL (SELECT CASE mod(i, 3) WHEN 0 THEN 'globex' ELSE 'acme' END) t (team);
    ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO PUBLIC;
"""
NOTES = "CREATE TABLE notes AS TABLE made"
BY_SCOPE = "protect('notes', 'scope_id'"
COLUMNS = "{body,words,tags,meta,email,price}"
WORD = "words @@ to_tsquery('simple', 'w7')"
EMAIL = "lower(email) = 'user7@example.com'"
TRIGRAMS = ["body LIKE '%e45fceea%'", "body ILIKE '%E45FCEEA%'", "body ~ 'e45fce+a16'"]
FULL_TEXT = [WORD, "words @@ websearch_to_tsquery('simple', 'w7 or w8')", "'w77:*' @@ words"]
SEARCHES = {
    "gin (words)": [*FULL_TEXT, f"{WORD} OR words @@ 'w9'", "words @@ ANY ('{w7,w8}'::tsquery[])"],
    "gist (words)": FULL_TEXT,
    "gist (id, words)": [WORD],
    "gin (to_tsvector('simple', body))": ["to_tsvector('simple', body) @@ md5('7')::tsquery"],
    "gin (body gin_trgm_ops)": [*TRIGRAMS, "body LIKE ANY ('{%e45fceea%,%f895fb98%}')"],
    "gist (body gist_trgm_ops(siglen=256))": TRIGRAMS,
    "btree (body text_pattern_ops)": ["body LIKE '8f14e%'"],
    "gin (meta)": [
        """meta @> '{"kind": "k7"}'""",
        "meta ? 'has7'",
        "meta ?| '{has7,has8}'",
        "meta ?& '{has7,kind}'",
    ],
    "gin (meta jsonb_path_ops)": [
        """meta @? '$.kind ? (@ == "k7")'""",
        """meta @@ '$.kind == "k7"'""",
    ],
    "gin (tags)": ["tags @> '{t7}'", "tags && '{t7,t8}'", "tags <@ '{t7,t8}'"],
    "btree (lower(email))": [EMAIL, "lower(email) IN ('user7@example.com', 'user8@example.com')"],
    "hash (lower(email))": [EMAIL],
    "btree ((meta ->> 'kind'))": ["meta ->> 'kind' = 'k7'", "meta ->> 'kind' > 'k98'"],
    "btree (price)": ["price = 7", "price BETWEEN 7 AND 8"],
}
PLACES = {
    "context": (NOTES, "protect('notes'"),
    "scope": (NOTES, BY_SCOPE),
    "loud": (NOTES, f"{BY_SCOPE}, on_denied => 'error'"),
    "set": (
        "CREATE TABLE notes AS SELECT *, jsonb_build_array(ARRAY[scope_id]) AS scopes FROM made",
        "protect('notes', 'scopes'",
    ),
    "lists": (
        """CREATE TABLE notes AS
           SELECT *, CASE team WHEN 'acme' THEN 'alice' ELSE 'bob' END AS owner,
                  NULL::text[] AS readers, NULL::text[] AS writers, NULL AS access_policy
           FROM made""",
        "protect('notes', acl => true",
    ),
    "path": (NOTES, "protect('notes', scope_path => 'teams/{team}'"),
    "via": (
        f"""{NOTES};
            CREATE TABLE teams AS SELECT DISTINCT team, scope_id FROM made;
            ALTER TABLE teams ADD PRIMARY KEY (team);
            ALTER TABLE notes ADD FOREIGN KEY (team) REFERENCES teams;
            SELECT ambit.protect('teams', 'scope_id')""",
        "protect('notes', via => 'team'",
    ),
    "tree": (
        "CREATE TABLE notes AS SELECT *, gen_random_uuid() AS node FROM made",
        "protect_tree('notes', 'node', 'scope_id'",
    ),
}


@pytest.fixture
def key(op, make_agent):
    op.run("SELECT ambit.create_scope('globex'), ambit.create_scope('teams/globex')")
    agent = make_agent("alice", {"acme": "rwx", "teams/acme": "rwx"})
    op.run(ROWS)
    return agent.key


@pytest.fixture
def compare(op, app, key):
    """Runs statements without `searchable` and with it. Each must gain its indexes, and no row."""

    def run_all(statements):
        outcomes = {}
        for statement in statements:
            with app.raw.transaction(force_rollback=True):
                app.run("SELECT ambit.login(%s)", key)
                outcomes[statement] = searched_indexes(app, statement), sorted(app.rows(statement))
        return outcomes

    def run(statements, indexes=("wanted",), call=BY_SCOPE):
        op.run(f"SELECT ambit.{call}); ANALYZE notes")
        plain = run_all(statements)
        op.run(f"SELECT ambit.{call}, searchable => '{COLUMNS}')")
        for statement, (used, rows) in run_all(statements).items():
            used_before, rows_before = plain[statement]
            assert used >= set(indexes) and not used_before & set(indexes), (statement, used)
            assert rows == rows_before != [], statement
        return [rows for _, rows in plain.values()]

    return run


def where(*conditions):
    return [f"SELECT id FROM notes WHERE {condition}" for condition in conditions]


def index(op, definition, name="wanted"):
    op.run(f"DROP INDEX IF EXISTS {name}; CREATE INDEX {name} ON notes USING {definition}")


def test_each_kind_of_search(op, compare):
    op.run(NOTES)
    for definition, conditions in SEARCHES.items():
        index(op, definition)
        for condition, rows in zip(conditions, compare(where(*conditions)), strict=True):
            (own,) = where(f"({condition}) AND team = 'acme' ORDER BY id")
            assert rows == op.rows(own) != op.rows(*where(f"{condition} ORDER BY id")), condition


def test_an_or_of_searches_on_several_columns(op, compare):
    op.run(f"{NOTES}; CREATE INDEX ON notes (id)")
    index(op, "gin (words)")
    index(op, "btree (lower(email))", "other")
    either = f"words @@ 'w9' OR {EMAIL}"
    compare(
        where(either, f"{either} OR id IN (3, 4)", f"(words @@ 'w9' AND id > 2000) OR {EMAIL}"),
        ["wanted", "other"],
    )


@pytest.mark.parametrize(
    ("definition", "condition", "joined"),
    [
        (
            "gin (words)",
            WORD,
            "to_tsquery('simple', current_setting('my.word')) q WHERE words @@ q",
        ),
        (
            "btree (lower(email))",
            EMAIL,
            "unnest('{user7@example.com,user8@example.com}'::text[]) q WHERE lower(email) = q",
        ),
    ],
    ids=["gin", "btree"],
)
def test_each_kind_of_statement(op, app, compare, definition, condition, joined):
    op.run(f"""
        {NOTES};
        CREATE VIEW invoked WITH (security_invoker) AS TABLE notes;
        CREATE VIEW barred WITH (security_invoker, security_barrier) AS
        SELECT * FROM notes WHERE id > 1000;
        CREATE VIEW searching WITH (security_invoker, security_barrier) AS
        SELECT * FROM notes WHERE {condition};
    """)
    index(op, definition)
    app.run("SET my.word = 'w7'")
    compare(
        [
            f"SELECT id FROM notes, {joined}",
            f"SELECT id FROM notes WHERE {condition} ORDER BY id DESC LIMIT 3",
            f"SELECT id FROM notes WHERE {condition} FOR UPDATE",
            f"SELECT id FROM (VALUES (1)) one LEFT JOIN notes ON {condition}",
            f"UPDATE notes SET price = 0 WHERE {condition} RETURNING id",
            f"DELETE FROM notes WHERE {condition} RETURNING id",
            f"DELETE FROM notes USING {joined} RETURNING id",
            f"SELECT id FROM invoked WHERE {condition}",
            "SELECT id FROM searching",
            f"UPDATE barred SET price = 0 WHERE {condition} RETURNING id",
        ]
    )


def test_generic_plans(op, app, compare):
    op.run(NOTES)
    index(op, "gin (words, body gin_trgm_ops, meta, tags)")
    app.run("""
        SET plan_cache_mode = force_generic_plan;
        PREPARE by_word AS SELECT id FROM notes, to_tsquery($1) q WHERE words @@ q;
        PREPARE by_text AS SELECT id FROM notes WHERE body ILIKE '%' || $1 || '%';
        PREPARE by_meta AS SELECT id FROM notes WHERE meta @> $1;
        PREPARE by_tags AS SELECT id FROM notes WHERE tags && $1;
    """)
    calls = ["word('w7')", "word('w8')", "text('E45FCEEA')", """meta('{"has7": true}')"""]
    compare([f"EXECUTE by_{call}" for call in [*calls, "tags('{t7}')"]])


@pytest.mark.parametrize("place", PLACES)
def test_each_kind_of_place_from_a_connections_first_statement(op, connect, key, compare, place):
    schema, call = PLACES[place]
    op.run(schema)
    index(op, "gin (words, body gin_trgm_ops)")
    statements = where(WORD, TRIGRAMS[1])
    rows, _ = compare(statements, call=call)
    assert len(rows) == (8 if place == "context" else 5)
    options = f"-c ambit.key={key}"
    assert "wanted" in searched_indexes(connect(options=options), statements[0])
    assert sorted(connect(options=options).rows(statements[0])) == rows


def test_partitions_whatever_their_order_of_columns(op, app, key, compare):
    op.run("""
        CREATE TABLE notes (LIKE made) PARTITION BY RANGE (id);
        CREATE TABLE early PARTITION OF notes FOR VALUES FROM (0) TO (2000);
        CREATE TABLE late AS
        SELECT price, email, meta, tags, words, body, team, scope_id, id FROM made LIMIT 0;
        ALTER TABLE notes ATTACH PARTITION late DEFAULT;
        INSERT INTO notes TABLE made;
        CREATE INDEX ON notes USING gin (words);
    """)
    joined = "SELECT id FROM notes, unnest('{w7,w8}'::tsquery[]) q WHERE words @@ q"
    statements = [*where(WORD), joined, f"DELETE FROM notes WHERE {WORD} RETURNING id"]
    compare(statements, ["early_words_idx", "late_words_idx"])
    op.run("""
        CREATE TABLE later AS SELECT * FROM made;
        UPDATE later SET id = -id;
        ALTER TABLE notes ATTACH PARTITION later FOR VALUES FROM (MINVALUE) TO (0);
        ANALYZE later;
    """)
    with app.login(key):
        assert "later_words_idx" in searched_indexes(app, statements[0])


@pytest.mark.parametrize(
    "policies",
    [
        ["aa ON notes AS RESTRICTIVE USING (id > 1000)"],
        ["zz ON notes AS RESTRICTIVE USING (id > (SELECT 1000))"],
        ["zz ON notes AS RESTRICTIVE USING (id NOT IN (SELECT generate_series(1, 1000)))"],
        ["aa ON notes USING (id > 2000)", "zz ON notes USING (id BETWEEN 1001 AND 2000)"],
    ],
    ids=["first", "last", "subquery", "permissive"],
)
def test_beside_the_tables_own_policies(op, compare, policies):
    op.run(NOTES + "".join(f"; CREATE POLICY {policy}" for policy in policies))
    index(op, "gin (words, body gin_trgm_ops)")
    for rows in compare(
        [*where(WORD, TRIGRAMS[0]), f"DELETE FROM notes WHERE {WORD} RETURNING id"]
    ):
        assert rows == [(1007,), (1507,), (2507,), (3007,)]


def test_a_confined_role(op, connect, make_role, key):
    op.run(f"{NOTES}; SELECT ambit.{BY_SCOPE}, searchable => '{COLUMNS}'); ANALYZE notes")
    index(op, "gin (words, body gin_trgm_ops)")
    role = make_role("confined")
    op.run("SELECT ambit.confine_role(%s)", role)
    confined = connect(role)
    # It cannot EXPLAIN, so the index's count shows the use. A backend reports that as it ends.
    with confined.login(key):
        found = [len(confined.rows(statement)) for statement in where(WORD, TRIGRAMS[1])]
    assert found == [5, 5]
    op.run("SELECT pg_terminate_backend(%s, 60000)", confined.pid)
    assert op.value("SELECT pg_stat_get_numscans('wanted'::regclass)") == 2


def test_columns_that_are_not_named_stay_as_they_were(op, app, key):
    op.run(f"{NOTES}; SELECT ambit.{BY_SCOPE}, searchable => '{{words,email}}')")
    index(op, "gin (words, tags)")
    index(op, "btree ((email || body))", "mixed")
    op.run("ANALYZE notes")
    with app.login(key):
        assert "wanted" in searched_indexes(app, *where(WORD))
        for statement in where(
            "tags @> '{t7}'", "email || body = ''", f"{WORD} OR tags @> '{{t7}}'"
        ):
            assert not searched_indexes(app, statement) & {"wanted", "mixed"}, statement
