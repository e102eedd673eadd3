-- What the findings of check_setup on several subjects go by.

-- A finding is dismissed by these words in its object's comment, which is dumped and dropped with the object.
CREATE FUNCTION ambit._is_intended(catalogue text, object oid) RETURNS boolean
    STABLE LANGUAGE sql
    RETURN coalesce(strpos(coalesce(obj_description(object, catalogue), shobj_description(object, catalogue)), 'ambit:intended') > 0, false);

-- Who has been granted what on users' relations and their columns, but for owners and superusers. PUBLIC is 0.
CREATE VIEW ambit._table_grants (tbl, attnum, grantee, privilege) WITH (security_invoker) AS
SELECT c.oid, attnum, grantee, privilege_type
FROM pg_class c, LATERAL (
    SELECT NULL, relacl UNION ALL SELECT attnum, attacl FROM pg_attribute WHERE attrelid = c.oid AND NOT attisdropped
) lists (attnum, acl), aclexplode(acl)
WHERE relkind IN ('r', 'p', 'v', 'f') AND relnamespace::regnamespace::text NOT IN ('ambit', 'pg_catalog', 'information_schema')
  AND privilege_type IN ('SELECT', 'INSERT', 'UPDATE', 'DELETE')
  AND grantee <> relowner AND grantee NOT IN (SELECT oid FROM pg_roles WHERE rolsuper);

-- Each view or materialized view that shows rows of a protected table.
CREATE VIEW ambit._exposures (reader, tbl, is_direct, is_read) WITH (security_invoker) AS
WITH RECURSIVE reads (reader, source) AS (
    SELECT DISTINCT ev_class, refobjid FROM pg_rewrite r
    JOIN pg_depend ON classid = 'pg_rewrite'::regclass AND objid = r.oid AND refclassid = 'pg_class'::regclass
    WHERE ev_class <> refobjid AND ev_type = '1'
), exposes (reader, tbl, is_direct) AS (
    SELECT reader, source, true FROM reads JOIN ambit._protected_tables t ON t.oid = source
    UNION
    SELECT reads.reader, tbl, false FROM exposes JOIN reads ON source = exposes.reader
)
SELECT reader, tbl, bool_or(is_direct), reader IN (SELECT source FROM reads) FROM exposes GROUP BY reader, tbl;
