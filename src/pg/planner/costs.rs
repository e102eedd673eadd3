//! Stepping in between the planner and an index's own cost estimator.

use pgrx::pg_sys::{self, IndexOptInfo, IndexPath, NodeTag, PlannerInfo};

use crate::pg::is_ambits_function;
use crate::pg::sys::nodes;

pub(super) type Estimator = unsafe extern "C-unwind" fn(
    *mut PlannerInfo,
    *mut IndexPath,
    f64,
    *mut f64,
    *mut f64,
    *mut f64,
    *mut f64,
    *mut f64,
);

/// # Safety
/// The index is the planner's.
pub(in crate::pg) unsafe fn replace_estimator(index: *mut IndexOptInfo, estimator: Estimator) {
    // SAFETY: the planner calls the field with this signature, though some versions declare it with none.
    unsafe { (&raw mut (*index).amcostestimate).cast::<Estimator>().write(estimator) }
}

/// # Safety
/// The index is the planner's.
pub(in crate::pg) unsafe fn own_estimator(index: *mut IndexOptInfo) -> Estimator {
    // SAFETY: the index's method exists.
    unsafe { (*pg_sys::GetIndexAmRoutineByAmId((*index).relam, false)).amcostestimate }
        .expect("every index method estimates its cost")
}

/// Whether an index clause was derived from one of Ambit's predicates.
///
/// # Safety
/// The clause is the planner's.
pub(in crate::pg) unsafe fn is_derived(clause: *mut pg_sys::IndexClause) -> bool {
    // SAFETY: as the caller promises; the tag is checked.
    unsafe {
        nodes::downcast::<pg_sys::FuncExpr>((*(*clause).rinfo).clause.cast(), NodeTag::T_FuncExpr)
            .is_some_and(|call| is_ambits_function(call.funcid))
    }
}
