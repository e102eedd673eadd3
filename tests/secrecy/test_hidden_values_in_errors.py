"""No error carries a value of a row that a foreign key's action, or a blind write, has reached."""

import psycopg
import pytest

SECRET = "unspeakable"
# The caller has no privilege on `reviews`, and its rows are in a scope that the caller cannot read.
SCHEMA = f"""
    CREATE EXTENSION btree_gist;
    CREATE DOMAIN small AS int CHECK (VALUE < 50);
    CREATE TABLE people (id int PRIMARY KEY, name text UNIQUE, scope_id uuid);
    INSERT INTO people VALUES (1, 'a', ambit.scope_id('acme')), (2, 'b', ambit.scope_id('acme'));
    GRANT ALL ON people TO app;
    CREATE TABLE reviews (scope_id uuid, body text DEFAULT '{SECRET}', {{}}) {{}};
"""
TO_NULL = "person int REFERENCES people ON DELETE SET NULL"
TO_TWO = "person int DEFAULT 2 REFERENCES people ON DELETE SET DEFAULT"
FOLLOWS = "person int REFERENCES people ON UPDATE CASCADE"
DELETE, RENUMBER = "DELETE FROM people WHERE id = 1", "UPDATE people SET id = 99 WHERE id = 1"
SECOND_ROW = (
    f"INSERT INTO reviews (scope_id, body, person) VALUES (ambit.scope_id('hr'), '{SECRET}', 2)"
)
REPLIES = f"""
    CREATE UNIQUE INDEX ON reviews (body);
    CREATE TABLE replies (review text REFERENCES reviews (body) {{}},
                          body text DEFAULT '{SECRET}' {{}});
    INSERT INTO replies VALUES ('{SECRET}')
"""
GOES_TOO = "person int REFERENCES people ON DELETE CASCADE"
AT_COMMIT = "DEFERRABLE INITIALLY DEFERRED"

# The table's further columns, more SQL, the caller's statement, and the SQLSTATE.
FAULTS = {
    "check": (f"{TO_NULL} CHECK (person IS NOT NULL)", "", DELETE, "23514"),
    "not_null": (f"{TO_NULL} NOT NULL", "", DELETE, "23502"),
    "unique": (f"{TO_TWO}, UNIQUE (person, body)", SECOND_ROW, DELETE, "23505"),
    "unique_later": (f"{TO_TWO}, UNIQUE (person, body) DEFERRABLE", SECOND_ROW, DELETE, "23505"),
    "unique_at_commit": (
        f"{TO_TWO}, UNIQUE (person, body) {AT_COMMIT}",
        SECOND_ROW,
        DELETE,
        "23505",
    ),
    "exclusion": (
        f"{TO_TWO}, EXCLUDE USING gist (person WITH =, body WITH =)",
        SECOND_ROW,
        DELETE,
        "23P01",
    ),
    "exclusion_at_commit": (
        f"{TO_TWO}, EXCLUDE USING gist (person WITH =, body WITH =) {AT_COMMIT}",
        SECOND_ROW,
        DELETE,
        "23P01",
    ),
    "domain": (FOLLOWS.replace("int", "small"), "", RENUMBER, "23514"),
    "generated": (
        f"{TO_NULL}, n int GENERATED ALWAYS AS (CASE WHEN person ISNULL THEN body::int END) STORED",
        "",
        DELETE,
        "22P02",
    ),
    "context": (
        f"{TO_NULL} CHECK (person IS NOT NULL OR body::jsonb IS NULL)",
        "",
        DELETE,
        "22P02",
    ),
    "index": (
        TO_NULL,
        "CREATE INDEX ON reviews ((body::int)) WHERE person IS NULL",
        DELETE,
        "22P02",
    ),
    "index_size": (
        f"{TO_NULL}, long text",
        """UPDATE reviews
           SET long = (SELECT string_agg(md5(n::text), '') FROM generate_series(1, 100) n);
           CREATE INDEX ON reviews (long) WHERE person IS NULL""",
        DELETE,
        "54000",
    ),
    "still_referenced": (GOES_TOO, REPLIES.format("", ""), DELETE, "23503"),
    "still_referenced_at_commit": (GOES_TOO, REPLIES.format(AT_COMMIT, ""), DELETE, "23503"),
    "not_present": (
        FOLLOWS,
        f"""CREATE TABLE pairs (a int, b text, UNIQUE (a, b));
            INSERT INTO pairs VALUES (1, '{SECRET}');
            ALTER TABLE reviews ADD FOREIGN KEY (person, body) REFERENCES pairs (a, b)""",
        RENUMBER,
        "23503",
    ),
    "unprotected_grandchild": (
        GOES_TOO,
        REPLIES.format("ON DELETE SET NULL", "CHECK (review IS NOT NULL)"),
        DELETE,
        "23514",
    ),
    "partition": (FOLLOWS, "", RENUMBER, "23514"),
    "trigger": (
        TO_NULL,
        """CREATE TABLE copies (body text CHECK (body = ''));
           CREATE FUNCTION copy() RETURNS trigger LANGUAGE plpgsql
           AS $$ BEGIN EXECUTE format('INSERT INTO copies VALUES (%L)', OLD.body);
                       RETURN NEW; END $$;
           CREATE TRIGGER zzz BEFORE UPDATE ON reviews FOR EACH ROW EXECUTE FUNCTION copy()""",
        DELETE,
        "23514",
    ),
}
PARTITIONS = """PARTITION BY RANGE (person, body);
    CREATE TABLE reviews_1 PARTITION OF reviews FOR VALUES FROM (0, '') TO (9, '')"""
