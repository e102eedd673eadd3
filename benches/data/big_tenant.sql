-- 100,000 orders and as many payments. Tenant 0 has a tenth of them, and 30,000 others share the rest.

DO $$
DECLARE
    twin twins;
    tbl text;
BEGIN
    FOR twin IN TABLE twins LOOP
        FOREACH tbl IN ARRAY '{orders, payments}'::text[] LOOP
            EXECUTE format(
                'CREATE TABLE %1$s.%2$s AS
                 SELECT i AS id, %3$s AS tenant, i AS ref, true AS live FROM generate_series(1, 100000) i
                 JOIN tenants ON n = CASE WHEN i %% 10 = 0 THEN 0 ELSE 1 + i %% 29999 END ORDER BY i;
                 ALTER TABLE %1$s.%2$s ADD PRIMARY KEY (id), ALTER tenant SET NOT NULL',
                twin.schema, tbl, twin.key);
            CALL guard(twin, tbl);
        END LOOP;
    END LOOP;
END $$;
VACUUM ANALYZE;
