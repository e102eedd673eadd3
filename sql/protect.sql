-- Protecting tables.

CREATE FUNCTION ambit.protect(
    tbl regclass,
    scope_column text DEFAULT NULL,
    resource text DEFAULT NULL,
    acl boolean DEFAULT false,
    default_policy text DEFAULT 'owner-only',
    on_denied text DEFAULT 'skip',
    audit boolean DEFAULT false,
    owner_column text DEFAULT 'owner',
    readers_column text DEFAULT 'readers',
    writers_column text DEFAULT 'writers',
    policy_column text DEFAULT 'access_policy',
    scope_path text DEFAULT NULL,
    via text DEFAULT NULL,
    via_table regclass DEFAULT NULL,
    when_null text DEFAULT 'deny',
    creator anycompatible DEFAULT NULL::text,
    searchable text[] DEFAULT NULL
) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_protect';
COMMENT ON FUNCTION ambit.protect IS
    'Puts a table, with its partitions and children, under Ambit''s row-level security. For operators.';

CREATE FUNCTION ambit.protect_tree(
    tbl regclass,
    id_column text DEFAULT 'id',
    parent_column text DEFAULT 'parent_id',
    deleted_column text DEFAULT NULL,
    resource text DEFAULT NULL,
    on_denied text DEFAULT 'skip',
    audit boolean DEFAULT false,
    under text DEFAULT NULL,
    searchable text[] DEFAULT NULL
) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_protect_tree';
COMMENT ON FUNCTION ambit.protect_tree IS
    'Protects a table whose rows are the scopes, and adopts the rows that it has. For operators.';

CREATE FUNCTION ambit.unprotect(tbl regclass) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_unprotect';
COMMENT ON FUNCTION ambit.unprotect IS 'Takes Ambit''s protection off a table. For operators.';

CREATE FUNCTION ambit.readable(tbl regclass, id anycompatible) RETURNS boolean
    STABLE PARALLEL RESTRICTED COST 200 LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_readable';
COMMENT ON FUNCTION ambit.readable IS
    'Whether the caller can read the row with that primary key. For policies on edge tables.';

CREATE FUNCTION ambit.segment(value anycompatible) RETURNS text
    IMMUTABLE PARALLEL SAFE LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_segment';
COMMENT ON FUNCTION ambit.segment IS 'The path segment that a column''s value stands for in a scope_path.';

CREATE FUNCTION ambit.suggest_protection(tenant_table regclass) RETURNS TABLE (tbl regclass, statement text, note text)
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_suggest_protection';
COMMENT ON FUNCTION ambit.suggest_protection IS
    'The calls that would protect a schema, found from its table of tenants. It changes nothing. For operators.';

CREATE FUNCTION ambit._renew_protection(tbl regclass) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_renew_protection';

CREATE FUNCTION ambit._settings_marker() RETURNS trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_settings_marker';

CREATE FUNCTION ambit._key_marker() RETURNS trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_settings_marker';

CREATE FUNCTION ambit._guard_truncate() RETURNS trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_guard_truncate';

CREATE FUNCTION ambit._deny_loudly() RETURNS trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_deny_loudly';

-- Raises what that trigger would, before the row is locked. Only the planner can call it.
CREATE FUNCTION ambit._deny_row(action text, VARIADIC table_and_columns "any") RETURNS boolean
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_deny_row';

CREATE FUNCTION ambit._before_row() RETURNS trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_before_row';

-- Dumps of version 0.1.0 name this one and the next.
CREATE FUNCTION ambit._guard_lists() RETURNS trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_guard_lists';

CREATE FUNCTION ambit._before_tree_row() RETURNS trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_before_tree_row';

CREATE FUNCTION ambit._after_tree_row() RETURNS trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_after_tree_row';

CREATE FUNCTION ambit._after_first_row() RETURNS trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_after_first_row';

CREATE FUNCTION ambit._before_parent_row() RETURNS trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_before_parent_row';

CREATE FUNCTION ambit._after_parent_row() RETURNS trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_after_parent_row';

CREATE FUNCTION ambit._audit_row() RETURNS trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_audit_row';

