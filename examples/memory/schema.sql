CREATE EXTENSION IF NOT EXISTS ambit;
CREATE EXTENSION IF NOT EXISTS vector;

CREATE TABLE memories (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    scope_id uuid NOT NULL,
    body text NOT NULL,
    embedding vector(8) NOT NULL
);
GRANT SELECT, INSERT ON memories TO app;
SELECT ambit.protect('memories', scope_column => 'scope_id');

-- The true k nearest of the memories that the caller may read.
-- Adding 0 rules out the HNSW index, which picks its candidates before any policy sees them.
CREATE FUNCTION recall(query vector, k integer) RETURNS SETOF memories
    LANGUAGE sql STABLE
    AS 'SELECT * FROM memories ORDER BY (embedding <=> query) + 0 LIMIT k';

-- Approximate, for callers that see too many rows to compare them all.
CREATE FUNCTION recall_roughly(query vector, k integer) RETURNS SETOF memories
    LANGUAGE sql STABLE
    AS 'SELECT * FROM memories ORDER BY embedding <=> query LIMIT k';

-- From pgvector 0.8 on, the index can go on searching until k candidates have passed the policy.
-- Some earlier versions refuse the setting's name.
DO $$
BEGIN
    IF (SELECT string_to_array(extversion, '.')::integer[] >= '{0,8}'
        FROM pg_extension WHERE extname = 'vector') THEN
        ALTER FUNCTION recall_roughly SET hnsw.iterative_scan = strict_order;
    END IF;
END $$;
