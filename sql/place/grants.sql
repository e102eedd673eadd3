-- Grants: the helpers, and the policies and triggers that make plain DML on ambit.permissions as safe.

CREATE FUNCTION ambit.grant_mode(agent text, scope text, mode integer, expires_at timestamptz DEFAULT NULL)
    RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_grant_mode';
COMMENT ON FUNCTION ambit.grant_mode(text, text, integer, timestamptz) IS
    'Sets the agent''s grant on the scope to a mode such as 6. Needs grant:manage.';

CREATE FUNCTION ambit.grant_mode(agent text, scope text, mode text, expires_at timestamptz DEFAULT NULL) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_grant_mode';
COMMENT ON FUNCTION ambit.grant_mode(text, text, text, timestamptz) IS
    'Sets the agent''s grant on the scope to a mode such as rw-. Needs grant:manage.';

CREATE FUNCTION ambit.grant_verbs(agent text, scope text, verbs text[], expires_at timestamptz DEFAULT NULL)
    RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_grant_verbs';
COMMENT ON FUNCTION ambit.grant_verbs IS 'Adds verbs to the agent''s grant on the scope. Needs grant:manage.';

CREATE FUNCTION ambit.revoke_verbs(agent text, scope text, verbs text[]) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_revoke_verbs';
COMMENT ON FUNCTION ambit.revoke_verbs IS 'Takes verbs out of the agent''s grant on the scope. Needs grant:manage.';

CREATE FUNCTION ambit.revoke_access(agent text, scope text) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_revoke_access';
COMMENT ON FUNCTION ambit.revoke_access IS
    'Removes the agent''s grant on the scope. What it inherits stays. Needs grant:manage.';

CREATE FUNCTION ambit.mode_to_string(mode integer) RETURNS text
    IMMUTABLE PARALLEL SAFE STRICT LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_mode_to_string';
COMMENT ON FUNCTION ambit.mode_to_string IS 'Turns 6 into rw-.';

CREATE FUNCTION ambit.mode_from_string(mode text) RETURNS integer
    IMMUTABLE PARALLEL SAFE STRICT LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_mode_from_string';
COMMENT ON FUNCTION ambit.mode_from_string IS 'Turns rw- into 6.';

CREATE FUNCTION ambit._manages(scope uuid) RETURNS boolean
    STABLE PARALLEL SAFE COST 50 SUPPORT ambit._listing_support LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_manages';

CREATE FUNCTION ambit._is_own_grant(agent uuid, scope uuid) RETURNS boolean
    STABLE PARALLEL SAFE COST 50 SUPPORT ambit._listing_support LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_is_own_grant';

CREATE FUNCTION ambit._managed_scopes() RETURNS uuid[]
    PARALLEL SAFE LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_managed_scopes';

CREATE FUNCTION ambit._own_ids() RETURNS uuid[]
    PARALLEL SAFE LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_own_ids';

CREATE FUNCTION ambit._before_permission() RETURNS trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_before_permission';

CREATE FUNCTION ambit._after_permission() RETURNS trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_after_permission';

ALTER TABLE ambit.permissions ENABLE ROW LEVEL SECURITY;
CREATE POLICY managed ON ambit.permissions USING (ambit._manages(scope_id));
CREATE POLICY own ON ambit.permissions FOR SELECT USING (ambit._is_own_grant(agent_id, scope_id));

CREATE TRIGGER ceiling BEFORE INSERT OR UPDATE OR DELETE ON ambit.permissions
    FOR EACH ROW EXECUTE FUNCTION ambit._before_permission();
CREATE TRIGGER last_admin AFTER INSERT OR UPDATE OR DELETE ON ambit.permissions
    FOR EACH ROW EXECUTE FUNCTION ambit._after_permission();
ALTER TABLE ambit.permissions ENABLE ALWAYS TRIGGER ceiling, ENABLE ALWAYS TRIGGER last_admin;

COMMENT ON TABLE ambit.permissions IS
    'One grant for each agent and scope. Holders of grant:manage read and write those of their scopes, and agents see'
    ' their own.';

-- The subqueries run only for rows that have passed the filter, and no condition on a name can reach an index.
CREATE VIEW ambit.grants WITH (security_barrier) AS
SELECT (SELECT name FROM ambit._agents WHERE id = agent_id) AS agent,
       coalesce(ambit.scope_path(scope_id), ambit._deleted_path(scope_id)) AS scope,
       ambit.mode_to_string(mode) AS access, mode, verbs,
       CASE WHEN ambit._manages(scope_id) THEN (SELECT name FROM ambit._agents WHERE id = grantor_id)
            ELSE ambit._agent_name(grantor_id) END AS grantor,
       expires_at, agent_id, scope_id, grantor_id
FROM ambit.permissions
WHERE ambit._manages(scope_id) OR ambit._is_own_grant(agent_id, scope_id);
COMMENT ON VIEW ambit.grants IS 'The rows of permissions that the caller sees, with names and paths.';
