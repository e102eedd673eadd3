\set ON_ERROR_STOP on
\set SHOW_CONTEXT never
\o /dev/null
--
-- 1. An operator protects an ordinary table. The application's role gets plain GRANTs,
--    and is confined, so that agents may write their own SQL.
--
CREATE EXTENSION ambit;
CREATE ROLE app LOGIN;
CREATE TABLE memories (scope_id uuid NOT NULL, body text);
GRANT SELECT, INSERT, UPDATE, DELETE ON memories TO app;
SELECT ambit.protect('memories', scope_column => 'scope_id');
SELECT ambit.confine_role('app');
--
-- 2. Each row lives at a place in a tree. A row at the root is general knowledge.
--
INSERT INTO memories VALUES (ambit.scope_id(''),                 'Water boils at 100 C');
INSERT INTO memories VALUES (ambit.create_scope('acme'),         'Acme plans to buy Globex');
INSERT INTO memories VALUES (ambit.create_scope('acme/planner'), 'Book the offsite for May');
INSERT INTO memories VALUES (ambit.create_scope('globex'),       'Globex is not for sale');
--
-- 3. Alice runs Acme and Bob runs Globex. The planner, a bot, reads one corner of Acme.
--    Bob may also read that corner and share it (x), but not write there.
--
SELECT ambit.create_agent('alice'), ambit.create_agent('bob'), ambit.create_agent('planner', 'bot');
SELECT ambit.grant_mode('alice',   'acme',         'rwx');
SELECT ambit.grant_mode('bob',     'globex',       'rwx');
SELECT ambit.grant_mode('bob',     'acme/planner', 'r-x');
SELECT ambit.grant_mode('planner', 'acme/planner', 'r--');
SELECT ambit.create_key('alice') AS alice, ambit.create_key('bob') AS bob,
       ambit.create_key('planner') AS planner \gset
\o
--
-- 4. From here on we are the application. With no login it sees nothing.
--
\connect - app
SELECT count(*) FROM memories;
--
-- 5. One query, three keys, three answers. A login lasts for its transaction.
--
BEGIN;
SELECT ambit.login(:'alice') \gset
SELECT ambit.agent_name(), ambit.scope_path(scope_id), body FROM memories;
COMMIT;
BEGIN;
SELECT ambit.login(:'bob') \gset
SELECT ambit.agent_name(), ambit.scope_path(scope_id), body FROM memories;
COMMIT;
BEGIN;
SELECT ambit.login(:'planner') \gset
SELECT ambit.agent_name(), ambit.scope_path(scope_id), body FROM memories;
COMMIT;
\set ON_ERROR_STOP off
\set ON_ERROR_ROLLBACK on
--
-- 6. A refused write: the planner may only read.
--
BEGIN;
SELECT ambit.login(:'planner') \gset
INSERT INTO memories VALUES (ambit.scope_id('acme/planner'), 'Give the planner a raise');
--
-- 7. A refused statement: its row counts would tell the planner about hidden rows.
--
EXPLAIN ANALYZE SELECT * FROM memories;
COMMIT;
--
-- 8. A refused grant: Bob cannot hand out a right that he does not hold.
--
BEGIN;
SELECT ambit.login(:'bob') \gset
SELECT ambit.grant_mode('planner', 'acme/planner', 'rw-');
--
-- 9. A refused removal: Globex would be left with no admin.
--
SELECT ambit.revoke_access('bob', 'globex');
COMMIT;
