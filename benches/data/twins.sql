-- What big_tenant.sql and partitions.sql share: tenants 0 to :last_tenant, and a schema for each way to
-- protect their rows. Each schema has a twin, such as by_path_by_hand, under a hand-written tenant policy.

CREATE TABLE tenants AS SELECT n, ambit.create_scope('tenants/' || n) AS scope_id FROM generate_series(0, :last_tenant) n;
ALTER TABLE tenants ADD PRIMARY KEY (n);
SELECT ambit.protect('tenants', scope_column => 'scope_id');
SELECT ambit.create_agent(:'agent');
SELECT ambit.grant_mode(:'agent', 'tenants/0', 'r--');

CREATE TABLE by_hand_settings AS
SELECT name, value FROM tenants, LATERAL (VALUES ('app.n', n::text), ('app.scope_id', scope_id::text)) s (name, value)
WHERE n = 0;
GRANT SELECT ON tenants, by_hand_settings TO app;

-- `key` is the column of `tenants` that a table's column `tenant` holds. PostgreSQL applies restrictive
-- policies in the order of their names, and Ambit's sort between these two.
CREATE TABLE ways (name, key, type, arguments, own_policy) AS VALUES
    ('by_scope', 'scope_id', 'uuid', $$scope_column => 'tenant'$$, NULL),
    ('by_path', 'n', 'int', $$scope_path => 'tenants/{tenant}'$$, NULL),
    ('by_via', 'n', 'int', $$via => 'tenant', via_table => 'tenants'$$, NULL),
    ('early_policy', 'scope_id', 'uuid', $$scope_column => 'tenant'$$, 'active_only'),
    ('late_policy', 'scope_id', 'uuid', $$scope_column => 'tenant'$$, 'live_only');
CREATE VIEW twins AS
SELECT name || suffix AS schema, suffix <> '' AS is_by_hand, ways.* FROM ways, unnest('{"", _by_hand}'::text[]) suffix;
SELECT format('CREATE SCHEMA %1$s; GRANT USAGE ON SCHEMA %1$s TO app, confined', schema) FROM twins \gexec

CREATE PROCEDURE guard(twin twins, table_name text) LANGUAGE plpgsql AS $$
DECLARE
    tbl text := twin.schema || '.' || table_name;
BEGIN
    EXECUTE format('CREATE INDEX ON %s (tenant, id)', tbl);
    IF twin.is_by_hand THEN
        EXECUTE format('ALTER TABLE %s ENABLE ROW LEVEL SECURITY', tbl);
        EXECUTE format('CREATE POLICY own ON %s USING (tenant = current_setting(%L)::%s)', tbl, 'app.' || twin.key, twin.type);
    ELSE
        EXECUTE format('SELECT ambit.protect(%L, %s)', tbl, twin.arguments);
    END IF;
    IF twin.own_policy IS NOT NULL THEN
        EXECUTE format('CREATE POLICY %s ON %s AS RESTRICTIVE USING (live)', twin.own_policy, tbl);
    END IF;
    EXECUTE format('GRANT SELECT ON %s TO app, confined', tbl);
END $$;
