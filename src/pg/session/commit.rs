//! Work that waits for the end of the transaction, when its statements and its deferred triggers have all run.

use std::cell::RefCell;

use pgrx::pg_sys;

use crate::model::facts::error::Result;
use crate::pg::store::snapshot::Snapshot;
pub use crate::pg::store::snapshot::subtransaction_id;
use crate::pg::sys::{report, rethrow};

type Task = fn() -> Result<()>;

thread_local! {
    static TASKS: RefCell<Vec<Task>> = const { RefCell::new(Vec::new()) };
}

/// Runs a task once, just before the transaction commits or is prepared. Its error rolls the transaction back.
pub fn run_before(task: Task) {
    TASKS.with_borrow_mut(|tasks| {
        if !tasks.iter().any(|other| std::ptr::fn_addr_eq(*other, task)) {
            tasks.push(task);
        }
    });
}

/// # Safety
/// The transaction is about to commit, and no Rust frame between this and PostgreSQL has anything to drop.
pub(in crate::pg) unsafe fn run_tasks() {
    while let Some(task) = TASKS.with_borrow_mut(|tasks| (!tasks.is_empty()).then(|| tasks.remove(0))) {
        // SAFETY: the transaction is still in progress, and this frame has nothing to drop.
        unsafe {
            rethrow::guard(|| {
                pg_sys::CommandCounterIncrement();
                Snapshot::next().while_active(task).unwrap_or_else(|error| report::raise(error));
            });
        }
    }
}

pub(in crate::pg) fn drop_tasks() {
    // A backend that is exiting aborts from wherever it was, perhaps with these borrowed.
    _ = TASKS.with(|tasks| tasks.try_borrow_mut().map(|mut tasks| tasks.clear()));
}
