//! What the view `ambit.mutations` shows of the log, and pruning the log.
//!
//! Anybody can call the view's functions, so each takes an entry's id and looks the entry up itself.

use uuid::Uuid;

use crate::api::act::Operator;
use crate::api::log::Entry;
use crate::api::place::contexts;
use crate::model::caller::Caller;
use crate::model::facts::error::Result;
use crate::model::facts::records::Logged;
use crate::model::facts::store::Store;
use crate::model::facts::time::Instant;
use crate::model::rule::judge::Judge;
use crate::model::rule::{Command, Rule};
use crate::model::tables::row::{Readership, RowAccess};
use crate::pg::catalog::relation::Relation;
use crate::pg::fmgr::call::{PolicyView, export};
use crate::pg::session::view::CallerView;
use crate::pg::store::writes;
use crate::pg::values::value::{Json, iso_time};

export!(prune_mutations, sees_logged, logged_name, shows_logged_key, sees_entry);

/// The entries of earlier prunings stay, so that no gap in the log goes unexplained.
fn prune_mutations(Operator(act): Operator, before: Instant) -> Result<i64> {
    contexts::recall_makers(act.context());
    let count = writes::log::prune(act.context(), before);
    act.log(Entry::new("prune_mutations").with("before", iso_time(before)).with("count", count));
    Ok(count)
}

fn visible(view: &CallerView, id: i64) -> Option<(&Caller, Logged)> {
    view.any_caller().zip(view.store.logged(id)).filter(|(caller, entry)| caller.sees_logged(&view.store, entry))
}

fn sees_logged(PolicyView(view): PolicyView, id: i64) -> Result<bool> {
    Ok(visible(&view, id).is_some())
}

/// The name of an entry's actor, or of the agent that it is about.
fn logged_name(PolicyView(view): PolicyView, id: i64, agent: Uuid) -> Result<Option<String>> {
    let is_named = visible(&view, id).is_some_and(|(_, entry)| [entry.actor, entry.agent].contains(&Some(agent)));
    Ok(view.store.agent(agent).filter(|_| is_named).map(|agent| agent.name))
}

/// A primary key is a value of its row, so it is for those who could read the row, and for managers.
fn shows_logged_key(PolicyView(view): PolicyView, id: i64) -> Result<bool> {
    let Some((caller, entry)) = visible(&view, id) else { return Ok(false) };
    let readership = || match view.store.logged_row(id)? {
        (_, Some(Json(stored))) => serde_json::from_str(&stored).ok(),
        (Json(detail), None) => by_present_settings(&entry, &serde_json::from_str(&detail).ok()?),
    };
    let could_read = |Readership { resource, place, keys }| {
        let rules = Rule::built_in(Command::Select, resource.as_deref(), false);
        Judge::WithoutLens(caller).allows(&view.store, &rules, &RowAccess { logged_keys: keys, ..RowAccess::at(place) })
    };
    Ok(caller.is_manager() || readership().is_some_and(could_read))
}

/// An entry from version 0.1.0 has only the row's scope, so who could read the row is worked out from the table's
/// present settings. `None` for a table with row lists or scope sets, where the scope is not enough.
fn by_present_settings(entry: &Logged, detail: &serde_json::Value) -> Option<Readership> {
    let table = Relation::named(detail.get("table")?.as_str()?)?.protected()?;
    let place = table.placement().place_at(entry.scope).filter(|_| table.columns.lists.is_none())?;
    Some(Readership { resource: table.protection.resource.clone(), place, keys: Vec::new() })
}

/// The filter of version 0.1.0's view, which stays until `ALTER EXTENSION ambit UPDATE`.
fn sees_entry(
    PolicyView(view): PolicyView,
    context: Uuid,
    actor: Option<Uuid>,
    key: Option<Uuid>,
    scope: Option<Uuid>,
) -> Result<bool> {
    let entry = Logged { context, actor, key, scope, agent: None };
    Ok(view.any_caller().is_some_and(|caller| caller.sees_logged(&view.store, &entry)))
}
