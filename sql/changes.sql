-- Which transactions have changed access. With this, a backend can keep a caller while others commit.

-- Ambit writes its rows directly. It is a materialized view because no dump or publication carries one of those, and
-- transaction ids mean nothing in another cluster. Truncating it would cancel queries on a standby. No query needs its
-- statistics, and new ones would make every backend drop what it keeps.
CREATE MATERIALIZED VIEW ambit._changes (transaction_id, tables, grantee_id)
    USING heap WITH (vacuum_truncate = false, autovacuum_analyze_threshold = 2147483647) AS
SELECT pg_current_xact_id()::text::bigint, -1, NULL::uuid; -- Making or refreshing it counts as a change of every table.
CREATE INDEX _changes_by_transaction ON ambit._changes (transaction_id);
-- Output plugins such as wal2json decode it all the same, and warn of each deleted row that has no identity.
ALTER MATERIALIZED VIEW ambit._changes REPLICA IDENTITY FULL;

CREATE FUNCTION ambit._note_change() RETURNS trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_note_change';

-- The tables are those that src/pg/store/changed.rs lists, but for permissions.
-- A subscription fires only triggers for each row.
DO $$
DECLARE
    facts text;
BEGIN
    FOREACH facts IN ARRAY ARRAY['_contexts', '_scopes', '_agents', '_members', '_keys', '_issuers', '_trusted_roles',
                                 '_definitions', '_role_assignments', '_elevations']
    LOOP
        EXECUTE format('CREATE TRIGGER note_change BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE ON ambit.%1$I
                            EXECUTE FUNCTION ambit._note_change();
                        CREATE TRIGGER note_row_change BEFORE INSERT OR UPDATE OR DELETE ON ambit.%1$I
                            FOR EACH ROW EXECUTE FUNCTION ambit._note_change();
                        ALTER TABLE ambit.%1$I ENABLE ALWAYS TRIGGER note_change,
                                               ENABLE REPLICA TRIGGER note_row_change', facts);
    END LOOP;
END $$;

-- Grants change most often, so their changes name the agent. What is kept about the others then still holds.
CREATE FUNCTION ambit._note_grant() RETURNS trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_note_grant';

CREATE TRIGGER note_change BEFORE TRUNCATE ON ambit.permissions EXECUTE FUNCTION ambit._note_change();
CREATE TRIGGER note_row_change BEFORE INSERT OR UPDATE OR DELETE ON ambit.permissions
    FOR EACH ROW EXECUTE FUNCTION ambit._note_grant();
ALTER TABLE ambit.permissions ENABLE ALWAYS TRIGGER note_change, ENABLE ALWAYS TRIGGER note_row_change;
