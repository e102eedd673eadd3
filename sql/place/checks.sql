-- The decision, as functions: what policies call, and what an application may ask.

-- What the planner is told about each shape of predicate.
CREATE FUNCTION ambit._scope_support(internal) RETURNS internal
    STRICT LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_scope_support';

CREATE FUNCTION ambit._set_support(internal) RETURNS internal
    STRICT LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_set_support';

CREATE FUNCTION ambit._lists_support(internal) RETURNS internal
    STRICT LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_lists_support';

CREATE FUNCTION ambit._placed_support(internal) RETURNS internal
    STRICT LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_placed_support';

CREATE FUNCTION ambit._constant_support(internal) RETURNS internal
    STRICT LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_constant_support';

CREATE FUNCTION ambit._listing_support(internal) RETURNS internal
    STRICT LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_listing_support';

-- It answers nothing. Planning a call loads the library, whose hooks then guard the rest of the plan.
CREATE FUNCTION ambit._loading_support(internal) RETURNS internal
    STRICT LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_loading_support';

CREATE FUNCTION ambit.can(verb text, scope uuid) RETURNS boolean
    STABLE PARALLEL SAFE COST 2 SUPPORT ambit._scope_support LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_can';
COMMENT ON FUNCTION ambit.can(text, uuid) IS
    'Whether the caller may use the verb on the scope. This is the predicate in policies.';

CREATE FUNCTION ambit.can(verb text, scope text) RETURNS boolean
    STABLE PARALLEL SAFE COST 50 LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_can';
COMMENT ON FUNCTION ambit.can(text, text) IS
    'Whether the caller may use the verb on the scope, given as a path or an id.';

CREATE FUNCTION ambit.require(verb text, scope text) RETURNS void
    STABLE PARALLEL SAFE LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_require';
COMMENT ON FUNCTION ambit.require(text, text) IS 'Raises where can() is false.';

CREATE FUNCTION ambit.require(verb text, scope uuid) RETURNS void
    STABLE PARALLEL SAFE LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_require';
COMMENT ON FUNCTION ambit.require(text, uuid) IS 'Raises where can() is false.';

CREATE FUNCTION ambit.agent_effective_mode(agent text, scope text) RETURNS integer
    STABLE PARALLEL SAFE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_agent_effective_mode';
COMMENT ON FUNCTION ambit.agent_effective_mode(text, text) IS
    'The mode, 0 to 7, that the agent holds on the scope. 0 where the caller may not ask.';

CREATE FUNCTION ambit.agent_effective_mode(agent text, scope uuid) RETURNS integer
    STABLE PARALLEL SAFE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_agent_effective_mode';
COMMENT ON FUNCTION ambit.agent_effective_mode(text, uuid) IS
    'The mode, 0 to 7, that the agent holds on the scope. 0 where the caller may not ask.';

CREATE FUNCTION ambit.agent_effective_mode(agent uuid, scope text) RETURNS integer
    STABLE PARALLEL SAFE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_agent_effective_mode';
COMMENT ON FUNCTION ambit.agent_effective_mode(uuid, text) IS
    'The mode, 0 to 7, that the agent holds on the scope. 0 where the caller may not ask.';

CREATE FUNCTION ambit.agent_effective_mode(agent uuid, scope uuid) RETURNS integer
    STABLE PARALLEL SAFE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_agent_effective_mode';
COMMENT ON FUNCTION ambit.agent_effective_mode(uuid, uuid) IS
    'The mode, 0 to 7, that the agent holds on the scope. 0 where the caller may not ask.';

CREATE FUNCTION ambit.agent_has_mode(agent text, scope text, mode integer) RETURNS boolean
    STABLE PARALLEL SAFE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_agent_has_mode';
COMMENT ON FUNCTION ambit.agent_has_mode(text, text, integer) IS
    'Whether the agent holds every bit of the mode on the scope.';

CREATE FUNCTION ambit.agent_has_mode(agent text, scope text, mode text) RETURNS boolean
    STABLE PARALLEL SAFE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_agent_has_mode';
COMMENT ON FUNCTION ambit.agent_has_mode(text, text, text) IS
    'Whether the agent holds every bit of the mode on the scope.';

CREATE FUNCTION ambit.agent_has_mode(agent text, scope uuid, mode integer) RETURNS boolean
    STABLE PARALLEL SAFE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_agent_has_mode';
COMMENT ON FUNCTION ambit.agent_has_mode(text, uuid, integer) IS
    'Whether the agent holds every bit of the mode on the scope.';

CREATE FUNCTION ambit.agent_has_mode(agent text, scope uuid, mode text) RETURNS boolean
    STABLE PARALLEL SAFE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_agent_has_mode';
COMMENT ON FUNCTION ambit.agent_has_mode(text, uuid, text) IS
    'Whether the agent holds every bit of the mode on the scope.';

CREATE FUNCTION ambit.agent_has_mode(agent uuid, scope text, mode integer) RETURNS boolean
    STABLE PARALLEL SAFE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_agent_has_mode';
COMMENT ON FUNCTION ambit.agent_has_mode(uuid, text, integer) IS
    'Whether the agent holds every bit of the mode on the scope.';

