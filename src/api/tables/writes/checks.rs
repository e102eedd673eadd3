//! What a policy alone cannot do about a write: fill in defaults, compare the new row with the old, and say why not.
//!
//! Triggers can be dropped, disabled or overruled by a later one, and a BEFORE trigger does not see generated
//! columns. So the triggers here only help. The policies decide on the final row, and refuse where one is missing.

use std::cell::RefCell;
use std::rc::Rc;

use super::moves::{self, check_cascade, may_move};
use crate::api::log;
use crate::api::tables::catalogue;
use crate::api::tables::placement::key_changes;
use crate::api::tables::placement::tree::rows_to_scopes;
use crate::api::tables::policy::policies::DENIAL_TRIGGER;
use crate::api::tables::protected_table::{Row, spelling_in};
use crate::api::tables::sync::links;
use crate::model::caller::Caller;
use crate::model::facts::error::{Code, Error, RUN_UPDATE, Result, not_found};
use crate::model::facts::verbs::{Action, Verbs};
use crate::model::rule::refusal::out_of_scope;
use crate::model::rule::{Command, Part};
use crate::model::tables::row_lists::RowLists;
use crate::model::tables::typed_forms;
use crate::pg::catalog::relation::{Column, Generated, Relation};
use crate::pg::catalog::table_settings::{ProtectedTable, SyncedTable};
use crate::pg::exec::keyed_row;
use crate::pg::fmgr::call::{Memo, PolicyView, Rest, export};
use crate::pg::fmgr::results::ForPlanner;
use crate::pg::fmgr::trigger::Trigger;
use crate::pg::session::settings;
use crate::pg::session::view::{self, CallerView, RowOrigin, StatementId};
use crate::pg::session::write_origin::WriteOrigin;
use crate::pg::store::version::V0_2;
use crate::pg::values::tuple::Tuple;
use crate::pg::values::value::ObjectId;

export!(refuse_row, deny_loudly, deny_row, before_row, guarded, accepts_row, guard_lists, before_tree_row);

/// If a later trigger skips a row, no policy takes its entry out of `OLD_ROWS`. This bounds such leftovers.
const MAX_OLD_ROWS: usize = 256;

/// The table that a policy last found all its triggers on.
type Checked = Memo<(u32, Rc<ProtectedTable>)>;

const FOR_DEFINERS: &str =
    "Give the owner of the SECURITY DEFINER function BYPASSRLS, or log in with a management key.";

thread_local! {
    /// The old row of each running UPDATE. A policy's WITH CHECK sees only the new row, so the BEFORE trigger leaves
    /// the old one here for `accepts_row`.
    static OLD_ROWS: RefCell<Vec<(StatementId, (Row, RowOrigin))>> = const { RefCell::new(Vec::new()) };
}

fn keep_old_row(row: (Row, RowOrigin)) {
    let now = view::statement();
    OLD_ROWS.with_borrow_mut(|rows| {
        rows.retain(|(kept, _)| kept.0 == now.0 && kept.1 < now.1);
        rows.truncate(MAX_OLD_ROWS);
        rows.push((now, row));
    });
}

fn take_old_row() -> Result<(Row, RowOrigin)> {
    let now = view::statement();
    let row = OLD_ROWS.with_borrow_mut(|rows| rows.extract_if(.., |(kept, _)| *kept == now).next());
    row.map(|(_, row)| row).ok_or_else(|| Code::Forbidden.error("no row is being updated"))
}

/// Reached when a layer refuses a new row. PostgreSQL would raise too, but without saying which.
fn refuse_row(view: CallerView, layer: String, resource: Option<String>) -> Result<bool> {
    if layer == "trigger" {
        let fault = "a trigger that runs as a table's owner would change a row that the caller may not";
        return Err(Code::OutOfScope.error(fault).hint(FOR_DEFINERS));
    }
    let part = match &resource {
        Some(resource) => Part::Capability(resource),
        None if layer == "lists" => Part::Lists,
        None => Part::Place,
    };
    Err(refused_row(writer(&view)?.refusal(&view.store, Action::Write, part, None)))
}

pub fn refused_row(mut reason: Error) -> Error {
    reason.message = format!("new row violates row-level security: {}", reason.message);
    reason
}

/// With nobody logged in, it raises under the SQLSTATE that PostgreSQL gives any refused row.
fn writer(view: &CallerView) -> Result<&Caller> {
    let nobody = || Code::Forbidden.error("nobody is logged in").hint("Call ambit.login() in this transaction.");
    view.logged_in().ok_or_else(|| refused_row(nobody()))
}

/// Under `on_denied => 'error'` the policies let visible rows through to here, where only rows that the
/// statement would really change arrive.
fn deny_loudly(trigger: Trigger) -> Result<Trigger> {
    let is_judged = || trigger.table.binds_caller() && !WriteOrigin::current().passes_policies();
    if let Some(old) = trigger.old.as_ref().filter(|_| is_judged()) {
        let (table, view) =
            (ProtectedTable::of(&trigger.table)?, CallerView::for_row(RowOrigin::of_writer(old.writer())));
        let command = if trigger.new.is_some() { Command::Update } else { Command::Delete };
        require_may_change(&trigger.table, &view, command, table.row(old)?, Some(old))?;
    }
    Ok(trigger)
}

