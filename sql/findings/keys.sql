-- Findings of check_setup: unique and foreign keys, which PostgreSQL enforces on all rows, hidden ones too.

CREATE FUNCTION ambit._describe_key(source regclass, columns text[], target regclass, target_columns text[]) RETURNS jsonb
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_describe_key';

-- The foreign keys with a protected table at either end.
CREATE VIEW ambit._foreign_keys WITH (security_invoker) AS
SELECT oid, conname AS name, conrelid::regclass AS source, confrelid::regclass AS target, conkey, confkey, conindid,
       confdeltype, confupdtype, format('%I on %s', conname, conrelid::regclass) AS object, columns, is_required,
       ambit._describe_key(conrelid, columns, confrelid, target_columns) AS facts,
       format('FOREIGN KEY (%s) REFERENCES %s(%s)', quoted, confrelid::regclass, target_quoted) AS head,
       pg_get_constraintdef(oid) AS definition
FROM pg_constraint, LATERAL (
    SELECT array_agg(own.attname::text ORDER BY n), string_agg(quote_ident(own.attname), ', ' ORDER BY n),
           array_agg(other.attname::text ORDER BY n), string_agg(quote_ident(other.attname), ', ' ORDER BY n),
           bool_and(own.attnotnull)
    FROM generate_subscripts(conkey, 1) n
    JOIN pg_attribute own ON (own.attrelid, own.attnum) = (conrelid, conkey[n])
    JOIN pg_attribute other ON (other.attrelid, other.attnum) = (confrelid, confkey[n])
) c (columns, quoted, target_columns, target_quoted, is_required)
WHERE contype = 'f' AND conparentid = 0
  AND (conrelid IN (SELECT oid FROM ambit._protected_tables) OR confrelid IN (SELECT oid FROM ambit._protected_tables));

