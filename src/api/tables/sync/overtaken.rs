//! Rows that are changed again before their own trigger has fired.
//!
//! AFTER triggers wait for the end of their statement. A statement that runs inside it, from a function or from another
//! trigger, is followed first. So a row can be counted out before it has been counted in. That is noted here, and the
//! row is then not counted in at all, or its grant would outlast it.

use std::cell::RefCell;
use std::collections::BTreeMap;

use uuid::Uuid;

use crate::model::facts::names;
use crate::model::tables::membership::Member;
use crate::pg::session::commit;
use crate::pg::session::view::{self, StatementId};
use crate::pg::store::snapshot;

/// A source, a scope, a mode, and an agent's id or, if it has none yet, its name.
type Entry = (Uuid, String, Option<i32>, String);

thread_local! {
    /// For each time that an entry was missed, the statement and its subtransaction.
    static MISSED: RefCell<BTreeMap<Entry, Vec<(StatementId, u32)>>> = const { RefCell::new(BTreeMap::new()) };
}

fn entry(source: Uuid, member: &Member, agent: Option<Uuid>) -> Entry {
    let agent = agent.map_or_else(|| names::composed(&member.agent), |id| id.to_string());
    (source, member.scope.clone(), member.mode, agent)
}

/// For a row that has gone, and that no count included.
pub fn note(source: Uuid, member: &Member, agent: Option<Uuid>) {
    let (now, made_in) = (view::statement(), commit::subtransaction_id());
    MISSED.with_borrow_mut(|missed| {
        if missed.values().flatten().next().is_some_and(|((transaction, _), _)| *transaction != now.0) {
            missed.clear();
        }
        missed.entry(entry(source, member, agent)).or_default().push((now, made_in));
    });
}

/// Whether a statement inside the running one has counted out a row like this new one. Each such row counts once.
pub fn take(source: Uuid, member: &Member, agent: impl FnOnce() -> Option<Uuid>) -> bool {
    if MISSED.with_borrow(BTreeMap::is_empty) {
        return false;
    }
    let now = view::statement();
    let is_inside = |(then, made_in): &(StatementId, u32)| {
        then.0 == now.0 && then.1 > now.1 && snapshot::is_own_transaction(*made_in)
    };
    let take_one = |entry: Entry| {
        MISSED.with_borrow_mut(|missed| {
            let times = missed.get_mut(&entry)?;
            times.swap_remove(times.iter().rposition(is_inside)?);
            times.is_empty().then(|| missed.remove(&entry));
            Some(())
        })
    };
    [agent(), None].into_iter().any(|agent| take_one(entry(source, member, agent)).is_some())
}
