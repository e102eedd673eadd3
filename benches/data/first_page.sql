-- 300,000 rows with row lists. The 301 that u1 may read were all shared lately, so they come late by id.

SELECT count(ambit.create_agent('u' || n)) FROM generate_series(0, 999) n;
CREATE SCHEMA lists;
CREATE SCHEMA lists_by_hand;

CREATE TABLE lists.notes AS
SELECT i AS id, 'u0' AS owner, ARRAY['u' || CASE WHEN i BETWEEN 290000 AND 290300 THEN 1 ELSE 2 + i % 998 END] AS readers,
       NULL::text[] AS writers, 'shared' AS access_policy, md5(i::text) AS body
FROM generate_series(1, 300000) i;
CREATE TABLE lists_by_hand.notes AS TABLE lists.notes;
ALTER TABLE lists.notes ADD PRIMARY KEY (id);
SELECT ambit.protect('lists.notes', acl => true);

ALTER TABLE lists_by_hand.notes ADD PRIMARY KEY (id), ENABLE ROW LEVEL SECURITY;
CREATE INDEX ON lists_by_hand.notes USING gin (readers);
CREATE INDEX ON lists_by_hand.notes (owner);
CREATE POLICY own ON lists_by_hand.notes
USING (owner = current_setting('app.name') OR readers && ARRAY[current_setting('app.name')]);
CREATE TABLE by_hand_settings (name, value) AS VALUES ('app.name', 'u1');

GRANT USAGE ON SCHEMA lists, lists_by_hand TO app, confined;
GRANT SELECT ON lists.notes, lists_by_hand.notes, by_hand_settings TO app, confined;
VACUUM ANALYZE;
