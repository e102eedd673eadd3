//! What a policy alone cannot do about a write: fill in defaults, compare the new row with the old, and say why not.
//!
//! Triggers can be dropped, disabled or overruled by a later one, and a BEFORE trigger does not see generated
//! columns. So the triggers here only help. The policies decide on the final row, and refuse where one is missing.

use std::cell::RefCell;
use std::rc::Rc;

use super::protected_table::ProtectedTable;
use super::tree_tables;
use crate::api::log;
use crate::model::facts::error::{Code, Error, RUN_UPDATE, Result, not_found};
use crate::model::facts::verbs::{Action, Verbs};
use crate::model::rows::out_of_scope;
use crate::model::tables::row::RowAccess;
use crate::model::tables::row_lists::Spelling;
use crate::pg::calls::call::{Memo, PolicyView, Rest, export};
use crate::pg::calls::trigger::{Trigger, Tuple};
use crate::pg::relation::{Column, Generated, Kind, Relation};
use crate::pg::session::restore;
use crate::pg::session::view::{self, View};
use crate::pg::store::snapshot::Snapshot;
use crate::pg::store::{tables, users_rows};
use crate::pg::values::value::ObjectId;

export!(refuse_row, deny_loudly, before_row, guarded, accepts_row, guard_lists, before_tree_row);

/// A row that a later trigger passes over leaves its entry behind, so there is a bound.
const MAX_OLD_ROWS: usize = 256;

thread_local! {
    /// For each running UPDATE, the row that it is changing: the trigger sees it, and the policy needs it.
    static OLD_ROWS: RefCell<Vec<(Statement, RowAccess)>> = const { RefCell::new(Vec::new()) };
}

type Statement = (u64, u32);

fn statement() -> Statement {
    (view::transaction(), Snapshot::command())
}

fn keep_old_row(row: RowAccess) {
    let now = statement();
    OLD_ROWS.with_borrow_mut(|rows| {
        rows.retain(|(kept, _)| kept.0 == now.0 && kept.1 < now.1);
        rows.truncate(MAX_OLD_ROWS);
        rows.push((now, row));
    });
}

fn take_old_row() -> Option<RowAccess> {
    let now = statement();
    OLD_ROWS.with_borrow_mut(|rows| rows.iter().position(|(kept, _)| *kept == now).map(|index| rows.remove(index).1))
}

/// Reached when a layer refuses a new row. PostgreSQL would raise too, but without saying which.
fn refuse_row(view: View, layer: String, resource: Option<String>) -> Result<bool> {
    let reason = match (view.logged_in(), layer.as_str(), resource) {
        (None, ..) => nobody(),
        (Some(caller), _, Some(resource)) => {
            let held = caller.capabilities(&view.store);
            held.missing(&held.catalogue.needed(&resource, Action::Write))
        }
        (_, "lists", _) => Code::Forbidden.error("the row's lists do not let the caller write it"),
        _ => out_of_scope(Action::Write.verb()),
    };
    Err(refused_row(reason))
}

fn refused_row(mut reason: Error) -> Error {
    reason.message = format!("new row violates row-level security: {}", reason.message);
    reason
}

/// Under the SQLSTATE that PostgreSQL gives any refused row.
fn nobody() -> Error {
    Code::Forbidden.error("nobody is logged in").hint("Call ambit.login() in this transaction.")
}

/// Under `on_denied => 'error'` the policies let visible rows through to here, where only rows that the
/// statement would really change arrive.
fn deny_loudly(memo: Memo<Rc<ProtectedTable>>, trigger: Trigger) -> Result<Trigger> {
    if let Some(old) = trigger.old.as_ref().filter(|_| trigger.table.binds_caller() && !users_rows::is_running()) {
        let (table, view) = (ProtectedTable::remembered(memo, &trigger.table)?, View::current());
        let action = if trigger.new.is_some() { Action::Write } else { Action::Delete };
        view.require_login()?.require_row(&view.store, table.resource(), action, &table.access(old)?)?;
    }
    Ok(trigger)
}

fn before_row(
    memo: Memo<Rc<ProtectedTable>>,
    PolicyView(view): PolicyView,
    mut trigger: Trigger,
) -> Result<Option<Trigger>> {
    let table = ProtectedTable::remembered(memo, &trigger.table)?;
    if restore::is_subscriber() {
        return Ok(Some(trigger));
    }
    fill_in_lists(&table, &view, &mut trigger);
    if !table.has_generated_column() {
        check_lists_early(&table, &view, &trigger)?;
    }
    let (Some(old), Some(new)) = (&trigger.old, &trigger.new) else {
        return if table.protection.is_tree() { before_tree_row(trigger).map(Some) } else { Ok(Some(trigger)) };
    };
    let old = table.access(old)?;
    // A row that the caller cannot read is hidden, so it is passed over and not refused.
    let is_known_yet = table.columns.scope.as_ref().is_some_and(|column| column.generated == Generated::No);
    if let Some(caller) = view.logged_in().filter(|_| is_known_yet)
        && !caller.may_move(&view.store, table.resource(), &old.place, &table.access(new)?.place)
        && trigger.table.binds_caller()
    {
        return Ok(None);
    }
    keep_old_row(old);
    Ok(Some(trigger))
}