BY_SCOPE = "SELECT ambit.protect('reviews', 'scope_id')"
HANDLER = """
    DO $$ DECLARE said text[] = '{{}}'; BEGIN
        {};
        SET CONSTRAINTS ALL IMMEDIATE;
    EXCEPTION WHEN OTHERS THEN
        DECLARE message text; detail text; hint text; context text; BEGIN
            GET STACKED DIAGNOSTICS message = MESSAGE_TEXT, detail = PG_EXCEPTION_DETAIL,
                                    hint = PG_EXCEPTION_HINT, context = PG_EXCEPTION_CONTEXT;
            RAISE NOTICE '% % % % %', SQLSTATE, message, detail, hint, context;
        END;
    END $$
"""
NAMES = ["sqlstate", "schema_name", "table_name", "column_name", "datatype_name", "constraint_name"]


@pytest.fixture
def key(make_agent):
    return make_agent("alice", {"acme": "rwx"}).key


def prepare(op, fault, protection=BY_SCOPE):
    columns, more, statement, state = FAULTS[fault]
    op.run(SCHEMA.format(columns, PARTITIONS if fault == "partition" else ""))
    op.run("INSERT INTO reviews (scope_id, person) VALUES (ambit.create_scope('hr'), 1)")
    op.run(f"{more}; {protection}")
    return statement, state


def failure(connection, statement):
    with pytest.raises(psycopg.Error) as raised:
        connection.run(statement)
    return raised.value


def text_of(error):
    return str([error.pgresult.error_field(field) for field in psycopg.pq.DiagnosticField])


@pytest.mark.parametrize("fault", FAULTS)
def test_an_actions_error_keeps_its_names_and_loses_its_values(
    op, connect, cluster, database, key, fault
):
    statement, state = prepare(op, fault)
    whole = failure(op, statement)
    assert whole.sqlstate == state
    assert (SECRET in text_of(whole)) == (fault not in ["domain", "index_size"])

    def check(options):
        error = failure(connect(options=options), statement)
        assert SECRET not in text_of(error)
        assert [getattr(error.diag, name) for name in NAMES] == [
            getattr(whole.diag, name) for name in NAMES
        ]
        assert (error.diag.message_primary == whole.diag.message_primary) == state.startswith("23")

        app = connect(options=options)
        app.run(HANDLER.format(statement))
        (notice,) = app.notices
        assert notice.startswith(state) and SECRET not in notice

    # Nothing has loaded the library when the first of these begins.
    op.run(f"ALTER DATABASE {database} SET log_min_messages = panic")
    check("")
    op.run("SELECT ambit.protect('people', 'scope_id')")
    check(f"-c ambit.key={key}")


