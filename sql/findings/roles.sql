-- Findings of check_setup: database roles that can do more than an application should.

-- The roles that an application seems to use: they have been granted a protected table, are trusted to name agents, or
-- have acted for one. Where protected tables are granted to nobody, the application can only be their owner.
CREATE VIEW ambit._application_roles WITH (security_invoker) AS
WITH granted AS MATERIALIZED (
    SELECT DISTINCT grantee FROM ambit._table_grants JOIN ambit._protected_tables t ON t.oid = tbl
), acted AS MATERIALIZED (
    SELECT DISTINCT role FROM ambit._mutations
    WHERE actor_id IS NOT NULL AND NOT EXISTS (SELECT FROM ambit._keys WHERE id = key_id AND kind = 'management')
), owners AS MATERIALIZED (
    SELECT DISTINCT relowner FROM pg_class JOIN ambit._protected_tables USING (oid) WHERE NOT EXISTS (TABLE granted)
)
SELECT oid, rolname, rolcanlogin FROM pg_roles r
WHERE NOT rolsuper AND (
    EXISTS (SELECT FROM granted WHERE CASE WHEN grantee <> 0 THEN pg_has_role(r.oid, grantee, 'MEMBER') END)
    OR oid IN (SELECT role FROM ambit._trusted_roles WHERE kind <> 'operator')
    OR (rolname IN (TABLE acted) OR (rolcanlogin AND oid IN (TABLE owners)))
        AND oid NOT IN (SELECT role FROM ambit._trusted_roles WHERE kind = 'operator'));

CREATE VIEW ambit._role_findings (severity, finding, object, problem, fix) WITH (security_invoker) AS
WITH confined AS MATERIALIZED (
    SELECT setrole, split_part(setting, '=', 2)::json AS terms FROM pg_db_role_setting, unnest(setconfig) setting
    WHERE setdatabase = 0 AND setrole <> 0 AND starts_with(setting, 'ambit._confinement=')
), clients AS (
    SELECT oid, rolname, rolcanlogin, rolbypassrls FROM pg_roles r
    WHERE NOT rolsuper AND EXISTS (
        SELECT FROM ambit._protected_tables t
        WHERE has_any_column_privilege(r.oid, t.oid, 'SELECT, INSERT, UPDATE') OR has_table_privilege(r.oid, t.oid, 'DELETE'))
), applications AS MATERIALIZED (
    TABLE ambit._application_roles
), owned AS MATERIALIZED (
    SELECT oid::regclass AS tbl, relowner, relnamespace::regnamespace AS schema FROM pg_class JOIN ambit._protected_tables USING (oid)
    WHERE relowner NOT IN (SELECT oid FROM pg_roles WHERE rolsuper)
)
SELECT 'error', 'role_bypasses_rls', quote_ident(rolname), 'It has BYPASSRLS, and privileges on a protected table.',
       format('ALTER ROLE %I NOBYPASSRLS;', rolname)
FROM clients c
WHERE rolbypassrls AND NOT ambit._is_intended('pg_authid', oid)
  -- The role that runs migrations needs it.
  AND (oid IN (SELECT oid FROM applications) OR NOT EXISTS (SELECT FROM owned WHERE pg_has_role(c.oid, relowner, 'MEMBER')))
  -- So does one that nobody can become, and that is there to own functions. Those are judged by themselves.
  AND (rolcanlogin OR oid IN (SELECT roleid FROM pg_auth_members WHERE member IN (SELECT oid FROM applications))
       OR oid NOT IN (SELECT proowner FROM pg_proc))
UNION ALL
-- The tables go to a new role and not to a superuser, since their owner's code runs with the owner's rights.
SELECT 'error', 'role_owns_table', quote_ident(rolname),
       format('An application uses it, and it can switch off the protection of %s, as their owner.', tables),
       CASE WHEN relowner = a.oid THEN
           format('DO %L; GRANT USAGE ON SCHEMA %s TO %I; %s',
                  format('BEGIN CREATE ROLE %I; EXCEPTION WHEN duplicate_object THEN END', heir), schemas, heir,
                  (SELECT string_agg(format('ALTER TABLE %s OWNER TO %I;', tbl, heir), ' ' ORDER BY tbl) FROM owned WHERE relowner = a.oid))
       ELSE (SELECT string_agg(DISTINCT format('REVOKE %s FROM %s;', roleid::regrole, member::regrole), ' ') FROM pg_auth_members
             WHERE member = a.oid AND pg_has_role(roleid, relowner, 'MEMBER')) END
       || format(' GRANT USAGE ON SCHEMA %s TO %I; GRANT SELECT, INSERT, UPDATE, DELETE ON %s TO %2$I;', schemas, rolname, tables)
       || coalesce(' GRANT USAGE ON SEQUENCE ' || sequences || format(' TO %I;', rolname), '')
FROM applications a JOIN (
    SELECT relowner, string_agg(DISTINCT tbl::text, ', ') AS tables, string_agg(DISTINCT schema::text, ', ') AS schemas,
           string_agg(DISTINCT seqrelid::regclass::text, ', ') AS sequences
    FROM owned LEFT JOIN (pg_depend JOIN pg_sequence ON (classid, objid) = ('pg_class'::regclass, seqrelid))
        ON (refclassid, refobjid) = ('pg_class'::regclass, tbl)
    GROUP BY relowner
) o ON pg_has_role(a.oid, relowner, 'MEMBER'), LATERAL (SELECT left(rolname, 40) || '_tables_owner') h (heir)
WHERE NOT ambit._is_intended('pg_authid', a.oid)
UNION ALL
-- Confinement goes by the role that connects, and closes what is not protected. The fix keeps the role's other tables open.
SELECT 'warning', 'unconfined_role', quote_ident(rolname),
       'It is not confined, so its SQL can learn of hidden rows and disturb others. That matters if agents write any of it.',
       format('SELECT ambit.confine_role(%L);', rolname) || coalesce((
           SELECT string_agg(DISTINCT format(' SELECT ambit.allow_confined(%L, %L);', rolname, tbl::regclass), '')
           FROM ambit._table_grants
           WHERE CASE WHEN grantee <> 0 THEN pg_has_role(a.oid, grantee, 'USAGE') END
             AND tbl NOT IN (SELECT oid FROM ambit._protected_tables UNION SELECT reader FROM ambit._exposures)), '')
FROM applications a
WHERE rolcanlogin AND oid NOT IN (SELECT setrole FROM confined) AND ambit._unfitness(oid) IS NULL
  AND NOT ambit._is_intended('pg_authid', oid)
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