/// A missing owner becomes the caller, and a missing policy the table's default.
fn fill_in_lists(table: &ProtectedTable, view: &View, trigger: &mut Trigger) {
    let (Some(columns), Some(new)) = (&table.columns.lists, &mut trigger.new) else { return };
    let is_missing =
        |new: &Tuple, column: &Column| column.generated == Generated::No && new.column(column.number).is_null();
    if is_missing(new, &columns.policy) {
        new.set(columns.policy.number, table.protection.default_policy.as_deref());
    }
    if trigger.old.is_none() && is_missing(new, &columns.owner) {
        let spelling = if columns.owner.kind() == Kind::Id { Spelling::Id } else { Spelling::Name };
        new.set(columns.owner.number, view.identity().map(|identity| spelling.of(&identity.agent)).as_deref());
    }
}

/// A row that moves between partitions is inserted anew. This sees that as an insert, so only the owner may do it.
fn check_lists_early(table: &ProtectedTable, view: &View, trigger: &Trigger) -> Result<()> {
    if table.columns.lists.is_none() || !trigger.table.binds_caller() {
        return Ok(());
    }
    let lists = |row: &Option<Tuple>| row.as_ref().map_or(Ok(None), |row| table.access(row).map(|row| row.lists));
    // A login can expire while the statement runs, after its policies have accepted it.
    let caller = view.logged_in().ok_or_else(|| refused_row(nobody()))?;
    let old = lists(&trigger.old)?;
    lists(&trigger.new)?.map_or(Ok(()), |new| caller.require_may_set_lists(&view.store, old.as_ref(), &new))
}

/// The SELECT policy tells a new row by its having no `ctid`, but one copied straight from a table keeps that table's.
fn before_tree_row(mut trigger: Trigger) -> Result<Trigger> {
    trigger.new.iter_mut().for_each(Tuple::forget_origin);
    Ok(trigger)
}

/// The table that holds the row, once it is known that each of its row triggers will fire.
fn guarded_table(Memo(memo): Memo<(u32, Rc<ProtectedTable>)>, view: &View, oid: u32) -> Result<Rc<ProtectedTable>> {
    let table = match memo.take() {
        Some((checked, table)) if checked == oid => table,
        _ => {
            let relation = Relation::open(oid).ok_or_else(|| not_found("table", &oid.to_string()))?;
            let is_whole = |table: &ProtectedTable| table.row_triggers().all(|trigger| relation.fires(trigger.name));
            Rc::new(ProtectedTable::of(&relation).ok().filter(is_whole).ok_or_else(|| unguarded(&relation))?)
        }
    };
    memo.replace(Some((oid, Rc::clone(&table))));
    if table.protection.logs_writes() {
        log::require_same_writer(view.identity())?;
    }
    Ok(table)
}

fn unguarded(table: &Relation) -> Error {
    Code::Forbidden
        .error(format!(
            "{} cannot be written, because one of Ambit's triggers on it is missing or disabled",
            table.name()
        ))
        .hint(if tables::is_updated() { "ambit.check_setup() gives the call that mends it." } else { RUN_UPDATE })
}

/// The part of a policy that relies on a trigger, for a write that has no new row to look at.
fn guarded(
    memo: Memo<(u32, Rc<ProtectedTable>)>,
    PolicyView(view): PolicyView,
    ObjectId(oid): ObjectId,
) -> Result<bool> {
    guarded_table(memo, &view, oid).map(|_| true)
}

/// The rules about a row's deciding columns, applied to their final values just before the row is written.
fn accepts_row(
    memo: Memo<(u32, Rc<ProtectedTable>)>,
    PolicyView(view): PolicyView,
    is_update: bool,
    ObjectId(oid): ObjectId,
    Rest(values): Rest,
) -> Result<bool> {
    let table = guarded_table(memo, &view, oid)?;
    let (caller, new) = (view.logged_in().ok_or_else(|| refused_row(nobody()))?, table.access_of(values.into_iter())?);
    let has_old_row = is_update && table.columns.in_order().next().is_some();
    let old = has_old_row
        .then(|| take_old_row().ok_or_else(|| Code::Forbidden.error("no row is being updated")))
        .transpose()?;
    if let Some(old) = old.as_ref().filter(|old| old.place != new.place) {
        if table.protection.is_tree() {
            return Err(tree_tables::id_is_fixed());
        }
        if !caller.may_move(&view.store, table.resource(), &old.place, &new.place) {
            return Err(refused_row(out_of_scope(Verbs::MEMORY_READ)));
        }
    }
    if let Some(lists) = &new.lists {
        caller.require_may_set_lists(&view.store, old.and_then(|old| old.lists).as_ref(), lists)?;
    }
    caller.require_may_publish(&view.store, &new).map(|()| true)
}

/// The trigger of a row-list table that version 0.1.0 protected. Its policies do not call `accepts_row`.
fn guard_lists(mut trigger: Trigger) -> Result<Trigger> {
    let (table, view) = (ProtectedTable::of(&trigger.table)?, View::current());
    fill_in_lists(&table, &view, &mut trigger);
    if table.has_generated_column() && trigger.table.binds_caller() {
        return Err(unguarded(&trigger.table));
    }
    check_lists_early(&table, &view, &trigger).map(|()| trigger)
}
