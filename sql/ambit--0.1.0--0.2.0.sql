-- Updates Ambit 0.1.0 to 0.2.0. The install script's files say what each object is for.
-- tests/upgrade checks that this leaves the catalogue of a fresh install, and every row as it was.
-- Protected tables are renewed by the newest script, since the library gives them the newest policies.

ALTER TABLE ambit._invites ADD inviter_key_generation integer;
ALTER TABLE ambit._keys ADD keeper_id uuid;
ALTER TABLE ambit._mutations ADD readership jsonb;
ALTER TABLE ambit._scopes ADD maker_id uuid;

-- These are declared anew. The old ones step aside until the end, since other objects may depend on them.
ALTER VIEW ambit._access_findings RENAME TO _former_access_findings;
ALTER VIEW ambit._bypass_findings RENAME TO _former_bypass_findings;
ALTER VIEW ambit._key_findings RENAME TO _former_key_findings;
ALTER VIEW ambit._table_findings RENAME TO _former_table_findings;
ALTER FUNCTION ambit.add_issuer RENAME TO _former_add_issuer;
ALTER FUNCTION ambit.mint_token RENAME TO _former_mint_token;
ALTER FUNCTION ambit.protect RENAME TO _former_protect;
ALTER FUNCTION ambit.protect_tree RENAME TO _former_protect_tree;
ALTER FUNCTION ambit.trust_gateway RENAME TO _former_trust_gateway;

ALTER TABLE ambit._issuers
    ADD subject_claim text,
    ADD agent_prefix text,
    ADD capabilities_claim text,
    ADD groups_claim text,
    ADD group_prefix text,
    ADD required_claims text,
    ADD leeway interval;
ALTER TABLE ambit._trusted_roles
    ADD subject_claim text,
    ADD agent_prefix text,
    ADD capabilities_claim text,
    ADD groups_claim text,
    ADD group_prefix text;

-- As in tables.sql.
CREATE INDEX _scopes_by_context ON ambit._scopes (context_id);
CREATE INDEX _scopes_by_maker ON ambit._scopes (maker_id) WHERE maker_id IS NOT NULL AND deleted_at = 'infinity';

CREATE TABLE ambit._purged_scopes (
    id_hash bytea PRIMARY KEY
);

CREATE TABLE ambit._synced_grants (
    source uuid,
    agent_id uuid,
    place text COLLATE "C", -- a hash of the path that the rows spell
    mode integer,
    scope_id uuid NOT NULL,
    row_count bigint NOT NULL,
    PRIMARY KEY (source, agent_id, place, mode)
);
CREATE INDEX _synced_grants_by_grant ON ambit._synced_grants (agent_id, scope_id);
CREATE INDEX _invites_by_context ON ambit._invites (context_id);
CREATE INDEX _keys_by_context ON ambit._keys (context_id);
ALTER TABLE ambit._trusted_roles REPLICA IDENTITY FULL;

CREATE TABLE ambit._former_names (
    schema_name text COLLATE "C",
    table_name text COLLATE "C",
    PRIMARY KEY (schema_name, table_name)
);

CREATE TABLE ambit._allowances (
    role regrole NOT NULL,
    relation regclass,
    function text COLLATE "C"
);
CREATE UNIQUE INDEX _allowances_by_role ON ambit._allowances (role, relation, function) NULLS NOT DISTINCT;
ALTER TABLE ambit._allowances REPLICA IDENTITY FULL;
CREATE INDEX _mutations_by_context ON ambit._mutations (context_id, id);

-- As in checks.sql.

CREATE FUNCTION ambit._placed_support(internal) RETURNS internal
    STRICT LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_placed_support';

CREATE FUNCTION ambit._listing_support(internal) RETURNS internal
    STRICT LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_listing_support';

CREATE FUNCTION ambit._loading_support(internal) RETURNS internal
    STRICT LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_loading_support';

CREATE FUNCTION ambit._placed(action text, tbl regclass, VARIADIC "values" "any") RETURNS boolean
    STABLE PARALLEL SAFE COST 2 SUPPORT ambit._placed_support LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_placed';

CREATE FUNCTION ambit._placed_by_null(action text, tbl regclass, VARIADIC "values" "any") RETURNS boolean
    STABLE PARALLEL SAFE COST 2 LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_placed';

CREATE OR REPLACE FUNCTION ambit._flat_set(scopes jsonb) RETURNS uuid[]
    IMMUTABLE PARALLEL SAFE COST 4 LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_flat_set';

CREATE OR REPLACE FUNCTION ambit._allows_set(action text, scopes uuid[]) RETURNS boolean
    STABLE PARALLEL SAFE COST 4 SUPPORT ambit._set_support LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_allows_set';

CREATE OR REPLACE FUNCTION ambit._list_keys(action text, owner "any", readers "any", writers "any", policy text) RETURNS text[]
    IMMUTABLE PARALLEL SAFE COST 4 LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_list_keys';

CREATE OR REPLACE FUNCTION ambit._listed(action text, keys text[]) RETURNS boolean
    STABLE PARALLEL SAFE COST 4 SUPPORT ambit._lists_support LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_listed';

CREATE FUNCTION ambit._allows_stored_set(action text, scopes jsonb) RETURNS boolean
    STABLE PARALLEL SAFE COST 8 LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_allows_stored_set';

CREATE FUNCTION ambit._row_listed(action text, owner "any", readers "any", writers "any", policy text) RETURNS boolean
    STABLE PARALLEL SAFE COST 8 LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_row_listed';

CREATE OR REPLACE FUNCTION ambit._refuse_row(layer text, resource text) RETURNS boolean
    SUPPORT ambit._loading_support LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_refuse_row';

CREATE FUNCTION ambit._guarded(tbl oid) RETURNS boolean
    STABLE COST 100 SUPPORT ambit._constant_support LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_guarded';

CREATE FUNCTION ambit._accepts_row(is_update boolean, VARIADIC table_and_columns "any") RETURNS boolean
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_accepts_row';

CREATE FUNCTION ambit._places_row(is_update boolean, VARIADIC table_and_columns "any") RETURNS boolean
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_places_row';

CREATE FUNCTION ambit._placed_values(action text, tbl regclass, sample anyelement) RETURNS anyarray
    PARALLEL SAFE LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_placed_values';

CREATE FUNCTION ambit._slot(list integer, place integer, sample anyelement) RETURNS anyelement
    STABLE PARALLEL SAFE LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_slot';

-- As in identity.sql.
COMMENT ON FUNCTION ambit.whoami IS
    'The caller''s agent, context, way in, key, floor, capabilities and expiry, and what its token changes. NULL with'
    ' no identity.';

-- As in agents.sql.

CREATE FUNCTION ambit.set_context_rules(
    grants_to_everyone boolean DEFAULT true,
    max_scopes_per_agent integer DEFAULT NULL
) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_set_context_rules';
COMMENT ON FUNCTION ambit.set_context_rules IS
    'Sets whether agents may address everybody, and how many live scopes each may make. For managers.';
COMMENT ON FUNCTION ambit.delete_agent IS
    'Removes an agent with its grants, keys and invites. Its name stays taken. For managers.';

CREATE FUNCTION ambit._visible_agents() RETURNS uuid[]
    PARALLEL SAFE LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_visible_agents';

CREATE OR REPLACE FUNCTION ambit._sees_agent(id uuid) RETURNS boolean
    STABLE PARALLEL SAFE COST 50 SUPPORT ambit._listing_support LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_sees_agent';

CREATE OR REPLACE VIEW ambit.agents WITH (security_barrier) AS
SELECT id, ambit._agent_name(id) AS name, kind, enabled, author_id, house_id
FROM ambit._agents
WHERE NOT deleted AND ambit._sees_agent(id);

CREATE FUNCTION ambit._caller_is_manager() RETURNS boolean
    STABLE PARALLEL SAFE SUPPORT ambit._loading_support LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_caller_is_manager';

CREATE VIEW ambit.members WITH (security_barrier) AS
SELECT ambit._agent_name(group_id) AS grp, ambit._agent_name(member_id) AS member, group_id, member_id
FROM ambit._members
WHERE ambit._caller_is_manager() AND ambit._sees_agent(group_id);
COMMENT ON VIEW ambit.members IS 'For a manager, the direct members of the context''s groups.';

-- As in issuers.sql.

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

-- As in trust.sql.

CREATE FUNCTION ambit.trust_gateway(
    role ambit._lesser_text,
    strategy text DEFAULT 'claims',
    header text DEFAULT 'X-Principal',
    subject_claim text DEFAULT NULL,
    agent_prefix text DEFAULT NULL,
    capabilities_claim text DEFAULT NULL,
    groups_claim text DEFAULT NULL,
    group_prefix text DEFAULT NULL
) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_trust_gateway_with_claims';
COMMENT ON FUNCTION ambit.trust_gateway(ambit._lesser_text, text, text, text, text, text, text, text) IS
    'Believes what a database role says about who is calling, in the current context. For operators.';

CREATE OR REPLACE FUNCTION ambit.trust_gateway(role text, strategy text DEFAULT 'claims', header text DEFAULT 'X-Principal')
    RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_trust_gateway';
COMMENT ON FUNCTION ambit.trust_gateway(text, text, text) IS
    'The short form of trust_gateway. Every form needs EXECUTE on this one.';

CREATE FUNCTION ambit._manages_trust() RETURNS boolean
    STABLE PARALLEL SAFE LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_manages_trust';

CREATE VIEW ambit.trusted_roles WITH (security_barrier) AS
SELECT r.rolname::text AS role,
       CASE WHEN t.kind IN ('claims', 'header') THEN 'gateway' ELSE t.kind END AS kind,
       c.name AS context, a.name AS agent, CASE WHEN t.kind IN ('claims', 'header') THEN t.kind END AS strategy,
       header, subject_claim, agent_prefix, capabilities_claim, groups_claim, group_prefix
FROM ambit._trusted_roles t
JOIN pg_catalog.pg_roles r ON r.oid = t.role
LEFT JOIN ambit._agents a ON a.id = t.agent_id
LEFT JOIN ambit._contexts c ON c.id = coalesce(t.context_id, a.context_id)
WHERE ambit._manages_trust();
COMMENT ON VIEW ambit.trusted_roles IS 'For an operator, the operators, gateways and bound roles of every context.';

