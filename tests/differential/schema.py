"""The SQL that makes the protected tables, and each caller's copies.

The protected tables are in the schema `guarded`, and a caller's copies in a schema of its name. So
the same text serves both, by `search_path`. What both use is in `public`.
"""

import json

from differential.callers import CALLERS, SCOPES, Caller
from differential.tables import DELETE, INSERT, OPEN_TABLES, PLACES, READ, TABLES, UPDATE, Table
from harness import Connection, create_agent, create_role

LASTING_TABLES = [table for table in TABLES if not table.is_temporary]
SHARED = """
    CREATE TABLE places (p int PRIMARY KEY, k int, m int, s uuid, scopes jsonb, owner text,
                         readers text[], writers text[], access_policy text,
                         name varchar(9), route text, body jsonb, node uuid, up uuid,
                         id int, v int);

    -- Logs in whoever is to take over in mid-statement.
    CREATE FUNCTION take_over() RETURNS boolean LANGUAGE plpgsql AS $$ BEGIN
        IF current_setting('test.next_key', true) <> '' THEN
            PERFORM ambit.login(current_setting('test.next_key'));
        END IF;
        RETURN true;
    END $$;
    CREATE FUNCTION log_in() RETURNS trigger LANGUAGE plpgsql
    AS 'BEGIN PERFORM take_over(); RETURN NEW; END';
    CREATE TABLE inbox (id bigint, k bigint, m bigint, v bigint);
    CREATE TRIGGER log_in BEFORE INSERT ON inbox EXECUTE FUNCTION log_in();
    CREATE TABLE bell (rung boolean);
    CREATE TRIGGER log_in BEFORE INSERT ON bell FOR EACH ROW EXECUTE FUNCTION log_in();
    GRANT SELECT ON places TO app;
    GRANT SELECT, INSERT ON inbox, bell TO app;

    -- Stands in for the policies on a copy. Its arguments have a 1 for each place that the caller
    -- may insert at, update and delete. A row that may only be read is passed over, except by the
    -- statements in which PostgreSQL refuses it.
    CREATE FUNCTION judge() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        IF TG_OP <> 'INSERT'
           AND substr(TG_ARGV[CASE TG_OP WHEN 'UPDATE' THEN 1 ELSE 2 END], OLD.p, 1) = '0' THEN
            IF current_setting('test.refuses')::boolean THEN RAISE insufficient_privilege; END IF;
            RETURN NULL;
        ELSIF TG_OP = 'DELETE' THEN
            RETURN OLD;
        ELSIF substr(TG_ARGV[CASE TG_OP WHEN 'INSERT' THEN 0 ELSE 1 END], NEW.p, 1) = '0' THEN
            RAISE insufficient_privilege;
        END IF;
        RETURN NEW;
    END $$;
"""
# Takes a third of the parents of `files` to the scope of a place, or with NULL deletes them.
MOVE_FOLDERS = """
    CREATE FUNCTION guarded.move_folders(third int, place int) RETURNS void SECURITY DEFINER
    BEGIN ATOMIC
        UPDATE closed.folders SET s = places.s FROM places
        WHERE places.p = place AND folders.id % 3 = third;
        DELETE FROM closed.folders WHERE place IS NULL AND id % 3 = third;
    END"""
# The same for a caller's copy. `scoped` has the places that it reads, and `judge` must not fire.
MOVE_COPIED_FOLDERS = """
    CREATE FUNCTION {0}.move_folders(third int, place int) RETURNS void
    SET session_replication_role = replica BEGIN ATOMIC
        DELETE FROM {0}.files WHERE p % 3 = third;
        INSERT INTO {0}.files SELECT id, v, p, k, m FROM places
        WHERE p % 3 = third AND place IN (SELECT p FROM {0}.scoped);
    END"""
FILL_PLACES = """
    INSERT INTO places
    SELECT p, k, m, CASE WHEN scope IS NOT NULL THEN ambit.scope_id(scope) END,
           ambit.scope_set(clauses), owner, readers, writers, access_policy,
           k, k || '.' || m, jsonb_build_object('k', k), md5(p::text)::uuid,
           CASE WHEN p <> k + 1 THEN md5((k + 1)::text)::uuid END, p, nullif(p * 7 %% 13, 0)
    FROM jsonb_to_recordset(%s) AS (p int, k int, m int, scope text, clauses jsonb, owner text,
                                    readers text[], writers text[], access_policy text)
"""
FIELDS = ["p", "k", "m", "scope", "clauses", "owner", "readers", "writers", "access_policy"]