/// The same refusal, which the planner has raised before the row is locked.
fn deny_row(_: ForPlanner, view: CallerView, action: Action, ObjectId(oid): ObjectId, values: Rest) -> Result<bool> {
    let relation = catalogue::open_table(oid)?;
    if relation.holds_rows() && !relation.fires(DENIAL_TRIGGER) {
        return Err(unguarded(&relation));
    }
    let row = ProtectedTable::of(&relation)?.row_of(values.0.into_iter())?;
    let command = if action == Action::Delete { Command::Delete } else { Command::Update };
    // The planner's condition has let a member's own row pass before this.
    require_may_change(&relation, &view, command, row, None).map(|()| true)
}

/// Only with the stored `tuple` can it tell a member's own row.
fn require_may_change(
    relation: &Relation,
    view: &CallerView,
    command: Command,
    row: Row,
    tuple: Option<&Tuple>,
) -> Result<()> {
    let (table, caller) = (ProtectedTable::of(relation)?, view.require_login()?);
    let (rules, mut row) = (table.rules(command), table.access(&view.store, &caller.finder, row)?);
    let is_asked = rules.iter().any(|rule| rule.parts.contains(&Part::OwnMembership));
    let is_own = |(synced, tuple): (&SyncedTable, _)| synced.is_own_for(view, command.action(), synced.member(tuple));
    row.is_own_membership = is_asked && table.synced.as_ref().zip(tuple).is_some_and(is_own);
    let is_owners_code = || relation.caller_owns() && settings::current_role() != settings::connection().outer_role;
    caller.require_row(&view.store, &rules, &row).map_err(|reason| match reason {
        _ if WriteOrigin::current().is_by_key() => keyed_row::refusal(),
        _ if is_owners_code() => reason.hint(FOR_DEFINERS),
        _ => reason,
    })
}

fn before_row(PolicyView(view): PolicyView, mut trigger: Trigger) -> Result<Option<Trigger>> {
    let table = ProtectedTable::of(&trigger.table)?;
    let origin = WriteOrigin::current();
    if origin.is_subscriber || origin.passes_policies() {
        return Ok(Some(trigger));
    }
    let view = match trigger.old.as_ref().map(|old| RowOrigin::of_writer(old.writer())) {
        Some(of_row) if of_row != view.origin => CallerView::for_row(of_row),
        _ => view,
    };
    fill_in_lists(&table, &view, &mut trigger);
    if !table.has_generated_column() {
        check_lists_early(&table, &view, &trigger)?;
    }
    let (Some(old), Some(new)) = (&trigger.old, &trigger.new) else {
        return if table.place().is_tree() { before_tree_row(trigger).map(Some) } else { Ok(Some(trigger)) };
    };
    let (old, new) = (table.row(old)?, table.coming_row(&trigger.table, old, new)?);
    let is_known_yet =
        table.columns.scope.iter().chain(&table.columns.named).all(|column| column.generated == Generated::No);
    let moves = old.address != new.address;
    if let Some(caller) = view.logged_in().filter(|_| moves) {
        if origin.is_foreign_action {
            check_cascade(&trigger.table, &view, caller, &old, new.clone())?;
        } else if is_known_yet && trigger.table.binds_caller() && !may_move(&table, &view, caller, &old)? {
            // A row that the caller cannot read is hidden, so it is passed over and not refused.
            return Ok(None);
        }
    }
    if moves {
        key_changes::paths::note_update(trigger.table.oid(), &table, &old, &new);
    }
    keep_old_row((old, view.origin));
    Ok(Some(trigger))
}

/// A missing owner becomes the caller, and a missing policy the table's default.
fn fill_in_lists(table: &ProtectedTable, view: &CallerView, trigger: &mut Trigger) {
    let (Some(columns), Some(new)) = (&table.columns.lists, &mut trigger.new) else { return };
    let is_missing =
        |new: &Tuple, column: &Column| column.generated == Generated::No && new.column(column.number).is_null();
    if is_missing(new, &columns.policy) {
        new.set(columns.policy.number, table.protection.default_policy.as_deref());
    }
    if trigger.old.is_none() && is_missing(new, &columns.owner) {
        let owner = view.identity().map(|identity| spelling_in(&columns.owner).of(&identity.agent));
        new.set(columns.owner.number, owner.as_deref());
    }
}

/// Checks a change to the owner or the lists. PostgreSQL moves a row between partitions by inserting it anew, which
/// looks here like any insert. So only the row's owner or a manager can make such a move.
fn check_lists_early(table: &ProtectedTable, view: &CallerView, trigger: &Trigger) -> Result<()> {
    if table.columns.lists.is_none() {
        return Ok(());
    }
    let lists = trigger.read_rows(|row| Ok(table.row(row)?.lists));
    if !trigger.table.binds_caller() {
        // Such a role may write any lists, but a slip of its own does the same harm. Rows that a dump brings stay.
        let context = view.any_caller().map(|caller| caller.context).or(table.place().context());
        let Ok((old, Some(new))) = lists else { return Ok(()) };
        let checked = typed_forms::check_lists(&view.store, context.unwrap_or_default(), old.as_ref(), &new);
        return checked.or_else(|fault| if WriteOrigin::current().may_be_dump() { Ok(()) } else { Err(fault) });
    }
    // A login can expire while the statement runs, after its policies have accepted it.
    let (caller, (old, new)) = (writer(view)?, lists?);
    new.map_or(Ok(()), |new| check_lists(view, caller, old.as_ref(), &new))
}

