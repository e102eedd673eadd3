//! The grants that membership tables give. `ambit._synced_grants` counts the rows behind each.
//!
//! A count is filed under the path that its rows spell, and names the scope that this was. So a row takes back
//! what it gave, whatever has become of the path since.

use std::collections::BTreeSet;

use uuid::Uuid;

use super::catalogue::{self, Opened};
use super::path_search::{self, Writer};
use super::{foreign_keys, tree_tables};
use crate::api::act::{Act, Purpose, latest};
use crate::api::log::Entry;
use crate::api::place::scope_changes::{self, Route};
use crate::api::place::{agents, grants, scopes};
use crate::model::caller::lacks;
use crate::model::facts::error::{Result, invalid, quoted};
use crate::model::facts::names::{self, Reference};
use crate::model::facts::path::Path;
use crate::model::facts::records::{Agent, AgentKind, Grant, Scope};
use crate::model::facts::store::Store;
use crate::model::facts::verbs::Verbs;
use crate::model::guards::ceiling::Change;
use crate::model::identity::secret;
use crate::model::place::groups;
use crate::model::place::tree::{self, Lineage};
use crate::model::tables::membership::{Member, Membership};
use crate::pg::store::snapshot::Snapshot;
use crate::pg::store::tables::Tables;
use crate::pg::store::{batch, sql};
use crate::pg::values::value::ToValue;

/// An agent and a scope.
type Pair = (Uuid, Uuid);

pub fn agent_of(store: &dyn Store, membership: &Membership, member: &Member) -> Option<Agent> {
    groups::find_agent(store, membership.context, &Reference::Text(member.agent.clone()))
}

/// The member's scope or, if that is missing, the deepest on its path.
pub fn nearest_scope(store: &dyn Store, membership: &Membership, member: &Member) -> Option<Scope> {
    match membership.names_scope_by_id() {
        true => store.scope(names::as_id(&member.scope)?).filter(|scope| scope.context == membership.context),
        false => Some(tree::descend(store, membership.context, &Path::parse(&member.scope).ok()?).0),
    }
}

/// Follows one row's change, as the caller's act.
pub fn change(
    act: &mut Act,
    table: u32,
    membership: &Membership,
    old: Option<&Member>,
    new: Option<&Member>,
) -> Result<()> {
    let store = latest();
    let near: Vec<Uuid> = old
        .into_iter()
        .chain(new)
        .filter_map(|member| nearest_scope(&store, membership, member))
        .map(|scope| scope.id)
        .collect();
    act.lock_houses(Purpose::Change, &near)?;
    let removed = old.and_then(|old| count_out(membership, old));
    let added = new.map(|new| count_in(act, membership, new)).transpose()?.unwrap_or_default();
    let pairs: BTreeSet<Pair> = removed.iter().chain(&added).copied().collect();
    if act.caller.identity.is_some() {
        let scopes: Vec<Uuid> = pairs.iter().map(|(_, scope)| *scope).collect();
        act.lock_houses(Purpose::Change, &scopes)?;
        if let Some((_, scope)) = removed.filter(|_| new.is_none()) {
            delete_if_tenant_is_gone(act, table, scope)?;
        }
        let changes: Vec<Change> = pairs.iter().map(|pair| summed(membership, *pair)).collect();
        act.ceiling().check_grants(&latest(), &changes)?;
        removed.map(|pair| require_may_remove(act, pair)).transpose()?;
        // A row that gives nothing today may be trusted by the application, or by a later list of modes.
        let idle = |member: Option<&Member>| {
            member.filter(|member| member.mode.is_none()).map(|member| {
                (
                    agent_of(&store, membership, member).map_or(Uuid::nil(), |agent| agent.id),
                    nearest_scope(&store, membership, member).map_or(act.context(), |scope| scope.id),
                )
            })
        };
        idle(old).map(|pair| require_may_remove(act, pair)).transpose()?;
        added.iter().chain(&idle(new)).try_for_each(|(_, scope)| act.caller.require_manages(&act.store, *scope))?;
        pairs.iter().for_each(|(agent, scope)| batch::add(*agent, *scope, latest().grant(*agent, *scope)));
    }
    pairs.into_iter().for_each(|pair| write(act, summed(membership, pair)));
    Ok(())
}

