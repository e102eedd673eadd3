-- Findings of check_setup: the issuers of the current context. add_issuer warns of them too.

-- Some providers name the client in another claim, and leave out aud.
CREATE VIEW ambit._issuer_findings (severity, finding, object, problem, fix) WITH (security_invoker) AS
SELECT 'warning', 'no_audience', name,
       format('The issuer %s has no audience, so a token that it signed for another service logs in too.', to_json(name)),
       format('SELECT ambit.add_issuer(%L, required_claims => %L);', name, required || '{"aud": null}')
FROM ambit._issuers, coalesce(required_claims::jsonb, '{}') required
WHERE context_id = ambit._context() AND audience IS NULL AND NOT required ?| '{aud,azp,client_id}';