def test_a_table_with_no_row_trigger_loads_the_library(op, connect, key):
    statement, _ = prepare(op, "check", "SELECT ambit.protect('reviews', resource => 'review')")
    assert SECRET not in text_of(failure(connect(), statement))


def test_a_constraint_that_a_later_statement_checks(op, app, key):
    statement, state = prepare(op, "unique_at_commit")
    app.run("BEGIN")
    app.run(statement)
    app.run(HANDLER.format("NULL"))
    (notice,) = app.notices
    assert notice.startswith(state) and SECRET not in notice
    error = failure(app, "COMMIT")
    assert error.sqlstate == state and SECRET not in text_of(error)


def test_the_log_has_the_whole_error(op, app, cluster, key):
    statement, _ = prepare(op, "generated")
    start = len(cluster.log())
    assert "log" in failure(app, statement).diag.message_hint
    assert f'invalid input syntax for type integer: "{SECRET}"' in cluster.log()[start:]


def test_errors_about_no_hidden_row_keep_their_detail(op, connect, make_role, key):
    statement, _ = prepare(op, "check")
    op.run("""
        CREATE TABLE pets (person int NOT NULL REFERENCES people ON DELETE SET NULL,
                           name text UNIQUE);
        INSERT INTO pets VALUES (2, 'rex');
        GRANT ALL ON pets TO app;
    """)
    migrator = make_role("migrator", "BYPASSRLS")
    op.run(f"GRANT ALL ON people TO {migrator}")
    assert SECRET in failure(connect(migrator), statement).diag.message_detail

    app = connect()
    assert failure(app, statement).diag.message_detail is None
    op.run("ALTER TABLE reviews DROP CONSTRAINT reviews_person_check")
    app.run("BEGIN")
    # This action succeeds, and the next error of the same statement is about the caller's own row.
    assert (
        "(name)=(rex)"
        in failure(app, f"{statement}; INSERT INTO pets VALUES (2, 'rex')").diag.message_detail
    )
    app.run("ROLLBACK")
    op.run("ALTER TABLE reviews DROP CONSTRAINT reviews_person_fkey")
    assert "(null, rex)" in failure(app, "DELETE FROM people WHERE id = 2").diag.message_detail


def test_what_a_trigger_raises_is_its_owners_choice(op, app, key):
    statement, _ = prepare(op, "check")
    op.run("""
        CREATE FUNCTION veto() RETURNS trigger LANGUAGE plpgsql
        AS $$ BEGIN RAISE NOTICE 'asked'; RAISE 'still under review' USING HINT = 'Wait.'; END $$;
        CREATE TRIGGER veto BEFORE UPDATE ON reviews FOR EACH ROW EXECUTE FUNCTION veto()
    """)
    app.run("SELECT ambit.agent_id()")
    error = failure(app, statement).diag
    assert (error.message_primary, error.message_hint, app.notices) == (
        "still under review",
        "Wait.",
        ["asked"],
    )


def test_delete_row_on_a_visible_row(op, app, key):
    prepare(op, "check")
    op.run("SELECT ambit.protect('people', 'scope_id')")
    app.run("SELECT ambit.login(%s, for_session => true)", key)
    error = failure(app, "SELECT ambit.delete_row('people', 1)")
    assert error.diag.constraint_name == "reviews_person_check" and SECRET not in text_of(error)


