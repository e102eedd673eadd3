//! The log of writes to a table that is protected with `audit`.

use std::rc::Rc;

use serde_json::Value;
use uuid::Uuid;

use super::protected_table::ProtectedTable;
use crate::api::act::latest;
use crate::api::log::{self, Entry};
use crate::model::caller::addressed_context;
use crate::model::facts::error::{Result, unauthenticated};
use crate::model::facts::store::Store;
use crate::model::facts::verbs::Action;
use crate::model::tables::protection::{Place, Protection};
use crate::model::tables::row::{Readership, RowAccess};
use crate::pg::calls::call::{Memo, export};
use crate::pg::calls::trigger::{Trigger, Tuple};
use crate::pg::relation::{Column, Relation};
use crate::pg::session::view::View;
use crate::pg::session::{restore, settings};

export!(audit_row);

/// A row that leaves a scope is logged on that scope too, for its admins to see.
fn audit_row(memo: Memo<Rc<ProtectedTable>>, trigger: Trigger) -> Result<Trigger> {
    if restore::is_subscriber() || (trigger.old.is_none() && restore::replays_row()) {
        return Ok(trigger);
    }
    let table = ProtectedTable::remembered(memo, &trigger.table)?;
    let mut logged = None;
    for row in trigger.new.iter().chain(&trigger.old) {
        let RowAccess { place, lists } = table.access(row)?;
        let (scope, any_scope) = (place.scope(), place.any_scope());
        if logged.replace(scope) != Some(scope) {
            let keys = lists.map(|lists| lists.keys(Action::Read));
            let readership = Readership { resource: table.protection.resource.clone(), place, keys };
            let entry = Entry::new(trigger.operation()).on(scope).of_row(primary_key(&trigger.table, row)?, readership);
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

/// Logs a write by whoever made it: an identity, or a role that bypasses RLS.
pub fn log_write(table: &Relation, protection: &Protection, entry: Entry, scope: Option<Uuid>) -> Result<()> {
    let view = View::current();
    let context = match (protection.place, scope.and_then(|id| latest().scope(id)), view.any_caller()) {
        // A statement must not shed its identity between the write and the log.
        (.., None) if table.binds_caller() => return Err(unauthenticated()),
        (Place::Context(context), ..) => context,
        (_, Some(scope), _) => scope.context,
        (.., Some(caller)) => caller.context,
        _ => addressed_context(&view.store, &settings::connection())?,
    };
    if table.binds_caller() {
        log::require_same_writer(view.identity())?;
    }
    entry.with("table", table.name()).write(context, view.identity());
    Ok(())
}
