-- Contexts, agents and groups.

CREATE FUNCTION ambit.create_context(name text, open_houses boolean DEFAULT true) RETURNS uuid
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_create_context';
COMMENT ON FUNCTION ambit.create_context IS
    'Creates a sealed tenant. Address it with the setting ambit.context. For operators.';

CREATE FUNCTION ambit.set_open_houses(open boolean) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_set_open_houses';
COMMENT ON FUNCTION ambit.set_open_houses IS
    'Whether any logged-in agent of the context may create a house. For operators.';

CREATE FUNCTION ambit.set_context_rules(
    grants_to_everyone boolean DEFAULT true,
    max_scopes_per_agent integer DEFAULT NULL
) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_set_context_rules';
COMMENT ON FUNCTION ambit.set_context_rules IS
    'Sets whether agents may address everybody, and how many live scopes each may make. For managers.';

CREATE FUNCTION ambit._context() RETURNS uuid
    STABLE PARALLEL SAFE LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_context';

CREATE FUNCTION ambit.create_agent(name text, kind text DEFAULT 'human', id uuid DEFAULT NULL) RETURNS uuid
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_create_agent';
COMMENT ON FUNCTION ambit.create_agent IS 'Creates a human, a bot or a group. For managers.';

CREATE FUNCTION ambit.create_bot(name text, house text) RETURNS uuid
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_create_bot';
COMMENT ON FUNCTION ambit.create_bot IS 'Creates a bot with rw- on a house where the caller holds rw.';

CREATE FUNCTION ambit.add_member(grp text, member text) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_add_member';
COMMENT ON FUNCTION ambit.add_member IS 'Adds an agent or a group to a group. For managers.';

CREATE FUNCTION ambit.remove_member(grp text, member text) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_remove_member';
COMMENT ON FUNCTION ambit.remove_member IS 'Takes a member out of a group. For managers.';

CREATE FUNCTION ambit.disable_agent(agent text) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_disable_agent';
COMMENT ON FUNCTION ambit.disable_agent IS 'Denies an agent everything until it is enabled. For managers.';

CREATE FUNCTION ambit.enable_agent(agent text) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_enable_agent';
COMMENT ON FUNCTION ambit.enable_agent IS 'Undoes disable_agent. For managers.';

CREATE FUNCTION ambit.delete_agent(agent text) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_delete_agent';
COMMENT ON FUNCTION ambit.delete_agent IS
    'Removes an agent with its grants, keys and invites. Its name stays taken. For managers.';

CREATE FUNCTION ambit._visible_agents() RETURNS uuid[]
    PARALLEL SAFE LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_visible_agents';

CREATE FUNCTION ambit._sees_agent(id uuid) RETURNS boolean
    STABLE PARALLEL SAFE COST 50 SUPPORT ambit._listing_support LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_sees_agent';

-- Views work names out, after their own filter. A condition on a stored name would reach its index, and EXPLAIN
-- ANALYZE would then count the hidden names in any range.
CREATE FUNCTION ambit._agent_name(id uuid) RETURNS text
    STABLE PARALLEL SAFE STRICT COST 100 LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_name_of_agent';

CREATE VIEW ambit.agents WITH (security_barrier) AS
SELECT id, ambit._agent_name(id) AS name, kind, enabled, author_id, house_id
FROM ambit._agents
WHERE NOT deleted AND ambit._sees_agent(id);
COMMENT ON VIEW ambit.agents IS
    'For a manager, the agents of the context. For others, themselves, their groups and their bots.';

CREATE FUNCTION ambit._caller_is_manager() RETURNS boolean
    STABLE PARALLEL SAFE SUPPORT ambit._loading_support LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_caller_is_manager';

CREATE VIEW ambit.members WITH (security_barrier) AS
SELECT ambit._agent_name(group_id) AS grp, ambit._agent_name(member_id) AS member, group_id, member_id
FROM ambit._members
WHERE ambit._caller_is_manager() AND ambit._sees_agent(group_id);
COMMENT ON VIEW ambit.members IS 'For a manager, the direct members of the context''s groups.';
