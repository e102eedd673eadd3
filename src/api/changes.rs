//! The trigger that records each transaction that writes Ambit's tables.

use crate::model::facts::error::Result;
use crate::pg::fmgr::call::export;
use crate::pg::fmgr::trigger::Trigger;
use crate::pg::store::changes;

export!(note_change, note_grant);

fn note_change(trigger: Trigger) -> Result<Trigger> {
    changes::note(&trigger.table, None);
    Ok(trigger)
}

/// For a row of `ambit.permissions`, whose first column is the agent.
fn note_grant(trigger: Trigger) -> Result<Trigger> {
    for row in trigger.old.iter().chain(&trigger.new) {
        changes::note(&trigger.table, row.column(1).get()?);
    }
    Ok(trigger)
}
