//! Makes protected queries faster. The policies decide with or without it.
//!
//! A superuser can turn all of it off with `ambit._optimize`, which is for tests: see `tests/run --no-optimize`.

mod cursors;
pub(super) mod fusing;
pub(super) mod limit_costs;
mod memberships;
pub(super) mod merge_append;
pub(super) mod plain_index_scans;
pub(super) mod plan_cache;
pub(super) mod searchable;
pub mod selectivity;
mod statistics;
mod support;
pub(super) mod tenant_conditions;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use pgrx::pg_sys;

static IS_ON: AtomicBool = AtomicBool::new(true);

/// Plans that were made while it was on stay as they are.
pub(super) fn is_on() -> bool {
    IS_ON.load(Relaxed)
}

pub(super) fn define_setting() {
    // SAFETY: the strings and the variable are static, as PostgreSQL requires.
    unsafe {
        // Defining a setting sets it again from its placeholder, which parallel mode forbids.
        if !pg_sys::IsInParallelMode() {
            pg_sys::DefineCustomBoolVariable(
                c"ambit._optimize".as_ptr(),
                c"Off leaves out all that only makes plans faster. For tests.".as_ptr(),
                std::ptr::null(),
                IS_ON.as_ptr(),
                true,
                pg_sys::GucContext::PGC_SUSET,
                (pg_sys::GUC_NO_SHOW_ALL | pg_sys::GUC_NOT_IN_SAMPLE) as _,
                None,
                None,
                None,
            );
        }
    }
}
