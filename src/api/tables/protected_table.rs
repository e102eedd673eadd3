//! A protected table's settings, and what they make of one of its rows.

use uuid::Uuid;

use crate::api::act::latest;
use crate::api::log::Entry;
use crate::api::place::checks::out_of_scope;
use crate::model::caller::{Caller, addressed_context};
use crate::model::facts::error::{Code, Result, invalid, unauthenticated};
use crate::model::facts::store::Store;
use crate::model::facts::verbs::Action;
use crate::model::tables::protection::{Columns, Place, Protection};
use crate::model::tables::row_lists::RowLists;
use crate::pg::calls::trigger::Tuple;
use crate::pg::relation::{Column, Relation};
use crate::pg::session::settings;
use crate::pg::session::view::View;
use crate::pg::values::jsonb::StoredSet;

pub struct ProtectedTable {
    pub protection: Protection,
    pub columns: Columns<Column>,
}

impl ProtectedTable {
    pub fn of(table: &Relation) -> Result<Self> {
        let (protection, columns) = table.protection_and_columns().ok_or_else(|| {
            invalid(format!("{} is not protected, or has lost its settings", table.name()))
                .hint("Call ambit.protect() on it.")
        })?;
        Ok(Self { protection, columns })
    }

    /// The row's one scope, where it has one.
    pub fn scope(&self, row: &Tuple) -> Result<Option<Uuid>> {
        match (self.protection.place, &self.columns.scope) {
            (Place::Scope | Place::Tree { .. }, Some(column)) => row.column(column.number).get(),
            _ => Ok(None),
        }
    }

    pub fn scope_set(&self, row: &Tuple) -> Result<StoredSet> {
        match (self.protection.place, &self.columns.scope) {
            (Place::ScopeSet, Some(column)) => row.column(column.number).get(),
            _ => Ok(StoredSet(None)),
        }
    }

    pub fn lists(&self, row: &Tuple) -> Result<Option<RowLists>> {
        let (Some(columns), Some(default)) = (&self.columns.lists, &self.protection.default_policy) else {
            return Ok(None);
        };
        Ok(Some(RowLists {
            owner: row.column(columns.owner.number).get()?,
            readers: row.column(columns.readers.number).get()?,
            writers: row.column(columns.writers.number).get()?,
            policy: row.column(columns.policy.number).get::<Option<String>>()?.unwrap_or_else(|| default.clone()),
        }))
    }

    /// What the table's policy for an action decides, with the reason.
    pub fn require(&self, store: &dyn Store, caller: &Caller, action: Action, row: &Tuple) -> Result<()> {
        if let Some(resource) = &self.protection.resource {
            caller.capabilities(store).require_action(resource, action)?;
        }
        let reach = caller.reach(store);
        let need = if self.protection.is_tree() { action.bundle() } else { action.verb() };
        let in_place = match self.protection.place {
            Place::Context(context) => caller.allows_unscoped(store, action, context),
            Place::ScopeSet => self.scope_set(row)?.0.is_some_and(|set| reach.allows_set(store, action, &set)),
            Place::Scope | Place::Tree { .. } => self.scope(row)?.is_some_and(|scope| reach.allows(store, need, scope)),
        };
        if !in_place {
            return Err(out_of_scope(need));
        }
        match self.lists(row)? {
            Some(lists) if !caller.memberships(store).admit(store, &lists.keys(action)) => {
                Err(Code::Forbidden.error(format!("the row's lists do not let the caller {} it", action.name())))
            }
            _ => Ok(()),
        }
    }
}

/// Logs a write by whoever made it: an identity, or a role that bypasses RLS.
pub fn log_write(table: &Relation, protection: &Protection, entry: Entry, scope: Option<Uuid>) -> Result<()> {
    let view = View::current();
    let identity = view.logged_in().and_then(|caller| caller.identity.as_ref());
    let context = match (protection.place, scope.and_then(|id| latest().scope(id)), view.any_caller()) {
        // A statement must not shed its identity between the write and the log.
        (.., None) if table.binds_caller() => return Err(unauthenticated()),
        (Place::Context(context), ..) => context,
        (_, Some(scope), _) => scope.context,
        (.., Some(caller)) => caller.context,
        _ => addressed_context(&view.store, &settings::connection())?,
    };
    entry.with("table", table.name()).write(context, identity);
    Ok(())
}
