-- A team's life, in plain DML as the role app. An application would log in where this calls act_as.

\echo Dave signs up a team, with its first project.
BEGIN;
SELECT ambit.act_as('dave') \gset
SET LOCAL ROLE app;
INSERT INTO "Team" ("name") VALUES ('Initech') RETURNING "id" AS team \gset
INSERT INTO "Membership" VALUES (:team, 'dave', 'OWNER');
INSERT INTO "Project" VALUES ('reports', :team, 'Reports');

\echo He invites Bob.
INSERT INTO "Membership" VALUES (:team, 'bob', 'MEMBER');
COMMIT;

BEGIN;
SELECT ambit.act_as('bob') \gset
SET LOCAL ROLE app;
SELECT string_agg("name", ', ' ORDER BY "name") AS "Bob's projects" FROM "Project";

\echo Bob leaves.
DELETE FROM "Membership" WHERE "teamId" = :team AND "userId" = 'bob';
SELECT string_agg("name", ', ' ORDER BY "name") AS "Bob's projects" FROM "Project";
COMMIT;

\echo Dave deletes the team.
BEGIN;
SELECT ambit.act_as('dave') \gset
SET LOCAL ROLE app;
DELETE FROM "Team" WHERE "id" = :team;
SELECT string_agg("name", ', ' ORDER BY "name") AS "Dave's teams" FROM "Team";
COMMIT;