-- The settings, with the names of the deciding columns, are NULL for a table that has lost them.
CREATE VIEW ambit._protected_tables AS
SELECT tgrelid AS oid,
       max(split_part(encode(tgargs, 'escape'), '\000', 1) || ARRAY(
           SELECT attname FROM unnest(tgattr) WITH ORDINALITY AS listed (number, place)
           JOIN pg_catalog.pg_attribute ON (attrelid, attnum) = (tgrelid, number) ORDER BY place
       )::text) FILTER (WHERE proname = '_settings_marker') AS settings
FROM pg_catalog.pg_trigger JOIN pg_catalog.pg_proc p ON p.oid = tgfoid
WHERE pronamespace = 'ambit'::regnamespace AND proname IN ('_settings_marker', '_guard_truncate')
GROUP BY tgrelid;

CREATE FUNCTION ambit._cover_children() RETURNS event_trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_cover_children';
CREATE EVENT TRIGGER ambit_cover_children ON ddl_command_end
    WHEN TAG IN ('CREATE TABLE', 'ALTER TABLE', 'CREATE FOREIGN TABLE', 'ALTER FOREIGN TABLE', 'CREATE SCHEMA')
    EXECUTE FUNCTION ambit._cover_children();
ALTER EVENT TRIGGER ambit_cover_children ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER ambit_cover_children IS 'Protects new partitions and children of protected tables.';

CREATE FUNCTION ambit._guard_triggers() RETURNS event_trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_guard_triggers';
CREATE EVENT TRIGGER ambit_guard_triggers ON ddl_command_end WHEN TAG IN ('CREATE TRIGGER')
    EXECUTE FUNCTION ambit._guard_triggers();
ALTER EVENT TRIGGER ambit_guard_triggers ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER ambit_guard_triggers IS 'Lets only owners and operators put triggers on protected tables.';

CREATE FUNCTION ambit._keep_triggers_on() RETURNS event_trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_keep_triggers_on';
CREATE EVENT TRIGGER ambit_keep_triggers_on ON ddl_command_end WHEN TAG IN ('ALTER TABLE')
    EXECUTE FUNCTION ambit._keep_triggers_on();
ALTER EVENT TRIGGER ambit_keep_triggers_on ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER ambit_keep_triggers_on IS 'Keeps Ambit''s enabled triggers firing in replica mode too.';

-- Each of these commands can rename a table's column.
CREATE FUNCTION ambit._follow_rename() RETURNS event_trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_follow_rename';
CREATE EVENT TRIGGER ambit_follow_rename ON ddl_command_end
    WHEN TAG IN ('ALTER TABLE', 'ALTER FOREIGN TABLE', 'ALTER VIEW', 'ALTER MATERIALIZED VIEW', 'ALTER TYPE')
    EXECUTE FUNCTION ambit._follow_rename();
ALTER EVENT TRIGGER ambit_follow_rename ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER ambit_follow_rename IS 'Keeps a searchable column searchable under a new name.';

CREATE FUNCTION ambit._close_undone() RETURNS event_trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_close_undone';
CREATE EVENT TRIGGER ambit_close_undone ON sql_drop
    EXECUTE FUNCTION ambit._close_undone();
ALTER EVENT TRIGGER ambit_close_undone ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER ambit_close_undone IS 'Closes a protected table that loses a column that decides access.';

CREATE FUNCTION ambit._note_lift() RETURNS event_trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_note_lift';
CREATE EVENT TRIGGER ambit_note_lift ON ddl_command_start
    WHEN TAG IN ('ALTER TABLE', 'ALTER POLICY', 'DROP POLICY', 'CREATE TRIGGER', 'ALTER TRIGGER', 'DROP TRIGGER')
    EXECUTE FUNCTION ambit._note_lift();
ALTER EVENT TRIGGER ambit_note_lift ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER ambit_note_lift IS 'Has the protection that a transaction lifts put back when it commits.';

CREATE FUNCTION ambit._faulty_parts(tbl regclass) RETURNS text[]
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_faulty_parts';
