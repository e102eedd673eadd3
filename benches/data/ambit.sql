-- The workload of forest.sql, loaded into Ambit through its public functions in one transaction.
BEGIN;
SELECT count(ambit.create_scope(path, id => id)) FROM (SELECT * FROM forest.nodes ORDER BY path COLLATE "C") nodes;
SELECT count(ambit.create_agent(agent)) FROM (SELECT DISTINCT agent FROM forest.grants) agents;
SELECT count(ambit.grant_mode(agent, node_id::text, mode)) FROM forest.grants;
CREATE TABLE forest.load_time AS SELECT extract(epoch FROM clock_timestamp() - now())::float8 AS seconds;
COMMIT;

CREATE TABLE docs AS TABLE forest.generated_docs;
ALTER TABLE docs ADD PRIMARY KEY (id);
CREATE INDEX ON docs (created);
SELECT ambit.protect('docs', scope_column => 'scope_id');
GRANT ALL ON docs TO app, no_rls;
GRANT SELECT ON docs TO confined, gateway;
VACUUM ANALYZE;
