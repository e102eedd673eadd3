"""Refusals hold when a trigger is replaced, lost, skipped, overruled or blind."""

import pytest

from harness import refused
from harness.findings import damage

SCHEMA = """
    CREATE TABLE loud (scope_id uuid, body text);
    CREATE TABLE audited (LIKE loud);
    CREATE TABLE letters (body text, owner text, readers text[], writers text[],
                          access_policy text);
    CREATE TABLE records (id uuid PRIMARY KEY DEFAULT gen_random_uuid(), parent_id uuid,
                          deleted boolean DEFAULT false);
    GRANT ALL ON ALL TABLES IN SCHEMA public TO PUBLIC;
    SELECT ambit.protect('loud', 'scope_id', on_denied => 'error'),
           ambit.protect('audited', 'scope_id', audit => true),
           ambit.protect('letters', acl => true),
           ambit.protect_tree('records', deleted_column => 'deleted');
    INSERT INTO loud VALUES (ambit.scope_id('acme/ro'), 'read-only');
    INSERT INTO audited VALUES (ambit.scope_id('acme'), 'logged');
    INSERT INTO letters VALUES ('shared', 'alice', '{bob}', '{bob}', 'shared');
    INSERT INTO records (parent_id) VALUES (ambit.scope_id('acme/rw'));
"""
REFUSALS = {
    "DELETE FROM loud": "out_of_scope",
    "UPDATE loud SET scope_id = <scope acme>": "out_of_scope",
    "UPDATE letters SET readers = '{*}'": "forbidden",
    "INSERT INTO letters VALUES ('forged', 'alice', '{}', '{bob}', 'shared')": "forbidden",
    "UPDATE records SET deleted = true": "forbidden",
    "INSERT INTO records (parent_id) VALUES (<scope acme/ro>)": "forbidden",
}
LOGGED = [
    "INSERT INTO audited TABLE audited",
    "UPDATE audited SET body = ''",
    "DELETE FROM audited",
]
PASS = """CREATE FUNCTION pg_temp.pass() RETURNS trigger LANGUAGE plpgsql
          AS 'BEGIN RETURN coalesce(NEW, OLD); END'"""


@pytest.fixture
def bob(world, alice):
    world.notes("acme/ro", "acme/rw", "acme/inbox")
    world.op.connection.run(SCHEMA)
    return world.agent("bob", {"acme": "rwx", "acme/ro": "r--", "acme/rw": "rw-"})


def test_a_table_is_not_written_without_its_triggers(op, bob):
    triggers = op.rows("""
        SELECT tgrelid::regclass::text, quote_ident(tgname) FROM pg_trigger
        WHERE tgtype & 1 = 1
          AND tgrelid::regclass::text IN ('loud', 'audited', 'letters', 'records')
    """)
    bob.expect_all(1, *LOGGED)
    for loss in [
        "ALTER TABLE {0} DISABLE TRIGGER {1}",
        "ALTER TABLE {0} ENABLE REPLICA TRIGGER {1}",
        "DROP TRIGGER {1} ON {0}",
    ]:
        for table, name in triggers:
            damage(op, loss.format(table, name))
        bob.expect_all("forbidden", *REFUSALS, *LOGGED)
        bob.expect({"body FROM loud": "read-only"})
    for fix in op.column("SELECT fix FROM ambit.check_setup() WHERE finding = 'missing_policy'"):
        op.run(fix)
    bob.expect_all(1, *LOGGED)


def test_truncate_is_refused_while_triggers_are_disabled(op, world, bob):
    for table in ["loud", "audited", "letters", "records"]:
        damage(op, f"ALTER TABLE {table} DISABLE TRIGGER ALL")
        for caller in [world.nobody, bob]:
            caller.expect({f"TRUNCATE {table}": "forbidden"})


def test_replica_mode_skips_no_guard(op, connect, make_role, world, bob):
    role = make_role()
    op.run(f"ALTER ROLE {role} SET session_replication_role = replica")
    replica = bob.on(connect(role))
    assert {script: replica.tries(script) for script in REFUSALS} == {
        script: bob.tries(script) for script in REFUSALS
    }
    replica.expect(
        {
            "DELETE FROM loud": "out_of_scope",
            "TRUNCATE loud": "forbidden",
            "DELETE FROM permissions WHERE scope_id = <scope acme>": "last_admin",
            "INSERT INTO permissions VALUES (<agent *>, <scope acme>, 7)": "grantor_ceiling",
            "DELETE FROM audited; count(*) FROM mutations WHERE action = 'delete'": 1,
            "INSERT INTO letters (body) VALUES ('mine') RETURNING owner": "bob",
        }
    )


