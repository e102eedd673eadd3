//! Who may take a row to other readers, and with it the rows that a foreign key or `via` carries along.

use std::collections::BTreeSet;
use std::rc::Rc;

use crate::api::tables::placement::via::foreign_keys;
use crate::api::tables::protected_table::Row;
use crate::model::caller::Caller;
use crate::model::facts::error::{Code, Error, Result};
use crate::model::facts::verbs::{Action, Verbs};
use crate::model::rule::judge::Judge;
use crate::model::rule::refusal::out_of_scope;
use crate::model::rule::{Command, Rule};
use crate::model::tables::row::RowPlace;
use crate::pg::catalog::relation::Relation;
use crate::pg::catalog::table_settings::{CatalogueCache, ProtectedTable};
use crate::pg::session::view::CallerView;

/// The name and the resource of each table that follows one by `via`, through any number of others.
type Carried = Rc<[(String, Option<String>)]>;

thread_local! {
    static CARRIED: CatalogueCache<u32, Carried> = CatalogueCache::default();
}

pub fn may_move(table: &ProtectedTable, view: &CallerView, caller: &Caller, row: &Row) -> Result<bool> {
    let access = table.access(&view.store, &caller.finder, row.clone())?;
    Ok(caller.may_move(&view.store, &table.rules(Command::Select), access))
}

fn read_carried(oid: u32) -> Carried {
    let (mut parents, mut met, mut carried) = (vec![oid], BTreeSet::new(), Vec::new());
    while let Some(parent) = parents.pop() {
        for (relation, table) in foreign_keys::followers(parent).filter(|(relation, _)| met.insert(relation.oid())) {
            parents.push(relation.oid());
            carried.push((table.name.clone(), table.protection.resource.clone()));
        }
    }
    carried.into()
}

/// Whether a change of the row can open it, and so the rows that follow it, to somebody new.
fn may_open(old: &Row, new: &Row, action: Action) -> bool {
    let lists_gain = |(old, new): (Vec<String>, Vec<String>)| new.iter().any(|key| !old.contains(key));
    let keys = |row: &Row| row.lists.as_ref().map(|lists| lists.keys(action));
    old.address != new.address || keys(old).zip(keys(new)).is_some_and(lists_gain)
}

/// The rows that follow this one go where it goes, and are shared with it. So the caller must itself be allowed what
/// the change gives others. That is asked of the tables, and not of their rows, lest a refusal tell of a hidden one.
pub fn require_may_carry(oid: u32, table: &ProtectedTable, view: &CallerView, old: &Row, new: &Row) -> Result<()> {
    let (caller, store) = (view.require_login()?, &view.store);
    let carried = CARRIED.with(|known| known.get_or_read(oid, || read_carried(oid)));
    let for_followers = [Rule::of_place_and_lists(Command::Select)];
    for action in [Action::Read, Action::Write].into_iter().filter(|action| may_open(old, new, *action)) {
        let refusal = |name: &str, mut reason: Error| {
            reason.message = format!("this would open the rows of {name} that follow the row: {}", reason.message);
            reason.hint.get_or_insert_with(|| format!("Have it done by somebody who can {} {name}.", action.name()));
            reason
        };
        for (name, resource) in carried.iter().filter_map(|(name, resource)| Some((name, resource.as_ref()?))) {
            caller.capabilities(store).require_action(resource, action).map_err(|missing| refusal(name, missing))?;
        }
        // A move has passed this test already, but a change of the lists has not.
        if let Some((name, _)) = carried.first().filter(|_| action == Action::Read && old.address == new.address)
            && !caller.may_move(store, &for_followers, table.access(store, &caller.finder, old.clone())?)
        {
            return Err(refusal(name, out_of_scope(Verbs::MEMORY_READ)));
        }
    }
    Ok(())
}

/// No policy sees what a foreign key's action does, and `SET NULL` or `CASCADE` can take a row to other readers.
pub fn check_cascade(relation: &Relation, view: &CallerView, caller: &Caller, old: &Row, new: Row) -> Result<()> {
    let (table, store) = (&ProtectedTable::of(relation)?, &view.store);
    let access = |row: &Row| table.access(store, &caller.finder, Row { lists: None, ..row.clone() });
    let (from, to) = (access(old)?, access(&new)?);
    // A row that is nowhere has no readers. A tree row's own trigger refuses another id.
    if matches!(to.place, RowPlace::Scope(None) | RowPlace::Set(None) | RowPlace::Tree(_)) {
        return Ok(());
    }
    let may_leave = match &table.parent {
        // The old parent is gone, or has the new key. Only in the second case do its rows stay where they were, or go
        // where its own update was allowed to take them.
        Some(parent) if from.place == RowPlace::Scope(None) => {
            caller.is_manager() || !foreign_keys::can_change_parent(relation, &table.columns.named, parent)
        }
        _ => {
            Judge::Caller(caller).allows(store, &table.rules(Command::Update), &from)
                && caller.may_move(store, &table.rules(Command::Select), from)
                && require_may_carry(relation.oid(), table, view, old, &new).is_ok()
        }
    };
    if may_leave && caller.allows_row(store, Action::Write, &to) {
        return Ok(());
    }
    Err(Code::OutOfScope
        .error(format!("a foreign key would move rows of {} where the caller cannot put them", table.name))
        .hint("That needs what an UPDATE of those rows does: reading them where they are, and writing in both places."))
}
