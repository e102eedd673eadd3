-- Updates Ambit 0.2.0 to 0.3.0. The install script's files say what each object is for.
-- tests/upgrade checks that this leaves the catalogue of a fresh install, and every row as it was.

-- With these, the end of the script tells which objects are new.
CREATE TEMP TABLE earlier_functions AS SELECT oid FROM pg_proc WHERE pronamespace = 'ambit'::regnamespace;
CREATE TEMP TABLE earlier_relations AS SELECT oid FROM pg_class WHERE relnamespace = 'ambit'::regnamespace;

ALTER TABLE ambit._scopes ADD lost_admin boolean NOT NULL DEFAULT false;

-- As in protect.sql.
CREATE FUNCTION ambit._deny_row(action text, VARIADIC table_and_columns "any") RETURNS boolean
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_deny_row';

-- As in findings_bypass.sql.
CREATE OR REPLACE VIEW ambit._bypass_findings (severity, finding, object, problem, fix) WITH (security_invoker) AS
WITH readers AS (
    SELECT oid::regclass AS reader, relkind, reloptions, string_agg(tbl::regclass::text, ', ' ORDER BY tbl) AS tables,
           bool_or(is_direct) AS directly, bool_or(is_read) AS is_read
    FROM ambit._exposures JOIN pg_class ON oid = reader GROUP BY oid, relkind, reloptions
), published AS MATERIALIZED (
    SELECT pubname, schemaname, format('%I.%I', schemaname, tablename) AS tbl, schemaname = 'ambit' AND 'secret' = ANY (attnames) AS has_secrets
    FROM pg_publication_tables
)
SELECT 'error', 'owner_rights_view', reader::text, format('It reads %s with its owner''s rights, not the caller''s.', tables),
       format('ALTER VIEW %s SET (security_invoker = true);', reader)
FROM readers
WHERE relkind = 'v' AND directly AND NOT EXISTS (
    SELECT FROM pg_options_to_table(reloptions) WHERE CASE option_name WHEN 'security_invoker' THEN option_value::boolean END)
UNION ALL
SELECT 'error', 'materialized_view', reader::text,
       format('It holds a copy of rows of %s that no policy guards.%s', tables,
              CASE WHEN is_read THEN ' The fix also drops the views that read it.' END),
       format('DROP MATERIALIZED VIEW IF EXISTS %s%s;', reader, CASE WHEN is_read THEN ' CASCADE' END)
FROM readers WHERE relkind = 'm'
UNION ALL
SELECT 'error', 'owner_rights_rule', format('%I ON %s', rulename, ev_class::regclass),
       format('It uses %s with the rights of %s, which bypasses row-level security. A trigger would have the caller''s.',
              string_agg(DISTINCT t.oid::regclass::text, ', '), relowner::regrole),
       format('DROP RULE %I ON %s;', rulename, ev_class::regclass)
FROM pg_rewrite r JOIN pg_class c ON c.oid = ev_class JOIN pg_roles owner ON owner.oid = relowner,
LATERAL (
    SELECT entry[1]::oid FROM regexp_matches(ev_action::text || ev_qual::text, ':rtekind 0 :relid (\d+) ', 'g') entry
    EXCEPT ALL
    -- Each action has one entry for OLD and one for NEW.
    SELECT ev_class FROM regexp_matches(ev_action::text, ':alias \{ALIAS :aliasname (old|new) :colnames <>\} :eref ', 'g')
) used (tbl) JOIN ambit._protected_tables t ON t.oid = used.tbl
WHERE ev_type <> '1' AND (rolsuper OR rolbypassrls) AND NOT ambit._is_intended('pg_rewrite', r.oid)
GROUP BY rulename, ev_class, relowner
UNION ALL
SELECT 'error', 'published_secrets', quote_ident(pubname),
       format('It carries %s, whose secrets let a subscriber make tokens for any agent.', secrets),
       CASE WHEN puballtables THEN
           -- FOR ALL TABLES has no exceptions. Whole schemas come nearest, since their new tables are published too.
           format('DO %L;', format(
               'BEGIN DROP PUBLICATION %I; CREATE PUBLICATION %1$I FOR TABLE %s%s WITH (publish = %L, publish_via_partition_root = %L%s);'
               ' ALTER PUBLICATION %1$I OWNER TO %7$s; END', pubname, others, ', TABLES IN SCHEMA ' || schemas,
               concat_ws(', ', CASE WHEN pubinsert THEN 'insert' END, CASE WHEN pubupdate THEN 'update' END,
                         CASE WHEN pubdelete THEN 'delete' END, CASE WHEN pubtruncate THEN 'truncate' END),
               pubviaroot::text, CASE to_jsonb(p) ->> 'pubgencols' WHEN 's' THEN ', publish_generated_columns = stored' END,
               pubowner::regrole))
       ELSE concat_ws(' ',
           (SELECT format('ALTER PUBLICATION %I DROP TABLE %s;', pubname, string_agg(prrelid::regclass::text, ', '))
            FROM pg_publication_rel JOIN pg_class c ON c.oid = prrelid
            WHERE prpubid = p.oid AND relnamespace = 'ambit'::regnamespace
              AND (has_schema OR prrelid::regclass::text = ANY (string_to_array(secrets, ', '))) HAVING count(*) > 0),
           CASE WHEN has_schema THEN
               format('ALTER PUBLICATION %I DROP TABLES IN SCHEMA ambit; ALTER PUBLICATION %1$I ADD TABLE %s;', pubname, others) END)
       END