def test_no_route_replaces_a_trigger(app, bob):
    app.run(PASS)
    for definition in [
        'OR REPLACE TRIGGER "0_ambit_denied" BEFORE DELETE ON public.loud FOR EACH ROW',
        "OR REPLACE TRIGGER ambit_truncate BEFORE TRUNCATE ON public.loud",
        "OR REPLACE TRIGGER ambit_settings AFTER UPDATE ON public.loud",
        "CONSTRAINT TRIGGER watch AFTER INSERT ON public.loud FOR EACH ROW",
    ]:
        create = f"CREATE {definition} EXECUTE FUNCTION pg_temp.pass()"
        in_refresh = f"""
            CREATE FUNCTION pg_temp.ddl() RETURNS int LANGUAGE plpgsql
                AS $$ BEGIN {create}; RETURN 1; END $$;
            EXPLAIN ANALYZE CREATE MATERIALIZED VIEW pg_temp.v AS SELECT pg_temp.ddl() WITH NO DATA;
            REFRESH MATERIALIZED VIEW pg_temp.v
        """
        in_subtransaction = f"DO $$ BEGIN {create}; EXCEPTION WHEN no_data_found THEN END $$"
        for script in [create, in_refresh, in_subtransaction]:
            with refused("forbidden"), app.transaction():
                app.run(script)


def test_a_namesake_of_ambits_trigger_closes_no_table(op, app):
    op.run("""
        CREATE TABLE other AS SELECT 1 AS x;
        ALTER TABLE other ENABLE ROW LEVEL SECURITY;
        CREATE POLICY own ON other USING (true);
        GRANT ALL ON other TO app
    """)
    app.run(PASS)
    app.run("CREATE TRIGGER ambit_settings AFTER UPDATE ON other EXECUTE FUNCTION pg_temp.pass()")
    app.run("DROP FUNCTION pg_temp.pass CASCADE")
    assert app.column("TABLE other") == [1]
    assert app.column("SELECT policyname FROM pg_policies WHERE tablename = 'other'") == ["own"]


def test_a_later_trigger_is_judged_like_the_caller(op, world, alice, bob):
    op.run("""
        CREATE FUNCTION share() RETURNS trigger LANGUAGE plpgsql
            AS $$ BEGIN NEW.readers := ARRAY[NEW.body]; RETURN NEW; END $$;
        CREATE TRIGGER zzz BEFORE UPDATE ON letters FOR EACH ROW EXECUTE FUNCTION share();
        CREATE FUNCTION file() RETURNS trigger LANGUAGE plpgsql
            AS $$ BEGIN NEW.scope_id := ambit.scope_id(NEW.body); RETURN NEW; END $$;
        CREATE TRIGGER zzz BEFORE UPDATE ON notes FOR EACH ROW EXECUTE FUNCTION file();
    """)
    bob.expect({"UPDATE letters SET body = '*'": "forbidden", "UPDATE letters SET body = 'bob'": 1})
    alice.expect({"UPDATE letters SET body = '*'": 1, "UPDATE notes SET body = 'acme'": 3})
    eve = world.agent("eve", {"acme/inbox": "-w-", "mine": "rwx"})
    eve.expect({"UPDATE notes SET body = 'mine'": "out_of_scope"})


def test_generated_columns_are_judged_by_their_final_values(op, world, alice):
    op.run("""
        CREATE TABLE cards (meta jsonb, readers text[], writers text[],
            owner text GENERATED ALWAYS AS (meta ->> 'owner') STORED,
            access_policy text GENERATED ALWAYS AS (meta ->> 'policy') STORED);
        CREATE TABLE filed (place text, body text,
            scope_id uuid GENERATED ALWAYS AS (place::uuid) STORED);
        GRANT ALL ON cards, filed TO app;
        SELECT ambit.protect('cards', acl => true), ambit.protect('filed', 'scope_id');
        INSERT INTO filed VALUES (ambit.create_scope('acme/inbox'), 'complaint');
    """)
    bob = world.agent("bob", {"acme/inbox": "-w-", "mine": "rwx"})
    card = """INSERT INTO cards VALUES ('{"owner": "alice", "policy": "x"}', '{bob}', '{bob}')"""
    publish = """UPDATE cards SET meta = meta || '{"policy": "public"}'"""
    alice.do(card)
    alice.expect({publish: 1, "UPDATE filed SET place = <scope acme>": 1})
    bob.expect(
        {
            card: "forbidden",
            publish: "forbidden",
            """UPDATE cards SET meta = meta || '{"owner": "bob"}'""": "forbidden",
            """UPDATE cards SET meta = meta || '{"colour": "red"}'""": 1,
            "UPDATE filed SET place = <scope mine>": "out_of_scope",
            "UPDATE filed SET body = ''": 1,
        }
    )


def test_a_value_that_is_filled_in_obeys_its_columns_type(op, app, world, alice):
    op.run("""
        CREATE DOMAIN short AS text CONSTRAINT is_short CHECK (length(VALUE) <= 3);
        CREATE DOMAIN narrow AS varchar(3);
    """)
    bob = world.agent("bob")
    for type, code in {"varchar(3)": "22001", "narrow": "22001", "short": "23514"}.items():
        op.run(f"""
            DROP TABLE IF EXISTS t;
            CREATE TABLE t (owner {type}, readers text[], writers text[], access_policy {type});
            GRANT ALL ON t TO app;
            SELECT ambit.protect('t', acl => true)
        """)
        insert = "INSERT INTO t (access_policy) VALUES ('x') RETURNING owner"
        alice.expect({insert: code})
        bob.expect({insert: "bob", "INSERT INTO t DEFAULT VALUES": code})