CREATE VIEW ambit._key_findings (severity, finding, object, problem, fix) WITH (security_invoker) AS
WITH RECURSIVE t AS MATERIALIZED (
    SELECT tbl, (facts ->> 'parent_column')::smallint AS parent, (facts ->> 'scope_column')::smallint AS scope,
           coalesce(facts ->> 'parent_column', facts ->> 'scope_column', facts ->> 'owner_column')::smallint AS divider,
           (facts ->> 'via_table')::oid AS via_table
    FROM ambit._protections
), k AS MATERIALIZED (
    TABLE ambit._foreign_keys
), surrogate_keys (key) AS (
    -- A primary key of integers, uuids or an id tells only that a row exists, so it is not reported. It may also hold a
    -- date or a time, since a partitioned table's key must include the partition column.
    SELECT indexrelid FROM t JOIN pg_index ON indrelid = tbl
    JOIN pg_attribute ON attrelid = tbl AND attnum = ANY ((indkey::smallint[])[:indnkeyatts - 1]),
    LATERAL (SELECT atttypid = ANY ('{smallint,integer,bigint,uuid}'::regtype[]) OR lower(attname) = 'id') c (is_id)
    WHERE indisprimary GROUP BY 1
    HAVING bool_or(is_id) AND bool_and(is_id OR atttypid = ANY ('{date,timestamp,timestamptz}'::regtype[]))
), deletable (tbl) AS (
    SELECT oid FROM (SELECT tbl::oid FROM t UNION SELECT tbl FROM ambit._table_grants WHERE privilege = 'DELETE') d (oid)
    UNION
    SELECT conrelid FROM deletable JOIN pg_constraint ON confrelid = tbl AND confdeltype = 'c'
), found (severity, finding, object, problem, fix) AS (
    -- Any other key would break an ON CONFLICT that names this one, so the SQL only accepts it.
    SELECT 'warning', 'unique_key', indexrelid::regclass::text,
           format('A duplicate tells a writer that a hidden row of %s has the same value. To close that, add %I to the key, and'
                  ' to each ON CONFLICT that names it. The fix only marks the key as intended.', tbl, attname),
           format('COMMENT ON INDEX %s IS %L;', indexrelid::regclass,
                  concat_ws(' ', obj_description(indexrelid, 'pg_class'), 'ambit:intended'))
    FROM t JOIN pg_index ON indrelid = tbl JOIN pg_class i ON i.oid = indexrelid
    JOIN pg_attribute ON (attrelid, attnum) = (tbl, divider),
    LATERAL (SELECT (indkey::smallint[])[:indnkeyatts - 1]) c (key)
    WHERE indisunique AND NOT relispartition AND NOT key && ARRAY[divider, scope]
      AND indexrelid NOT IN (TABLE surrogate_keys) AND NOT ambit._is_intended('pg_class', indexrelid)
      -- The key is within a row of the same place. Pointing at a hidden one is the foreign key's finding.
      AND NOT EXISTS (SELECT FROM k WHERE source = tbl AND conkey <@ key AND (facts -> 'shares_place')::boolean)
      -- In a table with one row for each place, a key within the place would be no key at all.
      AND NOT EXISTS (SELECT FROM pg_constraint one WHERE one.conrelid = tbl AND one.contype = 'p' AND one.conkey = ARRAY[divider])
    UNION ALL
    SELECT 'warning', 'foreign_key', object,
           format('A writer can point at a hidden row of %s, and so learn that it exists.%s', target, CASE WHEN NOT has_policy
                  THEN ' To close that, add the column that places a row to both ends of the key. The fix only dismisses this'
                       ' finding.' END),
           CASE WHEN has_policy
                THEN format('CREATE POLICY %I ON %s AS RESTRICTIVE USING (true) WITH CHECK (%I IS NULL OR ambit.readable(%L, %3$I));',
                            left(name, 50) || '_readable', source, columns[1], target)
                ELSE format('COMMENT ON CONSTRAINT %I ON %s IS %L;', name, source,
                            concat_ws(' ', comment, 'ambit:foreign_key')) END
    FROM k JOIN t own ON own.tbl = source JOIN t other ON other.tbl = target JOIN pg_index ON indexrelid = conindid,
    -- Within one table, such a policy would refuse a row that refers to another of the same statement.
    LATERAL (SELECT source <> target AND cardinality(conkey) = 1 AND indisprimary, obj_description(k.oid, 'pg_constraint'))
        c (has_policy, comment)
    WHERE other.divider IS NOT NULL AND NOT ambit._is_intended('pg_constraint', k.oid)
      -- The fix has a mark of its own, since the usual one would also dismiss the key's cascade.
      AND coalesce(strpos(comment, 'ambit:foreign_key'), 0) = 0
      -- The writer must have rights on the scope that the key names, and so learns nothing.
      AND NOT coalesce(conkey[array_position(confkey, other.scope)] IN (own.scope, own.parent), false)
      AND NOT coalesce(own.via_table = target AND own.scope = ANY (conkey), false)
      AND NOT EXISTS (
          SELECT FROM pg_policy p
          WHERE polrelid = source AND polcmd IN ('a', '*')
            AND ARRAY[('pg_proc'::regclass, 'ambit.readable'::regproc::oid, 0), ('pg_class'::regclass, source::oid, conkey[1]::int)]::text[]
                <@ ARRAY(SELECT (refclassid::regclass, refobjid, refobjsubid)::text FROM pg_depend
                         WHERE classid = 'pg_policy'::regclass AND objid = p.oid))
    UNION ALL
    -- What follows the head of a definition has no name in it, but for the columns that SET NULL or SET DEFAULT lists.
    SELECT 'warning', 'cascade', object,
           format('Whoever may %s a row of %s also changes rows of %s that its policies would not let it. With the fix, that'
                  ' is refused while such rows remain.', concat_ws(' or ', CASE WHEN on_delete THEN 'delete' END,
                  CASE WHEN on_update THEN 'change the key of' END), target, source),
           format('ALTER TABLE %s DROP CONSTRAINT %I, ADD CONSTRAINT %2$I %s%s;', source, name, head, regexp_replace(
               substr(definition, length(head) + 1),
               format(' ON (%s) (CASCADE|SET (NULL|DEFAULT)( \(.*\))?)',
                      concat_ws('|', CASE WHEN on_delete THEN 'DELETE' END, CASE WHEN on_update THEN 'UPDATE' END)), '', 'g'))
    FROM k JOIN t ON tbl = source, LATERAL (
        SELECT confdeltype IN ('c', 'n', 'd') AND target IN (TABLE deletable),
               confupdtype IN ('c', 'n', 'd') AND (target IN (SELECT tbl FROM t) OR EXISTS (
                   SELECT FROM ambit._table_grants g
                   WHERE g.tbl = target AND privilege = 'UPDATE' AND coalesce(attnum = ANY (confkey), true)))
    ) c (on_delete, on_update)
    WHERE (on_delete OR on_update) AND NOT (facts -> 'shares_rights')::boolean AND NOT ambit._is_intended('pg_constraint', k.oid)
    UNION ALL (
        -- A key that can be NULL may be only a pointer from a shared table, such as a user's current team.
        SELECT DISTINCT ON (source)
               CASE WHEN is_required AND source IN (SELECT tbl FROM ambit._table_grants) THEN 'error' ELSE 'warning' END,
               'unprotected_child', source::text,
               format('It refers to %s and is not protected, so whoever may use it reaches the rows of every scope.%s', target,
                      CASE WHEN facts ->> 'call' IS NULL THEN ' It cannot follow that key, so the fix closes it until you protect it.'
                           WHEN NOT is_required THEN ' The fix hides the rows that refer to nothing.' END),
               coalesce(facts ->> 'call', ambit._closing_sql(source, ARRAY[source::oid] || ARRAY(SELECT relid::oid FROM pg_partition_tree(source) WHERE level > 0)))
        FROM k JOIN pg_class c ON c.oid = source
        WHERE source NOT IN (SELECT tbl FROM t) AND NOT relrowsecurity AND NOT ambit._is_intended('pg_class', source)
          AND source::text NOT IN (SELECT object FROM ambit._migration_findings)
        ORDER BY source, facts ->> 'call' IS NULL, is_required DESC, confdeltype <> 'c', name)
), counted AS (
    SELECT *, severity = 'warning' AND count(*) OVER (PARTITION BY severity, finding) > 5 AS is_one_of_many FROM found
)
-- An update replaces this view, and so cannot change the collation that 0.1.0 gave a column.
SELECT severity, finding, object, problem COLLATE "default", fix FROM counted WHERE NOT is_one_of_many
UNION ALL
-- An ordinary schema has dozens of such keys, which would bury everything else.
SELECT severity, finding, string_agg(object, ', ' ORDER BY object),
       format('There are %s of these, with a line of the fix for each. The first is %s. %s', count(*), min(object),
              (array_agg(problem ORDER BY object))[1]) COLLATE "default",
       string_agg(fix, E'\n' ORDER BY object)
FROM counted WHERE is_one_of_many GROUP BY severity, finding;
