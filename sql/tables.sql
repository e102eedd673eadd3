-- What Ambit stores. src/pg/store/tables.rs reads these tables by column number and index name.
--
-- There are no foreign keys: a restore loads tables in any order, and src/api/erasure removes references itself.
-- Text in an index has the collation "C", because the scans compare bytes.

DO $$
BEGIN
    IF current_setting('server_encoding') <> 'UTF8' THEN
        RAISE EXCEPTION 'Ambit needs a UTF8 database, and this one is %', current_setting('server_encoding')
            USING ERRCODE = 'invalid_parameter_value', DETAIL = '{"error": "invalid_argument"}',
                  HINT = 'Create the database with ENCODING ''UTF8''.';
    END IF;
    -- A schema's owner can drop and replace anything in it.
    IF NOT (SELECT rolsuper FROM pg_namespace JOIN pg_roles r ON r.oid = nspowner WHERE nspname = 'ambit') THEN
        RAISE EXCEPTION 'the schema ambit exists, and its owner is not a superuser'
            USING ERRCODE = 'insufficient_privilege', DETAIL = '{"error": "forbidden"}',
                  HINT = 'Drop or rename that schema.';
    END IF;
END $$;

-- A context's id is also the id of its root scope and of its group *.
CREATE TABLE ambit._contexts (
    id uuid PRIMARY KEY,
    name text COLLATE "C" NOT NULL
);
CREATE UNIQUE INDEX _contexts_by_name ON ambit._contexts (name);

CREATE TABLE ambit._scopes (
    id uuid PRIMARY KEY,
    context_id uuid NOT NULL,
    parent_id uuid,
    deleted_at timestamptz NOT NULL DEFAULT 'infinity',
    inherit boolean NOT NULL DEFAULT true,
    has_children boolean NOT NULL DEFAULT false,
    purged boolean NOT NULL DEFAULT false, -- its row was deleted from a tree table
    name text COLLATE "C" NOT NULL,
    maker_id uuid, -- the agent that made it or, for a bot, the bot's author
    lost_admin boolean NOT NULL DEFAULT false -- while it was not live, which no agent's restore may pass over
);
-- One live scope for a name, and it sorts after the deleted ones.
CREATE UNIQUE INDEX _scopes_by_parent ON ambit._scopes (parent_id, name, deleted_at)
    INCLUDE (id, inherit, has_children);
CREATE INDEX _scopes_by_context ON ambit._scopes (context_id);
CREATE INDEX _scopes_by_maker ON ambit._scopes (maker_id) WHERE maker_id IS NOT NULL AND deleted_at = 'infinity';

-- The ids of purged scopes, so that none is used again. Only a hash is kept, since an id can be a tenant's own key.
CREATE TABLE ambit._purged_scopes (
    id_hash bytea PRIMARY KEY
);

CREATE TABLE ambit._agents (
    id uuid PRIMARY KEY,
    context_id uuid NOT NULL,
    name text COLLATE "C" NOT NULL,
    kind text NOT NULL,
    enabled boolean NOT NULL DEFAULT true,
    deleted boolean NOT NULL DEFAULT false,
    author_id uuid,
    house_id uuid
);
CREATE UNIQUE INDEX _agents_by_name ON ambit._agents (context_id, name);

CREATE TABLE ambit._members (
    member_id uuid,
    group_id uuid,
    PRIMARY KEY (member_id, group_id)
);
CREATE INDEX _members_by_group ON ambit._members (group_id);

CREATE TABLE ambit.permissions (
    agent_id uuid,
    scope_id uuid,
    mode integer CHECK (mode BETWEEN 0 AND 7),
    verbs text[] NOT NULL DEFAULT '{}',
    grantor_id uuid,
    expires_at timestamptz,
    PRIMARY KEY (agent_id, scope_id)
);
CREATE INDEX _permissions_by_scope ON ambit.permissions (scope_id);
CREATE INDEX _permissions_restricting ON ambit.permissions (agent_id) WHERE mode < 7;
CREATE INDEX _permissions_of_admins ON ambit.permissions (scope_id)
    WHERE expires_at IS NULL AND (mode & 1 = 1 OR 'grant:manage' = ANY (verbs));

-- How many rows of a membership table give an agent a mode at one place.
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

CREATE TABLE ambit._invites (
    id uuid PRIMARY KEY,
    context_id uuid NOT NULL,
    scope_id uuid NOT NULL,
    mode integer NOT NULL,
    inviter_id uuid,
    inviter_key_id uuid,
    by_manager boolean NOT NULL,
    expires_at timestamptz,
    max_uses integer,
    use_count integer NOT NULL DEFAULT 0,
    revoked_at timestamptz,
    created_at timestamptz NOT NULL DEFAULT now(),
    hash bytea NOT NULL,
    inviter_key_generation integer
);
CREATE UNIQUE INDEX _invites_by_hash ON ambit._invites (hash);
CREATE INDEX _invites_by_inviter ON ambit._invites (inviter_id);
CREATE INDEX _invites_by_context ON ambit._invites (context_id);

