//! The second look at a new row whose place the statement's snapshot does not show: its parent or its scope may
//! come from the same statement, or the row may be the first at its path.

use std::rc::Rc;

use super::checks;
use crate::api::act::latest;
use crate::api::tables::placement::path::creator;
use crate::api::tables::placement::tree::rows_to_scopes;
use crate::api::tables::protected_table::{Address, Row};
use crate::model::facts::error::{Error, Result};
use crate::model::facts::records::WhenNull;
use crate::model::facts::store::Store;
use crate::model::facts::verbs::Action;
use crate::model::placement::path_rows::Finder;
use crate::model::rule::judge::Judge;
use crate::model::rule::refusal::out_of_scope;
use crate::model::rule::{Command, Rule};
use crate::pg::catalog::relation::Relation;
use crate::pg::catalog::table_settings::ProtectedTable;
use crate::pg::fmgr::call::{Rest, export};
use crate::pg::session::view::{self, CallerView, RowOrigin};
use crate::pg::values::value::{ObjectId, Value};

export!(places_row);

/// The arguments are those of `accepts_row`.
fn places_row(is_update: bool, ObjectId(oid): ObjectId, Rest(values): Rest) -> Result<bool> {
    let Some(table) = Relation::open(oid).and_then(|table| table.protected()) else { return Ok(false) };
    let command = if is_update { Command::Update } else { Command::Insert };
    let row = Row { lists: None, ..table.row_of(values.iter().copied())? };
    let path = match &row.address {
        Address::Values(values) if command == Command::Insert => Some(values),
        _ => None,
    };
    let view = CallerView::for_row(RowOrigin::New);
    if view.logged_in().is_none() {
        return Ok(false);
    }
    if !path.is_some_and(|values| creator::may_be_first(&view, &table, values)) && is_writable(&view, &table, &row)? {
        return Ok(true);
    }

    creator::meet_claim()?;
    let store = latest();
    let scopes = table.access(&store, &Finder::default(), row.clone())?.place.scopes();
    let mut missing = scopes.into_iter().filter(|id| store.scope(*id).is_none());
    missing.try_for_each(|id| rows_to_scopes::make_early(id, &mut Vec::new()))?;
    view::catch_up();
    let view = CallerView::for_row(RowOrigin::New);
    let is_claimed = path.map_or(Ok(false), |values| creator::claim(&view, oid, &table, values))?;
    if is_claimed || is_writable(&view, &table, &row)? {
        return Ok(true);
    }
    let reason = match refusal_for_null(&table, &row, &values, command) {
        None => refusal_by_parent(&view, &table, row, command)?,
        for_null => for_null,
    };
    reason.map_or(Ok(false), |reason| Err(checks::refused_row(reason)))
}

/// The reason for a refusal where a column that places the row is NULL. It tells nothing of any scope.
fn refusal_for_null(table: &ProtectedTable, row: &Row, values: &[Value], command: Command) -> Option<Error> {
    let column = match &row.address {
        Address::Values(own) => table.placement().values().into_iter().nth(own.iter().position(Option::is_none)?)?,
        Address::Place(_) => table.columns.scope.as_ref().filter(|_| values[0].is_null())?.quoted(),
    };
    let consequence = match table.place().when_null() {
        WhenNull::General => "so the row is general knowledge, which only a management key writes",
        WhenNull::Above => "and the caller does not have memory:write where the row's path ends without it",
        WhenNull::Deny => "so the row is in no scope",
    };
    let wanted = format!("{} ambit.accessible_scopes('memory:write')", table.placement().wanted_value());
    let for_upsert =
        if command == Command::Update { "" } else { " An upsert needs it too, even where its row exists." };
    let mut reason = out_of_scope(Action::Write.verb()).hint(format!("Give it {wanted}.{for_upsert}"));
    reason.message = format!("{column} is NULL, {consequence}");
    Some(reason)
}

/// The reason for a refusal under `via`, where row lists have a say. Only a caller that can read the parent learns which
/// layer refused. For any other, a hidden parent and a missing one look alike.
fn refusal_by_parent(
    view: &CallerView,
    table: &Rc<ProtectedTable>,
    row: Row,
    command: Command,
) -> Result<Option<Error>> {
    let has_lists = table.chain().skip(1).any(|parent| parent.columns.lists.is_some());
    let (Some(caller), Some(parent), true) = (view.logged_in(), table.chain().nth(1), has_lists) else {
        return Ok(None);
    };
    let access = table.access(&view.store, &caller.finder, row)?;
    if Judge::Caller(caller).allows(&view.store, &parent.rules(Command::Select), &access) {
        return Ok(caller.require_row(&view.store, &[Rule::of_place_and_lists(command)], &access).err());
    }
    let mut reason = out_of_scope(Action::Write.verb());
    reason.message =
        "the row that it refers to is missing, or its scope or its lists do not let the caller write it".into();
    Ok(Some(reason))
}

fn is_writable(view: &CallerView, table: &ProtectedTable, row: &Row) -> Result<bool> {
    view.logged_in().map_or(Ok(false), |caller| table.lets(&view.store, caller, Action::Write, row.clone()))
}