-- As in scopes.sql.

CREATE FUNCTION ambit.rename_scope(scope text, name text) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_rename_scope';
COMMENT ON FUNCTION ambit.rename_scope IS
    'Changes the last segment of a scope''s path. Needs x on it and scope:create on its parent.';

CREATE FUNCTION ambit._sees_scope(id uuid) RETURNS boolean
    STABLE PARALLEL SAFE STRICT COST 50 SUPPORT ambit._loading_support
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_sees_scope';

CREATE OR REPLACE VIEW ambit.scopes WITH (security_barrier) AS
SELECT id, ambit.scope_path(id) AS path, split_part(ambit.scope_path(id), '/', -1) AS name,
       CASE WHEN ambit._sees_scope(parent_id) THEN parent_id END AS parent_id, inherit
FROM ambit._scopes
WHERE context_id = ambit._context() AND ambit._sees_scope(id);

CREATE FUNCTION ambit._sees_deleted(id uuid) RETURNS boolean
    STABLE PARALLEL SAFE STRICT COST 50 SUPPORT ambit._loading_support
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_sees_deleted';

CREATE FUNCTION ambit._deleted_path(id uuid) RETURNS text
    STABLE PARALLEL SAFE STRICT COST 100 LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_deleted_path';

CREATE VIEW ambit.deleted_scopes WITH (security_barrier) AS
SELECT id, ambit._deleted_path(id) AS path, deleted_at, NOT purged AS restorable
FROM ambit._scopes
WHERE context_id = ambit._context() AND deleted_at <> 'infinity' AND ambit._sees_deleted(id) OFFSET 0;
COMMENT ON VIEW ambit.deleted_scopes IS
    'For a manager, the deleted scopes of the context. For others, those on which they would hold scope:delete.';

-- As in grants.sql.

CREATE OR REPLACE FUNCTION ambit._manages(scope uuid) RETURNS boolean
    STABLE PARALLEL SAFE COST 50 SUPPORT ambit._listing_support LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_manages';

CREATE OR REPLACE FUNCTION ambit._is_own_grant(agent uuid, scope uuid) RETURNS boolean
    STABLE PARALLEL SAFE COST 50 SUPPORT ambit._listing_support LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_is_own_grant';

CREATE FUNCTION ambit._managed_scopes() RETURNS uuid[]
    PARALLEL SAFE LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_managed_scopes';

CREATE FUNCTION ambit._own_ids() RETURNS uuid[]
    PARALLEL SAFE LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_own_ids';
ALTER TABLE ambit.permissions ENABLE ALWAYS TRIGGER ceiling, ENABLE ALWAYS TRIGGER last_admin;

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

-- As in invites.sql.

CREATE OR REPLACE FUNCTION ambit.invite_info(token text) RETURNS jsonb
    STABLE LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_invite_info';

CREATE OR REPLACE VIEW ambit.invites WITH (security_barrier) AS
SELECT id, scope_id, ambit.scope_path(scope_id) AS scope, mode, inviter_id,
       expires_at, max_uses, use_count, revoked_at, created_at
FROM ambit._invites
WHERE context_id = ambit._context() AND ambit._manages(scope_id);

-- As in keys.sql.

CREATE FUNCTION ambit.key_id(secret text) RETURNS uuid
    STABLE LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_key_id';
COMMENT ON FUNCTION ambit.key_id IS 'The id of the key with that secret. NULL unless the caller manages that key.';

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

CREATE OR REPLACE FUNCTION ambit._sees_key(id uuid) RETURNS boolean
    STABLE PARALLEL SAFE SUPPORT ambit._loading_support LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_sees_key';

CREATE OR REPLACE VIEW ambit.api_keys WITH (security_barrier) AS
SELECT id, agent_id, ambit._agent_name(agent_id) AS agent, name, kind,
       (SELECT array_agg(coalesce(ambit.scope_path(scope), scope::text) ORDER BY place)
        FROM unnest(floor) WITH ORDINALITY AS listed (scope, place)) AS floor,
       verbs, capabilities, expires_at, revoked_at, created_at
FROM ambit._keys
WHERE context_id = ambit._context() AND ambit._sees_key(id);

-- As in capabilities.sql.

CREATE OR REPLACE VIEW ambit.capabilities WITH (security_barrier) AS
SELECT name, body #>> '{}' AS description
FROM ambit._definitions
WHERE context_id = ambit._context() AND section = 'capabilities' OFFSET 0;

CREATE VIEW ambit.role_assignments WITH (security_barrier) AS
SELECT ambit._agent_name(agent_id) AS agent, role, agent_id
FROM ambit._role_assignments
WHERE ambit._caller_is_manager() AND ambit._sees_agent(agent_id) OFFSET 0;
COMMENT ON VIEW ambit.role_assignments IS 'For a manager, the roles that the context''s agents and groups were given.';

-- As in protect.sql.

CREATE FUNCTION ambit.protect(
    tbl regclass,
    scope_column text DEFAULT NULL,
    resource text DEFAULT NULL,
    acl boolean DEFAULT false,
    default_policy text DEFAULT 'owner-only',
    on_denied text DEFAULT 'skip',
    audit boolean DEFAULT false,
    owner_column text DEFAULT 'owner',
    readers_column text DEFAULT 'readers',
    writers_column text DEFAULT 'writers',
    policy_column text DEFAULT 'access_policy',
    scope_path text DEFAULT NULL,
    via text DEFAULT NULL,
    via_table regclass DEFAULT NULL,
    when_null text DEFAULT 'deny',
    creator anycompatible DEFAULT NULL::text,
    searchable text[] DEFAULT NULL
) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_protect';
COMMENT ON FUNCTION ambit.protect IS
    'Puts a table, with its partitions and children, under Ambit''s row-level security. For operators.';

CREATE FUNCTION ambit.protect_tree(
    tbl regclass,
    id_column text DEFAULT 'id',
    parent_column text DEFAULT 'parent_id',
    deleted_column text DEFAULT NULL,
    resource text DEFAULT NULL,
    on_denied text DEFAULT 'skip',
    audit boolean DEFAULT false,
    under text DEFAULT NULL,
    searchable text[] DEFAULT NULL
) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_protect_tree';
COMMENT ON FUNCTION ambit.protect_tree IS
    'Protects a table whose rows are the scopes, and adopts the rows that it has. For operators.';

CREATE FUNCTION ambit.segment(value anycompatible) RETURNS text
    IMMUTABLE PARALLEL SAFE LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_segment';
COMMENT ON FUNCTION ambit.segment IS 'The path segment that a column''s value stands for in a scope_path.';

CREATE FUNCTION ambit.suggest_protection(tenant_table regclass) RETURNS TABLE (tbl regclass, statement text, note text)
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_suggest_protection';
COMMENT ON FUNCTION ambit.suggest_protection IS
    'The calls that would protect a schema, found from its table of tenants. It changes nothing. For operators.';

CREATE FUNCTION ambit._renew_protection(tbl regclass) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_renew_protection';

CREATE FUNCTION ambit._key_marker() RETURNS trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_settings_marker';

CREATE FUNCTION ambit._before_row() RETURNS trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_before_row';

CREATE FUNCTION ambit._after_first_row() RETURNS trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_after_first_row';

CREATE FUNCTION ambit._before_parent_row() RETURNS trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_before_parent_row';

CREATE FUNCTION ambit._after_parent_row() RETURNS trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_after_parent_row';

CREATE FUNCTION ambit._keep_triggers_on() RETURNS event_trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_keep_triggers_on';

CREATE EVENT TRIGGER ambit_keep_triggers_on ON ddl_command_end WHEN TAG IN ('ALTER TABLE')
    EXECUTE FUNCTION ambit._keep_triggers_on();
ALTER EVENT TRIGGER ambit_keep_triggers_on ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER ambit_keep_triggers_on IS 'Keeps Ambit''s enabled triggers firing in replica mode too.';

CREATE FUNCTION ambit._follow_rename() RETURNS event_trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_follow_rename';

CREATE EVENT TRIGGER ambit_follow_rename ON ddl_command_end
    WHEN TAG IN ('ALTER TABLE', 'ALTER FOREIGN TABLE', 'ALTER VIEW', 'ALTER MATERIALIZED VIEW', 'ALTER TYPE')
    EXECUTE FUNCTION ambit._follow_rename();
ALTER EVENT TRIGGER ambit_follow_rename ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER ambit_follow_rename IS 'Keeps a searchable column searchable under a new name.';

CREATE FUNCTION ambit._note_lift() RETURNS event_trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_note_lift';

CREATE EVENT TRIGGER ambit_note_lift ON ddl_command_start
    WHEN TAG IN ('ALTER TABLE', 'ALTER POLICY', 'DROP POLICY', 'CREATE TRIGGER', 'ALTER TRIGGER', 'DROP TRIGGER')
    EXECUTE FUNCTION ambit._note_lift();
ALTER EVENT TRIGGER ambit_note_lift ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER ambit_note_lift IS 'Has the protection that a transaction lifts put back when it commits.';

CREATE FUNCTION ambit._faulty_parts(tbl regclass) RETURNS text[]
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_faulty_parts';

-- As in memberships.sql.

CREATE FUNCTION ambit.sync_grants(
    tbl regclass,
    agent text,
    scope text,
    mode anycompatible DEFAULT NULL::text,
    role_column text DEFAULT NULL,
    modes jsonb DEFAULT NULL
) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_sync_grants';
COMMENT ON FUNCTION ambit.sync_grants IS 'Makes a membership table''s rows the source of grants. For operators.';

CREATE FUNCTION ambit.unsync_grants(tbl regclass) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_unsync_grants';
COMMENT ON FUNCTION ambit.unsync_grants IS 'Ends sync_grants. The grants stay, as ordinary ones. For operators.';

CREATE FUNCTION ambit._sync_row() RETURNS trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_sync_row';

CREATE FUNCTION ambit._sync_end() RETURNS trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_sync_end';

CREATE FUNCTION ambit._sync_truncate() RETURNS trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_sync_truncate';

