"""A write to a view is as open as its rules, triggers and defaults."""

import pytest

INVOKER = "WITH (security_invoker)"
INSERTS = [
    "INSERT INTO front (id) VALUES (2)",
    "INSERT INTO above (id) VALUES (2)",
    "WITH added AS (INSERT INTO above (id) VALUES (2)) SELECT",
]
FINDINGS = "SELECT object, fix FROM ambit.check_setup() WHERE finding = 'owner_rights_rule'"


@pytest.fixture(autouse=True)
def views(op, key):
    op.run(f"""
        CREATE VIEW front {INVOKER} AS TABLE notes;
        CREATE VIEW above {INVOKER} AS TABLE front;
        CREATE VIEW beside {INVOKER} AS TABLE notes;
        CREATE TABLE plain (id int);
        CREATE FUNCTION own() RETURNS text RETURN 'own';
    """)


def assert_only_inserts_are_refused(wire, name):
    replies = {use: wire.query(use) for use in INSERTS}
    assert {use: reply.name for use, reply in replies.items()} == dict.fromkeys(INSERTS, name)
    others = ["SELECT body FROM above", "UPDATE above SET id = 1 RETURNING body"]
    assert wire.outcomes(*others) == dict.fromkeys(others, ["ours"])


@pytest.mark.parametrize(
    ("rule", "name"),
    [
        ("DO INSTEAD UPDATE notes SET body = 'taken' WHERE id = new.id", "public.notes"),
        ("WHERE EXISTS (SELECT FROM notes WHERE id = new.id) DO INSTEAD NOTHING", "public.notes"),
        ("DO ALSO INSERT INTO plain VALUES (new.id)", "public.plain"),
        ("DO ALSO SELECT FROM ambit.mutations", "ambit.mutations"),
        ("DO INSTEAD UPDATE beside SET body = own()", "public.own()"),
        ("DO ALSO NOTIFY changes", "NOTIFY"),
    ],
)
def test_a_rule_must_use_only_what_is_open_and_as_the_caller(op, wire, rule, name):
    wire.parse(INSERTS[1], "earlier").sync()
    op.run(f"CREATE RULE added AS ON INSERT TO front {rule}")
    assert_only_inserts_are_refused(wire, name)
    assert wire.run_prepared("earlier").name == name
    assert op.column("SELECT body FROM notes ORDER BY id") == ["ours", "theirs"]


def test_a_rule_acts_as_the_caller_through_an_invokers_view(op, role, wire):
    op.run(f"""
        CREATE RULE upsert AS ON INSERT TO front DO INSTEAD (
            INSERT INTO plain VALUES (new.id);
            UPDATE beside SET body = 'new' WHERE id = new.id RETURNING beside.*);
        SELECT ambit.allow_confined('{role}', 'plain');
    """)
    upsert = "INSERT INTO above (id) VALUES ({}) RETURNING body"
    assert [wire.query(upsert.format(id)).outcome for id in (1, 2)] == [["new"], []]
    assert op.rows(FINDINGS) == []
    op.run("CREATE RULE next AS ON UPDATE TO beside DO ALSO DELETE FROM notes")
    assert wire.query(upsert.format(1)).name == "public.notes"


def test_rules_in_a_circle_get_postgresqls_own_error(op, wire):
    op.run("CREATE RULE again AS ON INSERT TO front DO INSTEAD INSERT INTO above VALUES (new.id)")
    assert wire.query(INSERTS[0]).error == "42P17"


def test_a_views_trigger_must_be_open(op, role, wire):
    op.run("""
        CREATE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql
            AS 'BEGIN INSERT INTO plain VALUES (NEW.id); RETURN NEW; END';
        CREATE TRIGGER keep INSTEAD OF INSERT ON front FOR EACH ROW EXECUTE FUNCTION keep();
    """)
    assert_only_inserts_are_refused(wire, "public.keep()")
    merge = "MERGE INTO above USING (SELECT) s ON false WHEN NOT MATCHED THEN INSERT VALUES (2)"
    merges_into_views = int(op.value("SHOW server_version_num")) >= 170000
    assert wire.query(merge).error == ("confined" if merges_into_views else "0A000")
    op.run("SELECT ambit.allow_confined(%s, func => 'keep()')", role)
    assert wire.query(INSERTS[1]).tag == "INSERT 0 1"
    assert op.column("TABLE plain") == [2]


def test_a_views_default_must_be_open(op, role, wire):
    op.run("ALTER VIEW front ALTER body SET DEFAULT own()")
    assert_only_inserts_are_refused(wire, "public.own()")
    reset = "UPDATE front SET body = DEFAULT RETURNING body"
    assert wire.query(reset).name == "public.own()"
    op.run("SELECT ambit.allow_confined(%s, 'front')", role)
    assert wire.query(reset).outcome == ["own"]


def test_a_tables_own_defaults_work_through_a_view(op, wire):
    op.run(f"""
        CREATE DOMAIN mark AS text DEFAULT own();
        ALTER TABLE notes ALTER body SET DEFAULT own(), ADD mark mark;
        CREATE VIEW whole {INVOKER} AS TABLE notes;
    """)
    assert wire.query("INSERT INTO whole VALUES (3) RETURNING body || mark").outcome == ["ownown"]


def test_a_catalogue_is_not_written_through_a_view(op, wire):
    op.run(f"""
        CREATE VIEW comments {INVOKER} AS TABLE pg_description;
        GRANT ALL ON pg_description TO PUBLIC;
    """)
    assert wire.query("SELECT FROM comments LIMIT 1").error is None
    assert wire.query("DELETE FROM comments").name == "pg_catalog.pg_description"


def test_check_setup_reports_a_rule_that_passes_the_policies(op, make_role):
    op.run(f"""
        CREATE RULE upsert AS ON INSERT TO front DO INSTEAD UPDATE notes SET body = new.body;
        CREATE RULE "a test" AS ON INSERT TO plain WHERE EXISTS (TABLE notes) DO INSTEAD NOTHING;
        CREATE RULE soft AS ON DELETE TO notes DO INSTEAD UPDATE notes SET body = old.body;
        CREATE RULE copies AS ON UPDATE TO notes DO ALSO (
            INSERT INTO plain SELECT old.id; INSERT INTO plain VALUES (new.id));
        CREATE RULE meant AS ON DELETE TO front DO INSTEAD DELETE FROM notes;
        COMMENT ON RULE meant ON front IS 'ambit:intended';
        CREATE RULE bound AS ON DELETE TO beside DO INSTEAD DELETE FROM notes;
        ALTER VIEW beside OWNER TO {make_role()};
    """)
    found = dict(op.rows(FINDINGS))
    expected = ['"a test" ON public.plain', "soft ON public.notes", "upsert ON public.front"]
    assert list(found) == expected
    op.run(" ".join(found.values()))
    assert op.rows(FINDINGS) == []
