//! A row of a membership table whose agent's name changes. The new name is another agent, with grants of its own.

use uuid::Uuid;

use super::constraints::{Meaning, Update};
use super::noted::{Noted, before_transaction, left_behind};
use crate::api::act::latest;
use crate::api::tables::protected_table::{placeholder_values, values_in};
use crate::model::facts::error::{Code, Result};
use crate::model::facts::names::Reference;
use crate::model::facts::records::{Agent, ContextId};
use crate::model::facts::store::Store;
use crate::model::guards::restrictions;
use crate::model::place::groups;
use crate::pg::catalog::relation::Relation;
use crate::pg::catalog::table_settings::SyncedTable;
use crate::pg::session::commit;
use crate::pg::values::tuple::Tuple;

const HINT: &str = "Make the agent of the new name with ambit.create_agent(), and restrict or disable it likewise, in the \
                    same transaction. For another person, delete the row and insert a new one.";

thread_local! {
    static CHANGES: Noted<Change> = const { Noted::new() };
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Change {
    from: Uuid,
    to: String,
    meaning: Meaning,
}

fn agent_named(store: &dyn Store, context: ContextId, name: &str) -> Option<Agent> {
    groups::find_agent(store, context, &Reference::Text(name.into()))
}

pub fn note_update(table: &Relation, synced: &SyncedTable, old: &Tuple, new: &Tuple) -> Result<()> {
    let (template, columns) = (&synced.membership.agent, &synced.columns);
    let [old, new] = [old, new].map(|row| placeholder_values(template, &values_in(row, columns)));
    let update = Update { table, template, columns, old: &old?, new: &new? };
    let names = template.name(update.old).zip(template.name(update.new)).filter(|(old, new)| old != new);
    let Some((from, to)) = names else { return Ok(()) };
    let Some(from) = agent_named(&latest(), synced.membership.context, &from) else { return Ok(()) };
    for meaning in update.changed().map(|index| update.meaning_at(index)).filter(|meaning| *meaning != Meaning::Move) {
        CHANGES.with(|changes| changes.add(Change { from: from.id, to: to.clone(), meaning }));
        commit::run_before(judge_all);
    }
    Ok(())
}

fn judge_all() -> Result<()> {
    let (store, before) = (latest(), before_transaction());
    for Change { from, to, meaning } in CHANGES.with(Noted::take) {
        let Some(old) = store.agent(from).filter(|agent| !agent.deleted) else { continue };
        let is_another = meaning == Meaning::Unknown && agent_named(&before, old.context, &to).is_some();
        if is_another || meaning.is_move(&store, &before) {
            continue;
        }
        // A row that gives nothing yet makes no agent.
        let new = agent_named(&store, old.context, &to);
        if !old.enabled && new.as_ref().is_none_or(|agent| agent.enabled) {
            return Err(Code::Forbidden.error("a disabled member's new name would be an enabled agent").hint(HINT));
        }
        if let Some(scope) = restrictions::left_by_agent(&store, from, new.map_or(Uuid::nil(), |agent| agent.id)) {
            return Err(left_behind(&store, "a member's new name", scope).hint(HINT));
        }
    }
    Ok(())
}