CREATE FUNCTION ambit._end_departure() RETURNS trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_end_departure';

CREATE CONSTRAINT TRIGGER departures AFTER INSERT ON ambit._synced_grants DEFERRABLE INITIALLY DEFERRED
    FOR EACH ROW WHEN (new.row_count = 0) EXECUTE FUNCTION ambit._end_departure();
ALTER TABLE ambit._synced_grants ENABLE ALWAYS TRIGGER departures;

CREATE FUNCTION ambit._own_membership_support(internal) RETURNS internal
    STRICT LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_own_membership_support';

CREATE FUNCTION ambit._is_own_membership(action text, tbl regclass, VARIADIC columns "any") RETURNS boolean
    STABLE PARALLEL SAFE COST 50 SUPPORT ambit._own_membership_support
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_is_own_membership';

CREATE FUNCTION ambit._own_member_values(action text, tbl regclass, sample anyelement) RETURNS anyarray
    PARALLEL SAFE LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_own_member_values';

CREATE FUNCTION ambit._follow_members() RETURNS event_trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_follow_members';

CREATE EVENT TRIGGER ambit_follow_members ON ddl_command_end
    WHEN TAG IN ('CREATE TABLE', 'ALTER TABLE', 'CREATE FOREIGN TABLE', 'ALTER FOREIGN TABLE', 'CREATE SCHEMA', 'ALTER TYPE')
    EXECUTE FUNCTION ambit._follow_members();
ALTER EVENT TRIGGER ambit_follow_members ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER ambit_follow_members IS 'Keeps synced grants in step through DDL on a membership table.';

-- As in rows.sql.

CREATE FUNCTION ambit.update_row(tbl regclass, id anycompatible, changes jsonb) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_update_row';
COMMENT ON FUNCTION ambit.update_row IS
    'Sets columns of the row with that primary key, also for a caller that may write it and not read it.';

CREATE FUNCTION ambit.delete_row(tbl regclass, id anycompatible) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_delete_row';
COMMENT ON FUNCTION ambit.delete_row IS
    'Deletes the row with that primary key, also for a caller that may delete it and not read it.';

-- As in erasure.sql.

CREATE FUNCTION ambit.purge_scope(scope text) RETURNS TABLE (tbl regclass, rows bigint)
    ROWS 10 LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_purge_scope';
COMMENT ON FUNCTION ambit.purge_scope(text) IS
    'Removes for good a deleted scope, what lies below it, and their rows in every protected table. For managers.';

CREATE FUNCTION ambit.purge_scope(scope uuid) RETURNS TABLE (tbl regclass, rows bigint)
    ROWS 10 LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_purge_scope';
COMMENT ON FUNCTION ambit.purge_scope(uuid) IS
    'Removes for good a deleted scope, what lies below it, and their rows in every protected table. For managers.';

CREATE FUNCTION ambit.erase_agent(agent text) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_erase_agent';
COMMENT ON FUNCTION ambit.erase_agent IS
    'Deletes an agent, and takes its name and id out of Ambit''s tables, the log and row lists. For managers.';

-- As in confinement.sql.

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

-- As in insight.sql.

CREATE FUNCTION ambit._sees_logged(id bigint) RETURNS boolean
    STABLE PARALLEL SAFE STRICT COST 50 SUPPORT ambit._loading_support
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_sees_logged';

CREATE FUNCTION ambit._logged_name(id bigint, agent uuid) RETURNS text
    STABLE PARALLEL SAFE STRICT COST 100 LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_logged_name';

CREATE FUNCTION ambit._shows_logged_key(id bigint) RETURNS boolean
    STABLE PARALLEL SAFE STRICT COST 100 LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_shows_logged_key';

CREATE OR REPLACE VIEW ambit.mutations WITH (security_barrier) AS
SELECT id, at, role, ambit._logged_name(id, actor_id) AS actor, action, ambit._logged_name(id, agent_id) AS agent,
       ambit.scope_path(shown.scope_id) AS scope,
       CASE WHEN action IN ('insert', 'update', 'delete') AND NOT ambit._shows_logged_key(id) THEN detail - 'key'
            ELSE detail END AS detail,
       actor_id, key_id, agent_id, shown.scope_id
FROM ambit._mutations logged, LATERAL (
    SELECT CASE WHEN action NOT IN ('update', 'delete') OR ambit._shows_logged_key(id) OR ambit._manages(logged.scope_id)
                THEN logged.scope_id END) AS shown (scope_id)
WHERE context_id = ambit._context() AND ambit._sees_logged(id);

CREATE FUNCTION ambit.prune_mutations(before timestamptz) RETURNS bigint
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_prune_mutations';
COMMENT ON FUNCTION ambit.prune_mutations IS
    'Removes the context''s log entries from before that time, logs that, and returns how many. For operators.';

CREATE FUNCTION ambit._list_protected_tables()
    RETURNS TABLE (tbl regclass, kind text, place text, resource text, acl boolean, default_policy text,
                   on_denied text, audit boolean, context text, searchable text[])
    STABLE ROWS 50 LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_list_protected_tables';

CREATE VIEW ambit.protected_tables AS
SELECT tbl, kind, place, resource, acl, default_policy, on_denied, audit, context, searchable
FROM ambit._list_protected_tables();
COMMENT ON VIEW ambit.protected_tables IS
    'For a manager, the protected tables that can hold its context''s rows, with their settings. For an operator, all.';

-- As in findings_tables.sql.

CREATE FUNCTION ambit._mend_policies(tbl regclass) RETURNS text
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_mend_policies';

CREATE FUNCTION ambit._mend_sync(tbl regclass) RETURNS text
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_mend_sync';

CREATE FUNCTION ambit._closing_sql(top oid, family oid[]) RETURNS text STABLE LANGUAGE sql
RETURN format('DO %L;', format('BEGIN PERFORM ambit.unprotect(%L); %s END', top::regclass, (
    SELECT string_agg(format('ALTER TABLE %s ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;'
                             ' CREATE POLICY ambit_select ON %1$s AS RESTRICTIVE USING (false);', member::regclass), ' ')
    FROM unnest(family) member)));

CREATE OR REPLACE VIEW ambit._protections WITH (security_invoker) AS
WITH RECURSIVE family (oid, top) AS (
    SELECT oid, oid FROM ambit._protected_tables t
    WHERE NOT EXISTS (SELECT FROM pg_inherits JOIN ambit._protected_tables p ON p.oid = inhparent WHERE inhrelid = t.oid)
    UNION
    SELECT inhrelid, top FROM family JOIN pg_inherits ON inhparent = oid
)
SELECT oid::regclass AS tbl, oid = top AS is_top, ambit._describe_protection(oid) AS facts,
       coalesce(ambit._describe_protection(top) ->> 'call', ambit._closing_sql(top, array_agg(oid) OVER (PARTITION BY top))) AS repair
FROM family;

CREATE VIEW ambit._table_findings (severity, finding, object, problem, fix) WITH (security_invoker) AS
WITH t AS MATERIALIZED (
    SELECT p.*, relrowsecurity, relforcerowsecurity, relispartition, relowner, relnamespace
    FROM ambit._protections p JOIN pg_class ON oid = tbl
)
SELECT 'error', 'rls_disabled', tbl::text, 'Row-level security is off, or does not bind the table''s owner.',
       format('ALTER TABLE %s ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;', tbl)
FROM t WHERE NOT (relrowsecurity AND relforcerowsecurity)
UNION ALL
SELECT 'error', 'missing_settings', tbl::text,
       'It has lost its settings. If no table above has them, the fix closes it until you protect it again.', repair
FROM t WHERE facts IS NULL
UNION ALL
SELECT 'error', 'outdated_protection', tbl::text,
       'An earlier version of Ambit protected it, so it lacks guards that this one has.', repair
FROM t WHERE (facts -> 'outdated')::boolean
UNION ALL
SELECT 'error', 'missing_policy', tbl::text, format('Missing, altered or disabled: %s.', array_to_string(parts, ', ')), repair
FROM t, ambit._faulty_parts(tbl) parts WHERE NOT (facts -> 'outdated')::boolean AND parts <> '{}'
UNION ALL
SELECT 'error', 'unprotected_parent', inhparent::regclass::text, format('It shows the rows of %s, and is not protected.', tbl),
       CASE WHEN relispartition THEN format('ALTER TABLE %s DETACH PARTITION %s;', inhparent::regclass, tbl)
            ELSE format('ALTER TABLE %s NO INHERIT %s;', tbl, inhparent::regclass) END
FROM t JOIN pg_inherits ON inhrelid = tbl WHERE is_top
UNION ALL
SELECT 'error', 'mistyped_policy', tbl::text,
       'Its default policy, or that of some rows, is a misspelling of owner-only, and admits their readers and writers.', fix
FROM (SELECT tbl FROM t
      WHERE is_top AND NOT pg_is_other_temp_schema(relnamespace) AND has_schema_privilege(relowner, relnamespace, 'USAGE')
        AND has_table_privilege(relowner, tbl, 'SELECT') OFFSET 0) readable, ambit._mend_policies(tbl) fix
WHERE fix IS NOT NULL
UNION ALL
SELECT 'error', 'sync_broken', tgrelid::regclass::text,
       'Its grants no longer follow its rows: one of Ambit''s triggers is missing, altered or disabled.', fix
FROM (SELECT DISTINCT tgrelid FROM pg_trigger JOIN pg_proc f ON f.oid = tgfoid
      WHERE pronamespace = 'ambit'::regnamespace AND starts_with(proname, '_sync')) synced, ambit._mend_sync(tgrelid) fix
WHERE fix IS NOT NULL;

-- As in findings_migrations.sql.

