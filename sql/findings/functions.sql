-- Findings of check_setup: SECURITY DEFINER functions that reach protected rows past the policies.

-- PostgreSQL does not record what a body in quotes uses, so this goes by its words, those in strings too. A name may be
-- a relation's where the clause that it is in lists relations.
CREATE VIEW ambit._function_words (function, schema, name, is_call, is_in_from) WITH (security_invoker) AS
WITH words AS (
    SELECT p.oid, n, coalesce(replace(part[1], '""', '"'), lower(part[2])) AS schema,
           coalesce(replace(part[3], '""', '"'), lower(part[4]), ';') AS name, part[5] IS NOT NULL AS is_call,
           CASE WHEN part[1] IS NOT NULL OR part[2] IS NOT NULL OR part[3] IS NOT NULL THEN NULL
                WHEN lower(part[4]) IN ('from', 'join', 'using', 'into', 'update', 'table', 'truncate', 'copy') THEN 'relations'
                WHEN coalesce(lower(part[4]) IN ('select', 'where', 'set', 'values', 'returning', 'by', 'loop'), true) THEN 'values'
           END AS starts
    FROM pg_proc p JOIN pg_language l ON l.oid = prolang, regexp_matches(
        regexp_replace(coalesce(pg_get_function_sqlbody(p.oid), prosrc), '--[^\n]*|/\*([^*]|\*+[^*/])*\*+/', ' ', 'g'),
        '(?:(?:"((?:[^"\n]|"")+)"|(\w+))\s*\.\s*)?(?:"((?:[^"\n]|"")+)"|(\w+))(\s*\()?|;', 'g') WITH ORDINALITY AS word (part, n)
    WHERE lanname NOT IN ('c', 'internal') AND pronamespace::regnamespace::text NOT IN ('pg_catalog', 'information_schema')
      AND NOT EXISTS (SELECT FROM pg_depend WHERE (classid, objid, deptype) = ('pg_proc'::regclass, p.oid, 'e'))
)
SELECT DISTINCT oid, schema, name, is_call,
       coalesce(max(n) FILTER (WHERE starts = 'relations') OVER so_far, 0) > coalesce(max(n) FILTER (WHERE starts = 'values') OVER so_far, 0)
FROM words WINDOW so_far AS (PARTITION BY oid ORDER BY n);

CREATE VIEW ambit._function_findings (severity, finding, object, problem, fix) WITH (security_invoker) AS
WITH RECURSIVE words AS MATERIALIZED (
    TABLE ambit._function_words
), unbound AS (
    SELECT oid FROM pg_roles WHERE rolsuper OR rolbypassrls
), f AS MATERIALIZED (
    SELECT oid, proname, pronamespace, prosecdef, prosecdef AND proowner IN (TABLE unbound) AS bypasses,
           prorettype = 'trigger'::regtype AS is_trigger,
           (SELECT string_agg(CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END, ', ')
            FROM aclexplode(coalesce(proacl, acldefault('f', proowner)))
            WHERE grantee <> proowner AND grantee NOT IN (TABLE unbound)) AS callers
    FROM pg_proc
    WHERE oid IN (SELECT function FROM words) AND prorettype <> 'event_trigger'::regtype AND NOT ambit._is_intended('pg_proc', oid)
), calls (caller, callee) AS MATERIALIZED (
    SELECT DISTINCT function, f.oid FROM words JOIN f ON proname = name JOIN pg_namespace n ON n.oid = pronamespace
    WHERE is_call AND coalesce(schema = nspname, true)
), asks (function) AS (
    -- A function that asks Ambit about scopes is taken to act on the answer.
    SELECT function FROM words
    WHERE is_call AND schema = 'ambit' AND name IN ('can', 'require', 'accessible_scopes', 'shape_filter', 'agent_has_mode')
), checks (function) AS (
    TABLE asks
    UNION
    SELECT caller FROM calls JOIN pg_proc p ON p.oid = callee
    WHERE callee IN (TABLE asks) AND prorettype IN ('boolean'::regtype, 'void'::regtype)
), sources (oid, tbl) AS (
    SELECT oid, oid FROM ambit._protected_tables UNION SELECT reader, tbl FROM ambit._exposures
), reaches (function, tbl, is_past_rls) AS (
    -- The table is NULL where a function runs SQL that it builds.
    SELECT f.oid, tbl, bypasses FROM f JOIN (
        SELECT function, tbl FROM words JOIN pg_class c ON relname = name JOIN sources s ON s.oid = c.oid
        JOIN pg_namespace n ON n.oid = relnamespace WHERE is_in_from AND coalesce(schema = nspname, true)
        UNION
        SELECT function, NULL FROM words WHERE name IN ('execute', 'query_to_xml', 'table_to_xml')
    ) named ON function = f.oid WHERE f.oid NOT IN (TABLE checks)
    UNION
    -- A definer's rights are its own. One that anybody may call is reported by itself.
    SELECT caller, tbl, is_past_rls OR outer_f.bypasses
    FROM reaches JOIN calls ON callee = function JOIN f inner_f ON inner_f.oid = callee JOIN f outer_f ON outer_f.oid = caller
    WHERE (NOT inner_f.prosecdef OR (is_past_rls AND inner_f.callers IS NULL)) AND caller NOT IN (TABLE checks)
)
SELECT CASE WHEN is_trigger OR tables IS NULL THEN 'warning' ELSE 'error' END, 'definer_function', oid::regprocedure::text,
       format('It %s past row-level security without asking ambit.can, and %s may %s.',
              coalesce('reaches ' || tables, 'runs SQL that it builds'), callers,
              CASE WHEN is_trigger THEN 'attach it to a table of their own' ELSE 'call it' END),
       -- A trigger fires whoever may execute its function.
       CASE WHEN is_trigger THEN format('REVOKE EXECUTE ON FUNCTION %s FROM %s CASCADE;', oid::regprocedure, callers)
            ELSE format('ALTER ROUTINE %s SECURITY INVOKER;', oid::regprocedure) END
FROM f JOIN (
    SELECT function, string_agg(DISTINCT tbl::regclass::text, ', ') AS tables FROM reaches WHERE is_past_rls GROUP BY function
) reached ON function = oid
WHERE prosecdef AND callers IS NOT NULL;
