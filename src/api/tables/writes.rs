//! What happens around a write to a protected table: clear refusals, the audit trail, and TRUNCATE.

use serde_json::Value;

use super::protected_table::{ProtectedTable, log_write};
use super::tree_tables;
use crate::api::act::operators_only;
use crate::api::log::Entry;
use crate::api::place::checks::out_of_scope;
use crate::model::facts::error::{Code, Error, Result};
use crate::model::facts::verbs::Action;
use crate::pg::calls::call::export;
use crate::pg::calls::trigger::{Trigger, Tuple};
use crate::pg::relation::{Column, Relation};
use crate::pg::session::settings;
use crate::pg::session::view::View;

export!(refuse_row, deny_loudly, audit_row, guard_truncate, settings_marker);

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

pub fn refused_row(mut reason: Error) -> Error {
    reason.message = format!("new row violates row-level security: {}", reason.message);
    reason
}

/// Under the SQLSTATE that PostgreSQL gives any refused row.
pub fn nobody() -> Error {
    Code::Forbidden.error("nobody is logged in").hint("Call ambit.login() in this transaction.")
}

/// Under `on_denied => 'error'` the policies let visible rows through to here, where only rows that the
/// statement would really change arrive.
fn deny_loudly(trigger: Trigger) -> Result<Trigger> {
    if let Some(old) = trigger.old.as_ref().filter(|_| trigger.table.binds_caller()) {
        let view = View::current();
        let action = if trigger.new.is_some() { Action::Write } else { Action::Delete };
        ProtectedTable::of(&trigger.table)?.require(&view.store, view.require_login()?, action, old)?;
    }
    Ok(trigger)
}

/// A row that leaves a scope is logged on that scope too, for its admins to see.
fn audit_row(trigger: Trigger) -> Result<Trigger> {
    if settings::is_restoring() {
        return Ok(trigger);
    }
    let table = ProtectedTable::of(&trigger.table)?;
    let mut logged = None;
    for row in trigger.new.iter().chain(&trigger.old) {
        let scope = table.scope(row)?;
        if logged.replace(scope) != Some(scope) {
            let entry = Entry::new(trigger.operation()).on(scope).with("key", primary_key(&trigger.table, row)?);
            let any_scope = scope.or(table.scope_set(row)?.0.and_then(|set| set.scopes().next()));
            log_write(&trigger.table, &table.protection, entry, any_scope)?;
        }
    }
    Ok(trigger)
}

fn primary_key(table: &Relation, row: &Tuple) -> Result<serde_json::Map<String, Value>> {
    let entry = |column: Column| {
        let value = row.column(column.number);
        let text = value.to_text()?;
        Ok((column.name, text.parse::<i64>().ok().filter(|_| value.is_integer()).map_or(text.into(), Value::from)))
    };
    table.primary_key().into_iter().map(entry).collect()
}

fn guard_truncate(trigger: Trigger) -> Result<Trigger> {
    if View::current().any_caller().is_none_or(|caller| caller.identity.is_some()) {
        let mut refusal = operators_only();
        refusal.message = format!("only an operator can truncate {}, which is protected", trigger.table.name());
        return Err(refusal);
    }
    if let Ok(table) = ProtectedTable::of(&trigger.table) {
        if table.protection.is_tree() {
            tree_tables::purge_all(&trigger.table, &table);
        }
        if table.protection.audit || table.protection.is_tree() {
            log_write(&trigger.table, &table.protection, Entry::new(trigger.operation()), None)?;
        }
    }
    Ok(trigger)
}

/// The function of the trigger that carries a table's settings. That trigger's condition is `false`.
fn settings_marker(trigger: Trigger) -> Result<Trigger> {
    Ok(trigger)
}
