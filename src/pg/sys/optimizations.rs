//! All that only saves time, and the private setting that leaves it out. No answer may depend on any of it.
//!
//! A superuser sets `ambit._optimize` to `off` for plans without Ambit's help, as `tests/run --no-optimize` does, or to
//! `no_` and one name, which is how `benches/run` shows what each is worth.

use std::sync::atomic::{AtomicI32, Ordering::Relaxed};

use pgrx::pg_sys;

/// Those before `CallerCache` change plans, and are in `pg/optimize`.
#[derive(Clone, Copy)]
pub enum Optimization {
    IndexConditions,
    ColumnStatistics,
    OwnMemberships,
    PlanVariants,
    TenantConditions,
    TenantConstants,
    LimitCosts,
    PlainIndexScans,
    MergeAppend,
    Searchable,
    CombinedCalls,
    CallerCache,
    RowCache,
    CallSiteCache,
    ParentCache,
    ParentLists,
    IndexProbes,
    LastChange,
    CacheSweep,
    Prefetch,
}

/// In the order of [`Optimization`].
const WITHOUT_EACH: [&std::ffi::CStr; 20] = [
    c"no_index_conditions",
    c"no_column_statistics",
    c"no_own_memberships",
    c"no_plan_variants",
    c"no_tenant_conditions",
    c"no_tenant_constants",
    c"no_limit_costs",
    c"no_plain_index_scans",
    c"no_merge_append",
    c"no_searchable",
    c"no_combined_calls",
    c"no_caller_cache",
    c"no_row_cache",
    c"no_call_site_cache",
    c"no_parent_cache",
    c"no_parent_lists",
    c"no_index_probes",
    c"no_last_change",
    c"no_cache_sweep",
    c"no_prefetch",
];
const OF_PLANS: i32 = (1 << Optimization::CallerCache as i32) - 1;

/// One bit for each that is left out.
static LEFT_OUT: AtomicI32 = AtomicI32::new(0);

impl Optimization {
    /// Plans and caches that were made while it was on stay as they are.
    #[inline]
    pub fn is_on(self) -> bool {
        LEFT_OUT.load(Relaxed) & 1 << self as i32 == 0
    }
}

pub(in crate::pg) fn define_setting() {
    let named = [(c"on", 0), (c"off", OF_PLANS)].into_iter().chain(WITHOUT_EACH.into_iter().zip((0..).map(|n| 1 << n)));
    let entries = named.map(|(name, val)| pg_sys::config_enum_entry { name: name.as_ptr(), val, hidden: false });
    let options = Vec::from_iter(entries.chain([Default::default()])).leak();
    // SAFETY: the strings, the variable and the options last as long as the process, and the last option has no name.
    unsafe {
        // Defining a setting sets it again from its placeholder, which parallel mode forbids.
        if !pg_sys::IsInParallelMode() {
            pg_sys::DefineCustomEnumVariable(
                c"ambit._optimize".as_ptr(),
                c"Leaves out what only saves time. For tests and benchmarks.".as_ptr(),
                std::ptr::null(),
                LEFT_OUT.as_ptr(),
                0,
                options.as_ptr(),
                pg_sys::GucContext::PGC_SUSET,
                (pg_sys::GUC_NO_SHOW_ALL | pg_sys::GUC_NOT_IN_SAMPLE) as _,
                None,
                None,
                None,
            );
        }
    }
}
