-- Findings of check_setup: views, rules and publications that show protected rows, or Ambit's own, past the policies.

CREATE VIEW ambit._bypass_findings (severity, finding, object, problem, fix) WITH (security_invoker) AS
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
-- A rule has the rights of its relation's owner, also on a security_invoker view. pg_depend cannot tell whether it uses
-- its own table, or only OLD and NEW, so this reads the stored queries.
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
