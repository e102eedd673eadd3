//! Keeps a confined connection from restarting or stalling the cluster.
//!
//! | file | bounds |
//! |---|---|
//! | `private_memory` | The memory of the backend, and of each of its parallel workers. |
//! | `shared_memory` | Savepoints, locks and portals. |
//! | `calls` | The work that a function does between two checks for interrupts. |
//! | `libraries` | libxml and C++ code, which may crash when `malloc` fails. |
//! | `runaways` | Libraries that check neither interrupts nor the stack, such as libxml and PostGIS. |
//!
//! Nothing here runs in a process until it is known to be confined.

pub(in crate::pg) mod calls;
mod libraries;
pub(in crate::pg) mod private_memory;
#[cfg(target_os = "linux")]
mod runaways;
pub(in crate::pg) mod shared_memory;

use std::ffi::CStr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use pgrx::pg_sys::{self, QueryDesc};
use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting};

use crate::model::confinement::costs::{self, QuerySize};
use crate::model::confinement::terms::{self, Terms};
use crate::model::facts::error::Result;
use crate::pg::confinement::deadline;
use crate::pg::sys::{backend, guc, report, rethrow};
use shared_memory::MAX_SAVEPOINTS;

const MEMORY_LIMIT: &CStr = c"ambit.memory_limit";
/// Workers get their leader's settings. This one tells them that it is confined, and for how long a transaction may run.
const LEADERS_TIMEOUT: &CStr = c"ambit._transaction_timeout";

static MEMORY_LIMIT_KB: GucSetting<i32> = GucSetting::<i32>::new(-1);
static LEADERS_TIMEOUT_MS: GucSetting<i32> = GucSetting::<i32>::new(-1);
static IS_DEFINED: AtomicBool = AtomicBool::new(false);
static IS_LIMITED: AtomicBool = AtomicBool::new(false);

/// Must follow the taking back of a confined connection's options. Until then these are placeholders, in which an option
/// hides the value that is stored with the role.
pub(super) fn define_settings() {
    // Defining a setting sets it again from its placeholder, which parallel mode forbids. No confined connection loads
    // the library that late.
    if backend::IsInParallelMode() || IS_DEFINED.swap(true, Relaxed) {
        return;
    }
    let define = |name, description, value, least, flags| {
        GucRegistry::define_int_guc(name, description, c"", value, least, i32::MAX, GucContext::Suset, flags)
    };
    let about_memory =
        c"The private memory of each process of a confined role. -1 goes by work_mem, and 0 is no limit.";
    define(MEMORY_LIMIT, about_memory, &MEMORY_LIMIT_KB, -1, GucFlags::UNIT_KB);
    let about_savepoints = c"How deep a confined role may nest savepoints.";
    define(c"ambit.max_savepoints", about_savepoints, &MAX_SAVEPOINTS, 0, GucFlags::empty());
    let private = GucFlags::NO_SHOW_ALL | GucFlags::DISALLOW_IN_FILE;
    define(LEADERS_TIMEOUT, c"Tells parallel workers that they are confined.", &LEADERS_TIMEOUT_MS, -1, private);
}

/// For a confined connection, once it has taken back its options.
pub(super) fn impose(terms: &Terms) {
    define_settings();
    let kilobytes = terms::memory_limit_kb(MEMORY_LIMIT_KB.get(), backend::work_mem());
    guc::overrule(MEMORY_LIMIT, &kilobytes.to_string());
    guc::overrule(LEADERS_TIMEOUT, &terms.transaction_timeout_ms.to_string());
    // LLVM checks no interrupts, and does not survive a failed allocation. Drivers set `jit` itself, so that stays open.
    guc::overrule(c"jit_above_cost", "-1");
    if kilobytes > 0 {
        // Its table is in shared memory, and outgrows `work_mem` without bound where many rows have one key.
        guc::overrule(c"enable_parallel_hash", "off");
    }
    limit_process(terms.transaction_timeout_ms);
}

/// Whether this is a confined connection's backend, or one of its parallel workers.
pub(in crate::pg) fn are_imposed() -> bool {
    IS_LIMITED.load(Relaxed)
}

fn limit_process(transaction_timeout_ms: i32) {
    if !IS_LIMITED.swap(true, Relaxed) {
        libraries::watch_libxml();
        #[cfg(target_os = "linux")]
        runaways::watch();
        if calls::intercept_built_ins().is_none() {
            pgrx::log!("Ambit cannot intercept built-in functions here, so one may run past a confined role's timeout");
        }
        private_memory::limit(MEMORY_LIMIT_KB.get());
    }
    deadline::start(transaction_timeout_ms);
}

/// For a client's query that has been analysed. The planner too can run for long between two checks for interrupts.
pub(super) fn check_query(size: QuerySize) -> Result<()> {
    if !deadline::has_time_for(costs::of_planning(size)) {
        return Err(costs::too_long("planning a statement of this size"));
    }
    shared_memory::check_locks().map(|()| private_memory::begin_query())
}

/// # Safety
/// The query is about to start, and no Rust frame between this and PostgreSQL has anything to drop.
pub(in crate::pg) unsafe fn before_start(query: *mut QueryDesc) {
    // SAFETY: the query is the executor's, and this frame has nothing to drop either.
    unsafe {
        // A worker gets its leader's settings one by one, so its limits have waited for its query.
        if backend::is_parallel_worker() && LEADERS_TIMEOUT_MS.get() >= 0 {
            rethrow::guard(|| limit_process(LEADERS_TIMEOUT_MS.get()));
        }
        check_if_clients(query, || {
            private_memory::begin_query();
            shared_memory::check_portals()
        });
    }
}

/// The statements of functions and triggers are many, and what they leave is counted with the client's.
///
/// # Safety
/// The query is the executor's, and no Rust frame between this and PostgreSQL has anything to drop.
pub(in crate::pg) unsafe fn check_if_clients(query: *mut QueryDesc, check: fn() -> Result<()>) {
    // SAFETY: the active portal is null or alive, and this frame has nothing to drop either.
    unsafe {
        if are_imposed()
            && !backend::is_parallel_worker()
            && pg_sys::ActivePortal.as_ref().is_some_and(|portal| portal.sourceText == (*query).sourceText)
        {
            rethrow::guard(|| check().unwrap_or_else(|refusal| report::raise(refusal)));
        }
    }
}
