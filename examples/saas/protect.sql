CREATE EXTENSION IF NOT EXISTS ambit;

BEGIN;
SELECT * FROM ambit.suggest_protection('"Team"');
SELECT statement FROM ambit.suggest_protection('"Team"') WHERE statement IS NOT NULL \gexec

-- The suggestion hides rows that have no team. That suits events, but everybody reads the built-in templates.
SELECT ambit.protect('"Template"', scope_path => 'Team/{teamId}', when_null => 'general');

-- INVITED is not listed, so it gives nothing.
SELECT ambit.sync_grants('"Membership"', agent => '{userId}', scope => 'Team/{teamId}',
                         role_column => 'role', modes => '{"OWNER": "rwx", "MEMBER": "rw-", "VIEWER": "r--"}');

GRANT SELECT, INSERT, UPDATE, DELETE ON "Membership", "Project", "Board", "Card", "Comment", "Template", "Event" TO app;
GRANT USAGE ON ALL SEQUENCES IN SCHEMA public TO app;
-- Only the sequence picks a team's id, or an agent could take one that a later sign-up needs.
GRANT SELECT, INSERT ("name"), UPDATE ("name"), DELETE ON "Team" TO app;
-- These belong to no team and stay unprotected, so plain privileges are all that guards them.
GRANT SELECT ON "Plan", "Priority" TO app;
GRANT SELECT ("id", "name") ON "User" TO app;
COMMIT;
