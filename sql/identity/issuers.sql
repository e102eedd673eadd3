-- The issuers whose tokens log in.
--
-- add_issuer has three signatures. The first takes a JWKS as text, which can begin with a byte-order mark, and the
-- second as jsonb. The third is the one that GRANTs and dumps of version 0.1.0 name, and the others need EXECUTE on it.

-- Where a call fits two signatures, PostgreSQL prefers the one with text to the one with this.
CREATE DOMAIN ambit._lesser_text AS text;

CREATE FUNCTION ambit.add_issuer(
    name text,
    secret text DEFAULT NULL,
    jwks text DEFAULT NULL,
    issuer text DEFAULT NULL,
    audience text DEFAULT NULL,
    auto_create boolean DEFAULT NULL,
    subject_claim text DEFAULT NULL,
    agent_prefix text DEFAULT NULL,
    capabilities_claim text DEFAULT NULL,
    groups_claim text DEFAULT NULL,
    group_prefix text DEFAULT NULL,
    required_claims jsonb DEFAULT NULL,
    leeway interval DEFAULT NULL
) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_add_issuer_with_claims';
COMMENT ON FUNCTION ambit.add_issuer(text, text, text, text, text, boolean, text, text, text, text, text, jsonb,
                                     interval) IS
    'Accepts tokens signed with a shared secret or with a key of a JWKS. A later call changes only what it names.'
    ' For managers.';

CREATE FUNCTION ambit.add_issuer(
    name ambit._lesser_text,
    secret text DEFAULT NULL,
    jwks jsonb DEFAULT NULL,
    issuer text DEFAULT NULL,
    audience text DEFAULT NULL,
    auto_create boolean DEFAULT NULL,
    subject_claim text DEFAULT NULL,
    agent_prefix text DEFAULT NULL,
    capabilities_claim text DEFAULT NULL,
    groups_claim text DEFAULT NULL,
    group_prefix text DEFAULT NULL,
    required_claims jsonb DEFAULT NULL,
    leeway interval DEFAULT NULL
) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_add_issuer_with_claims';
COMMENT ON FUNCTION ambit.add_issuer(ambit._lesser_text, text, jsonb, text, text, boolean, text, text, text, text, text,
                                     jsonb, interval) IS
    'Accepts tokens signed with a shared secret or with a key of a JWKS. A later call changes only what it names.'
    ' For managers.';

CREATE FUNCTION ambit.add_issuer(name text, secret text, jwks jsonb, issuer text, audience text, auto_create boolean)
    RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_add_issuer';
COMMENT ON FUNCTION ambit.add_issuer(text, text, jsonb, text, text, boolean) IS
    'The short form of add_issuer. Every form needs EXECUTE on this one.';

CREATE FUNCTION ambit.set_issuer_keys(name text, jwks anycompatible DEFAULT NULL::text, secret text DEFAULT NULL)
    RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_set_issuer_keys';
COMMENT ON FUNCTION ambit.set_issuer_keys IS 'Replaces all of an issuer''s keys, and nothing else. For managers.';

CREATE FUNCTION ambit.remove_issuer(name text) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_remove_issuer';
COMMENT ON FUNCTION ambit.remove_issuer IS
    'Stops accepting an issuer''s tokens, and ends the logins made with them. For managers.';

CREATE FUNCTION ambit._issuer_key_ids(id uuid) RETURNS text[]
    STABLE PARALLEL SAFE STRICT COST 1000 LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_issuer_key_ids';

CREATE FUNCTION ambit._issuer_key_faults(id uuid) RETURNS text[]
    STABLE PARALLEL SAFE STRICT COST 1000 LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_issuer_key_faults';

CREATE VIEW ambit.issuers WITH (security_barrier) AS
SELECT name, issuer, audience, auto_create, subject_claim, agent_prefix, capabilities_claim, groups_claim, group_prefix,
       required_claims::jsonb, leeway, secret IS NOT NULL AS has_secret,
       ambit._issuer_key_ids(id) AS key_ids, ambit._issuer_key_faults(id) AS key_faults
FROM ambit._issuers
WHERE context_id = ambit._context() AND ambit._caller_is_manager();
COMMENT ON VIEW ambit.issuers IS 'For a manager, the issuers of the context. It shows no secret.';
