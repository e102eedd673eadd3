//! Bounds what a transaction holds in the memory that all backends share.

use pgrx::{GucSetting, pg_sys};

use crate::model::confinement::terms::{DEFAULT_MAX_SAVEPOINTS, MAX_PORTALS};
use crate::model::facts::error::{Result, check_limit};
use crate::pg::sys::backend;

pub(super) static MAX_SAVEPOINTS: GucSetting<i32> = GucSetting::<i32>::new(DEFAULT_MAX_SAVEPOINTS);

/// Each open savepoint that has written holds a place in the lock table.
pub(in crate::pg) fn check_savepoint() -> Result<()> {
    // The transaction itself is level 1, so this is the depth of the new savepoint.
    let depth = backend::GetCurrentTransactionNestLevel();
    check_limit(depth as usize, MAX_SAVEPOINTS.get() as usize, "open savepoints").map_err(|error| {
        error.hint("RELEASE a savepoint when it has served, also after ROLLBACK TO. A superuser can raise ambit.max_savepoints.")
    })
}

/// A portal that has stopped part way keeps its pages pinned in `shared_buffers`.
pub(super) fn check_portals() -> Result<()> {
    // SAFETY: the active portal is null or alive. Each portal has a memory context, and they share a parent.
    let portals = unsafe {
        let first =
            pg_sys::ActivePortal.as_ref().and_then(|portal| (*(*portal.portalContext).parent).firstchild.as_ref());
        std::iter::successors(first, |context| context.nextchild.as_ref()).count()
    };
    check_limit(portals, MAX_PORTALS, "open portals").map_err(|error| error.hint("Close each one when it has served."))
}

/// Leaves half of the lock table to other connections. Without a place there, none can even start.
pub(in crate::pg) fn check_locks() -> Result<()> {
    let places = backend::max_locks_per_xact() as usize * backend::MaxBackends() as usize;
    check_limit(locks_held(), places / 2, "locks in a transaction").map_err(|error| {
        error.hint("Use fewer tables or partitions in one transaction, or raise max_locks_per_transaction.")
    })
}

/// Those on the fast path take no place in the table, and most transactions have no others.
fn locks_held() -> usize {
    let mut count = 0;
    for partition in 0..pg_sys::NUM_LOCK_PARTITIONS as usize {
        // SAFETY: each list is a ring, and is walked under its partition's lock. Another backend can only add to it, so
        // the look at its head needs none, as in `LockReleaseAll`.
        unsafe {
            #[cfg(feature = "pg15")]
            let head = &raw mut (*pg_sys::MyProc).myProcLocks[partition];
            #[cfg(not(feature = "pg15"))]
            let head = &raw mut (*pg_sys::MyProc).myProcLocks[partition].head;
            if (&raw const (*head).next).read_volatile() != head {
                let place = pg_sys::LOCK_MANAGER_LWLOCK_OFFSET as usize + partition;
                let lock = pg_sys::MainLWLockArray.add(place).cast::<pg_sys::LWLock>();
                pg_sys::LWLockAcquire(lock, pg_sys::LWLockMode::LW_SHARED);
                let links = std::iter::successors(Some((*head).next), |link| Some((**link).next));
                count += links.take_while(|link| *link != head).count();
                pg_sys::LWLockRelease(lock);
            }
        }
    }
    count
}