fn check_lists(view: &CallerView, caller: &Caller, old: Option<&RowLists>, new: &RowLists) -> Result<()> {
    typed_forms::check_lists(&view.store, caller.context, old, new)?;
    caller.require_may_set_lists(&view.store, old, new)
}

/// The SELECT policy knows a new row by its having no `ctid`. A row from `INSERT … SELECT` can still carry the `ctid`
/// of its source, so this clears it.
fn before_tree_row(mut trigger: Trigger) -> Result<Trigger> {
    trigger.new.iter_mut().for_each(Tuple::forget_origin);
    Ok(trigger)
}

/// The table that holds the row, once it is known that each of its row triggers will fire.
fn guarded_table(Memo(memo): Checked, view: &CallerView, oid: u32) -> Result<Rc<ProtectedTable>> {
    let table = match memo.take() {
        Some((checked, table)) if checked == oid => table,
        _ => {
            let relation = Relation::open(oid).ok_or_else(|| not_found("table", &oid.to_string()))?;
            let is_whole = |table: &Rc<ProtectedTable>| {
                table.row_triggers().all(|(name, ..)| relation.fires(name))
                    && (table.synced.is_none() || links::is_followed(&relation))
            };
            relation.protected().filter(is_whole).ok_or_else(|| unguarded(&relation))?
        }
    };
    memo.replace(Some((oid, Rc::clone(&table))));
    if table.protection.logs_writes() {
        log::require_same_writer(view.identity())?;
    }
    Ok(table)
}

fn unguarded(table: &Relation) -> Error {
    let fault =
        format!("{} cannot be written, because one of Ambit's triggers on it is missing or disabled", table.name());
    let hint = if V0_2.is_installed() { "ambit.check_setup() gives the call that mends it." } else { RUN_UPDATE };
    Code::Forbidden.error(fault).hint(hint)
}

/// The part of a policy that relies on a trigger, for a write that has no new row to look at.
fn guarded(memo: Checked, PolicyView(view): PolicyView, ObjectId(oid): ObjectId) -> Result<bool> {
    // PostgreSQL can recheck a row without its `tableoid`. The row's earlier version has passed this test.
    if oid == 0 && view.origin == RowOrigin::Concurrent {
        return Ok(true);
    }
    guarded_table(memo, &view, oid).map(|_| true)
}

/// The rules about a row's deciding columns, applied to their final values just before the row is written.
fn accepts_row(
    memo: Checked,
    PolicyView(view): PolicyView,
    is_update: bool,
    ObjectId(oid): ObjectId,
    Rest(values): Rest,
) -> Result<bool> {
    let table = guarded_table(memo, &view, oid)?;
    let (caller, new) = (writer(&view)?, table.row_of(values.into_iter())?);
    let old = (is_update && table.columns.in_order().next().is_some()).then(take_old_row).transpose()?;
    if let Some((old, origin)) = old.as_ref().filter(|(old, _)| old.address != new.address) {
        if table.place().is_tree() {
            return Err(rows_to_scopes::id_is_fixed());
        }
        let view = CallerView::for_row(*origin);
        if !may_move(&table, &view, view.require_login()?, old)? {
            return Err(refused_row(out_of_scope(Verbs::MEMORY_READ)));
        }
        key_changes::paths::note_update(oid, &table, old, &new);
    }
    if let Some(lists) = &new.lists {
        check_lists(&view, caller, old.as_ref().and_then(|(old, _)| old.lists.as_ref()), lists)?;
    }
    if let Some((old, origin)) = old.filter(|(old, _)| table.protection.is_followed && *old != new) {
        moves::require_may_carry(oid, &table, &CallerView::for_row(origin), &old, &new)?;
    }
    if caller.everybody_if_out_of_bounds(&view.store).is_some() {
        let access = table.access(&view.store, &caller.finder, new)?;
        caller.require_may_publish(&view.store, &table.rules(Command::Select), &access)?;
    }
    Ok(true)
}

/// The trigger of a row-list table that version 0.1.0 protected. Its policies do not call `accepts_row`.
fn guard_lists(mut trigger: Trigger) -> Result<Trigger> {
    let (table, view) = (ProtectedTable::of(&trigger.table)?, CallerView::current());
    fill_in_lists(&table, &view, &mut trigger);
    if table.has_generated_column() && trigger.table.binds_caller() {
        return Err(unguarded(&trigger.table));
    }
    if !WriteOrigin::current().passes_policies() {
        check_lists_early(&table, &view, &trigger)?;
    }
    Ok(trigger)
}
