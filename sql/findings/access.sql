-- Findings of check_setup: scopes, bots and keys of the current context.

CREATE FUNCTION ambit._lacks_admin(scope uuid) RETURNS boolean
    STABLE COST 500 LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_lacks_admin';

-- Each time that a scope was made or moved, and whether by an agent that is no manager. Only the log knows of a move, and
-- of who made a scope under version 0.1.0.
CREATE VIEW ambit._placements (context_id, scope_id, entry, by_agent) WITH (security_invoker) AS
SELECT context_id, scope_id, id, actor_id IS NOT NULL AND NOT EXISTS (SELECT FROM ambit._keys WHERE id = key_id AND kind = 'management')
FROM ambit._mutations WHERE action IN ('create_scope', 'move_scope')
UNION ALL
SELECT context_id, id, 0, true FROM ambit._scopes WHERE maker_id IS NOT NULL;

-- The grants on a scope and below it that lead back to no manager. A grant does if a manager or a membership table gave
-- it, or an agent that holds rwx above for good, or one that manages the place by such a grant.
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
-- With open houses any agent can take a name, and wait for a manager's script to build in it.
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
-- Version 0.1.0 tied no key to its maker, whom only the log names.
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
