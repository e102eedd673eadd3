-- Findings of check_setup: what makes queries on protected tables slow.

CREATE FUNCTION ambit._unused_indexes(tbl regclass) RETURNS jsonb
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_unused_indexes';

-- A table has one finding for all its unused indexes, since each call of protect replaces the one before.
CREATE VIEW ambit._index_findings (severity, finding, object, problem, fix) WITH (security_invoker) AS
SELECT 'warning', 'missing_index', tbl::text, 'An agent that sees few rows must scan them all.', statement || ';'
FROM ambit._protections JOIN pg_class ON oid = tbl, jsonb_array_elements_text(facts -> 'missing_indexes') statement
WHERE is_top OR NOT relispartition
UNION ALL
SELECT 'warning', 'unused_index', tbl::text,
       format('Row-level security keeps searches from using %s. With the fix, a search''s time can tell that hidden rows match.',
              (SELECT string_agg(name, ', ') FROM jsonb_array_elements_text(unused -> 'indexes') name)),
       unused ->> 'call'
FROM (SELECT tbl FROM ambit._protections WHERE is_top OFFSET 0) top, ambit._unused_indexes(tbl) unused
WHERE unused IS NOT NULL;
