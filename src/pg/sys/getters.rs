//! PostgreSQL's functions that only read the backend's state, and cannot raise.
//!
//! Each statement calls dozens of them, so they go without the wrapper in which pgrx catches errors.

use pgrx::pg_sys::{self, FullTransactionId, Oid, Snapshot, SubTransactionId, TimestampTz, TransactionId};

unsafe extern "C-unwind" {
    pub fn ActiveSnapshotSet() -> bool;
    pub fn GetActiveSnapshot() -> Snapshot;
    fn GetCurrentStatementStartTimestamp() -> TimestampTz;
    pub fn GetCurrentSubTransactionId() -> SubTransactionId;
    pub fn GetCurrentTimestamp() -> TimestampTz;
    pub fn GetOuterUserId() -> Oid;
    pub fn GetSessionUserId() -> Oid;
    pub fn GetTopFullTransactionIdIfAny() -> FullTransactionId;
    pub fn GetTopTransactionIdIfAny() -> TransactionId;
    pub fn GetUserId() -> Oid;
    pub fn InNoForceRLSOperation() -> bool;
    pub fn InSecurityRestrictedOperation() -> bool;
    pub fn IsLogicalWorker() -> bool;
    pub fn IsSubTransaction() -> bool;
    pub fn IsTransactionBlock() -> bool;
    pub fn ReadNextFullTransactionId() -> FullTransactionId;
}

/// When the client's latest message arrived.
pub fn message_time() -> TimestampTz {
    // SAFETY: it only reads the backend's state.
    unsafe { GetCurrentStatementStartTimestamp() }
}

pub fn is_in_trigger() -> bool {
    // SAFETY: it only reads the backend's state, and takes no argument.
    unsafe { pg_sys::pg_trigger_depth(std::ptr::null_mut()) }.value() != 0
}

pub fn is_parallel_worker() -> bool {
    // SAFETY: a plain read of a global of this thread.
    unsafe { pg_sys::ParallelWorkerNumber >= 0 }
}