CREATE VIEW ambit._migration_findings (severity, finding, object, problem, fix) WITH (security_invoker) AS
WITH suspects (oid, finding, problem) AS (
    SELECT c.oid, 'recreated_table', 'A protected table had its name, and it is not protected.'
    FROM ambit._former_names JOIN pg_namespace n ON nspname = schema_name
    JOIN pg_class c ON relnamespace = n.oid AND relname = table_name AND relkind IN ('r', 'p')
    UNION ALL
    SELECT polrelid, 'copied_policies', 'It has policies named like Ambit''s, as a schema tool copies them, and is not protected.'
    FROM pg_policy JOIN pg_class c ON c.oid = polrelid
    WHERE polname IN ('ambit_select', 'ambit_insert', 'ambit_update', 'ambit_delete', 'ambit_permit')
      AND NOT pg_is_other_temp_schema(relnamespace)
    GROUP BY polrelid
    HAVING NOT bool_or(relrowsecurity AND relforcerowsecurity AND NOT polpermissive AND polcmd = '*' AND polroles = '{0}'
                       AND polwithcheck IS NULL AND coalesce(pg_get_expr(polqual, polrelid) = 'false', false))
)
SELECT DISTINCT ON (oid) 'error', finding, oid::regclass::text, problem || ' The fix closes it until you protect or unprotect it.',
       ambit._closing_sql(oid, ARRAY[oid])
FROM suspects WHERE oid NOT IN (SELECT tbl FROM ambit._protections) ORDER BY oid, finding;

-- As in findings_indexes.sql.

CREATE FUNCTION ambit._unused_indexes(tbl regclass) RETURNS jsonb
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_unused_indexes';

CREATE VIEW ambit._index_findings (severity, finding, object, problem, fix) WITH (security_invoker) AS
SELECT 'warning', 'missing_index', tbl::text, 'An agent that sees few rows must scan them all.', statement || ';'
FROM ambit._protections JOIN pg_class ON oid = tbl, jsonb_array_elements_text(facts -> 'missing_indexes') statement
WHERE is_top OR NOT relispartition
UNION ALL
SELECT 'warning', 'unused_index', tbl::text,
       format('Row-level security keeps searches from using %s. With the fix, a search''s time can tell that hidden rows match.',
              (SELECT string_agg(name, ', ') FROM jsonb_array_elements_text(unused -> 'indexes') name)),
       unused ->> 'call'
FROM (SELECT tbl FROM ambit._protections WHERE is_top OFFSET 0) top, ambit._unused_indexes(tbl) unused
WHERE unused IS NOT NULL;

-- As in findings_shared.sql.

CREATE FUNCTION ambit._is_intended(catalogue text, object oid) RETURNS boolean
    STABLE LANGUAGE sql
    RETURN coalesce(strpos(coalesce(obj_description(object, catalogue), shobj_description(object, catalogue)), 'ambit:intended') > 0, false);

CREATE VIEW ambit._table_grants (tbl, attnum, grantee, privilege) WITH (security_invoker) AS
SELECT c.oid, attnum, grantee, privilege_type
FROM pg_class c, LATERAL (
    SELECT NULL, relacl UNION ALL SELECT attnum, attacl FROM pg_attribute WHERE attrelid = c.oid AND NOT attisdropped
) lists (attnum, acl), aclexplode(acl)
WHERE relkind IN ('r', 'p', 'v', 'f') AND relnamespace::regnamespace::text NOT IN ('ambit', 'pg_catalog', 'information_schema')
  AND privilege_type IN ('SELECT', 'INSERT', 'UPDATE', 'DELETE')
  AND grantee <> relowner AND grantee NOT IN (SELECT oid FROM pg_roles WHERE rolsuper);

CREATE VIEW ambit._exposures (reader, tbl, is_direct, is_read) WITH (security_invoker) AS
WITH RECURSIVE reads (reader, source) AS (
    SELECT DISTINCT ev_class, refobjid FROM pg_rewrite r
    JOIN pg_depend ON classid = 'pg_rewrite'::regclass AND objid = r.oid AND refclassid = 'pg_class'::regclass
    WHERE ev_class <> refobjid AND ev_type = '1'
), exposes (reader, tbl, is_direct) AS (
    SELECT reader, source, true FROM reads JOIN ambit._protected_tables t ON t.oid = source
    UNION
    SELECT reads.reader, tbl, false FROM exposes JOIN reads ON source = exposes.reader
)
SELECT reader, tbl, bool_or(is_direct), reader IN (SELECT source FROM reads) FROM exposes GROUP BY reader, tbl;

-- As in findings_bypass.sql.

CREATE VIEW ambit._bypass_findings (severity, finding, object, problem, fix) WITH (security_invoker) AS
WITH readers AS (
    SELECT oid::regclass AS reader, relkind, reloptions, string_agg(tbl::regclass::text, ', ' ORDER BY tbl) AS tables,
           bool_or(is_direct) AS directly, bool_or(is_read) AS is_read
    FROM ambit._exposures JOIN pg_class ON oid = reader GROUP BY oid, relkind, reloptions
), published AS MATERIALIZED (
    SELECT pubname, schemaname, format('%I.%I', schemaname, tablename) AS tbl, schemaname = 'ambit' AND 'secret' = ANY (attnames) AS has_secrets
    FROM pg_publication_tables
)
SELECT 'error', 'owner_rights_view', reader::text, format('It reads %s with its owner''s rights, not the caller''s.', tables),
       format('ALTER VIEW %s SET (security_invoker = true);', reader)
FROM readers
WHERE relkind = 'v' AND directly AND NOT EXISTS (
    SELECT FROM pg_options_to_table(reloptions) WHERE CASE option_name WHEN 'security_invoker' THEN option_value::boolean END)
UNION ALL
SELECT 'error', 'materialized_view', reader::text,
       format('It holds a copy of rows of %s that no policy guards.%s', tables,
              CASE WHEN is_read THEN ' The fix also drops the views that read it.' END),
       format('DROP MATERIALIZED VIEW IF EXISTS %s%s;', reader, CASE WHEN is_read THEN ' CASCADE' END)
FROM readers WHERE relkind = 'm'
UNION ALL
SELECT 'error', 'published_secrets', quote_ident(pubname),
       format('It carries %s, whose secrets let a subscriber make tokens for any agent.', secrets),
       CASE WHEN puballtables THEN
           format('DO %L;', format(
               'BEGIN DROP PUBLICATION %I; CREATE PUBLICATION %1$I FOR TABLE %s%s WITH (publish = %L, publish_via_partition_root = %L%s);'
               ' ALTER PUBLICATION %1$I OWNER TO %7$s; END', pubname, others, ', TABLES IN SCHEMA ' || schemas,
               concat_ws(', ', CASE WHEN pubinsert THEN 'insert' END, CASE WHEN pubupdate THEN 'update' END,
                         CASE WHEN pubdelete THEN 'delete' END, CASE WHEN pubtruncate THEN 'truncate' END),
               pubviaroot::text, CASE to_jsonb(p) ->> 'pubgencols' WHEN 's' THEN ', publish_generated_columns = stored' END,
               pubowner::regrole))
       ELSE concat_ws(' ',
           (SELECT format('ALTER PUBLICATION %I DROP TABLE %s;', pubname, string_agg(prrelid::regclass::text, ', '))
            FROM pg_publication_rel JOIN pg_class c ON c.oid = prrelid
            WHERE prpubid = p.oid AND relnamespace = 'ambit'::regnamespace
              AND (has_schema OR prrelid::regclass::text = ANY (string_to_array(secrets, ', '))) HAVING count(*) > 0),
           CASE WHEN has_schema THEN
               format('ALTER PUBLICATION %I DROP TABLES IN SCHEMA ambit; ALTER PUBLICATION %1$I ADD TABLE %s;', pubname, others) END)
       END
FROM pg_publication p, LATERAL (
    SELECT string_agg(tbl, ', ' ORDER BY tbl) FILTER (WHERE has_secrets),
           string_agg(tbl, ', ' ORDER BY tbl) FILTER (WHERE schemaname = 'ambit' AND NOT has_secrets),
           string_agg(DISTINCT quote_ident(schemaname), ', ') FILTER (WHERE schemaname <> 'ambit'),
           EXISTS (SELECT FROM pg_publication_namespace WHERE (pnpubid, pnnspid) = (p.oid, 'ambit'::regnamespace))
    FROM published WHERE published.pubname = p.pubname
) t (secrets, others, schemas, has_schema)
WHERE secrets IS NOT NULL AND NOT ambit._is_intended('pg_publication', p.oid);

-- As in findings_functions.sql.

CREATE VIEW ambit._function_words (function, schema, name, is_call, is_in_from) WITH (security_invoker) AS
WITH words AS (
    SELECT p.oid, n, coalesce(replace(part[1], '""', '"'), lower(part[2])) AS schema,
           coalesce(replace(part[3], '""', '"'), lower(part[4]), ';') AS name, part[5] IS NOT NULL AS is_call,
           CASE WHEN part[1] IS NOT NULL OR part[2] IS NOT NULL OR part[3] IS NOT NULL THEN NULL
                WHEN lower(part[4]) IN ('from', 'join', 'using', 'into', 'update', 'table', 'truncate', 'copy') THEN 'relations'
                WHEN coalesce(lower(part[4]) IN ('select', 'where', 'set', 'values', 'returning', 'by', 'loop'), true) THEN 'values'
           END AS starts
    FROM pg_proc p JOIN pg_language l ON l.oid = prolang, regexp_matches(
        regexp_replace(coalesce(pg_get_function_sqlbody(p.oid), prosrc), '--[^\n]*|/\*([^*]|\*+[^*/])*\*+/', ' ', 'g'),
        '(?:(?:"((?:[^"\n]|"")+)"|(\w+))\s*\.\s*)?(?:"((?:[^"\n]|"")+)"|(\w+))(\s*\()?|;', 'g') WITH ORDINALITY AS word (part, n)
    WHERE lanname NOT IN ('c', 'internal') AND pronamespace::regnamespace::text NOT IN ('pg_catalog', 'information_schema')
      AND NOT EXISTS (SELECT FROM pg_depend WHERE (classid, objid, deptype) = ('pg_proc'::regclass, p.oid, 'e'))
)
SELECT DISTINCT oid, schema, name, is_call,
       coalesce(max(n) FILTER (WHERE starts = 'relations') OVER so_far, 0) > coalesce(max(n) FILTER (WHERE starts = 'values') OVER so_far, 0)
FROM words WINDOW so_far AS (PARTITION BY oid ORDER BY n);

