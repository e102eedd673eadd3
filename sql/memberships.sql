-- Grants that follow the rows of an application's own membership table.

CREATE FUNCTION ambit.sync_grants(
    tbl regclass,
    agent text,
    scope text,
    mode anycompatible DEFAULT NULL::text,
    role_column text DEFAULT NULL,
    modes jsonb DEFAULT NULL
) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_sync_grants';
COMMENT ON FUNCTION ambit.sync_grants IS 'Makes a membership table''s rows the source of grants. For operators.';

CREATE FUNCTION ambit.unsync_grants(tbl regclass) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_unsync_grants';
COMMENT ON FUNCTION ambit.unsync_grants IS 'Ends sync_grants. The grants stay, as ordinary ones. For operators.';

-- The start of their names tells these triggers from those of a protection.
CREATE FUNCTION ambit._sync_row() RETURNS trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_sync_row';

CREATE FUNCTION ambit._sync_end() RETURNS trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_sync_end';

CREATE FUNCTION ambit._sync_truncate() RETURNS trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_sync_truncate';

CREATE FUNCTION ambit._is_own_membership(tbl oid, VARIADIC columns "any") RETURNS boolean
    STABLE COST 50 LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_is_own_membership';

CREATE FUNCTION ambit._follow_members() RETURNS event_trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_follow_members';
CREATE EVENT TRIGGER ambit_follow_members ON ddl_command_end
    WHEN TAG IN ('CREATE TABLE', 'ALTER TABLE', 'CREATE FOREIGN TABLE', 'ALTER FOREIGN TABLE', 'CREATE SCHEMA', 'ALTER TYPE')
    EXECUTE FUNCTION ambit._follow_members();
ALTER EVENT TRIGGER ambit_follow_members ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER ambit_follow_members IS 'Keeps synced grants in step through DDL on a membership table.';
