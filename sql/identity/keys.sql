-- API keys, and the tokens that are minted from them.
--
-- A list of capabilities is anycompatible, so that it can be a text[] or text with commas or spaces.

CREATE FUNCTION ambit.create_key(
    agent text,
    name text DEFAULT NULL,
    kind text DEFAULT 'agent',
    floor text[] DEFAULT NULL,
    verbs text[] DEFAULT NULL,
    capabilities anycompatible DEFAULT NULL::text[],
    expires_at timestamptz DEFAULT NULL,
    secret text DEFAULT NULL
) RETURNS text
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_create_key';
COMMENT ON FUNCTION ambit.create_key IS 'Makes an agent, supervisor or management key, and returns its secret, once.';

CREATE FUNCTION ambit.revoke_key(id uuid) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_revoke_key';
COMMENT ON FUNCTION ambit.revoke_key IS 'Ends a key, with its logins, tokens and invites.';

CREATE FUNCTION ambit.key_id(secret text) RETURNS uuid
    STABLE LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_key_id';
COMMENT ON FUNCTION ambit.key_id IS 'The id of the key with that secret. NULL unless the caller manages that key.';

CREATE FUNCTION ambit.rotate_key(id uuid) RETURNS text
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_rotate_key';
COMMENT ON FUNCTION ambit.rotate_key IS 'Gives a key a new secret, and ends the logins and tokens of the old one.';

CREATE FUNCTION ambit.set_key_capabilities(id uuid, list anycompatible) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_set_key_capabilities';
COMMENT ON FUNCTION ambit.set_key_capabilities IS 'Replaces a key''s list of capabilities. NULL does not narrow.';

CREATE FUNCTION ambit.require_key_kind(VARIADIC kinds text[]) RETURNS void
    STABLE PARALLEL SAFE LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_require_key_kind';
COMMENT ON FUNCTION ambit.require_key_kind IS 'Raises unless the caller came in by a key of one of the kinds.';

-- With a type of its own for ttl, a call that gives only an interval has one best match, the short form below.
CREATE DOMAIN ambit._ttl AS interval;

CREATE FUNCTION ambit.mint_token(
    ttl ambit._ttl DEFAULT '5 minutes',
    floor text[] DEFAULT NULL,
    verbs text[] DEFAULT NULL,
    capabilities anycompatible DEFAULT NULL::text[],
    actor text DEFAULT NULL
) RETURNS text
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_mint_narrower_token';
COMMENT ON FUNCTION ambit.mint_token(ambit._ttl, text[], text[], anycompatible, text) IS
    'Turns a key login into an HS256 JWT of at most an hour, bound by the key''s limits and by its own.';

CREATE FUNCTION ambit.mint_token(ttl interval) RETURNS text
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_mint_token';
COMMENT ON FUNCTION ambit.mint_token(interval) IS 'The short form of mint_token. Every form needs EXECUTE on this one.';

CREATE FUNCTION ambit.set_signing_secret(secret text, role text DEFAULT NULL) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_set_signing_secret';
COMMENT ON FUNCTION ambit.set_signing_secret IS
    'Sets the secret that signs minted tokens, and their role claim. For managers.';

CREATE FUNCTION ambit._sees_key(id uuid) RETURNS boolean
    STABLE PARALLEL SAFE SUPPORT ambit._loading_support LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_sees_key';

CREATE VIEW ambit.api_keys WITH (security_barrier) AS
SELECT id, agent_id, ambit._agent_name(agent_id) AS agent, name, kind,
       (SELECT array_agg(coalesce(ambit.scope_path(scope), scope::text) ORDER BY place)
        FROM unnest(floor) WITH ORDINALITY AS listed (scope, place)) AS floor,
       verbs, capabilities, expires_at, revoked_at, created_at
FROM ambit._keys
WHERE context_id = ambit._context() AND ambit._sees_key(id);
COMMENT ON VIEW ambit.api_keys IS
    'The keys that the caller manages, and the one it came in by. Secrets are not stored.';
