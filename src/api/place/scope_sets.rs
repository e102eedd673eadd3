//! Scope sets in a `jsonb` column, and lenses.

use std::rc::Rc;

use uuid::Uuid;

use crate::model::facts::error::{Code, Result, invalid, quoted};
use crate::model::facts::names::Reference;
use crate::model::facts::verbs::{Action, Verbs};
use crate::model::place::reach::Region;
use crate::model::place::scope_set::{END_OF_CLAUSE, ScopeSet};
use crate::model::place::tree;
use crate::pg::fmgr::call::export;
use crate::pg::fmgr::call_site_cache::{CachedRegion, RowTest};
use crate::pg::fmgr::results::RowVerdict;
use crate::pg::session::settings::{LENS, Until};
use crate::pg::session::view::CallerView;
use crate::pg::sys::report;
use crate::pg::values::stored_forms::{self, StoredSet};
use crate::pg::values::value::Json;

export!(scope_set, scope_set_paths, set_lens, flat_set, allows_set, allows_stored_set, reachable_sets);

/// A GIN search slows with the number of its keys. Past this many it is asked for every row instead.
pub const MAX_SEARCH_KEYS: usize = 2_000;

fn scope_set(view: CallerView, Json(paths): Json) -> Result<Json> {
    let caller = view.caller()?;
    let set = ScopeSet::parse(&paths, |path| Ok(caller.scope(&view.store, &Reference::Text(path.into()))?.id))?;
    Ok(Json::of(set.to_json(|id| id)))
}

fn scope_set_paths(view: CallerView, StoredSet(set): StoredSet) -> Result<Json> {
    let set = set.ok_or_else(|| invalid("this is not a scope set").hint("Build one with ambit.scope_set()."))?;
    Ok(Json::of(set.to_json(|id| view.any_caller().and_then(|caller| caller.visible_path(&view.store, id)))))
}

fn set_lens(view: CallerView, lens: Option<Json>) -> Result<()> {
    let Some(Json(paths)) = lens else {
        LENS.set("", Until::TransactionEnds);
        return Ok(());
    };
    let (caller, store) = (view.require_login()?, &view.store);
    let lens = ScopeSet::parse(&paths, |path| {
        let scope = tree::find(store, caller.context, &Reference::Text(path.into()))?.map(|scope| scope.id);
        scope
            .filter(|scope| caller.holds(store, Verbs::MEMORY_READ, *scope))
            .ok_or_else(|| Code::OutOfScope.error(format!("{} is outside what the caller may read", quoted(path))))
    })?;
    LENS.set(&Json::of(lens.into_flat()).0, Until::TransactionEnds);
    report::warn_outside_transaction("ambit.set_lens()", "Call it after BEGIN.");
    Ok(())
}

/// The form that policies test and indexes hold. A malformed set gives the empty list, which denies.
fn flat_set(StoredSet(set): StoredSet) -> Result<Vec<Uuid>> {
    Ok(set.map(ScopeSet::into_flat).unwrap_or_default())
}

fn allows_set(view: CallerView, action: Action, flat: Vec<Uuid>) -> Result<bool> {
    let known = view.logged_in().zip(ScopeSet::from_flat(flat));
    Ok(known.is_some_and(|(caller, set)| caller.reach(&view.store).allows_set(&view.store, action, &set)))
}

/// What the planner puts in the place of `allows_set` over `flat_set`.
fn allows_stored_set(
    view: CallerView,
    action: Action,
    StoredSet(set): StoredSet,
) -> Result<RowVerdict<impl FnOnce() -> Option<RowTest>>> {
    let reach = view.logged_in().map(|caller| caller.reach(&view.store));
    let allowed = reach.zip(set).is_some_and(|(reach, set)| reach.allows_set(&view.store, action, &set));
    let region = reach.filter(|reach| reach.lens().is_none()).and_then(|reach| reach.loaded_region(action.verb()));
    Ok(RowVerdict { allowed, test: move || region.map(|region| test_within(region, action)) })
}

fn test_within(region: Rc<Region>, action: Action) -> RowTest {
    let (mut region, mut spare) = (CachedRegion::new(region), Vec::new());
    Box::new(move |columns| {
        spare.clear();
        stored_forms::flatten(columns.first()?.inline_bytes()?, &mut spare, |first| region.prefetch(first))?;
        let set = ScopeSet::from_flat(std::mem::take(&mut spare))?;
        let allowed = set.allows(action, |id| region.allows(&id));
        spare = set.into_flat();
        Some(allowed)
    })
}

/// The values of the index condition that the planner derives from `allows_set`.
fn reachable_sets(view: CallerView, action: Action) -> Result<Vec<Uuid>> {
    let Some(caller) = view.logged_in() else { return Ok(Vec::new()) };
    let reach = caller.reach(&view.store);
    // If a clause of the lens has several scopes, a row can meet it although none of its scopes does alone. A search by
    // scope would miss that row, so the index is then asked for every row.
    let is_exact = reach.lens().is_none_or(|lens| lens.clauses().all(|clause| clause.len() == 1));
    let region = is_exact.then(|| reach.region_within(&view.store, action.verb(), MAX_SEARCH_KEYS)).flatten();
    let few = region.filter(|region| region.len() <= MAX_SEARCH_KEYS);
    Ok(few.map_or(vec![END_OF_CLAUSE], |region| region.iter().copied().collect()))
}
