-- Findings of check_setup: tables that a migration or a schema tool has left without protection.

-- The fix closes the table, as Ambit does with one that has lost its settings.
CREATE VIEW ambit._migration_findings (severity, finding, object, problem, fix) WITH (security_invoker) AS
WITH suspects (oid, finding, problem) AS (
    SELECT c.oid, 'recreated_table', 'A protected table had its name, and it is not protected.'
    FROM ambit._former_names JOIN pg_namespace n ON nspname = schema_name
    JOIN pg_class c ON relnamespace = n.oid AND relname = table_name AND relkind IN ('r', 'p')
    UNION ALL
    SELECT polrelid, 'copied_policies', 'It has policies named like Ambit''s, as a schema tool copies them, and is not protected.'
    FROM pg_policy JOIN pg_class c ON c.oid = polrelid
    WHERE polname IN ('ambit_select', 'ambit_insert', 'ambit_update', 'ambit_delete', 'ambit_permit')
      AND NOT pg_is_other_temp_schema(relnamespace)
    GROUP BY polrelid
    HAVING NOT bool_or(relrowsecurity AND relforcerowsecurity AND NOT polpermissive AND polcmd = '*' AND polroles = '{0}'
                       AND polwithcheck IS NULL AND coalesce(pg_get_expr(polqual, polrelid) = 'false', false))
)
SELECT DISTINCT ON (oid) 'error', finding, oid::regclass::text, problem || ' The fix closes it until you protect or unprotect it.',
       ambit._closing_sql(oid, ARRAY[oid])
FROM suspects WHERE oid NOT IN (SELECT tbl FROM ambit._protections) ORDER BY oid, finding;
