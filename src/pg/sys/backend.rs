//! The backend's own state: its roles, its transaction and its settings' variables.
//!
//! PostgreSQL's functions here take no pointer, only read, and cannot raise. So they are safe to call, and go without
//! the wrapper in which pgrx catches errors. Each statement calls dozens of them.

use std::ffi::c_int;

use pgrx::pg_sys::{self, FullTransactionId, Oid, Snapshot, SubTransactionId, TimestampTz, TransactionId};

unsafe extern "C-unwind" {
    pub safe fn GetAuthenticatedUserId() -> Oid;
    pub safe fn GetOuterUserId() -> Oid;
    pub safe fn GetSessionUserId() -> Oid;
    pub safe fn GetUserId() -> Oid;
    pub safe fn InNoForceRLSOperation() -> bool;
    pub safe fn InSecurityRestrictedOperation() -> bool;
    pub safe fn IsLogicalWorker() -> bool;

    pub safe fn GetCurrentSubTransactionId() -> SubTransactionId;
    pub safe fn GetCurrentTransactionNestLevel() -> c_int;
    pub safe fn GetTopFullTransactionIdIfAny() -> FullTransactionId;
    pub safe fn GetTopTransactionIdIfAny() -> TransactionId;
    pub safe fn IsAbortedTransactionBlockState() -> bool;
    pub safe fn IsInParallelMode() -> bool;
    pub safe fn IsSubTransaction() -> bool;
    pub safe fn IsTransactionBlock() -> bool;
    pub safe fn IsTransactionOrTransactionBlock() -> bool;
    pub safe fn IsTransactionState() -> bool;
    pub safe fn ReadNextFullTransactionId() -> FullTransactionId;
    pub safe fn TransactionIdIsCurrentTransactionId(id: TransactionId) -> bool;

    pub safe fn GetCurrentTimestamp() -> TimestampTz;
    pub safe fn GetCurrentTransactionStartTimestamp() -> TimestampTz;
    /// When the client's latest message arrived.
    #[link_name = "GetCurrentStatementStartTimestamp"]
    pub safe fn message_time() -> TimestampTz;

    pub safe fn ActiveSnapshotSet() -> bool;
    /// There must be one.
    pub unsafe fn GetActiveSnapshot() -> Snapshot;
}

/// Makes a function of each of PostgreSQL's variables, which gives its value.
macro_rules! variables {
    ($($name:ident: $type:ty;)+) => {$(
        #[allow(non_snake_case, reason = "the name is PostgreSQL's")]
        #[inline]
        pub fn $name() -> $type {
            // SAFETY: the backend has one thread. The read is volatile, since signal handlers set some of these.
            unsafe { (&raw const pg_sys::$name).read_volatile() }
        }
    )+};
}

variables! {
    CurrentMemoryContext: pg_sys::MemoryContext;
    ActivePortal: pg_sys::Portal;
    debug_query_string: *const std::ffi::c_char;
    InitializingParallelWorker: bool;
    Mode: pg_sys::ProcessingMode::Type;
    MyDatabaseId: Oid;
    MyProcPort: *mut pg_sys::Port;
    ParallelWorkerNumber: c_int;
    proc_exit_inprogress: bool;

    CritSectionCount: u32;
    InterruptHoldoffCount: u32;
    InterruptPending: c_int;
    ProcDiePending: c_int;
    QueryCancelPending: c_int;

    check_function_bodies: bool;
    cpu_operator_cost: f64;
    Debug_print_plan: bool;
    enable_bitmapscan: bool;
    enable_indexscan: bool;
    enable_seqscan: bool;
    max_locks_per_xact: c_int;
    MaxBackends: c_int;
    NBuffers: c_int;
    parallel_leader_participation: bool;
    row_security: bool;
    SessionReplicationRole: c_int;
    StatementTimeout: c_int;
    work_mem: c_int;
    XactIsoLevel: c_int;
}

pub fn is_in_trigger() -> bool {
    // SAFETY: it takes no argument, and so does not look at the call.
    unsafe { pg_sys::pg_trigger_depth(std::ptr::null_mut()) }.value() != 0
}

pub fn is_parallel_worker() -> bool {
    ParallelWorkerNumber() >= 0
}
