//! The log of writes to a table that is protected with `audit`.

use std::cell::RefCell;

use serde_json::{Value, json};
use uuid::Uuid;

use crate::api::act::latest;
use crate::api::log::{self, Entry};
use crate::model::caller::addressed_context;
use crate::model::facts::error::{Result, unauthenticated};
use crate::model::facts::store::Store;
use crate::model::facts::verbs::Action;
use crate::model::placement::path_rows::Finder;
use crate::model::tables::protection::Protection;
use crate::model::tables::row::{Readership, RowPlace};
use crate::pg::catalog::relation::{Column, Relation};
use crate::pg::catalog::table_settings::ProtectedTable;
use crate::pg::fmgr::call::export;
use crate::pg::fmgr::trigger::Trigger;
use crate::pg::session::settings;
use crate::pg::session::view::CallerView;
use crate::pg::session::write_origin::WriteOrigin;
use crate::pg::store::snapshot::Snapshot;
use crate::pg::store::tables::Tables;
use crate::pg::values::tuple::Tuple;

export!(audit_row);

thread_local! {
    static ERASED: RefCell<Option<Vec<String>>> = const { RefCell::new(None) };
}

/// Runs a purge, and returns the `detail` by which the log knows each audited row that it has deleted.
pub fn noting_erased_rows<T>(purge: impl FnOnce() -> T) -> (T, Vec<String>) {
    struct Restore(Option<Vec<String>>);
    impl Drop for Restore {
        fn drop(&mut self) {
            ERASED.set(self.0.take());
        }
    }

    let _restore = Restore(ERASED.replace(Some(Vec::new())));
    (purge(), ERASED.take().unwrap_or_default())
}

/// A row that leaves a scope is logged on that scope too, for its admins to see.
fn audit_row(trigger: Trigger) -> Result<Trigger> {
    let origin = WriteOrigin::current();
    if origin.is_subscriber || trigger.is_restored_row() {
        return Ok(trigger);
    }
    // An entry for each row would tell which rows the tenant had, or which of them named the person.
    if origin.is_erasing(&trigger.table) {
        if let (Some(row), None, true) = (&trigger.old, &trigger.new, ERASED.with_borrow(Option::is_some)) {
            let detail = json!({"table": trigger.table.name(), "key": primary_key(&trigger.table, row)?}).to_string();
            ERASED.with_borrow_mut(|erased| erased.get_or_insert_default().push(detail));
        }
        return Ok(trigger);
    }
    let table = ProtectedTable::of(&trigger.table)?;
    let mut logged = None;
    for row in trigger.new.iter().chain(&trigger.old) {
        let access_in = |store| table.access(&store, &Finder::default(), table.row(row)?);
        let access = match access_in(latest())? {
            // The statement may have deleted the row's parent.
            lost if lost.place == RowPlace::Scope(None) => access_in(Tables::new(Snapshot::active()))?,
            access => access,
        };
        let (scope, any_scope) = (access.place.scope(), access.place.scopes().first().copied());
        if logged.replace(scope) != Some(scope) {
            let keys = access.keys(Action::Read).collect();
            let readership = Readership { resource: table.protection.resource.clone(), place: access.place, keys };
            let entry = Entry::new(trigger.operation()).on(scope).of_row(primary_key(&trigger.table, row)?, readership);
            log_write(&trigger.table, &table.protection, entry, any_scope)?;
        }
    }
    Ok(trigger)
}

fn primary_key(table: &Relation, row: &Tuple) -> Result<serde_json::Map<String, Value>> {
    let entry = |column: Column| {
        let value = row.column(column.number);
        Ok((column.name, value.integer().map_or(value.to_text()?.into(), Value::from)))
    };
    table.primary_key().into_iter().map(entry).collect()
}

/// Logs a write by whoever made it: an identity, or a role that bypasses RLS.
pub fn log_write(table: &Relation, protection: &Protection, entry: Entry, scope: Option<Uuid>) -> Result<()> {
    let view = CallerView::current();
    let context = match (protection.place.context(), scope.and_then(|id| latest().scope(id)), view.any_caller()) {
        // A statement must not shed its identity between the write and the log.
        (.., None) if table.binds_caller() => return Err(unauthenticated()),
        (Some(context), ..) => context,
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
