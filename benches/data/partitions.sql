-- 300,000 events of 1,000 tenants, in 128 partitions by tenant.

DO $$
DECLARE
    twin twins;
BEGIN
    FOR twin IN SELECT * FROM twins WHERE name <> 'late_policy' LOOP
        EXECUTE format('CREATE TABLE %s.events (id int, tenant %s NOT NULL, live bool) PARTITION BY HASH (tenant)',
                       twin.schema, twin.type);
        FOR part IN 0..127 LOOP
            EXECUTE format('CREATE TABLE %1$s.events_%2$s PARTITION OF %1$s.events FOR VALUES WITH (MODULUS 128, REMAINDER %2$s)',
                           twin.schema, part);
        END LOOP;
        EXECUTE format('INSERT INTO %s.events SELECT i, %s, true FROM generate_series(1, 300000) i JOIN tenants ON n = i %% 1000 ORDER BY i',
                       twin.schema, twin.key);
        CALL guard(twin, 'events');
        -- Frees the partitions' locks.
        COMMIT;
    END LOOP;
END $$;
VACUUM ANALYZE;
