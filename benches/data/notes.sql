-- 500,000 notes on the tree of forest.sql, with the indexes that applications search by.

CREATE EXTENSION pg_trgm;

CREATE TABLE notes (
    id bigint NOT NULL, scope_id uuid NOT NULL, created bigint NOT NULL, body text, meta jsonb, tags text[], email text,
    words tsvector GENERATED ALWAYS AS (to_tsvector('simple', body)) STORED
);
INSERT INTO notes
SELECT id, scope_id, created, format('w%s w%s w%s %s', id % 4999, id / 7 % 50021, id % 11, body),
       jsonb_build_object('ticket', id % 20011), ARRAY['tag' || id % 10007], format('User%s@Example.com', id)
FROM docs WHERE id < 500000 ORDER BY id;

ALTER TABLE notes ADD PRIMARY KEY (id);
CREATE INDEX ON notes (created);
CREATE INDEX ON notes (lower(email));
CREATE INDEX ON notes ((meta ->> 'ticket'));
CREATE INDEX ON notes USING gin (words);
CREATE INDEX ON notes USING gin (meta jsonb_path_ops);
CREATE INDEX ON notes USING gin (tags);
CREATE INDEX ON notes USING gin (body gin_trgm_ops);

SELECT ambit.protect('notes', scope_column => 'scope_id', searchable => '{words,body,meta,tags,email}');
GRANT SELECT ON notes TO app, confined, no_rls;
VACUUM ANALYZE notes;
