//! Indexes and their paths, and stepping in between the planner and an index's own cost estimator.

use pgrx::pg_sys::{self, FuncExpr, IndexClause, IndexOptInfo, IndexPath, Oid, PlannerInfo};

use super::predicates::Function;
use super::scans::Root;
use crate::pg::sys::nodes::{List, Ptr, node_fields};
use crate::pg::sys::{lsyscache, rethrow};
use crate::pg::values::keys::KEY_TYPES;

const PROHIBITIVE_COST: f64 = 1e15;

node_fields!(unsafe {
    IndexPath = T_IndexPath { indexinfo: Ptr<IndexOptInfo>, indexclauses: List<IndexClause>, indexorderbys: List<Node> }
    IndexClause { rinfo: Ptr<RestrictInfo>, indexquals: List<RestrictInfo> }
    BitmapHeapPath = T_BitmapHeapPath { bitmapqual: Ptr<Path> }
    BitmapAndPath = T_BitmapAndPath { bitmapquals: List<Path> }
    BitmapOrPath = T_BitmapOrPath { bitmapquals: List<Path> }
});

/// How an index's paths differ from what the planner would make of them.
pub(in crate::pg) trait Estimator {
    /// The clauses that the path keeps, and what it costs on top of the index's own estimate for those. A clause that is
    /// dropped is tested in the scan's filter. A path with no cost loses even to one that the caller has disabled.
    fn adjust<'a>(root: Root<'a>, path: Ptr<'a, IndexPath>) -> (List<'a, IndexClause>, Option<f64>);
}

impl Ptr<'_, IndexOptInfo> {
    /// The type that each key column's operator class takes.
    pub fn key_types(self) -> Vec<Oid> {
        // SAFETY: the array has an entry for each key column.
        unsafe { std::slice::from_raw_parts(self.get().opcintype, self.get().nkeycolumns as usize) }.to_vec()
    }

    /// The operator family and the collation of the first column.
    pub fn first_key(self) -> (Oid, Oid) {
        // SAFETY: every index has a key column, and each array an entry for it.
        unsafe { (*self.get().opfamily, *self.get().indexcollations) }
    }

    /// For a btree whose first column is a tenant's or a member's key: its type, and its operator for equality.
    pub fn key_equality(self) -> Option<(Oid, Oid)> {
        let is_btree = self.get().relam == pg_sys::BTREE_AM_OID;
        let held = Some(self.key_types()[0]).filter(|held| is_btree && KEY_TYPES.contains(held))?;
        let equals = lsyscache::get_opfamily_member(self.first_key().0, held, held, pg_sys::BTEqualStrategyNumber as _);
        (equals != Oid::INVALID).then_some((held, equals))
    }

    pub fn estimate_by<E: Estimator>(self) {
        let estimator: pg_sys::amcostestimate_function = Some(estimate::<E>);
        // SAFETY: the planner calls the field with this signature, though some versions declare it with none.
        unsafe { (&raw mut (*self.raw()).amcostestimate).cast::<pg_sys::amcostestimate_function>().write(estimator) }
    }
}

unsafe extern "C-unwind" fn estimate<E: Estimator>(
    root: *mut PlannerInfo,
    path: *mut IndexPath,
    loops: f64,
    startup_cost: *mut f64,
    total_cost: *mut f64,
    selectivity: *mut f64,
    correlation: *mut f64,
    pages: *mut f64,
) {
    // SAFETY: the arguments are the planner's, and the index's own estimator takes the same.
    unsafe {
        rethrow::guard(|| {
            let (clauses, cost) = E::adjust(Ptr::new(root), Ptr::new(path));
            (*path).indexclauses = clauses.raw();
            let method = pg_sys::GetIndexAmRoutineByAmId((*(*path).indexinfo).relam, false);
            let own = (*method).amcostestimate.expect("every index method estimates its cost");
            pg_sys::ffi::pg_guard_ffi_boundary(|| {
                own(root, path, loops, startup_cost, total_cost, selectivity, correlation, pages)
            });
            for estimate in [startup_cost, total_cost] {
                *estimate = cost.map_or(PROHIBITIVE_COST, |cost| *estimate + cost);
            }
            #[cfg(feature = "pg18")]
            if cost.is_none() {
                (*path).path.disabled_nodes = i32::from(u16::MAX);
            }
        })
    }
}

impl Ptr<'_, IndexClause> {
    /// Whether it was derived from one of Ambit's predicates.
    pub fn is_derived(self) -> bool {
        self.rinfo().clause().cast::<FuncExpr>().and_then(Function::called_by).is_some()
    }
}

impl Ptr<'_, IndexPath> {
    pub fn has_derived_clause(self) -> bool {
        self.indexclauses().iter().any(|clause| clause.is_derived())
    }
}