/// An operator's act, under a lock on the whole context.
pub fn replace_all(act: &mut Act, membership: &Membership, members: &[Member]) -> Result<()> {
    let before: Vec<Pair> = sql::change(
        "DELETE FROM ambit._synced_grants WHERE source = $1 RETURNING json_build_array(agent_id, scope_id)",
        &[&membership.source],
    );
    let mut pairs = BTreeSet::from_iter(before);
    for member in members {
        pairs.extend(count_in(act, membership, member)?);
    }
    pairs.into_iter().for_each(|pair| write(act, summed(membership, pair)));
    Ok(())
}

fn require_may_remove(act: &Act, (agent, scope): Pair) -> Result<()> {
    let is_leaving =
        act.caller.agent_id() == Some(agent) && act.caller.key_allows(&act.store, Verbs::MEMORY_FORGET, scope);
    // A cascade goes on through a deleted scope after it has taken the caller's own grant.
    if is_leaving || !Lineage::of(&latest(), scope).is_live() {
        Ok(())
    } else {
        act.caller.require_manages(&act.store, scope)
    }
}

/// A scope whose tenant's row has been deleted goes with its members, and so needs no admin.
fn delete_if_tenant_is_gone(act: &mut Act, members: u32, scope: Uuid) -> Result<()> {
    let store = latest();
    let lineage = Lineage::of(&store, scope);
    let path = lineage.names(&store);
    let names_each_row = |(relation, table): &Opened| {
        let template = table
            .protection
            .place
            .path()
            .map(|place| &place.template)
            .filter(|template| template.0.len() == path.len());
        let key = relation.primary_key();
        template.is_some_and(|template| {
            template.bindings(&path).is_some()
                && template.placeholders().all(|value| value.split.is_none() && value.fields.is_empty())
        }) && !key.is_empty()
            && key.iter().all(|column| table.columns.named.iter().any(|named| named.number == column.number))
    };
    let has_row = |table: &Opened, store: &Tables| path_search::has_row_at(table, store, &path, Writer::Anybody);
    // As the statement and the transaction began.
    let had_row = |table: &Opened| {
        [Snapshot::active(), Snapshot::active_until(0)].into_iter().any(|then| has_row(table, &Tables::new(then)))
    };
    let holds_tenants = |(relation, table): &Opened| {
        table.protection.creator().is_some() || foreign_keys::targets(members).contains(&relation.oid())
    };
    let has_lost_tenant =
        |table: Opened| names_each_row(&table) && !has_row(&table, &store) && had_row(&table) && holds_tenants(&table);
    let may_delete = act.caller.reach(&act.store).held(&act.store, scope).contains(Verbs::SCOPE_DELETE);
    if may_delete && lineage.is_live() && catalogue::path_tables(act.context()).any(has_lost_tenant) {
        scope_changes::set_deleted(act, Route::Function, scope, true)?;
    }
    Ok(())
}

fn place_of(member: &Member) -> String {
    secret::fingerprint(&member.scope)
}

fn count_out(membership: &Membership, member: &Member) -> Option<Pair> {
    let (agent, mode) = (agent_of(&latest(), membership, member)?.id, member.mode?);
    let entry: [&dyn ToValue; 4] = [&membership.source, &agent, &place_of(member), &mode];
    let (scope, rows_left): (Uuid, i64) = sql::change(
        "UPDATE ambit._synced_grants SET row_count = row_count - 1 WHERE (source, agent_id, place, mode) = ($1, $2, $3, $4)
         RETURNING json_build_array(scope_id, row_count)",
        &entry,
    )
    .pop()?;
    if rows_left == 0 {
        sql::run("DELETE FROM ambit._synced_grants WHERE (source, agent_id, place, mode) = ($1, $2, $3, $4)", &entry);
    }
    Some((agent, scope))
}

