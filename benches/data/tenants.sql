-- A schema with integer tenant keys: 10,000 teams, and a million rows each in docs and in cards.
-- A team's rows are spread over the table, as they are when teams write at the same time.

CREATE SCHEMA by_hand;
CREATE TABLE by_hand.docs (id bigint PRIMARY KEY, team_id bigint NOT NULL, created timestamptz NOT NULL, body text);
CREATE TABLE by_hand.boards (id bigint PRIMARY KEY, team_id bigint NOT NULL);
CREATE TABLE by_hand.cards (id bigint PRIMARY KEY, board_id bigint NOT NULL, created timestamptz NOT NULL, body text);
INSERT INTO by_hand.docs
SELECT n, n % 10000, timestamptz '2026-01-01' + n * interval '1 second', repeat(md5(n::text), 3)
FROM generate_series(1, 1000000) n;
INSERT INTO by_hand.boards SELECT n, n % 10000 FROM generate_series(0, 99999) n;
INSERT INTO by_hand.cards SELECT id, id % 100000, created, body FROM by_hand.docs;
CREATE INDEX ON by_hand.docs (team_id);
CREATE INDEX ON by_hand.boards (team_id);
CREATE INDEX ON by_hand.cards (board_id);
CREATE TABLE by_hand.sorted_docs (LIKE by_hand.docs, PRIMARY KEY (id));
INSERT INTO by_hand.sorted_docs TABLE by_hand.docs;
CREATE INDEX ON by_hand.sorted_docs (team_id, created);

SELECT format('CREATE TABLE public.%1$s (LIKE by_hand.%1$s INCLUDING ALL); INSERT INTO public.%1$s TABLE by_hand.%1$s', name)
FROM unnest('{docs, sorted_docs, boards, cards}'::text[]) name \gexec

CREATE POLICY own ON by_hand.docs USING (team_id = current_setting('app.team')::bigint);
CREATE POLICY own ON by_hand.sorted_docs USING (team_id = current_setting('app.team')::bigint);
CREATE POLICY own ON by_hand.cards USING (EXISTS (
    SELECT FROM by_hand.boards WHERE boards.id = board_id AND team_id = current_setting('app.team')::bigint));
ALTER TABLE by_hand.docs ENABLE ROW LEVEL SECURITY;
ALTER TABLE by_hand.sorted_docs ENABLE ROW LEVEL SECURITY;
ALTER TABLE by_hand.cards ENABLE ROW LEVEL SECURITY;

CREATE TABLE members AS
SELECT 'user' || n AS agent, n AS team_id FROM generate_series(0, 9999) n
UNION ALL
SELECT 'wide', n FROM generate_series(0, 9999, 2) n;
ALTER TABLE cards ADD FOREIGN KEY (board_id) REFERENCES boards;
SELECT ambit.protect(name, scope_path => 'teams/{team_id}') FROM unnest('{docs, sorted_docs, boards}'::regclass[]) name;
SELECT ambit.protect('cards', via => 'board_id');
SELECT ambit.sync_grants('members', agent => '{agent}', scope => 'teams/{team_id}', mode => 'rwx');

GRANT USAGE ON SCHEMA by_hand TO app;
GRANT SELECT ON ALL TABLES IN SCHEMA public, by_hand TO app, no_rls;
VACUUM ANALYZE;
