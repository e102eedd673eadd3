-- Confined roles. A role's terms are stored with the role, so that they hold in every database.

CREATE FUNCTION ambit.confine_role(
    role text,
    read_only boolean DEFAULT false,
    statement_timeout interval DEFAULT '30 seconds',
    transaction_timeout interval DEFAULT '5 minutes'
) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_confine_role';
COMMENT ON FUNCTION ambit.confine_role IS
    'Holds the role''s new connections, in every database, to SQL that is safe from an agent. For superusers.';

CREATE FUNCTION ambit.unconfine_role(role text) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_unconfine_role';
COMMENT ON FUNCTION ambit.unconfine_role IS 'Undoes confine_role. For superusers.';

-- A function is anycompatible, so that it can be text, a regproc or a regprocedure.
CREATE FUNCTION ambit.allow_confined(role text, tbl regclass DEFAULT NULL, func anycompatible DEFAULT NULL::text)
    RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_allow_confined';
COMMENT ON FUNCTION ambit.allow_confined IS
    'Opens one more relation or function of this database to a confined role. For superusers.';

CREATE FUNCTION ambit.disallow_confined(role text, tbl regclass DEFAULT NULL, func anycompatible DEFAULT NULL::text)
    RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_disallow_confined';
COMMENT ON FUNCTION ambit.disallow_confined IS 'Undoes allow_confined. For superusers.';

CREATE FUNCTION ambit._unfitness(role oid) RETURNS text
    STRICT LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_unfitness';

CREATE FUNCTION ambit._current_setting(name text) RETURNS text
    STABLE STRICT PARALLEL SAFE LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_current_setting';

CREATE FUNCTION ambit._current_setting(name text, missing_ok boolean) RETURNS text
    STABLE STRICT PARALLEL SAFE LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_current_setting';