CREATE TABLE ambit._keys (
    id uuid PRIMARY KEY,
    agent_id uuid NOT NULL,
    generation integer NOT NULL DEFAULT 1,
    kind text NOT NULL,
    floor uuid[],
    verbs text[],
    capabilities text[],
    expires_at timestamptz,
    revoked_at timestamptz,
    context_id uuid NOT NULL,
    name text,
    created_at timestamptz NOT NULL DEFAULT now(),
    hash bytea NOT NULL,
    keeper_id uuid -- who made a bot's key only by holding x on its house
);
CREATE UNIQUE INDEX _keys_by_hash ON ambit._keys (hash);
CREATE INDEX _keys_by_agent ON ambit._keys (agent_id);
CREATE INDEX _keys_by_context ON ambit._keys (context_id);

CREATE TABLE ambit._issuers (
    id uuid PRIMARY KEY,
    context_id uuid NOT NULL,
    name text COLLATE "C" NOT NULL,
    secret text,
    jwks text,
    issuer text,
    audience text,
    auto_create boolean NOT NULL,
    subject_claim text,
    agent_prefix text,
    capabilities_claim text,
    groups_claim text,
    group_prefix text,
    required_claims text,
    leeway interval
);
CREATE UNIQUE INDEX _issuers_by_name ON ambit._issuers (context_id, name);

CREATE TABLE ambit._signing_keys (
    context_id uuid PRIMARY KEY,
    secret text NOT NULL,
    role text
);

-- A regrole follows a rename, is dumped by name, and never passes to a new role of the same name.
CREATE TABLE ambit._trusted_roles (
    role regrole NOT NULL,
    kind text NOT NULL,
    context_id uuid, -- for a gateway
    header text,
    agent_id uuid,   -- for a bound role
    subject_claim text,
    agent_prefix text,
    capabilities_claim text,
    groups_claim text,
    group_prefix text
);
CREATE UNIQUE INDEX _trusted_roles_by_role ON ambit._trusted_roles (role, (kind = 'operator'), context_id)
    NULLS NOT DISTINCT;
ALTER TABLE ambit._trusted_roles REPLICA IDENTITY FULL;

-- The names that protected tables had before they were dropped or renamed.
CREATE TABLE ambit._former_names (
    schema_name text COLLATE "C",
    table_name text COLLATE "C",
    PRIMARY KEY (schema_name, table_name)
);

-- What allow_confined has opened: a relation or a function in each row.
CREATE TABLE ambit._allowances (
    role regrole NOT NULL,
    relation regclass,
    function text COLLATE "C"
);
CREATE UNIQUE INDEX _allowances_by_role ON ambit._allowances (role, relation, function) NULLS NOT DISTINCT;
ALTER TABLE ambit._allowances REPLICA IDENTITY FULL;

-- The entries of a context's config, each as the JSON that it has there.
CREATE TABLE ambit._definitions (
    context_id uuid,
    section text COLLATE "C",
    name text COLLATE "C",
    body json NOT NULL,
    PRIMARY KEY (context_id, section, name)
);

CREATE TABLE ambit._role_assignments (
    agent_id uuid,
    role text COLLATE "C",
    PRIMARY KEY (agent_id, role)
);

CREATE TABLE ambit._elevations (
    agent_id uuid,
    credential text COLLATE "C",
    name text COLLATE "C",
    expires_at timestamptz NOT NULL,
    PRIMARY KEY (agent_id, credential, name)
);

CREATE TABLE ambit._mutations (
    id bigserial PRIMARY KEY,
    at timestamptz NOT NULL DEFAULT clock_timestamp(),
    context_id uuid NOT NULL,
    actor_id uuid,
    key_id uuid,
    role text NOT NULL,
    action text NOT NULL,
    scope_id uuid,
    agent_id uuid,
    detail jsonb NOT NULL,
    readership jsonb -- for a write to an audited table, what it took to read the row
);
CREATE INDEX _mutations_by_context ON ambit._mutations (context_id, id);

-- The default context has the same id everywhere and its three rows never change, so a dump leaves them out.
DO $$
DECLARE
    home CONSTANT uuid := 'a3b17000-6d1c-4e0f-9b52-7c8e41d2f6a9';
    stored record;
BEGIN
    INSERT INTO ambit._contexts VALUES (home, 'default');
    INSERT INTO ambit._scopes (id, context_id, has_children, name) VALUES (home, home, true, '');
    INSERT INTO ambit._agents (id, context_id, name, kind) VALUES (home, home, '*', 'group');

    FOR stored IN
        SELECT oid, relname FROM pg_class
        WHERE relnamespace = 'ambit'::regnamespace AND relkind IN ('r', 'S') ORDER BY 2
    LOOP
        PERFORM pg_extension_config_dump(stored.oid, CASE
            WHEN stored.relname IN ('_contexts', '_scopes', '_agents') THEN format('WHERE id <> %L', home)
            WHEN stored.relname = '_trusted_roles' THEN 'WHERE role IN (SELECT oid FROM pg_catalog.pg_roles)'
            WHEN stored.relname = '_allowances' THEN 'WHERE role IN (SELECT oid FROM pg_catalog.pg_roles)'
                ' AND (relation IS NULL OR relation IN (SELECT oid FROM pg_catalog.pg_class))'
            ELSE '' END);
    END LOOP;
END $$;