CREATE VIEW ambit._function_findings (severity, finding, object, problem, fix) WITH (security_invoker) AS
WITH RECURSIVE words AS MATERIALIZED (
    TABLE ambit._function_words
), unbound AS (
    SELECT oid FROM pg_roles WHERE rolsuper OR rolbypassrls
), f AS MATERIALIZED (
    SELECT oid, proname, pronamespace, prosecdef, prosecdef AND proowner IN (TABLE unbound) AS bypasses,
           prorettype = 'trigger'::regtype AS is_trigger,
           (SELECT string_agg(CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END, ', ')
            FROM aclexplode(coalesce(proacl, acldefault('f', proowner)))
            WHERE grantee <> proowner AND grantee NOT IN (TABLE unbound)) AS callers
    FROM pg_proc
    WHERE oid IN (SELECT function FROM words) AND prorettype <> 'event_trigger'::regtype AND NOT ambit._is_intended('pg_proc', oid)
), calls (caller, callee) AS MATERIALIZED (
    SELECT DISTINCT function, f.oid FROM words JOIN f ON proname = name JOIN pg_namespace n ON n.oid = pronamespace
    WHERE is_call AND coalesce(schema = nspname, true)
), asks (function) AS (
    SELECT function FROM words
    WHERE is_call AND schema = 'ambit' AND name IN ('can', 'require', 'accessible_scopes', 'shape_filter', 'agent_has_mode')
), checks (function) AS (
    TABLE asks
    UNION
    SELECT caller FROM calls JOIN pg_proc p ON p.oid = callee
    WHERE callee IN (TABLE asks) AND prorettype IN ('boolean'::regtype, 'void'::regtype)
), sources (oid, tbl) AS (
    SELECT oid, oid FROM ambit._protected_tables UNION SELECT reader, tbl FROM ambit._exposures
), reaches (function, tbl, is_past_rls) AS (
    SELECT f.oid, tbl, bypasses FROM f JOIN (
        SELECT function, tbl FROM words JOIN pg_class c ON relname = name JOIN sources s ON s.oid = c.oid
        JOIN pg_namespace n ON n.oid = relnamespace WHERE is_in_from AND coalesce(schema = nspname, true)
        UNION
        SELECT function, NULL FROM words WHERE name IN ('execute', 'query_to_xml', 'table_to_xml')
    ) named ON function = f.oid WHERE f.oid NOT IN (TABLE checks)
    UNION
    SELECT caller, tbl, is_past_rls OR outer_f.bypasses
    FROM reaches JOIN calls ON callee = function JOIN f inner_f ON inner_f.oid = callee JOIN f outer_f ON outer_f.oid = caller
    WHERE (NOT inner_f.prosecdef OR (is_past_rls AND inner_f.callers IS NULL)) AND caller NOT IN (TABLE checks)
)
SELECT CASE WHEN is_trigger OR tables IS NULL THEN 'warning' ELSE 'error' END, 'definer_function', oid::regprocedure::text,
       format('It %s past row-level security without asking ambit.can, and %s may %s.',
              coalesce('reaches ' || tables, 'runs SQL that it builds'), callers,
              CASE WHEN is_trigger THEN 'attach it to a table of their own' ELSE 'call it' END),
       CASE WHEN is_trigger THEN format('REVOKE EXECUTE ON FUNCTION %s FROM %s CASCADE;', oid::regprocedure, callers)
            ELSE format('ALTER ROUTINE %s SECURITY INVOKER;', oid::regprocedure) END
FROM f JOIN (
    SELECT function, string_agg(DISTINCT tbl::regclass::text, ', ') AS tables FROM reaches WHERE is_past_rls GROUP BY function
) reached ON function = oid
WHERE prosecdef AND callers IS NOT NULL;

-- As in findings_roles.sql.

CREATE VIEW ambit._application_roles WITH (security_invoker) AS
WITH granted AS MATERIALIZED (
    SELECT DISTINCT grantee FROM ambit._table_grants JOIN ambit._protected_tables t ON t.oid = tbl
), acted AS MATERIALIZED (
    SELECT DISTINCT role FROM ambit._mutations
    WHERE actor_id IS NOT NULL AND NOT EXISTS (SELECT FROM ambit._keys WHERE id = key_id AND kind = 'management')
), owners AS MATERIALIZED (
    SELECT DISTINCT relowner FROM pg_class JOIN ambit._protected_tables USING (oid) WHERE NOT EXISTS (TABLE granted)
)
SELECT oid, rolname, rolcanlogin FROM pg_roles r
WHERE NOT rolsuper AND (
    EXISTS (SELECT FROM granted WHERE CASE WHEN grantee <> 0 THEN pg_has_role(r.oid, grantee, 'MEMBER') END)
    OR oid IN (SELECT role FROM ambit._trusted_roles WHERE kind <> 'operator')
    OR (rolname IN (TABLE acted) OR (rolcanlogin AND oid IN (TABLE owners)))
        AND oid NOT IN (SELECT role FROM ambit._trusted_roles WHERE kind = 'operator'));

CREATE VIEW ambit._role_findings (severity, finding, object, problem, fix) WITH (security_invoker) AS
WITH confined AS MATERIALIZED (
    SELECT setrole, split_part(setting, '=', 2)::json AS terms FROM pg_db_role_setting, unnest(setconfig) setting
    WHERE setdatabase = 0 AND setrole <> 0 AND starts_with(setting, 'ambit._confinement=')
), clients AS (
    SELECT oid, rolname, rolcanlogin, rolbypassrls FROM pg_roles r
    WHERE NOT rolsuper AND EXISTS (
        SELECT FROM ambit._protected_tables t
        WHERE has_any_column_privilege(r.oid, t.oid, 'SELECT, INSERT, UPDATE') OR has_table_privilege(r.oid, t.oid, 'DELETE'))
), applications AS MATERIALIZED (
    TABLE ambit._application_roles
), owned AS MATERIALIZED (
    SELECT oid::regclass AS tbl, relowner, relnamespace::regnamespace AS schema FROM pg_class JOIN ambit._protected_tables USING (oid)
    WHERE relowner NOT IN (SELECT oid FROM pg_roles WHERE rolsuper)
)
SELECT 'error', 'role_bypasses_rls', quote_ident(rolname), 'It has BYPASSRLS, and privileges on a protected table.',
       format('ALTER ROLE %I NOBYPASSRLS;', rolname)
FROM clients c
WHERE rolbypassrls AND NOT ambit._is_intended('pg_authid', oid)
  AND (oid IN (SELECT oid FROM applications) OR NOT EXISTS (SELECT FROM owned WHERE pg_has_role(c.oid, relowner, 'MEMBER')))
  AND (rolcanlogin OR oid IN (SELECT roleid FROM pg_auth_members WHERE member IN (SELECT oid FROM applications))
       OR oid NOT IN (SELECT proowner FROM pg_proc))
UNION ALL
SELECT 'error', 'role_owns_table', quote_ident(rolname),
       format('An application uses it, and it can switch off the protection of %s, as their owner.', tables),
       CASE WHEN relowner = a.oid THEN
           format('DO %L; GRANT USAGE ON SCHEMA %s TO %I; %s',
                  format('BEGIN CREATE ROLE %I; EXCEPTION WHEN duplicate_object THEN END', heir), schemas, heir,
                  (SELECT string_agg(format('ALTER TABLE %s OWNER TO %I;', tbl, heir), ' ' ORDER BY tbl) FROM owned WHERE relowner = a.oid))
       ELSE (SELECT string_agg(DISTINCT format('REVOKE %s FROM %s;', roleid::regrole, member::regrole), ' ') FROM pg_auth_members
             WHERE member = a.oid AND pg_has_role(roleid, relowner, 'MEMBER')) END
       || format(' GRANT USAGE ON SCHEMA %s TO %I; GRANT SELECT, INSERT, UPDATE, DELETE ON %s TO %2$I;', schemas, rolname, tables)
       || coalesce(' GRANT USAGE ON SEQUENCE ' || sequences || format(' TO %I;', rolname), '')
FROM applications a JOIN (
    SELECT relowner, string_agg(DISTINCT tbl::text, ', ') AS tables, string_agg(DISTINCT schema::text, ', ') AS schemas,
           string_agg(DISTINCT seqrelid::regclass::text, ', ') AS sequences
    FROM owned LEFT JOIN (pg_depend JOIN pg_sequence ON (classid, objid) = ('pg_class'::regclass, seqrelid))
        ON (refclassid, refobjid) = ('pg_class'::regclass, tbl)
    GROUP BY relowner
) o ON pg_has_role(a.oid, relowner, 'MEMBER'), LATERAL (SELECT left(rolname, 40) || '_tables_owner') h (heir)
WHERE NOT ambit._is_intended('pg_authid', a.oid)
UNION ALL
SELECT 'warning', 'unconfined_role', quote_ident(rolname),
       'It is not confined, so its SQL can learn of hidden rows and disturb others. That matters if agents write any of it.',
       format('SELECT ambit.confine_role(%L);', rolname) || coalesce((
           SELECT string_agg(DISTINCT format(' SELECT ambit.allow_confined(%L, %L);', rolname, tbl::regclass), '')
           FROM ambit._table_grants
           WHERE CASE WHEN grantee <> 0 THEN pg_has_role(a.oid, grantee, 'USAGE') END
             AND tbl NOT IN (SELECT oid FROM ambit._protected_tables UNION SELECT reader FROM ambit._exposures)), '')
FROM applications a
WHERE rolcanlogin AND oid NOT IN (SELECT setrole FROM confined) AND ambit._unfitness(oid) IS NULL
  AND NOT ambit._is_intended('pg_authid', oid)
UNION ALL
SELECT DISTINCT 'error', 'role_bypasses_rls', member::regrole::text, format('It can SET ROLE to the superuser %I.', s.rolname),
       format('REVOKE %I FROM %s;', s.rolname, member::regrole)
FROM pg_auth_members JOIN pg_roles s ON s.oid = roleid JOIN clients ON pg_has_role(clients.oid, member, 'MEMBER')
WHERE s.rolsuper
UNION ALL
SELECT 'error', 'role_bypasses_rls', quote_ident(rolname), 'It is a gateway or a bound role, and a superuser.',
       format('SELECT ambit.untrust_role(%L);', rolname)
