-- What database roles are trusted with: operating Ambit, speaking for agents, or being one.

CREATE FUNCTION ambit.trust_operator(role text) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_trust_operator';
COMMENT ON FUNCTION ambit.trust_operator IS 'Lets a database role administer Ambit. For operators.';

-- A call with no claim or prefix goes to the short form below, which is the one that version 0.1.0 had.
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

CREATE FUNCTION ambit.trust_gateway(role text, strategy text DEFAULT 'claims', header text DEFAULT 'X-Principal')
    RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_trust_gateway';
COMMENT ON FUNCTION ambit.trust_gateway(text, text, text) IS
    'The short form of trust_gateway. Every form needs EXECUTE on this one.';

CREATE FUNCTION ambit.bind_role(role text, agent text) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_bind_role';
COMMENT ON FUNCTION ambit.bind_role IS
    'Makes connecting as a database role the same as being the agent. For operators.';

CREATE FUNCTION ambit.untrust_role(role text) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_untrust_role';
COMMENT ON FUNCTION ambit.untrust_role IS 'Undoes trust_operator, trust_gateway and bind_role. For operators.';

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