def test_an_update_of_rows_that_the_caller_may_write_and_not_read(op, connect, make_agent):
    writer = make_agent("writer", {"acme": "-w-"})
    op.run(f"""
        CREATE TABLE vault (scope_id uuid, secret text, cast_it bool,
                            n int GENERATED ALWAYS
                            AS (CASE WHEN cast_it THEN secret::int END) STORED);
        INSERT INTO vault VALUES (ambit.scope_id('acme'), '{SECRET}');
        GRANT ALL ON vault TO app;
        SELECT ambit.protect('vault', 'scope_id');
    """)
    update = "UPDATE vault SET cast_it = true"
    for statement in [
        update,
        f"WITH changed AS ({update}) SELECT",
        f"WITH changed AS ({update} RETURNING 1) TABLE changed",
        "MERGE INTO vault USING (SELECT) s ON true WHEN MATCHED THEN UPDATE SET cast_it = true",
    ]:
        error = failure(connect(options=f"-c ambit.key={writer.key}"), statement)
        assert error.sqlstate == "22P02" and SECRET not in text_of(error), statement

    reader = make_agent("reader", {"acme": "rw-"})
    app = connect(options=f"-c ambit.key={reader.key}")
    assert SECRET in text_of(failure(app, f"{update} WHERE secret > ''"))


@pytest.mark.parametrize("has_own_objects", [False, True], ids=["as_owner", "as_caller"])
def test_a_tree_row_that_ambit_changes_for_the_caller(op, app, make_agent, has_own_objects):
    admin = make_agent("admin", {"acme": "-wx"})
    op.run(f"""
        CREATE TABLE folders (id uuid PRIMARY KEY, parent_id uuid, title text,
                              deleted bool DEFAULT false CHECK (NOT deleted OR title::int > 0));
        SELECT ambit.protect_tree('folders', deleted_column => 'deleted');
        INSERT INTO folders VALUES (gen_random_uuid(), ambit.scope_id('acme'), '{SECRET}');
    """)
    if has_own_objects:
        app.run("CREATE TEMP TABLE own ()")
    app.run("SELECT ambit.login(%s, for_session => true)", admin.key)
    error = failure(app, f"SELECT ambit.delete_scope('{op.value('SELECT id FROM folders')}')")
    assert error.sqlstate == "22P02" and SECRET not in text_of(error)


def test_ambits_own_error_about_a_row_that_an_action_changed(op, app, key):
    op.run("""
        CREATE TABLE teams (id int PRIMARY KEY);
        CREATE TABLE folders (id uuid PRIMARY KEY, parent_id uuid,
                              team int REFERENCES teams ON DELETE SET NULL);
        GRANT ALL ON teams TO app;
        SELECT ambit.protect_tree('folders', under => 'teams/{team}');
        INSERT INTO teams VALUES (1);
        INSERT INTO folders VALUES (gen_random_uuid(), NULL, 1);
    """)
    hidden = str(op.value("SELECT id FROM folders"))
    assert hidden in text_of(failure(op, "DELETE FROM teams"))
    app.run("SELECT ambit.login(%s, for_session => true)", key)
    error = failure(app, "DELETE FROM teams")
    assert error.sqlstate == "22023" and hidden not in text_of(error)


def test_no_printed_plan_has_a_hidden_key(op, connect, key):
    prepare(op, "still_referenced_at_commit")
    as_bytes = " ".join(str(byte) for byte in SECRET.encode())

    def printed(role):
        connection, plans = connect(role), []
        connection.raw.add_notice_handler(lambda notice: plans.append(notice.message_detail or ""))
        connection.run("SET debug_print_plan = on; SET client_min_messages = log")
        failure(connection, DELETE)
        assert connection.value("SHOW debug_print_plan") == "on"
        return " ".join(" ".join(plans).split())

    assert as_bytes in printed("postgres")
    assert as_bytes not in printed("app")
