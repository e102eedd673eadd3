-- Findings of check_setup: protections that are no longer whole.

CREATE FUNCTION ambit._describe_protection(tbl regclass) RETURNS jsonb
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_describe_protection';

CREATE FUNCTION ambit._mend_policies(tbl regclass) RETURNS text
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_mend_policies';

CREATE FUNCTION ambit._mend_sync(tbl regclass) RETURNS text
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_mend_sync';

-- The SQL that unprotects a table, and then lets nobody into it or the others of its family.
CREATE FUNCTION ambit._closing_sql(top oid, family oid[]) RETURNS text STABLE LANGUAGE sql
RETURN format('DO %L;', format('BEGIN PERFORM ambit.unprotect(%L); %s END', top::regclass, (
    SELECT string_agg(format('ALTER TABLE %s ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;'
                             ' CREATE POLICY ambit_select ON %1$s AS RESTRICTIVE USING (false);', member::regclass), ' ')
    FROM unnest(family) member)));

-- A partition or child is mended by protecting the table at the top of its family again. Where that has lost
-- its settings, the family is closed instead, by a policy that the next protect() replaces.
CREATE VIEW ambit._protections WITH (security_invoker) AS
WITH RECURSIVE family (oid, top) AS (
    SELECT oid, oid FROM ambit._protected_tables t
    WHERE NOT EXISTS (SELECT FROM pg_inherits JOIN ambit._protected_tables p ON p.oid = inhparent WHERE inhrelid = t.oid)
    UNION
    SELECT inhrelid, top FROM family JOIN pg_inherits ON inhparent = oid
)
SELECT oid::regclass AS tbl, oid = top AS is_top, ambit._describe_protection(oid) AS facts,
       coalesce(ambit._describe_protection(top) ->> 'call', ambit._closing_sql(top, array_agg(oid) OVER (PARTITION BY top))) AS repair
FROM family;

CREATE VIEW ambit._table_findings (severity, finding, object, problem, fix) WITH (security_invoker) AS
WITH t AS MATERIALIZED (
    SELECT p.*, relrowsecurity, relforcerowsecurity, relispartition, relowner, relnamespace
    FROM ambit._protections p JOIN pg_class ON oid = tbl
)
SELECT 'error', 'rls_disabled', tbl::text, 'Row-level security is off, or does not bind the table''s owner.',
       format('ALTER TABLE %s ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;', tbl)
FROM t WHERE NOT (relrowsecurity AND relforcerowsecurity)
UNION ALL
SELECT 'error', 'missing_settings', tbl::text,
       'It has lost its settings. If no table above has them, the fix closes it until you protect it again.', repair
FROM t WHERE facts IS NULL
UNION ALL
SELECT 'error', 'outdated_protection', tbl::text,
       'An earlier version of Ambit protected it, so it lacks guards that this one has.', repair
FROM t WHERE (facts -> 'outdated')::boolean
UNION ALL
SELECT 'error', 'missing_policy', tbl::text, format('Missing, altered or disabled: %s.', array_to_string(parts, ', ')), repair
FROM t, ambit._faulty_parts(tbl) parts WHERE NOT (facts -> 'outdated')::boolean AND parts <> '{}'
UNION ALL
SELECT 'error', 'unprotected_parent', inhparent::regclass::text, format('It shows the rows of %s, and is not protected.', tbl),
       CASE WHEN relispartition THEN format('ALTER TABLE %s DETACH PARTITION %s;', inhparent::regclass, tbl)
            ELSE format('ALTER TABLE %s NO INHERIT %s;', tbl, inhparent::regclass) END
FROM t JOIN pg_inherits ON inhrelid = tbl WHERE is_top
UNION ALL
-- The rows are read with their owner's rights.
SELECT 'error', 'mistyped_policy', tbl::text,
       'Its default policy, or that of some rows, is a misspelling of owner-only, and admits their readers and writers.', fix
FROM (SELECT tbl FROM t
      WHERE is_top AND NOT pg_is_other_temp_schema(relnamespace) AND has_schema_privilege(relowner, relnamespace, 'USAGE')
        AND has_table_privilege(relowner, tbl, 'SELECT') OFFSET 0) readable, ambit._mend_policies(tbl) fix
WHERE fix IS NOT NULL
UNION ALL
SELECT 'error', 'sync_broken', tgrelid::regclass::text,
       'Its grants no longer follow its rows: one of Ambit''s triggers is missing, altered or disabled.', fix
FROM (SELECT DISTINCT tgrelid FROM pg_trigger JOIN pg_proc f ON f.oid = tgfoid
      WHERE pronamespace = 'ambit'::regnamespace AND starts_with(proname, '_sync')) synced, ambit._mend_sync(tgrelid) fix
WHERE fix IS NOT NULL;
