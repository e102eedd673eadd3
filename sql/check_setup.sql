-- Faults in a database's set-up that let rows past Ambit or slow it down. Each has a view, and the SQL that mends it.

CREATE FUNCTION ambit._require_operator() RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_require_operator';

CREATE FUNCTION ambit._describe_protection(tbl regclass) RETURNS jsonb
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_describe_protection';

CREATE FUNCTION ambit._mend_sync(tbl regclass) RETURNS text
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_mend_sync';

CREATE FUNCTION ambit._lacks_admin(scope uuid) RETURNS boolean
    STABLE COST 500 LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_lacks_admin';

-- The views have their reader's rights, since pg_read_all_data can read any view.
--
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
       coalesce(ambit._describe_protection(top) ->> 'call', format('DO %L;', format('BEGIN PERFORM ambit.unprotect(%L); %s END',
           top::regclass,
           string_agg(format('ALTER TABLE %s ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;'
                             ' CREATE POLICY ambit_select ON %1$s AS RESTRICTIVE USING (false);', oid::regclass), ' ')
               OVER (PARTITION BY top)))) AS repair
FROM family;

CREATE VIEW ambit._table_findings (severity, finding, object, problem, fix) WITH (security_invoker) AS
WITH t AS MATERIALIZED (
    SELECT p.*, relrowsecurity, relforcerowsecurity, relispartition FROM ambit._protections p JOIN pg_class ON oid = tbl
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
SELECT 'error', 'missing_policy', tbl::text, 'One of Ambit''s policies or triggers is missing, altered or disabled.', repair
FROM t
WHERE NOT (facts -> 'outdated')::boolean AND (
    (SELECT count(*) FROM pg_policy
     WHERE polrelid = tbl AND NOT polpermissive AND polroles = '{0}'
       AND polname IN ('ambit_select', 'ambit_insert', 'ambit_update', 'ambit_delete')
       AND (SELECT bool_and(pg_get_expr(test, tbl) LIKE '%ambit.%') FROM (VALUES (polqual), (polwithcheck)) v (test))) < 4
    OR NOT EXISTS (SELECT FROM pg_policy WHERE polrelid = tbl AND polpermissive)
    OR (SELECT count(*) FROM pg_trigger JOIN pg_proc f ON f.oid = tgfoid
        WHERE tgrelid = tbl AND pronamespace = 'ambit'::regnamespace AND proname !~ '^_(sync|key_marker)'
          AND tgenabled = 'A') < (facts -> 'triggers')::int)
UNION ALL
SELECT 'error', 'unprotected_parent', inhparent::regclass::text, format('It shows the rows of %s, and is not protected.', tbl),
       CASE WHEN relispartition THEN format('ALTER TABLE %s DETACH PARTITION %s;', inhparent::regclass, tbl)
            ELSE format('ALTER TABLE %s NO INHERIT %s;', tbl, inhparent::regclass) END
FROM t JOIN pg_inherits ON inhrelid = tbl WHERE is_top
UNION ALL
SELECT 'error', 'sync_broken', tgrelid::regclass::text,
       'Its grants no longer follow its rows: one of Ambit''s triggers is missing or disabled.', fix
FROM (SELECT DISTINCT tgrelid FROM pg_trigger JOIN pg_proc f ON f.oid = tgfoid
      WHERE pronamespace = 'ambit'::regnamespace AND starts_with(proname, '_sync')) synced, ambit._mend_sync(tgrelid) fix
WHERE fix IS NOT NULL
UNION ALL
SELECT 'warning', 'missing_index', tbl::text, 'An agent that sees few rows must scan them all.', statement || ';'
FROM t, jsonb_array_elements_text(facts -> 'missing_indexes') statement WHERE is_top OR NOT relispartition;

CREATE VIEW ambit._bypass_findings (severity, finding, object, problem, fix) WITH (security_invoker) AS
WITH RECURSIVE reads (reader, source) AS (
    SELECT DISTINCT ev_class, refobjid FROM pg_rewrite r
    JOIN pg_depend ON classid = 'pg_rewrite'::regclass AND objid = r.oid AND refclassid = 'pg_class'::regclass
    WHERE ev_class <> refobjid AND ev_type = '1'
), exposes (reader, tbl) AS (
    SELECT reader, source FROM reads JOIN ambit._protected_tables t ON t.oid = source
    UNION
    SELECT reads.reader, tbl FROM exposes JOIN reads ON source = exposes.reader
), readers AS (
    SELECT oid::regclass AS reader, relkind, reloptions, string_agg(tbl::regclass::text, ', ' ORDER BY tbl) AS tables,
           bool_or((reader, tbl) IN (SELECT * FROM reads)) AS directly
    FROM exposes JOIN pg_class ON oid = reader GROUP BY oid, relkind, reloptions
), confined AS MATERIALIZED (
    SELECT setrole, split_part(setting, '=', 2)::json AS terms FROM pg_db_role_setting, unnest(setconfig) setting
    WHERE setdatabase = 0 AND setrole <> 0 AND starts_with(setting, 'ambit._confinement=')
), clients AS (
    SELECT oid, rolname, rolbypassrls FROM pg_roles r
    WHERE NOT rolsuper AND EXISTS (
        SELECT FROM ambit._protected_tables t
        WHERE has_any_column_privilege(r.oid, t.oid, 'SELECT, INSERT, UPDATE') OR has_table_privilege(r.oid, t.oid, 'DELETE'))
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
FROM readers, LATERAL (SELECT readers.reader IN (SELECT source FROM reads)) r (is_read) WHERE relkind = 'm'
UNION ALL
SELECT 'error', 'role_bypasses_rls', quote_ident(rolname), 'It has BYPASSRLS, and privileges on a protected table.',
       format('ALTER ROLE %I NOBYPASSRLS;', rolname)
FROM clients WHERE rolbypassrls
UNION ALL
SELECT DISTINCT 'error', 'role_bypasses_rls', member::regrole::text, format('It can SET ROLE to the superuser %I.', s.rolname),
       format('REVOKE %I FROM %s;', s.rolname, member::regrole)
FROM pg_auth_members JOIN pg_roles s ON s.oid = roleid JOIN clients ON pg_has_role(clients.oid, member, 'MEMBER')
WHERE s.rolsuper
UNION ALL
SELECT 'error', 'role_bypasses_rls', quote_ident(rolname), 'It is a gateway or a bound role, and a superuser.',
       format('SELECT ambit.untrust_role(%L);', rolname)
FROM pg_roles WHERE rolsuper AND oid IN (SELECT role FROM ambit._trusted_roles WHERE kind <> 'operator')
UNION ALL
SELECT DISTINCT 'warning', 'writes_all_data', member::regrole::text,
       'It is in pg_write_all_data, so it can lock Ambit''s tables and reset the sequence of its log.',
       format('REVOKE pg_write_all_data FROM %s;', member::regrole)
FROM pg_auth_members JOIN pg_roles m ON m.oid = member WHERE pg_get_userbyid(roleid) = 'pg_write_all_data' AND NOT rolsuper
UNION ALL
SELECT 'error', 'unfit_confined_role', setrole::regrole::text,
       format('It is confined, and gets nothing because %s. Undo that, or end its confinement.', reason),
       format('SELECT ambit.unconfine_role(%L);', pg_get_userbyid(setrole))
FROM confined, ambit._unfitness(setrole) reason WHERE reason IS NOT NULL
UNION ALL
SELECT 'error', 'confinement_not_loaded', setrole::regrole::text,
       'It is confined, but its session_preload_libraries does not load Ambit, so its connections start unconfined.',
       format('SELECT ambit.confine_role(%L, %s, %L, %L);', pg_get_userbyid(setrole), terms ->> 'read_only',
              terms ->> 'statement_timeout_ms' || ' ms', terms ->> 'transaction_timeout_ms' || ' ms')
FROM confined
WHERE NOT (SELECT coalesce(bool_or(setdatabase = 0) AND bool_and(setting ~ '[=, "]ambit"?(,|$)'), false)
           FROM pg_db_role_setting s, unnest(setconfig) setting
           WHERE s.setrole = confined.setrole AND starts_with(setting, 'session_preload_libraries='))
UNION ALL
SELECT 'warning', 'role_default', setrole::regrole::text,
       'Its stored ambit.context names no context. Any role can store such a default for itself.',
       format('ALTER ROLE %s%s RESET ambit.context;', setrole::regrole, ' IN DATABASE ' || quote_ident(datname))
FROM pg_db_role_setting LEFT JOIN pg_database d ON d.oid = setdatabase, unnest(setconfig) setting
WHERE setrole <> 0 AND coalesce(datname = current_database(), true) AND setting ILIKE 'ambit.context=_%'
  AND substr(setting, length('ambit.context=') + 1) NOT IN (SELECT name FROM ambit._contexts);

-- PostgreSQL checks keys against all rows, so whether a write fails can tell that a hidden row exists.
CREATE VIEW ambit._key_findings (severity, finding, object, problem, fix) WITH (security_invoker) AS
WITH t AS MATERIALIZED (
    SELECT tbl, is_top, (facts ->> 'parent_column')::smallint AS parent, (facts ->> 'scope_column')::smallint AS scope,
           coalesce(facts ->> 'parent_column', facts ->> 'scope_column', facts ->> 'owner_column')::smallint AS divider,
           (facts ->> 'via_table')::oid AS via_table
    FROM ambit._protections
), surrogate_keys (tbl, key) AS (
    -- A primary key of integers or uuids tells only that a row exists, so it is not reported. It may also hold a date
    -- or a time, since a partitioned table's key must include the partition column.
    SELECT indrelid, indexrelid FROM t JOIN pg_index ON indrelid = tbl
    JOIN pg_attribute ON attrelid = tbl AND attnum = ANY ((indkey::smallint[])[:indnkeyatts - 1])
    WHERE indisprimary GROUP BY 1, 2
    HAVING array_agg(atttypid::regtype) && '{smallint,integer,bigint,uuid}'
       AND array_agg(atttypid::regtype) <@ '{smallint,integer,bigint,uuid,date,timestamp,timestamptz}'
)
SELECT 'warning', 'unique_key', indexrelid::regclass::text,
       format('A duplicate tells a writer that a hidden row of %s has the same value.', tbl),
       CASE WHEN conname IS NULL THEN format('DROP INDEX %s; CREATE UNIQUE INDEX ON %s (%s)%s;', indexrelid::regclass, tbl, columns,
                                             ' WHERE ' || pg_get_expr(indpred, indrelid))
            ELSE format('ALTER TABLE %s DROP CONSTRAINT %I, ADD CONSTRAINT %2$I %s (%s);', tbl, conname,
                        CASE WHEN indisprimary AND parent IS NULL THEN 'PRIMARY KEY' ELSE 'UNIQUE' END, columns) END
FROM t JOIN pg_index ON indrelid = tbl JOIN pg_class i ON i.oid = indexrelid
JOIN pg_attribute a ON (attrelid, attnum) = (tbl, divider)
LEFT JOIN pg_constraint ON conindid = indexrelid AND contype IN ('p', 'u'),
LATERAL (SELECT quote_ident(attname) || string_agg(', ' || pg_get_indexdef(indexrelid, n, false), '' ORDER BY n) AS columns
         FROM generate_series(1, indnkeyatts) n) c
WHERE indisunique AND NOT relispartition
  AND NOT (indkey::smallint[])[:indnkeyatts - 1] && ARRAY[divider, scope]
  AND (indrelid, indexrelid) NOT IN (TABLE surrogate_keys)
  -- A key that a foreign key refers to cannot be replaced on its own.
  AND NOT EXISTS (SELECT FROM pg_constraint other WHERE other.contype = 'f' AND other.conindid = indexrelid)
  -- In a table with one row for each place, a key within the place would be no key at all.
  AND NOT EXISTS (SELECT FROM pg_constraint one WHERE one.conrelid = tbl AND one.contype = 'p' AND one.conkey = ARRAY[divider])
UNION ALL
SELECT 'warning', 'foreign_key', format('%I on %s', conname, conrelid::regclass),
       format('A writer can point at a hidden row of %s, and so learn that it exists.', target.tbl),
       CASE WHEN source.tbl IS NOT NULL AND conrelid <> confrelid AND cardinality(conkey) = 1
                 AND (confrelid, conindid) IN (TABLE surrogate_keys)
            THEN format('CREATE POLICY %I ON %s AS RESTRICTIVE USING (true) WITH CHECK (%I IS NULL OR ambit.readable(%L, %3$I));',
                        left(conname, 50) || '_readable', conrelid::regclass, attname, target.tbl)
            ELSE format('ALTER TABLE %s DROP CONSTRAINT %I;', conrelid::regclass, conname) END
FROM pg_constraint JOIN t target ON target.tbl = confrelid LEFT JOIN t source ON source.tbl = conrelid
JOIN pg_attribute ON (attrelid, attnum) = (conrelid, conkey[1])
WHERE contype = 'f' AND conparentid = 0 AND target.divider IS NOT NULL
  -- The writer must have rights on the scope that the key names, and so learns nothing.
  AND NOT coalesce(conkey[array_position(confkey, target.scope)] IN (source.scope, source.parent), false)
  AND NOT coalesce(source.via_table = confrelid AND source.scope = ANY (conkey), false)
  AND NOT EXISTS (
      SELECT FROM pg_policy p
      WHERE polrelid = conrelid AND polcmd IN ('a', '*')
        AND ARRAY[('pg_proc'::regclass, 'ambit.readable'::regproc::oid, 0), ('pg_class'::regclass, conrelid, attnum::int)]::text[]
            <@ ARRAY(SELECT (refclassid::regclass, refobjid, refobjsubid)::text FROM pg_depend
                     WHERE classid = 'pg_policy'::regclass AND objid = p.oid));

CREATE VIEW ambit._access_findings (severity, finding, object, problem, fix) WITH (security_invoker) AS
SELECT 'warning', 'no_admin', ambit.scope_path(id),
       'No enabled agent holds grant:manage here with no expiry. The fix names a stand-in: put the real admin there.',
       format('SELECT ambit.create_agent(%1$L); SELECT ambit.grant_mode(%1$L, %2$L, %3$L);', 'ambit:custodian',
              ambit.scope_path(id), 'rwx')
FROM ambit._scopes
WHERE context_id = ambit._context()
  AND (parent_id = context_id OR NOT inherit OR id IN (SELECT scope_id FROM ambit.permissions WHERE mode & 1 = 0))
  AND ambit._lacks_admin(id)
UNION ALL
SELECT 'warning', 'orphaned_bot', bot.name,
       format('Its author %s no longer holds rw on its house, and may still have or make its keys.', author.name),
       format('SELECT ambit.disable_agent(%L);', bot.name)
FROM ambit._agents bot JOIN ambit._agents author ON author.id = bot.author_id
WHERE bot.context_id = ambit._context() AND bot.enabled AND ambit.scope_path(bot.house_id) IS NOT NULL
  AND NOT ambit.agent_has_mode(author.id, bot.house_id, 'rw-')
  AND NOT EXISTS (SELECT FROM ambit._keys WHERE agent_id = author.id AND kind = 'management' AND revoked_at IS NULL)
UNION ALL
-- Version 0.1.0 tied no key to its maker, whom only the log names.
SELECT 'warning', 'orphaned_key', format('%s of %s', k.id, bot.name),
       format('%s made or rotated it by holding x on the bot''s house, and no longer holds that.', maker.name),
       format('SELECT ambit.revoke_key(%L);', k.id)
FROM (SELECT DISTINCT ON (1) detail ->> 'key' AS key, actor_id, key_id FROM ambit._mutations
      WHERE context_id = ambit._context() AND action IN ('create_key', 'rotate_key') ORDER BY 1, id DESC) made
JOIN ambit._keys k ON k.id = made.key::uuid JOIN ambit._agents bot ON bot.id = k.agent_id
JOIN ambit._agents maker ON maker.id = made.actor_id
WHERE made.key_id IS NULL AND k.keeper_id IS NULL AND k.revoked_at IS NULL AND coalesce(k.expires_at > now(), true)
  AND maker.id <> bot.id AND maker.id IS DISTINCT FROM bot.author_id
  AND NOT ambit.agent_has_mode(maker.id, bot.house_id, '--x');

CREATE FUNCTION ambit.check_setup() RETURNS TABLE (severity text, finding text, object text, problem text, fix text)
    SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off LANGUAGE sql
BEGIN ATOMIC
    SELECT ambit._require_operator();
    TABLE ambit._table_findings UNION ALL TABLE ambit._bypass_findings
    UNION ALL TABLE ambit._key_findings UNION ALL TABLE ambit._access_findings
    ORDER BY 1, 2, 3;
END;
COMMENT ON FUNCTION ambit.check_setup IS
    'Faults in the set-up of the database and of the current context, each with the SQL that mends it. For operators.';
