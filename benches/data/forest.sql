-- The benchmark workload: 111,100 scopes (100 orgs x 10 teams x 10 projects x 10 rooms),
-- 1,000,000 rows spread evenly over the rooms, and 20,003 agents. It uses no extension.
-- Those are the sizes for `\set orgs 100`; 1000 makes it ten times as large.

CREATE SCHEMA forest;

CREATE TABLE forest.nodes (id uuid PRIMARY KEY, parent_id uuid, path text NOT NULL UNIQUE);
CREATE TABLE forest.grants (agent text, node_id uuid, mode int NOT NULL, PRIMARY KEY (agent, node_id));

WITH RECURSIVE tree (path, parent, depth) AS (
    SELECT 'o' || o, NULL::text, 1 FROM generate_series(0, :orgs - 1) o
    UNION ALL
    SELECT path || '/' || substr('tpr', depth, 1) || n, path, depth + 1
    FROM tree, generate_series(0, 9) n
    WHERE depth < 4
)
INSERT INTO forest.nodes SELECT md5(path)::uuid, md5(parent)::uuid, path FROM tree;

-- Neighbouring ids fall in different orgs, as rows do when many tenants write at once.
CREATE VIEW forest.generated_docs (id, scope_id, created, body) AS
SELECT i::bigint,
       md5(format('o%s/t%s/p%s/r%s', i % :orgs, i / :orgs % 10, i / :orgs / 10 % 10, i / :orgs / 100 % 10))::uuid,
       i::bigint, md5(i::text)
FROM generate_series(0, :orgs * 10000 - 1) i;

-- narrow reads 100 rows; org reads 9,000 (one team is shut off); wide reads half the table.
INSERT INTO forest.grants
SELECT agent, md5(path)::uuid, mode
FROM (
    VALUES ('narrow', 'o8/t3/p5', 4), ('org', 'o8', 6), ('org', 'o8/t9', 0)
    UNION ALL SELECT 'wide', 'o' || o, 4 FROM generate_series(0, :orgs - 1, 2) o
    UNION ALL SELECT 'user' || u, format('o%s/t%s/p%s', u % :orgs, k, u / :orgs % 10), 6
              FROM generate_series(0, :orgs * 200 - 1) u, generate_series(0, 4) k
) g (agent, path, mode);

ANALYZE forest.nodes, forest.grants;