/// Makes the agent and the scope if they are missing. Returns the grants that it may have changed.
fn count_in(act: &mut Act, membership: &Membership, member: &Member) -> Result<Vec<Pair>> {
    let Some(mode) = member.mode else { return Ok(Vec::new()) };
    let (Some(scope), Some(agent)) = (make_scope(act, membership, member)?, make_agent(act, membership, member)?)
    else {
        return Ok(Vec::new());
    };
    let entry: [&dyn ToValue; 5] = [&membership.source, &agent, &place_of(member), &mode, &scope];
    let former: Vec<Option<Uuid>> = sql::change(
        "INSERT INTO ambit._synced_grants AS counted VALUES ($1, $2, $3, $4, $5, 1)
         ON CONFLICT (source, agent_id, place, mode) DO UPDATE SET row_count = counted.row_count + 1, scope_id = $5
         RETURNING (SELECT to_json(scope_id) FROM ambit._synced_grants WHERE (source, agent_id, place, mode) = ($1, $2, $3, $4))",
        &entry,
    );
    Ok(former.into_iter().flatten().chain([scope]).map(|scope| (agent, scope)).collect())
}

/// `None` where a deleted scope is in the way, which only a manager may pass over.
fn make_scope(act: &mut Act, membership: &Membership, member: &Member) -> Result<Option<Uuid>> {
    let scope = match names::as_id(&member.scope).filter(|_| membership.names_scope_by_id()) {
        Some(id) => {
            if latest().scope(id).is_none() {
                tree_tables::make_early(id, &mut Vec::new())?;
            }
            nearest_scope(&latest(), membership, member).filter(|scope| !scope.is_root())
        }
        None => {
            let path = Path::parse(&member.scope)?;
            let scope = scopes::make_path(act, &path, |act, above| act.caller.require_manages(&act.store, above))?;
            Some(scope).filter(|scope| Lineage::of(&latest(), scope.id).levels() == path.segments().len())
        }
    };
    scope
        .map(|scope| Some(scope.id))
        .or(act.caller.is_manager().then_some(None))
        .ok_or_else(|| lacks(Verbs::GRANT_MANAGE))
}

/// `None` for an agent that has been deleted.
fn make_agent(act: &Act, membership: &Membership, member: &Member) -> Result<Option<Uuid>> {
    let Some(agent) = agent_of(&latest(), membership, member) else {
        let (id, is_new) =
            agents::insert(&agents::new_agent(membership.context, member.agent.clone(), AgentKind::Human, None))?;
        if is_new {
            act.log(Entry::new("create_agent").about(id).with("kind", AgentKind::Human));
        }
        return Ok(Some(id));
    };
    // Any agent can give a bot the name that a future member will have.
    if !agent.deleted && (agent.id == membership.context || agent.author.is_some()) {
        let fault = format!(
            "{} is everybody or a bot that an agent made, and no row can make it a member",
            quoted(&member.agent)
        );
        return Err(invalid(fault).hint("Grant to it with ambit.grant_mode(), or give members other names."));
    }
    Ok((!agent.deleted).then_some(agent.id))
}

/// What all rows for an agent and a scope add up to.
fn summed(membership: &Membership, (agent, scope): Pair) -> Change {
    let mut modes = latest().synced_modes(agent, scope);
    modes.retain(|(source, _)| *source == membership.source || grants::synced_table(*source).is_some());
    let verbs = modes.iter().map(|(_, mode)| mode.verbs()).reduce(|all, verbs| all | verbs);
    Change { agent, scope, grant: verbs.map(|verbs| Grant::of_mode(agent, scope, verbs.mode())) }
}

fn write(act: &Act, change: Change) {
    if grants::store(change, act.caller.agent_id()) {
        grants::log(act, change);
    }
}