FROM pg_roles WHERE rolsuper AND oid IN (SELECT role FROM ambit._trusted_roles WHERE kind <> 'operator')
UNION ALL
SELECT DISTINCT 'warning', 'writes_all_data', member::regrole::text,
       'It is in pg_write_all_data, so it can lock Ambit''s tables and reset the sequence of its log.',
       format('REVOKE pg_write_all_data FROM %s;', member::regrole)
FROM pg_auth_members JOIN pg_roles m ON m.oid = member WHERE pg_get_userbyid(roleid) = 'pg_write_all_data' AND NOT rolsuper
UNION ALL
SELECT 'error', 'unfit_confined_role', setrole::regrole::text,
       format('It is confined, and gets nothing because %s. Undo that, or end its confinement.', reason),
       format('SELECT ambit.unconfine_role(%L);', pg_get_userbyid(setrole))
FROM confined, ambit._unfitness(setrole) reason WHERE reason IS NOT NULL
UNION ALL
SELECT 'error', 'confinement_not_loaded', setrole::regrole::text,
       'It is confined, but its session_preload_libraries does not load Ambit, so its connections start unconfined.',
       format('SELECT ambit.confine_role(%L, %s, %L, %L);', pg_get_userbyid(setrole), terms ->> 'read_only',
              terms ->> 'statement_timeout_ms' || ' ms', terms ->> 'transaction_timeout_ms' || ' ms')
FROM confined
WHERE NOT (SELECT coalesce(bool_or(setdatabase = 0) AND bool_and(setting ~ '[=, "]ambit"?(,|$)'), false)
           FROM pg_db_role_setting s, unnest(setconfig) setting
           WHERE s.setrole = confined.setrole AND starts_with(setting, 'session_preload_libraries='))
UNION ALL
SELECT 'warning', 'role_default', setrole::regrole::text,
       'Its stored ambit.context names no context. Any role can store such a default for itself.',
       format('ALTER ROLE %s%s RESET ambit.context;', setrole::regrole, ' IN DATABASE ' || quote_ident(datname))
FROM pg_db_role_setting LEFT JOIN pg_database d ON d.oid = setdatabase, unnest(setconfig) setting
WHERE setrole <> 0 AND coalesce(datname = current_database(), true) AND setting ILIKE 'ambit.context=_%'
  AND substr(setting, length('ambit.context=') + 1) NOT IN (SELECT name FROM ambit._contexts);

-- As in findings_keys.sql.

CREATE FUNCTION ambit._describe_key(source regclass, columns text[], target regclass, target_columns text[]) RETURNS jsonb
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_describe_key';

CREATE VIEW ambit._foreign_keys WITH (security_invoker) AS
SELECT oid, conname AS name, conrelid::regclass AS source, confrelid::regclass AS target, conkey, confkey, conindid,
       confdeltype, confupdtype, format('%I on %s', conname, conrelid::regclass) AS object, columns, is_required,
       ambit._describe_key(conrelid, columns, confrelid, target_columns) AS facts,
       format('FOREIGN KEY (%s) REFERENCES %s(%s)', quoted, confrelid::regclass, target_quoted) AS head,
       pg_get_constraintdef(oid) AS definition
FROM pg_constraint, LATERAL (
    SELECT array_agg(own.attname::text ORDER BY n), string_agg(quote_ident(own.attname), ', ' ORDER BY n),
           array_agg(other.attname::text ORDER BY n), string_agg(quote_ident(other.attname), ', ' ORDER BY n),
           bool_and(own.attnotnull)
    FROM generate_subscripts(conkey, 1) n
    JOIN pg_attribute own ON (own.attrelid, own.attnum) = (conrelid, conkey[n])
    JOIN pg_attribute other ON (other.attrelid, other.attnum) = (confrelid, confkey[n])
) c (columns, quoted, target_columns, target_quoted, is_required)
WHERE contype = 'f' AND conparentid = 0
  AND (conrelid IN (SELECT oid FROM ambit._protected_tables) OR confrelid IN (SELECT oid FROM ambit._protected_tables));

CREATE VIEW ambit._key_findings (severity, finding, object, problem, fix) WITH (security_invoker) AS
WITH RECURSIVE t AS MATERIALIZED (
    SELECT tbl, (facts ->> 'parent_column')::smallint AS parent, (facts ->> 'scope_column')::smallint AS scope,
           coalesce(facts ->> 'parent_column', facts ->> 'scope_column', facts ->> 'owner_column')::smallint AS divider,
           (facts ->> 'via_table')::oid AS via_table
    FROM ambit._protections
), k AS MATERIALIZED (
    TABLE ambit._foreign_keys
), surrogate_keys (key) AS (
    SELECT indexrelid FROM t JOIN pg_index ON indrelid = tbl
    JOIN pg_attribute ON attrelid = tbl AND attnum = ANY ((indkey::smallint[])[:indnkeyatts - 1]),
    LATERAL (SELECT atttypid = ANY ('{smallint,integer,bigint,uuid}'::regtype[]) OR lower(attname) = 'id') c (is_id)
    WHERE indisprimary GROUP BY 1
    HAVING bool_or(is_id) AND bool_and(is_id OR atttypid = ANY ('{date,timestamp,timestamptz}'::regtype[]))
), deletable (tbl) AS (
    SELECT oid FROM (SELECT tbl::oid FROM t UNION SELECT tbl FROM ambit._table_grants WHERE privilege = 'DELETE') d (oid)
    UNION
    SELECT conrelid FROM deletable JOIN pg_constraint ON confrelid = tbl AND confdeltype = 'c'
), found (severity, finding, object, problem, fix) AS (
    SELECT 'warning', 'unique_key', indexrelid::regclass::text,
           format('A duplicate tells a writer that a hidden row of %s has the same value. To close that, add %I to the key, and'
                  ' to each ON CONFLICT that names it. The fix only marks the key as intended.', tbl, attname),
           format('COMMENT ON INDEX %s IS %L;', indexrelid::regclass,
                  concat_ws(' ', obj_description(indexrelid, 'pg_class'), 'ambit:intended'))
    FROM t JOIN pg_index ON indrelid = tbl JOIN pg_class i ON i.oid = indexrelid
    JOIN pg_attribute ON (attrelid, attnum) = (tbl, divider),
    LATERAL (SELECT (indkey::smallint[])[:indnkeyatts - 1]) c (key)
    WHERE indisunique AND NOT relispartition AND NOT key && ARRAY[divider, scope]
      AND indexrelid NOT IN (TABLE surrogate_keys) AND NOT ambit._is_intended('pg_class', indexrelid)
      AND NOT EXISTS (SELECT FROM k WHERE source = tbl AND conkey <@ key AND (facts -> 'shares_place')::boolean)
      AND NOT EXISTS (SELECT FROM pg_constraint one WHERE one.conrelid = tbl AND one.contype = 'p' AND one.conkey = ARRAY[divider])
    UNION ALL
    SELECT 'warning', 'foreign_key', object,
           format('A writer can point at a hidden row of %s, and so learn that it exists.', target),
           CASE WHEN source <> target AND cardinality(conkey) = 1 AND indisprimary
                THEN format('CREATE POLICY %I ON %s AS RESTRICTIVE USING (true) WITH CHECK (%I IS NULL OR ambit.readable(%L, %3$I));',
                            left(name, 50) || '_readable', source, columns[1], target)
                ELSE format('ALTER TABLE %s DROP CONSTRAINT IF EXISTS %I;', source, name) END
    FROM k JOIN t own ON own.tbl = source JOIN t other ON other.tbl = target JOIN pg_index ON indexrelid = conindid
    WHERE other.divider IS NOT NULL AND NOT ambit._is_intended('pg_constraint', k.oid)
      AND NOT coalesce(conkey[array_position(confkey, other.scope)] IN (own.scope, own.parent), false)
      AND NOT coalesce(own.via_table = target AND own.scope = ANY (conkey), false)
      AND NOT EXISTS (
          SELECT FROM pg_policy p
          WHERE polrelid = source AND polcmd IN ('a', '*')
            AND ARRAY[('pg_proc'::regclass, 'ambit.readable'::regproc::oid, 0), ('pg_class'::regclass, source::oid, conkey[1]::int)]::text[]
                <@ ARRAY(SELECT (refclassid::regclass, refobjid, refobjsubid)::text FROM pg_depend
                         WHERE classid = 'pg_policy'::regclass AND objid = p.oid))
    UNION ALL
    SELECT 'warning', 'cascade', object,
           format('Whoever may %s a row of %s also changes rows of %s that its policies would not let it. With the fix, that'
                  ' is refused while such rows remain.', concat_ws(' or ', CASE WHEN on_delete THEN 'delete' END,
                  CASE WHEN on_update THEN 'change the key of' END), target, source),
           format('ALTER TABLE %s DROP CONSTRAINT %I, ADD CONSTRAINT %2$I %s%s;', source, name, head, regexp_replace(
               substr(definition, length(head) + 1),
               format(' ON (%s) (CASCADE|SET (NULL|DEFAULT)( \(.*\))?)',
                      concat_ws('|', CASE WHEN on_delete THEN 'DELETE' END, CASE WHEN on_update THEN 'UPDATE' END)), '', 'g'))
    FROM k JOIN t ON tbl = source, LATERAL (
        SELECT confdeltype IN ('c', 'n', 'd') AND target IN (TABLE deletable),
               confupdtype IN ('c', 'n', 'd') AND (target IN (SELECT tbl FROM t) OR EXISTS (
                   SELECT FROM ambit._table_grants g
                   WHERE g.tbl = target AND privilege = 'UPDATE' AND coalesce(attnum = ANY (confkey), true)))
    ) c (on_delete, on_update)
    WHERE (on_delete OR on_update) AND NOT (facts -> 'shares_rights')::boolean AND NOT ambit._is_intended('pg_constraint', k.oid)
    UNION ALL (
        SELECT DISTINCT ON (source)
               CASE WHEN is_required AND source IN (SELECT tbl FROM ambit._table_grants) THEN 'error' ELSE 'warning' END,
               'unprotected_child', source::text,
               format('It refers to %s and is not protected, so whoever may use it reaches the rows of every scope.%s', target,
                      CASE WHEN facts ->> 'call' IS NULL THEN ' It cannot follow that key, so the fix closes it until you protect it.'
                           WHEN NOT is_required THEN ' The fix hides the rows that refer to nothing.' END),
               coalesce(facts ->> 'call', ambit._closing_sql(source, ARRAY[source::oid] || ARRAY(SELECT relid::oid FROM pg_partition_tree(source) WHERE level > 0)))
        FROM k JOIN pg_class c ON c.oid = source
        WHERE source NOT IN (SELECT tbl FROM t) AND NOT relrowsecurity AND NOT ambit._is_intended('pg_class', source)
          AND source::text NOT IN (SELECT object FROM ambit._migration_findings)
        ORDER BY source, facts ->> 'call' IS NULL, is_required DESC, confdeltype <> 'c', name)
), counted AS (
    SELECT *, severity = 'warning' AND count(*) OVER (PARTITION BY severity, finding) > 5 AS is_one_of_many FROM found
)
SELECT severity, finding, object, problem COLLATE "default", fix FROM counted WHERE NOT is_one_of_many
UNION ALL
SELECT severity, finding, string_agg(object, ', ' ORDER BY object),
       format('There are %s of these, with a line of the fix for each. The first is %s. %s', count(*), min(object),
              (array_agg(problem ORDER BY object))[1]) COLLATE "default",
       string_agg(fix, E'\n' ORDER BY object)
