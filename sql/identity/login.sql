-- Logging in and out, and asking who is logged in.

CREATE FUNCTION ambit.login(credential text, for_session boolean DEFAULT false) RETURNS uuid
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_login';
COMMENT ON FUNCTION ambit.login IS
    'Logs in with an API key or a JWT until the transaction ends, and returns the agent''s id. Bind the credential as'
    ' a parameter.';

CREATE FUNCTION ambit.act_as(agent text, for_session boolean DEFAULT false) RETURNS uuid
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_act_as';
COMMENT ON FUNCTION ambit.act_as IS 'Logs an operator or a trusted gateway in as the agent, with no credential.';

CREATE FUNCTION ambit.logout() RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_logout';
COMMENT ON FUNCTION ambit.logout IS 'Ends the login.';

CREATE FUNCTION ambit.agent_id() RETURNS uuid
    STABLE PARALLEL SAFE LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_agent_id';
COMMENT ON FUNCTION ambit.agent_id IS 'The caller''s id, or NULL with no identity.';

CREATE FUNCTION ambit.agent_name() RETURNS text
    STABLE PARALLEL SAFE LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_agent_name';
COMMENT ON FUNCTION ambit.agent_name IS 'The caller''s name, or NULL with no identity.';

CREATE FUNCTION ambit.require_login() RETURNS void
    STABLE PARALLEL SAFE LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_require_login';
COMMENT ON FUNCTION ambit.require_login IS 'Raises if there is no identity.';

CREATE FUNCTION ambit.whoami() RETURNS jsonb
    STABLE PARALLEL SAFE LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_whoami';
COMMENT ON FUNCTION ambit.whoami IS
    'The caller''s agent, context, way in, key, floor, capabilities and expiry, and what its token changes. NULL with'
    ' no identity.';
