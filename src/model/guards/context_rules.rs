//! The limits that `set_context_rules` puts on a context's agents.

use foldhash::HashMap;
use uuid::Uuid;

use crate::model::facts::error::{Code, Error, Result, check_limit};
use crate::model::facts::records::Agent;
use crate::model::facts::store::Store;
use crate::model::place::tree::Lineage;

pub fn only_managers(deed: &str) -> Error {
    Code::Forbidden
        .error(format!("in this context only a manager can {deed}"))
        .hint("Name the agents or a group instead. The rule is grants_to_everyone, of ambit.set_context_rules().")
}

/// Whose allowance an agent's scopes count against. A bot can author bots, so this goes back to the first author.
pub fn maker_behind(store: &dyn Store, agent: &Agent) -> Uuid {
    let authors = std::iter::successors(agent.author, |author| store.agent(*author)?.author);
    authors.last().unwrap_or(agent.id)
}

/// Refuses a state in which a maker has more live scopes than the limit.
pub fn check_scopes_of(store: &dyn Store, maker: Uuid, limit: usize) -> Result<()> {
    let made: Vec<Uuid> = store.scopes_made_by(maker).collect();
    if made.len() <= limit {
        return Ok(());
    }
    // Some may lie below a deleted scope. Siblings share the answer.
    let mut is_live: HashMap<Uuid, bool> = HashMap::default();
    let parents = made.into_iter().filter_map(|id| store.scope(id)?.parent);
    let live =
        parents.filter(|parent| *is_live.entry(*parent).or_insert_with(|| Lineage::of(store, *parent).is_live()));
    check_limit(live.count(), limit, "live scopes for an agent and its bots")
        .map_err(|error| error.hint("Delete a scope first."))
}