FROM counted WHERE is_one_of_many GROUP BY severity, finding;

-- As in findings_access.sql.

CREATE VIEW ambit._placements (context_id, scope_id, entry, by_agent) WITH (security_invoker) AS
SELECT context_id, scope_id, id, actor_id IS NOT NULL AND NOT EXISTS (SELECT FROM ambit._keys WHERE id = key_id AND kind = 'management')
FROM ambit._mutations WHERE action IN ('create_scope', 'move_scope')
UNION ALL
SELECT context_id, id, 0, true FROM ambit._scopes WHERE maker_id IS NOT NULL;

CREATE FUNCTION ambit._unvouched_grants(top uuid) RETURNS TABLE (agent_id uuid, scope_id uuid, manages boolean)
    STABLE ROWS 10 LANGUAGE sql
BEGIN ATOMIC
    WITH RECURSIVE above (id) AS (
        SELECT parent_id FROM ambit._scopes WHERE id = top
        UNION
        SELECT parent_id FROM above JOIN ambit._scopes USING (id)
    ), inside (id, line) AS (
        SELECT top, ARRAY[top]
        UNION ALL
        SELECT s.id, line || s.id FROM inside JOIN ambit._scopes s ON parent_id = inside.id
    ), held AS MATERIALIZED (
        SELECT agent_id, scope_id, grantor_id, line, coalesce(mode & 1 = 1, false) OR 'grant:manage' = ANY (verbs) AS manages,
               grantor_id IS NULL
               OR EXISTS (SELECT FROM ambit._keys k WHERE k.agent_id = grantor_id AND kind = 'management' AND revoked_at IS NULL)
               OR EXISTS (SELECT FROM ambit._synced_grants s WHERE (s.agent_id, s.scope_id) = (p.agent_id, p.scope_id)) AS is_vouched
        FROM inside JOIN ambit.permissions p ON scope_id = id
        WHERE (mode > 0 OR verbs <> '{}') AND coalesce(expires_at > now(), true)
    ), admins (id, scope) AS (
        SELECT agent_id, top FROM above JOIN ambit.permissions ON scope_id = id WHERE mode = 7 AND expires_at IS NULL
        UNION
        SELECT agent_id, scope_id FROM held WHERE is_vouched AND manages
        UNION
        SELECT next.* FROM admins, LATERAL (
            SELECT member_id, scope FROM ambit._members WHERE group_id = id
            UNION ALL
            SELECT agent_id, scope_id FROM held WHERE grantor_id = id AND scope = ANY (line) AND manages) next
    )
    SELECT agent_id, scope_id, manages FROM held
    WHERE NOT is_vouched AND NOT EXISTS (SELECT FROM admins WHERE id = grantor_id AND scope = ANY (line));
END;

CREATE VIEW ambit._access_findings (severity, finding, object, problem, fix) WITH (security_invoker) AS
SELECT 'warning', 'no_admin', ambit.scope_path(id),
       'No enabled agent holds grant:manage here with no expiry. The fix names a stand-in: put the real admin there.',
       format('SELECT ambit.create_agent(%1$L); SELECT ambit.grant_mode(%1$L, %2$L, %3$L);', 'ambit:custodian',
              ambit.scope_path(id), 'rwx')
FROM ambit._scopes
WHERE context_id = ambit._context()
  AND (parent_id = context_id OR NOT inherit OR id IN (SELECT scope_id FROM ambit.permissions WHERE mode & 1 = 0))
  AND ambit._lacks_admin(id)
UNION ALL
SELECT 'warning', 'agents_house', ambit.scope_path(house),
       format('An agent made it, a manager has built in it since, and no manager gave %s access. The fix takes that away, and'
              ' names a stand-in as admin. If the access is right, confirm it instead:'
              ' UPDATE ambit.permissions SET mode = mode WHERE scope_id IN (%s)',
              string_agg(DISTINCT a.name, ', '), string_agg(DISTINCT quote_literal(scope_id), ', ')),
       concat('SELECT ambit.create_agent(''ambit:custodian'');',
              string_agg(DISTINCT format(' SELECT ambit.grant_mode(''ambit:custodian'', %L, ''rwx'');', ambit.scope_path(scope_id)), '')
                  FILTER (WHERE manages AND ambit.scope_path(scope_id) IS NOT NULL),
              format(' DELETE FROM ambit.permissions WHERE (agent_id, scope_id) IN (%s);',
                     string_agg(format('(%L, %L)', agent_id, scope_id), ', ' ORDER BY agent_id, scope_id)))
FROM (
    WITH RECURSIVE placements AS MATERIALIZED (
        SELECT * FROM ambit._placements WHERE context_id = ambit._context()
    ), inside (house, since, id) AS (
        SELECT id, max(entry), id FROM ambit._scopes s JOIN placements ON scope_id = id
        WHERE by_agent AND parent_id = s.context_id AND deleted_at = 'infinity' GROUP BY id
        UNION ALL
        SELECT house, since, s.id FROM inside JOIN ambit._scopes s ON parent_id = inside.id WHERE deleted_at = 'infinity'
    )
    SELECT DISTINCT house FROM inside JOIN placements ON scope_id = id WHERE id <> house AND entry > since AND NOT by_agent
) built, ambit._unvouched_grants(house) JOIN ambit._agents a ON a.id = agent_id
GROUP BY house
UNION ALL
SELECT 'warning', 'orphaned_bot', bot.name,
       format('Its author %s no longer holds rw on its house, and may still have or make its keys.', author.name),
       format('SELECT ambit.disable_agent(%L);', bot.name)
FROM ambit._agents bot JOIN ambit._agents author ON author.id = bot.author_id
WHERE bot.context_id = ambit._context() AND bot.enabled AND ambit.scope_path(bot.house_id) IS NOT NULL
  AND NOT ambit.agent_has_mode(author.id, bot.house_id, 'rw-')
  AND NOT EXISTS (SELECT FROM ambit._keys WHERE agent_id = author.id AND kind = 'management' AND revoked_at IS NULL)
UNION ALL
SELECT 'warning', 'orphaned_key', format('%s of %s', k.id, bot.name),
       format('%s made or rotated it by holding x on the bot''s house, and no longer holds that.', maker.name),
       format('SELECT ambit.revoke_key(%L);', k.id)
FROM (SELECT DISTINCT ON (1) detail ->> 'key' AS key, actor_id, key_id FROM ambit._mutations
      WHERE context_id = ambit._context() AND action IN ('create_key', 'rotate_key') ORDER BY 1, id DESC) made
JOIN ambit._keys k ON k.id = made.key::uuid JOIN ambit._agents bot ON bot.id = k.agent_id
JOIN ambit._agents maker ON maker.id = made.actor_id
WHERE made.key_id IS NULL AND k.keeper_id IS NULL AND k.revoked_at IS NULL AND coalesce(k.expires_at > now(), true)
  AND maker.id <> bot.id AND maker.id IS DISTINCT FROM bot.author_id
  AND NOT ambit.agent_has_mode(maker.id, bot.house_id, '--x');

-- As in check_setup.sql.

CREATE OR REPLACE FUNCTION ambit.check_setup() RETURNS TABLE (severity text, finding text, object text, problem text, fix text)
    SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off LANGUAGE sql
BEGIN ATOMIC
    SELECT ambit._require_operator();
    TABLE ambit._table_findings
    UNION ALL TABLE ambit._migration_findings
    UNION ALL TABLE ambit._index_findings
    UNION ALL TABLE ambit._bypass_findings
    UNION ALL TABLE ambit._function_findings
    UNION ALL TABLE ambit._role_findings
    UNION ALL TABLE ambit._key_findings
    UNION ALL TABLE ambit._access_findings
    ORDER BY 1, 2, 3;
END;

-- As in changes.sql.

CREATE MATERIALIZED VIEW ambit._changes (transaction_id, tables, grantee_id)
    USING heap WITH (vacuum_truncate = false, autovacuum_analyze_threshold = 2147483647) AS
SELECT pg_current_xact_id()::text::bigint, -1, NULL::uuid; -- Making or refreshing it counts as a change of every table.
CREATE INDEX _changes_by_transaction ON ambit._changes (transaction_id);

CREATE FUNCTION ambit._note_change() RETURNS trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_note_change';

DO $$
DECLARE
    facts text;
