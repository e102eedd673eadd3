//! The rows of `ambit.permissions` that plain DML has changed, and that the last-admin guard has yet to judge.
//!
//! One statement may hand a scope over, so its rows are judged together, against what they were before.
//! A snapshot of the statement's start cannot stand for "before": the caller's own code may change access in
//! the middle of the statement. So each row's earlier value is kept here, and follows savepoints.

use std::cell::RefCell;
use std::collections::BTreeMap;

use pgrx::pg_sys::SubTransactionId;
use uuid::Uuid;

use crate::model::facts::records::Grant;
use crate::pg::sys::backend;

thread_local! {
    static CHANGES: RefCell<Vec<Change>> = const { RefCell::new(Vec::new()) };
    /// What follows from the changes that are not settled.
    static EARLIER: RefCell<EarlierRows> = RefCell::default();
}

struct Change {
    row: (Uuid, Uuid),
    earlier: Option<Grant>,
    made_in: SubTransactionId,
    /// The subtransaction in which the change passed the guard. If that rolls back, the grant that let it pass, such as
    /// a successor's, may be gone. The change is then judged again.
    settled_in: Option<SubTransactionId>,
}

#[derive(Default)]
struct EarlierRows {
    /// By agent and scope. `None` where there was no row.
    by_agent: BTreeMap<(Uuid, Uuid), Option<Grant>>,
    /// By scope and agent.
    by_scope: BTreeMap<(Uuid, Uuid), Option<Grant>>,
}

impl EarlierRows {
    /// False if an older value of the row is kept already.
    fn add(&mut self, (agent, scope): (Uuid, Uuid), earlier: Option<Grant>) -> bool {
        let is_first = !self.by_agent.contains_key(&(agent, scope));
        if is_first {
            self.by_agent.insert((agent, scope), earlier);
            self.by_scope.insert((scope, agent), earlier);
        }
        is_first
    }
}

/// `None` for a row that is not in the batch.
pub(super) fn earlier_row(agent: Uuid, scope: Uuid) -> Option<Option<Grant>> {
    EARLIER.with_borrow(|rows| rows.by_agent.get(&(agent, scope)).copied())
}

/// Those of one agent, or on one scope.
pub(super) fn earlier_rows(of: Uuid, by_scope: bool) -> Vec<Grant> {
    EARLIER.with_borrow(|rows| {
        let range = if by_scope { &rows.by_scope } else { &rows.by_agent }.range((of, Uuid::nil())..=(of, Uuid::max()));
        range.filter_map(|(_, grant)| *grant).collect()
    })
}

/// Notes that an agent's row on a scope is about to change.
pub fn add(agent: Uuid, scope: Uuid, earlier: Option<Grant>) {
    if EARLIER.with_borrow_mut(|rows| rows.add((agent, scope), earlier)) {
        let made_in = backend::GetCurrentSubTransactionId();
        let change = Change { row: (agent, scope), earlier, made_in, settled_in: None };
        CHANGES.with_borrow_mut(|changes| changes.push(change));
    }
}

/// The agent and the scope of each row.
pub fn rows() -> Vec<(Uuid, Uuid)> {
    EARLIER.with_borrow(|rows| rows.by_agent.keys().copied().collect())
}

/// Ends the batch, which has passed the guard.
pub fn close() {
    let current = backend::GetCurrentSubTransactionId();
    EARLIER.take();
    CHANGES.with_borrow_mut(|changes| {
        changes.retain(|change| change.made_in < current);
        changes.iter_mut().for_each(|change| _ = change.settled_in.get_or_insert(current));
    });
}

/// Undoes what happened in a subtransaction and in those that it started, which have higher ids.
pub(in crate::pg) fn roll_back(aborted: SubTransactionId) {
    // A backend that is exiting aborts from wherever it was, perhaps with these borrowed.
    if backend::proc_exit_inprogress() {
        return;
    }
    let mut reopened = EarlierRows::default();
    CHANGES.with_borrow_mut(|changes| {
        changes.retain(|change| change.made_in < aborted);
        for change in changes.iter_mut().filter(|change| change.settled_in.is_none_or(|id| id >= aborted)) {
            change.settled_in = None;
            reopened.add(change.row, change.earlier);
        }
        changes.shrink_to_fit();
    });
    EARLIER.set(reopened);
}
