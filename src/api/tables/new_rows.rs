//! The second look at a new row whose place the statement's snapshot does not show: its parent or its scope may
//! come from the same statement, or the row may be the first at its path.

use std::rc::Rc;

use super::protected_table::{Address, Row};
use super::{creator, tree_tables, writes};
use crate::api::act::latest;
use crate::model::facts::error::{Error, Result};
use crate::model::facts::store::Store;
use crate::model::facts::verbs::Action;
use crate::model::rows::out_of_scope;
use crate::model::tables::path_rows::Finder;
use crate::pg::calls::call::{Rest, export};
use crate::pg::protected::ProtectedTable;
use crate::pg::relation::Relation;
use crate::pg::session::view::{self, RowOrigin, View};
use crate::pg::values::value::ObjectId;

export!(places_row);

/// The arguments are those of `accepts_row`.
fn places_row(is_update: bool, ObjectId(oid): ObjectId, Rest(values): Rest) -> Result<bool> {
    let Some(table) = Relation::open(oid).and_then(|table| table.protected()) else { return Ok(false) };
    let row = Row { lists: None, ..table.row_of(values.into_iter())? };
    let path = match &row.address {
        Address::Values(values) if !is_update => Some(values.as_slice()),
        _ => None,
    };
    let view = View::for_row(RowOrigin::New);
    if view.logged_in().is_none() {
        return Ok(false);
    }
    if !path.is_some_and(|values| creator::may_be_first(&view, &table, values)) && is_writable(&view, &table, &row)? {
        return Ok(true);
    }

    creator::meet_claim()?;
    let store = latest();
    let place = table.access(&store, &Finder::default(), row.clone())?.place;
    place
        .scopes()
        .into_iter()
        .filter(|id| store.scope(*id).is_none())
        .try_for_each(|id| tree_tables::make_early(id, &mut Vec::new()))?;
    view::catch_up();
    let view = View::for_row(RowOrigin::New);
    if path.map_or(Ok(false), |values| creator::claim(&view, oid, &table, values))? || is_writable(&view, &table, &row)?
    {
        return Ok(true);
    }
    refusal_by_parents_lists(&view, &table, row)?.map_or(Ok(false), |reason| Err(writes::refused_row(reason)))
}

/// The reason for a refusal under `via`, where row lists have a say. Only a caller that can read the parent learns which
/// layer refused. For any other, a hidden parent and a missing one look alike.
fn refusal_by_parents_lists(view: &View, table: &Rc<ProtectedTable>, row: Row) -> Result<Option<Error>> {
    let has_lists = table.chain().skip(1).any(|parent| parent.columns.lists.is_some());
    let (Some(caller), Some(parent), true) = (view.logged_in(), table.chain().nth(1), has_lists) else {
        return Ok(None);
    };
    let access = table.access(&view.store, &caller.finder, row)?;
    if caller.require_row(&view.store, parent.resource(), Action::Read, &access).is_ok() {
        return Ok(caller.require_row(&view.store, None, Action::Write, &access).err());
    }
    let mut reason = out_of_scope(Action::Write.verb());
    reason.message =
        "the row that it refers to is missing, or its scope or its lists do not let the caller write it".into();
    Ok(Some(reason))
}

fn is_writable(view: &View, table: &ProtectedTable, row: &Row) -> Result<bool> {
    view.logged_in().map_or(Ok(false), |caller| table.lets(&view.store, caller, Action::Write, row.clone()))
}
