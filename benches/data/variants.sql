-- The first 200,000 rows of the forest's table :source, in each way to protect them.
-- :indexes is an array of index definitions, and :options holds more arguments for `protect`.

\set schemas '{by_scope, by_path, by_via, early_policy, late_policy}'
SELECT format('CREATE SCHEMA IF NOT EXISTS %1$s; GRANT USAGE ON SCHEMA %1$s TO app, no_rls', name)
FROM unnest(:'schemas'::text[]) name \gexec

CREATE TABLE early_policy.:source AS SELECT *, true AS live FROM :source WHERE id < 200000 ORDER BY id;
CREATE TABLE by_scope.:source AS TABLE early_policy.:source;
CREATE TABLE late_policy.:source AS TABLE early_policy.:source;
CREATE TABLE by_via.:source AS TABLE early_policy.:source;
CREATE TABLE by_path.:source AS
SELECT copied.*, split_part(path, '/', 1) AS org, split_part(path, '/', 2) AS team,
       split_part(path, '/', 3) AS project
FROM early_policy.:source copied JOIN forest.nodes ON nodes.id = scope_id ORDER BY copied.id;
CREATE INDEX ON by_path.:source (org, team, project);

-- A scope_path stays in one house, and the forest has many. So it gets a tree and agents of its own.
SELECT count(ambit.create_scope('orgs/' || path)) FROM forest.nodes WHERE path NOT LIKE '%/r_';
SELECT ambit.create_agent(agent || '_by_path'), ambit.grant_mode(agent || '_by_path', 'orgs/' || path, mode)
FROM forest.grants JOIN forest.nodes ON nodes.id = node_id WHERE agent IN ('narrow', 'wide');

CREATE TABLE IF NOT EXISTS by_via.rooms (id uuid PRIMARY KEY);
INSERT INTO by_via.rooms SELECT id FROM forest.nodes WHERE path LIKE '%/r_' ON CONFLICT DO NOTHING;
ALTER TABLE by_via.:source RENAME scope_id TO room_id;
ALTER TABLE by_via.:source ADD FOREIGN KEY (room_id) REFERENCES by_via.rooms;

SELECT format('ALTER TABLE %s.%s ADD PRIMARY KEY (id)', name, :'source') FROM unnest(:'schemas'::text[]) name \gexec
SELECT format('CREATE INDEX ON %s.%s %s', name, :'source', definition)
FROM unnest(:'schemas'::text[]) name, unnest(:indexes) definition \gexec

SELECT ambit.protect('by_path.' || :'source', scope_path => 'orgs/{org}/{team}/{project}' :options);
SELECT ambit.protect('by_via.rooms', scope_column => 'id');
SELECT ambit.protect('by_via.' || :'source', via => 'room_id' :options);
SELECT ambit.protect(name || '.' || :'source', scope_column => 'scope_id' :options)
FROM unnest('{by_scope, early_policy, late_policy}'::text[]) name;

-- PostgreSQL applies restrictive policies in the order of their names. Ambit's sort between these.
CREATE POLICY active_only ON early_policy.:source AS RESTRICTIVE USING (live);
CREATE POLICY live_only ON late_policy.:source AS RESTRICTIVE USING (live);

GRANT SELECT ON ALL TABLES IN SCHEMA by_scope, by_path, by_via, early_policy, late_policy TO app, no_rls;
VACUUM ANALYZE by_scope.:source, by_path.:source, by_via.rooms, by_via.:source, early_policy.:source, late_policy.:source;
