-- The scope tree, paths, scope sets and lenses.

CREATE FUNCTION ambit.create_scope(path text, inherit boolean DEFAULT true, id uuid DEFAULT NULL) RETURNS uuid
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_create_scope';
COMMENT ON FUNCTION ambit.create_scope IS
    'Creates a scope and its missing ancestors. Needs scope:create on the parent.';

CREATE FUNCTION ambit.move_scope(scope text, new_parent text) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_move_scope';
COMMENT ON FUNCTION ambit.move_scope IS
    'Moves a scope with all below it. Needs x on it and scope:create on the new parent.';

CREATE FUNCTION ambit.rename_scope(scope text, name text) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_rename_scope';
COMMENT ON FUNCTION ambit.rename_scope IS
    'Changes the last segment of a scope''s path. Needs x on it and scope:create on its parent.';

CREATE FUNCTION ambit.set_inherit(scope text, inherit boolean) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_set_inherit';
COMMENT ON FUNCTION ambit.set_inherit IS 'Seals a scope against grants from above, or reopens it. Needs x on it.';

CREATE FUNCTION ambit.delete_scope(scope text) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_delete_scope';
COMMENT ON FUNCTION ambit.delete_scope IS
    'Denies everything at and below a scope until it is restored. Needs scope:delete.';

CREATE FUNCTION ambit.restore_scope(scope text) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_restore_scope';
COMMENT ON FUNCTION ambit.restore_scope IS 'Undoes delete_scope. Needs scope:delete.';

CREATE FUNCTION ambit.scope_id(path text) RETURNS uuid
    STABLE PARALLEL SAFE COST 50 LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_scope_id';
COMMENT ON FUNCTION ambit.scope_id IS 'A scope''s id. NULL if it does not exist or the caller has no verb there.';

CREATE FUNCTION ambit.scope_path(id uuid) RETURNS text
    STABLE PARALLEL SAFE COST 100 LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_scope_path';
COMMENT ON FUNCTION ambit.scope_path IS 'A scope''s path. NULL if it does not exist or the caller has no verb there.';

CREATE FUNCTION ambit.path_of(levels json) RETURNS text
    IMMUTABLE PARALLEL SAFE LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_path_of';
COMMENT ON FUNCTION ambit.path_of IS 'Turns {"org":"acme","agent":"planner"} into org/acme/agent/planner.';

CREATE FUNCTION ambit.scope_covers(region text, path text) RETURNS boolean
    IMMUTABLE PARALLEL SAFE LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_region_covers';
COMMENT ON FUNCTION ambit.scope_covers(text, text) IS
    'Whether the path is the region or lies below it, segment by segment.';

CREATE FUNCTION ambit.scope_covers(path text) RETURNS boolean
    STABLE PARALLEL SAFE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_caller_covers';
COMMENT ON FUNCTION ambit.scope_covers(text) IS 'Whether the caller''s read region covers the path.';

CREATE FUNCTION ambit.scope_set(paths jsonb) RETURNS jsonb
    STABLE PARALLEL SAFE LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_scope_set';
COMMENT ON FUNCTION ambit.scope_set IS 'Builds the value of a jsonb scope column from an OR of AND clauses of paths.';

CREATE FUNCTION ambit.scope_set_paths(scopes jsonb) RETURNS jsonb
    STABLE PARALLEL SAFE STRICT LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_scope_set_paths';
COMMENT ON FUNCTION ambit.scope_set_paths IS
    'The paths of a scope set, with null for a scope that the caller may not see.';

CREATE FUNCTION ambit.set_lens(lens jsonb) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_set_lens';
COMMENT ON FUNCTION ambit.set_lens IS
    'Narrows reads to an OR of AND clauses of paths until the transaction ends. NULL clears it.';

CREATE FUNCTION ambit._sees_scope(id uuid) RETURNS boolean
    STABLE PARALLEL SAFE STRICT COST 50 SUPPORT ambit._loading_support
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_sees_scope';

CREATE VIEW ambit.scopes WITH (security_barrier) AS
SELECT id, ambit.scope_path(id) AS path, split_part(ambit.scope_path(id), '/', -1) AS name,
       CASE WHEN ambit._sees_scope(parent_id) THEN parent_id END AS parent_id, inherit
FROM ambit._scopes
WHERE context_id = ambit._context() AND ambit._sees_scope(id);
COMMENT ON VIEW ambit.scopes IS 'The live scopes on which the caller has any verb, and the root.';

CREATE FUNCTION ambit._sees_deleted(id uuid) RETURNS boolean
    STABLE PARALLEL SAFE STRICT COST 50 SUPPORT ambit._loading_support
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_sees_deleted';

CREATE FUNCTION ambit._deleted_path(id uuid) RETURNS text
    STABLE PARALLEL SAFE STRICT COST 100 LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_deleted_path';

-- The OFFSET keeps a caller's conditions out, and so away from hidden scopes.
CREATE VIEW ambit.deleted_scopes WITH (security_barrier) AS
SELECT id, ambit._deleted_path(id) AS path, deleted_at, NOT purged AS restorable
FROM ambit._scopes
WHERE context_id = ambit._context() AND deleted_at <> 'infinity' AND ambit._sees_deleted(id) OFFSET 0;
COMMENT ON VIEW ambit.deleted_scopes IS
    'For a manager, the deleted scopes of the context. For others, those on which they would hold scope:delete.';
