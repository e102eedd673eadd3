//! Following the rows of a membership table, in its triggers.

use super::synced_grants;
use crate::api::act::{self, Act, operators_only};
use crate::api::tables::placement::key_changes;
use crate::api::tables::placement::path::creator;
use crate::api::tables::protected_table::{placeholder_values, values_in};
use crate::model::facts::error::{Result, invalid};
use crate::model::facts::records::ContextId;
use crate::model::tables::membership::{Member, Modes};
use crate::pg::catalog::relation::{Column, Generated, Relation};
use crate::pg::catalog::table_settings::SyncedTable;
use crate::pg::fmgr::call::export;
use crate::pg::fmgr::trigger::Trigger;
use crate::pg::session::restore;
use crate::pg::session::write_origin::WriteOrigin;
use crate::pg::store::locks::ContextLock;
use crate::pg::values::tuple::Tuple;
use crate::pg::values::value::Value;

export!(sync_row, sync_end, sync_truncate);

impl SyncedTable {
    pub fn of(table: &Relation) -> Result<Self> {
        table.synced().ok_or_else(|| {
            invalid(format!("{} has lost the settings by which its rows give grants", table.name()))
                .hint("Call ambit.sync_grants() or ambit.unsync_grants() on it.")
        })
    }

    pub fn member(&self, row: &Tuple) -> Result<Option<Member>> {
        self.member_of(&values_in(row, &self.columns))
    }

    /// From the values of its columns, in their stored order.
    pub fn member_of(&self, values: &[Value]) -> Result<Option<Member>> {
        let role = match self.membership.modes {
            Modes::ByRole { column, .. } => values.get(column).copied(),
            Modes::Fixed(_) => None,
        };
        let role = match role {
            Some(flag) if flag.is_boolean() => flag.get::<Option<bool>>()?.map(|flag| flag.to_string()),
            role => role.map_or(Ok(None), |role| role.field_text(&[]))?,
        };
        let [agent, scope] =
            [&self.membership.agent, &self.membership.scope].map(|template| placeholder_values(template, values));
        self.membership.member(&agent?, &scope?, role)
    }
}

/// A publisher that has Ambit may send its grants along with the rows.
fn grants_are_replicated() -> bool {
    WriteOrigin::current().is_subscriber && restore::subscribes_to("ambit.permissions")
}

fn act_in(context: ContextId) -> Result<Act> {
    if WriteOrigin::current().is_subscriber { Act::by_owner(context) } else { Act::in_batch(context) }
}

fn sync_row(trigger: Trigger) -> Result<Trigger> {
    if grants_are_replicated() || trigger.is_restored_row() {
        return Ok(trigger);
    }
    let synced = SyncedTable::of(&trigger.table)?;
    let (old, new) = trigger.read_rows(|row| synced.member(row))?;
    let update = trigger.old.as_ref().zip(trigger.new.as_ref());
    // The application goes by the columns that a generated one comes from, so a change there is one of the membership.
    let has_new_source = |column: &Column| {
        column.generated == Generated::Stored
            && update.is_some_and(|(old, new)| trigger.table.changes_source_of(column, old, new))
    };
    if old != new || (old.is_some() && synced.columns.iter().any(has_new_source)) {
        if let Some((old, new)) = update.filter(|_| !WriteOrigin::current().is_subscriber) {
            key_changes::members::note_update(&trigger.table, &synced, old, new)?;
        }
        creator::meet_claim()?;
        let mut act = act_in(synced.membership.context)?;
        synced_grants::change(&mut act, trigger.table.oid(), &synced.membership, old.as_ref(), new.as_ref())?;
    }
    Ok(trigger)
}

/// The last-admin guard looks at the whole statement, so that one statement can hand a scope over.
fn sync_end(trigger: Trigger) -> Result<Trigger> {
    act::settle_batch().map(|()| trigger)
}

fn sync_truncate(trigger: Trigger) -> Result<Trigger> {
    if !grants_are_replicated() {
        let membership = SyncedTable::of(&trigger.table)?.membership;
        let mut act =
            act_in(membership.context).ok().filter(|act| act.caller.identity.is_none()).ok_or_else(operators_only)?;
        act.lock_context(ContextLock::Admins)?;
        synced_grants::replace_all(&mut act, &membership, &[])?;
    }
    Ok(trigger)
}