def build(op: Connection) -> dict[Caller, str]:
    """Returns the key of each caller that logs in."""
    op.run(SHARED)
    op.run("SELECT ambit.create_scope(path) FROM unnest(%s::text[]) path", SCOPES)
    # The last-admin guard lets a caller be shut out only where somebody else is left.
    create_agent(op, "admin", {"t": "rwx"})
    keys = {
        caller: create_agent(
            op, caller.name, caller.grants, **({"kind": "management"} if caller.is_manager else {})
        ).key
        for caller in CALLERS
        if caller.logs_in
    }
    op.run(FILL_PLACES, json.dumps([{name: getattr(at, name) for name in FIELDS} for at in PLACES]))

    owner = create_role(op, "owner")
    op.run(f"""CREATE SCHEMA guarded AUTHORIZATION {owner}; GRANT USAGE ON SCHEMA guarded TO app;
               CREATE SCHEMA closed AUTHORIZATION {owner};
               SET search_path = guarded, closed, public""")
    for table in LASTING_TABLES:
        op.run(_protected(table, owner))
    op.run(MOVE_FOLDERS)
    for caller in CALLERS:
        op.run(f"CREATE SCHEMA {caller.name};" + "".join(_copy(t, caller) for t in OPEN_TABLES))
        op.run(MOVE_COPIED_FOLDERS.format(caller.name))
    op.run("RESET search_path")
    op.run(f"VACUUM ANALYZE {', '.join(_all_tables())}")
    return keys


def add_temporary_tables(session: Connection) -> Connection:
    """Only an operator protects a table, so the session is a superuser's until then."""
    owner = session.value(
        "SELECT nspowner::regrole::text FROM pg_namespace WHERE nspname = 'guarded'"
    )
    for table in TABLES:
        if table.is_temporary:
            session.run(f"{_protected(table, owner)}; ANALYZE {_full_name(table)}")
    session.run("SET SESSION AUTHORIZATION app")
    return session


def vacuum(op: Connection) -> None:
    """Every write is rolled back, and leaves dead rows. Autovacuum would come at random times."""
    op.run(
        f"VACUUM {', '.join(_all_tables())}, pg_class, pg_attribute, pg_type, pg_depend, pg_proc"
    )


def _all_tables() -> list[str]:
    copies = [f"{caller.name}.{table.name}" for caller in CALLERS for table in OPEN_TABLES]
    return ["places", "inbox", "bell", *map(_full_name, LASTING_TABLES), *copies]


def _full_name(table: Table) -> str:
    schema = "pg_temp" if table.is_temporary else "guarded" if table.privileges else "closed"
    return f"{schema}.{table.name}"


def _rows(table: Table, places: list[int]) -> str:
    listed = "{" + ",".join(map(str, places)) + "}"
    return f"SELECT id, v, {', '.join(table.placing)} FROM places WHERE p = ANY ('{listed}')"


def _protected(table: Table, owner: str) -> str:
    name, rows = _full_name(table), _rows(table, [at.p for at in PLACES if table.holds(at)])
    manual = "WITH (autovacuum_enabled = off)"
    parts = {f"{name}_{number}": bound for number, bound in enumerate(table.partitions)}
    statements = [
        f"CREATE TEMP TABLE shape AS {rows}",
        f"CREATE TABLE {name} (LIKE shape, UNIQUE ({table.unique})) "
        + (f"PARTITION BY {table.partitioning}" if parts else manual),
        *(f"CREATE TABLE {part} PARTITION OF {name} {parts[part]} {manual}" for part in parts),
        f"INSERT INTO {name} TABLE shape; DROP TABLE shape",
        *(f"CREATE INDEX ON {name} {index}" for index in table.indexes),
        *(f"ALTER TABLE {each} OWNER TO {owner}" for each in [name, *parts]),
        table.alterations and f"ALTER TABLE {name} {table.alterations}",
        table.policy and f"CREATE POLICY own ON {name} AS RESTRICTIVE USING ({table.policy})",
        f"SELECT ambit.protect{'_tree' * ('node' in table.extra)}('{name}', {table.protection})",
    ]
    if table.logs_in:
        statements.append(f"""CREATE TRIGGER log_in BEFORE INSERT OR UPDATE OR DELETE ON {name}
                              EXECUTE FUNCTION log_in()""")
    if table.privileges:
        # The view has a superuser's rights, so it shows whether a write has touched a hidden row.
        statements.append(f"""GRANT {table.privileges} ON {name} TO app;
                              CREATE VIEW {name}_whole AS SELECT id, p, v FROM {name};
                              GRANT SELECT ON {name}_whole TO app""")
    return ";".join(statements)


def _copy(table: Table, caller: Caller) -> str:
    name, allowed = f"{caller.name}.{table.name}", {at: table.rule(caller, at) for at in PLACES}
    seen, hidden = (
        _rows(table, [at.p for at in PLACES if table.holds(at) and (READ in allowed[at]) == reads])
        for reads in (True, False)
    )
    marks = ", ".join(
        "'" + "".join(str(int(command in allowed[at])) for at in PLACES) + "'"
        for command in (INSERT, UPDATE, DELETE)
    )
    return f"""
        CREATE TABLE {name} WITH (autovacuum_enabled = off) AS {seen};
        ALTER TABLE {name} ADD UNIQUE ({table.unique});
        CREATE TRIGGER judge BEFORE INSERT OR UPDATE OR DELETE ON {name}
            FOR EACH ROW EXECUTE FUNCTION judge({marks});
        CREATE VIEW {name}_whole AS
        SELECT id, p, v FROM {name} UNION ALL SELECT id, p, v FROM ({hidden}) hidden;"""
