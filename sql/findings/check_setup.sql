-- Faults in a database's set-up that let rows past Ambit or slow it down, each with the SQL that mends it.
--
-- The other files here have a view for each subject. The views have their reader's rights, since pg_read_all_data
-- can read any view.

CREATE FUNCTION ambit._require_operator() RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_require_operator';

CREATE FUNCTION ambit.check_setup() RETURNS TABLE (severity text, finding text, object text, problem text, fix text)
    SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off LANGUAGE sql
BEGIN ATOMIC
    SELECT ambit._require_operator();
    TABLE ambit._table_findings
    UNION ALL TABLE ambit._migration_findings
    UNION ALL TABLE ambit._index_findings
    UNION ALL TABLE ambit._bypass_findings
    UNION ALL TABLE ambit._function_findings
    UNION ALL TABLE ambit._role_findings
    UNION ALL TABLE ambit._key_findings
    UNION ALL TABLE ambit._access_findings
    UNION ALL TABLE ambit._issuer_findings
    ORDER BY 1, 2, 3;
END;
COMMENT ON FUNCTION ambit.check_setup IS
    'Faults in the set-up of the database and of the current context, each with the SQL that mends it. For operators.';
