-- Invites.

CREATE FUNCTION ambit.create_invite(
    scope text,
    mode integer,
    expires_at timestamptz DEFAULT NULL,
    max_uses integer DEFAULT NULL
) RETURNS text
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_create_invite';
COMMENT ON FUNCTION ambit.create_invite(text, integer, timestamptz, integer) IS
    'Offers a mode such as 6 on a scope, and returns the token, once. Needs grant:manage.';

CREATE FUNCTION ambit.create_invite(
    scope text,
    mode text,
    expires_at timestamptz DEFAULT NULL,
    max_uses integer DEFAULT NULL
) RETURNS text
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_create_invite';
COMMENT ON FUNCTION ambit.create_invite(text, text, timestamptz, integer) IS
    'Offers a mode such as rw- on a scope, and returns the token, once. Needs grant:manage.';

CREATE FUNCTION ambit.invite_info(token text) RETURNS jsonb
    STABLE LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_invite_info';
COMMENT ON FUNCTION ambit.invite_info IS 'What an invite offers, for a landing page. Needs no login.';

CREATE FUNCTION ambit.claim_invite(token text) RETURNS text
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_claim_invite';
COMMENT ON FUNCTION ambit.claim_invite IS 'Takes up an invite for the caller. Returns granted or already_has_access.';

CREATE FUNCTION ambit.revoke_invite(id uuid) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_revoke_invite';
COMMENT ON FUNCTION ambit.revoke_invite IS 'Withdraws an invite. Needs grant:manage on its scope.';

CREATE VIEW ambit.invites WITH (security_barrier) AS
SELECT id, scope_id, ambit.scope_path(scope_id) AS scope, mode, inviter_id,
       expires_at, max_uses, use_count, revoked_at, created_at
FROM ambit._invites
WHERE context_id = ambit._context() AND ambit._manages(scope_id);
COMMENT ON VIEW ambit.invites IS 'The invites to scopes where the caller holds grant:manage. Tokens are not stored.';
