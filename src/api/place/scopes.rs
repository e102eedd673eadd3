//! Creating scopes, and the auto-grant that comes with a new house or a sealed scope.

use std::collections::BTreeSet;

use uuid::Uuid;

use super::grants;
use crate::api::act::{Act, Purpose, latest};
use crate::api::log::Entry;
use crate::model::facts::error::{Code, Error, Result, invalid, quoted};
use crate::model::facts::names;
use crate::model::facts::path::Path;
use crate::model::facts::records::{Grant, Scope};
use crate::model::facts::store::{self, Store};
use crate::model::facts::verbs::Verbs;
use crate::model::guards::context_rules;
use crate::model::place::tree;
use crate::model::placement::houses;
use crate::pg::fmgr::call::export;
use crate::pg::store::locks::ContextLock;
use crate::pg::store::version::V0_2;
use crate::pg::store::{sql, writes};

export!(create_scope);

fn create_scope(mut act: Act, path: String, inherit: bool, id: Option<Uuid>) -> Result<Uuid> {
    let path = Path::parse(&path)?;
    if id.is_some() && !act.caller.is_manager() {
        return Err(Code::Forbidden.error("only a manager can choose a scope's id"));
    }
    let mut locked = None;
    // One missing scope a turn. A turn that loses a race for a name finds the winner's scope in the next.
    loop {
        let (deepest, missing) = tree::descend_live(&act.store, act.context(), &path);
        let Some((name, below)) = missing.split_first() else { return existing(&act, &deepest, inherit, id) };
        act.caller.require_may_create_under(&act.store, Verbs::SCOPE_CREATE, deepest.id)?;
        if locked.replace(deepest.id) != Some(deepest.id) {
            act.lock_houses(Purpose::Create, &[deepest.id])?;
            continue;
        }
        let (inherit, chosen_id) = if below.is_empty() { (inherit, id) } else { (true, None) };
        if !inherit {
            require_may_seal_under(&act, deepest.id)?;
        }
        let id = chosen_id.unwrap_or_else(Uuid::new_v4);
        if insert(&act, &deepest, id, name, inherit)? && below.is_empty() {
            return Ok(id);
        }
        act.refresh()?;
    }
}

/// A sealed scope is its creator's for good, and shuts out those above. A token's groups give nothing that lasts.
fn require_may_seal_under(act: &Act, parent: Uuid) -> Result<()> {
    act.caller.require_held(&act.store, Verbs::ALL, parent)?;
    let has_groups = act.caller.reach(&act.store).limits().groups.is_some();
    if has_groups && !act.caller.lasting_reach(&act.store).held(&act.store, parent).contains(Verbs::ALL) {
        return Err(Code::GrantorCeiling
            .error("the caller holds rwx there only by its token's groups, and a sealed scope would outlast those")
            .hint("Create a scope that inherits, or have a manager do it."));
    }
    Ok(())
}

/// The scope at a path that a row names, with whatever is missing of it made. It stops at a deleted scope.
///
/// `may_add` is asked about the deepest scope that was there.
pub fn make_path(act: &mut Act, path: &Path, may_add: impl Fn(&Act, Uuid) -> Result<()>) -> Result<Scope> {
    let mut is_locked = false;
    loop {
        let (deepest, missing) = tree::descend(&latest(), act.context(), path);
        let Some(name) = missing.first().filter(|_| !deepest.deleted) else { return Ok(deepest) };
        if is_locked {
            insert(act, &deepest, Uuid::new_v4(), name, true)?;
        } else {
            act.lock_houses(Purpose::Create, &[deepest.id])?;
            may_add(act, deepest.id)?;
            is_locked = true;
        }
    }
}

fn existing(act: &Act, scope: &Scope, inherit: bool, id: Option<Uuid>) -> Result<Uuid> {
    if !act.caller.reach(&act.store).sees(&act.store, scope.id) {
        return Err(act.caller.cannot_create(&act.store, scope.parent.unwrap_or(scope.id)));
    }
    if id.is_some_and(|id| id != scope.id) {
        return Err(invalid("the scope exists already, with another id"));
    }
    if scope.inherit && !inherit {
        return Err(invalid("the scope exists already, and inherits").hint("Seal it with ambit.set_inherit()."));
    }
    Ok(scope.id)
}

/// Adds a scope that the caller has the right to add. False if a concurrent transaction took the name or the id.
pub fn insert(act: &Act, parent: &Scope, id: Uuid, name: &str, inherit: bool) -> Result<bool> {
    check_name_is_no_other_id(act, id, name)?;
    if !act.caller.is_manager() {
        houses::check_new_scope(&act.store, parent, name)?;
        if !inherit && houses::may_hold_rows(&act.store, parent, name) {
            act.ceiling().check_takeover(parent.id)?;
        }
    }
    let spellings = [id.to_string(), id.to_string().to_uppercase()];
    let names_a_house = spellings.iter().any(|text| act.store.child_named(&Scope::root(act.context()), text).is_some());
    if id.is_nil() || names_a_house || act.store.scope(id).is_some() || was_purged(id) {
        return Err(id_taken(id));
    }
    let creator = act.caller.identity.as_ref().filter(|identity| !identity.is_manager());
    let maker = creator.map(|identity| context_rules::maker_behind(&act.store, &identity.agent));
    if !writes::scopes::insert(id, act.context(), parent.id, name, inherit, maker) {
        return Ok(false);
    }
    check_scope_limit(act, || maker.into_iter().collect())?;
    writes::scopes::note_child(parent);
    act.log(Entry::new("create_scope").on(id).with("inherit", inherit));
    if let Some(creator) = creator.filter(|_| parent.is_root() || !inherit).map(|identity| identity.agent.id) {
        grants::write(act, Grant::of_mode(creator, id, Verbs::ALL.mode()).into(), Some(creator))?;
    }
    Ok(true)
}

/// Applies `max_scopes_per_agent` to the makers of scopes that have just come to life.
pub fn check_scope_limit(act: &Act, makers: impl FnOnce() -> BTreeSet<Uuid>) -> Result<()> {
    let limit = store::context_rules(&act.store, act.context()).max_scopes_per_agent;
    let Some(limit) = limit.filter(|_| !act.caller.is_manager()) else { return Ok(()) };
    makers().into_iter().try_for_each(|maker| {
        ContextLock::ScopesOfAgent.take(maker);
        context_rules::check_scopes_of(&latest(), maker, limit)
    })
}

pub fn was_purged(id: Uuid) -> bool {
    let query = "SELECT to_json(true) FROM ambit._purged_scopes WHERE id_hash = sha256(uuid_send($1))";
    V0_2.is_installed() && sql::query(query, &[&id]).contains(&true)
}

pub fn id_taken(id: Uuid) -> Error {
    invalid(format!("the id {id} is taken"))
        .hint("A scope's id is never reused, even after the scope is deleted or purged.")
}

pub fn check_name_is_no_other_id(act: &Act, id: Uuid, name: &str) -> Result<()> {
    match names::as_id(name).and_then(|other| act.store.scope(other)) {
        Some(other) if other.id != id && other.context == act.context() => {
            Err(invalid(format!("the path segment {} is another scope's id", quoted(name))))
        }
        _ => Ok(()),
    }
}