FROM pg_publication p, LATERAL (
    SELECT string_agg(tbl, ', ' ORDER BY tbl) FILTER (WHERE has_secrets),
           string_agg(tbl, ', ' ORDER BY tbl) FILTER (WHERE schemaname = 'ambit' AND NOT has_secrets),
           string_agg(DISTINCT quote_ident(schemaname), ', ') FILTER (WHERE schemaname <> 'ambit'),
           EXISTS (SELECT FROM pg_publication_namespace WHERE (pnpubid, pnnspid) = (p.oid, 'ambit'::regnamespace))
    FROM published WHERE published.pubname = p.pubname
) t (secrets, others, schemas, has_schema)
WHERE secrets IS NOT NULL AND NOT ambit._is_intended('pg_publication', p.oid);

-- As in findings_keys.sql.
CREATE OR REPLACE VIEW ambit._key_findings (severity, finding, object, problem, fix) WITH (security_invoker) AS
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
SELECT severity, finding, object, problem COLLATE "default", fix FROM counted WHERE NOT is_one_of_many
UNION ALL
SELECT severity, finding, string_agg(object, ', ' ORDER BY object),
       format('There are %s of these, with a line of the fix for each. The first is %s. %s', count(*), min(object),
              (array_agg(problem ORDER BY object))[1]) COLLATE "default",
       string_agg(fix, E'\n' ORDER BY object)
FROM counted WHERE is_one_of_many GROUP BY severity, finding;

-- As in findings_issuers.sql.
CREATE VIEW ambit._issuer_findings (severity, finding, object, problem, fix) WITH (security_invoker) AS
SELECT 'warning', 'no_audience', name,
       format('The issuer %s has no audience, so a token that it signed for another service logs in too.', to_json(name)),
       format('SELECT ambit.add_issuer(%L, required_claims => %L);', name, required || '{"aud": null}')
FROM ambit._issuers, coalesce(required_claims::jsonb, '{}') required
WHERE context_id = ambit._context() AND audience IS NULL AND NOT required ?| '{aud,azp,client_id}';

-- As in check_setup.sql.
CREATE OR REPLACE FUNCTION ambit.check_setup() RETURNS TABLE (severity text, finding text, object text, problem text, fix text)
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

-- As in changes.sql.
ALTER MATERIALIZED VIEW ambit._changes REPLICA IDENTITY FULL;

-- As in signatures.sql.
CREATE FUNCTION ambit._resolve_grant() RETURNS event_trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_resolve_grant';
CREATE EVENT TRIGGER ambit_resolve_grant ON ddl_command_start WHEN TAG IN ('GRANT', 'REVOKE')
    EXECUTE FUNCTION ambit._resolve_grant();
ALTER EVENT TRIGGER ambit_resolve_grant ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER ambit_resolve_grant IS 'Lets GRANT and REVOKE name Ambit''s functions as earlier releases did.';

-- New objects get the privileges of a fresh install, whatever the default privileges. The others keep what an
-- administrator has given them.
DO $$
DECLARE
    added record;
    grantee text;
BEGIN
    FOR added IN
        SELECT 'FUNCTION ' || oid::regprocedure AS name, coalesce(proacl, acldefault('f', proowner)) AS acl, proowner AS owner,
               prorettype NOT IN ('trigger'::regtype, 'event_trigger'::regtype, 'internal'::regtype) AS is_open
        FROM pg_proc WHERE pronamespace = 'ambit'::regnamespace AND oid NOT IN (TABLE pg_temp.earlier_functions)
        UNION ALL
        SELECT 'TABLE ' || oid::regclass, relacl, relowner, false
        FROM pg_class WHERE relnamespace = 'ambit'::regnamespace AND oid NOT IN (TABLE pg_temp.earlier_relations)
    LOOP
        FOR grantee IN
            SELECT DISTINCT CASE held.grantee WHEN 0 THEN 'PUBLIC' ELSE held.grantee::regrole::text END
            FROM aclexplode(added.acl) held WHERE held.grantee <> added.owner
        LOOP
            EXECUTE format('REVOKE ALL ON %s FROM %s', added.name, grantee);
        END LOOP;
        IF added.is_open THEN
            EXECUTE format('GRANT EXECUTE ON %s TO PUBLIC', added.name);
        END IF;
    END LOOP;
END $$;
DROP TABLE pg_temp.earlier_functions, pg_temp.earlier_relations;

-- Tables that are protected already get this version's policies and triggers. Another session's temporary
-- table cannot be altered.
SELECT ambit._renew_protection(t.oid) FROM ambit._protected_tables t JOIN pg_class c ON c.oid = t.oid
WHERE NOT pg_is_other_temp_schema(relnamespace) ORDER BY t.oid;