BEGIN
    FOREACH facts IN ARRAY ARRAY['_contexts', '_scopes', '_agents', '_members', '_keys', '_issuers', '_trusted_roles',
                                 '_definitions', '_role_assignments', '_elevations']
    LOOP
        EXECUTE format('CREATE TRIGGER note_change BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE ON ambit.%1$I
                            EXECUTE FUNCTION ambit._note_change();
                        CREATE TRIGGER note_row_change BEFORE INSERT OR UPDATE OR DELETE ON ambit.%1$I
                            FOR EACH ROW EXECUTE FUNCTION ambit._note_change();
                        ALTER TABLE ambit.%1$I ENABLE ALWAYS TRIGGER note_change,
                                               ENABLE REPLICA TRIGGER note_row_change', facts);
    END LOOP;
END $$;

CREATE FUNCTION ambit._note_grant() RETURNS trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_note_grant';

CREATE TRIGGER note_change BEFORE TRUNCATE ON ambit.permissions EXECUTE FUNCTION ambit._note_change();

CREATE TRIGGER note_row_change BEFORE INSERT OR UPDATE OR DELETE ON ambit.permissions
    FOR EACH ROW EXECUTE FUNCTION ambit._note_grant();
ALTER TABLE ambit.permissions ENABLE ALWAYS TRIGGER note_change, ENABLE ALWAYS TRIGGER note_row_change;

-- As in privileges.sql.

CREATE FUNCTION ambit._refuse_write() RETURNS trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_refuse_write';

DO $$
DECLARE
    closed record;
BEGIN
    FOR closed IN
        SELECT oid::regclass AS name, relkind FROM pg_class
        WHERE relnamespace = 'ambit'::regnamespace AND (relkind, relname ~ '^_') IN (('r', true), ('v', false))
    LOOP
        EXECUTE format(CASE closed.relkind
            WHEN 'r' THEN 'CREATE TRIGGER read_only BEFORE INSERT OR UPDATE OR DELETE ON %s
                               EXECUTE FUNCTION ambit._refuse_write();
                           ALTER TABLE %1$s ENABLE ROW LEVEL SECURITY, ENABLE ALWAYS TRIGGER read_only'
            ELSE 'CREATE TRIGGER read_only INSTEAD OF INSERT OR UPDATE OR DELETE ON %s
                      FOR EACH ROW EXECUTE FUNCTION ambit._refuse_write()' END, closed.name);
    END LOOP;
END $$;

GRANT SELECT ON ambit.issuers, ambit.trusted_roles TO PUBLIC;

GRANT SELECT ON ambit.grants, ambit.members, ambit.role_assignments, ambit.protected_tables, ambit.deleted_scopes
    TO PUBLIC;

GRANT SELECT ON SEQUENCE ambit._mutations_id_seq TO PUBLIC;

SELECT pg_extension_config_dump('ambit._allowances', 'WHERE role IN (SELECT oid FROM pg_catalog.pg_roles)'
    ' AND (relation IS NULL OR relation IN (SELECT oid FROM pg_catalog.pg_class))');
SELECT pg_extension_config_dump('ambit._synced_grants', '');

DROP FUNCTION ambit._insert_support, ambit._sees_entry;

-- Default privileges must not reach the new relations.
DO $$
DECLARE
    held record;
BEGIN
    FOR held IN
        SELECT DISTINCT oid::regclass AS name, CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END AS holder
        FROM pg_class, aclexplode(relacl)
        WHERE relnamespace = 'ambit'::regnamespace AND grantee <> relowner AND relname IN (
            '_purged_scopes', '_synced_grants', '_former_names', '_allowances', 'members', 'issuers', 'trusted_roles',
            'deleted_scopes', 'grants', 'role_assignments', 'protected_tables', '_table_findings',
            '_migration_findings', '_index_findings', '_table_grants', '_exposures', '_bypass_findings',
            '_function_words', '_function_findings', '_application_roles', '_role_findings', '_foreign_keys',
            '_key_findings', '_placements', '_access_findings', '_changes')
    LOOP
        EXECUTE format('REVOKE ALL ON %s FROM %s', held.name, held.holder);
    END LOOP;
END $$;

-- New functions get the privileges of a fresh install. The others keep what an administrator has given them.
DO $$
DECLARE
    added record;
    grantee text;
BEGIN
    FOR added IN
        SELECT oid::regprocedure AS name, coalesce(proacl, acldefault('f', proowner)) AS acl, proowner,
               prorettype NOT IN ('trigger'::regtype, 'event_trigger'::regtype, 'internal'::regtype)
                   AND proname NOT IN ('_closing_sql', '_describe_protection', '_faulty_parts', '_lacks_admin', '_mend_sync',
                              '_renew_protection', '_unfitness', '_describe_key', '_is_intended', '_unvouched_grants',
                              '_mend_policies') AS is_open
        FROM pg_proc
        WHERE pronamespace = 'ambit'::regnamespace AND (prorettype = 'internal'::regtype OR proname IN (
            '_placed_support', '_listing_support', '_loading_support', '_placed', '_placed_by_null',
            '_allows_stored_set', '_row_listed', '_guarded', '_accepts_row', '_places_row', '_placed_values', '_slot',
            'set_context_rules', '_visible_agents', '_caller_is_manager', 'add_issuer', 'set_issuer_keys',
            '_issuer_key_ids', '_issuer_key_faults', 'trust_gateway', '_manages_trust', 'rename_scope', '_sees_scope',
            '_sees_deleted', '_deleted_path', '_managed_scopes', '_own_ids', 'key_id', 'mint_token', 'protect',
            'protect_tree', 'segment', 'suggest_protection', '_renew_protection', '_key_marker', '_before_row',
            '_after_first_row', '_before_parent_row', '_after_parent_row', '_keep_triggers_on', '_follow_rename',
            '_note_lift', '_faulty_parts', 'sync_grants', 'unsync_grants', '_sync_row', '_sync_end', '_sync_truncate',
            '_end_departure', '_own_membership_support', '_is_own_membership', '_own_member_values', '_follow_members',
            'update_row', 'delete_row', 'purge_scope', 'erase_agent', 'confine_role', 'unconfine_role',
            'allow_confined', 'disallow_confined', '_unfitness', '_current_setting', '_sees_logged', '_logged_name',
            '_shows_logged_key', 'prune_mutations', '_list_protected_tables', '_mend_policies', '_mend_sync',
            '_closing_sql', '_unused_indexes', '_is_intended', '_describe_key', '_unvouched_grants', '_note_change',
            '_note_grant', '_refuse_write'))
    LOOP
        FOR grantee IN
            SELECT DISTINCT CASE held.grantee WHEN 0 THEN 'PUBLIC' ELSE held.grantee::regrole::text END
            FROM aclexplode(added.acl) held WHERE held.grantee <> added.proowner
        LOOP
            EXECUTE format('REVOKE ALL ON FUNCTION %s FROM %s', added.name, grantee);
        END LOOP;
        IF added.is_open THEN
            EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO PUBLIC', added.name);
        END IF;
    END LOOP;
END $$;

GRANT SELECT ON ambit.grants, ambit.members, ambit.role_assignments, ambit.protected_tables, ambit.deleted_scopes
    TO PUBLIC;
SELECT pg_catalog.pg_extension_config_dump('ambit._purged_scopes', '');

SELECT pg_extension_config_dump('ambit._former_names', '');

GRANT SELECT ON ambit.issuers, ambit.trusted_roles TO PUBLIC;

DROP VIEW ambit._former_access_findings, ambit._former_bypass_findings, ambit._former_key_findings,
          ambit._former_table_findings;

-- The library wants the new arguments, so whatever still calls one of these two goes through its successor.
CREATE OR REPLACE FUNCTION ambit._former_protect(
    tbl regclass, scope_column text DEFAULT NULL, resource text DEFAULT NULL, acl boolean DEFAULT false,
    default_policy text DEFAULT 'owner-only', on_denied text DEFAULT 'skip', audit boolean DEFAULT false,
    owner_column text DEFAULT 'owner', readers_column text DEFAULT 'readers', writers_column text DEFAULT 'writers',
    policy_column text DEFAULT 'access_policy'
) RETURNS void LANGUAGE sql AS 'SELECT ambit.protect($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)';
CREATE OR REPLACE FUNCTION ambit._former_protect_tree(
    tbl regclass, id_column text DEFAULT 'id', parent_column text DEFAULT 'parent_id', deleted_column text DEFAULT NULL,
    resource text DEFAULT NULL, on_denied text DEFAULT 'skip', audit boolean DEFAULT false
) RETURNS void LANGUAGE sql AS 'SELECT ambit.protect_tree($1, $2, $3, $4, $5, $6, $7)';

-- A function that stepped aside hands its privileges to its successor, and is dropped. If something
-- depends on it, it stays, outside the extension so that dumps carry it.
DO $$
DECLARE
    former record;
    held record;
BEGIN
    FOR former IN
        SELECT old.oid::regprocedure AS name, new.oid::regprocedure AS successor, old.proowner, old.proacl,
               initial.initprivs
        FROM pg_proc old JOIN pg_proc new USING (pronamespace)
        LEFT JOIN pg_init_privs initial ON (initial.classoid, initial.objoid) = ('pg_proc'::regclass, old.oid)
        WHERE pronamespace = 'ambit'::regnamespace AND old.proname = '_former_' || new.proname
          AND (old.proargtypes = new.proargtypes OR starts_with(new.proname, 'protect'))
    LOOP
        EXECUTE format('REVOKE ALL ON FUNCTION %s FROM PUBLIC', former.successor);
        FOR held IN SELECT * FROM aclexplode(former.proacl) WHERE grantee <> former.proowner LOOP
            EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO %s %s', former.successor,
                           CASE held.grantee WHEN 0 THEN 'PUBLIC' ELSE held.grantee::regrole::text END,
                           CASE WHEN held.is_grantable THEN 'WITH GRANT OPTION' END);
        END LOOP;
        -- PostgreSQL takes what this script grants for the extension's own privileges, which dumps leave out. No
        -- command corrects that, so a restore would undo an administrator's REVOKE.
        IF former.proacl <> former.initprivs THEN
            UPDATE pg_init_privs SET initprivs = former.initprivs
            WHERE (classoid, objoid) = ('pg_proc'::regclass, former.successor);
            DELETE FROM pg_shdepend
            WHERE (classid, objid, deptype) = ('pg_proc'::regclass, former.successor, 'i') AND refobjid <> former.proowner
              AND dbid = (SELECT oid FROM pg_database WHERE datname = current_database());
        END IF;
        BEGIN
            EXECUTE format('DROP FUNCTION %s', former.name);
        EXCEPTION WHEN dependent_objects_still_exist THEN
            EXECUTE format('ALTER EXTENSION ambit DROP FUNCTION %s', former.name);
        END;
    END LOOP;
END $$;