CREATE FUNCTION ambit.agent_has_mode(agent uuid, scope text, mode text) RETURNS boolean
    STABLE PARALLEL SAFE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_agent_has_mode';
COMMENT ON FUNCTION ambit.agent_has_mode(uuid, text, text) IS
    'Whether the agent holds every bit of the mode on the scope.';

CREATE FUNCTION ambit.agent_has_mode(agent uuid, scope uuid, mode integer) RETURNS boolean
    STABLE PARALLEL SAFE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_agent_has_mode';
COMMENT ON FUNCTION ambit.agent_has_mode(uuid, uuid, integer) IS
    'Whether the agent holds every bit of the mode on the scope.';

CREATE FUNCTION ambit.agent_has_mode(agent uuid, scope uuid, mode text) RETURNS boolean
    STABLE PARALLEL SAFE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_agent_has_mode';
COMMENT ON FUNCTION ambit.agent_has_mode(uuid, uuid, text) IS
    'Whether the agent holds every bit of the mode on the scope.';

-- The predicates of protected tables. Stored policies and indexes name them, so their signatures are fixed.
CREATE FUNCTION ambit._holds(mode text, scope uuid) RETURNS boolean
    STABLE PARALLEL SAFE COST 2 SUPPORT ambit._scope_support LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_holds';

CREATE FUNCTION ambit._reads_tree_row(mode text, id uuid, parent uuid, ctid tid) RETURNS boolean
    STABLE PARALLEL SAFE COST 2 SUPPORT ambit._scope_support LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_reads_tree_row';

-- The values are those of a scope_path's placeholders, or of the key of via.
CREATE FUNCTION ambit._placed(action text, tbl regclass, VARIADIC "values" "any") RETURNS boolean
    STABLE PARALLEL SAFE COST 2 SUPPORT ambit._placed_support LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_placed';

CREATE FUNCTION ambit._placed_by_null(action text, tbl regclass, VARIADIC "values" "any") RETURNS boolean
    STABLE PARALLEL SAFE COST 2 LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_placed';

CREATE FUNCTION ambit._in_context(action text, context uuid) RETURNS boolean
    STABLE PARALLEL SAFE SUPPORT ambit._constant_support LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_in_context';

CREATE FUNCTION ambit._capable(action text, resource text) RETURNS boolean
    STABLE PARALLEL SAFE SUPPORT ambit._constant_support LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_capable';

CREATE FUNCTION ambit._flat_set(scopes jsonb) RETURNS uuid[]
    IMMUTABLE PARALLEL SAFE COST 4 LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_flat_set';

CREATE FUNCTION ambit._allows_set(action text, scopes uuid[]) RETURNS boolean
    STABLE PARALLEL SAFE COST 4 SUPPORT ambit._set_support LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_allows_set';

CREATE FUNCTION ambit._list_keys(action text, owner "any", readers "any", writers "any", policy text) RETURNS text[]
    IMMUTABLE PARALLEL SAFE COST 4 LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_list_keys';

CREATE FUNCTION ambit._listed(action text, keys text[]) RETURNS boolean
    STABLE PARALLEL SAFE COST 4 SUPPORT ambit._lists_support LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_listed';

-- The planner puts these in the place of _allows_set over _flat_set, and of _listed over _list_keys.
CREATE FUNCTION ambit._allows_stored_set(action text, scopes jsonb) RETURNS boolean
    STABLE PARALLEL SAFE COST 8 LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_allows_stored_set';

CREATE FUNCTION ambit._row_listed(action text, owner "any", readers "any", writers "any", policy text) RETURNS boolean
    STABLE PARALLEL SAFE COST 8 LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_row_listed';

CREATE FUNCTION ambit._refuse_row(layer text, resource text) RETURNS boolean
    SUPPORT ambit._loading_support LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_refuse_row';

-- It raises, so its cost puts it after the predicates that hide rows.
CREATE FUNCTION ambit._guarded(tbl oid) RETURNS boolean
    STABLE COST 100 SUPPORT ambit._constant_support LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_guarded';

-- The other arguments are the table's OID and its deciding columns, of which it may have none.
CREATE FUNCTION ambit._accepts_row(is_update boolean, VARIADIC table_and_columns "any") RETURNS boolean
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_accepts_row';

CREATE FUNCTION ambit._places_row(is_update boolean, VARIADIC table_and_columns "any") RETURNS boolean
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_places_row';

-- The values of index conditions. They are volatile, so that the planner does not call them to make an estimate.
CREATE FUNCTION ambit._reachable(need text) RETURNS uuid[]
    PARALLEL SAFE LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_reachable';

CREATE FUNCTION ambit._reachable_sets(action text) RETURNS uuid[]
    PARALLEL SAFE LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_reachable_sets';

CREATE FUNCTION ambit._held_keys(action text) RETURNS text[]
    PARALLEL SAFE LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_held_keys';

CREATE FUNCTION ambit._placed_values(action text, tbl regclass, sample anyelement) RETURNS anyarray
    PARALLEL SAFE LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_placed_values';

-- One of the few values that the caller sees, in a plan that has a place for each. Only the planner can call it.
CREATE FUNCTION ambit._slot(list integer, place integer, sample anyelement) RETURNS anyelement
    STABLE PARALLEL SAFE LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_slot';
