//! Keeps the entries that an index finds from deciding whether, or how often, a caller's expression is evaluated.
//!
//! An index is searched before any policy applies. A scan evaluates its keys before it reads anything, which tells
//! nothing, but there are two exceptions:
//!
//! - A BitmapAnd skips its later scans, and so their keys, once its bitmap is empty.
//! - A recheck evaluates the keys again for each row that a lossy index or bitmap has found.
//!
//! Both are mended in the paths and not as the executor starts, since EvalPlanQual starts a plan with no hook.

use std::cmp::Reverse;

use pgrx::pg_sys::{self, BitmapAndPath, BitmapHeapPath, BitmapOrPath, IndexClause, IndexPath, List, Node, NodeTag};
use pgrx::pg_sys::{Path, PlannerInfo, RelOptInfo, RestrictInfo};

use super::evaluation::{Evaluation, Traits};
use super::qual_order;
use crate::pg::planner::{conditions, costs};
use crate::pg::sys::nodes;

/// Has an index give a bitmap, where a plain scan of it could evaluate a key anew for a hidden row. Only a bitmap
/// scan's recheck can be put behind the policies.
///
/// # Safety
/// The planner has just made its own paths for the table, which takes index scans.
pub(in crate::pg) unsafe fn avoid_plain_rechecks(root: *mut PlannerInfo, rel: *mut RelOptInfo) {
    // SAFETY: the list holds paths, and the tag is checked. No round brings back a path of the index.
    unsafe {
        let rechecks = |path: &*mut Path| {
            nodes::downcast::<IndexPath>(path.cast(), NodeTag::T_IndexPath).is_some_and(|scan| repeats_keys(root, scan))
        };
        while let Some(path) = nodes::items::<Path>((*rel).pathlist).find(rechecks) {
            (*(*path.cast::<IndexPath>()).indexinfo).amhasgettuple = false;
            (*rel).pathlist = pg_sys::list_delete_ptr((*rel).pathlist, path.cast());
            // It may have displaced any other path.
            pg_sys::add_path(rel, pg_sys::create_seqscan_path(root, rel, (*rel).lateral_relids, 0));
            pg_sys::create_index_paths(root, rel);
            pg_sys::create_tidscan_paths(root, rel);
        }
    }
}

/// A btree needs no recheck. Of the methods that order by a distance, GiST and SP-GiST may work it out again from the row.
///
/// # Safety
/// The path is the planner's.
unsafe fn repeats_keys(root: *mut PlannerInfo, scan: &IndexPath) -> bool {
    // SAFETY: the lists of an index path hold index clauses, and operators with the key on the right.
    unsafe {
        let method = (*scan.indexinfo).relam;
        let mut distances = nodes::items::<Node>(scan.indexorderbys).filter_map(|order| key_of(order));
        method != pg_sys::BTREE_AM_OID
            && (nodes::items(scan.indexclauses).any(|clause| evaluation_of(root, clause) > Evaluation::Repeatable)
                || [pg_sys::GIST_AM_OID, pg_sys::SPGIST_AM_OID].contains(&method)
                    && distances.any(|key| Traits::of(root, key).evaluation() > Evaluation::Repeatable))
    }
}

/// # Safety
/// No further path will be made for a scan of the table.
pub(in crate::pg) unsafe fn secure_bitmaps(root: *mut PlannerInfo, rel: *mut RelOptInfo) {
    // SAFETY: the lists hold paths, and the tag is checked.
    unsafe {
        let paths = nodes::items::<Node>((*rel).pathlist).chain(nodes::items((*rel).partial_pathlist));
        for scan in paths.filter_map(|path| nodes::downcast::<BitmapHeapPath>(path, NodeTag::T_BitmapHeapPath)) {
            let clauses = clauses_of(scan.bitmapqual);
            let is_plain = |clause: &*mut IndexClause| {
                evaluation_of(root, *clause) == Evaluation::Silent && !recheck_can_tell(root, rel, *clause)
            };
            if clauses.iter().all(is_plain) {
                continue;
            }
            let may_change_settings = clauses.iter().any(|clause| {
                evaluation_of(root, *clause) == Evaluation::Arbitrary
                    || keys_of(*clause).into_iter().any(|key| Traits::of(root, key).has_init_plan)
            });
            let unrepeatable = if may_change_settings { Evaluation::BySettings } else { Evaluation::Arbitrary };
            scan.bitmapqual =
                Bitmap { root, rel, parameters: scan.path.param_info, unrepeatable }.secured(scan.bitmapqual);
        }
    }
}

/// The tree of index scans below one bitmap heap scan.
struct Bitmap {
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    parameters: *mut pg_sys::ParamPathInfo,
    /// From here on, evaluating a key ahead of time does not settle what its own scan's evaluation will do.
    unrepeatable: Evaluation,
}

impl Bitmap {
    /// A copy, since paths share their parts.
    ///
    /// # Safety
    /// The path is a part of this tree.
    unsafe fn secured(&self, path: *mut Path) -> *mut Path {
        // SAFETY: each tag says what the path is, and a bitmap's leaves are index paths.
        unsafe {
            let parts = nodes::items::<Path>(parts_of(path)).map(|part| self.secured(part));
            // A key that moves to another scan may name a column of the outer side of a join.
            let head = Path { param_info: self.parameters, ..*path };
            match (*path).type_ {
                NodeTag::T_BitmapAndPath => match self.without_late_keys(parts.collect())[..] {
                    [only] => only,
                    ref all => {
                        let bitmapquals = nodes::list_of(all.iter().copied());
                        nodes::allocate(BitmapAndPath { path: head, bitmapquals, ..*path.cast() }).cast()
                    }
                },
                NodeTag::T_BitmapOrPath => {
                    nodes::allocate(BitmapOrPath { path: head, bitmapquals: nodes::list_of(parts), ..*path.cast() })
                        .cast()
                }
                _ => {
                    let scan: IndexPath = *path.cast();
                    let clauses = nodes::items(scan.indexclauses).map(|clause| self.with_guarded_recheck(clause));
                    nodes::allocate(IndexPath { path: head, indexclauses: nodes::list_of(clauses), ..scan }).cast()
                }
            }
        }
    }

    /// # Safety
    /// The clause is one of this tree's.
    unsafe fn with_guarded_recheck(&self, clause: *mut IndexClause) -> *mut IndexClause {
        // SAFETY: the clause is the planner's, and its restriction is a condition on the table.
        unsafe {
            let mut copy = *clause;
            if recheck_can_tell(self.root, self.rel, clause) {
                copy.rinfo = qual_order::behind_policies(self.root, &*self.rel, copy.rinfo);
            }
            nodes::allocate(copy)
        }
    }

    /// The parts of a BitmapAnd, of which only the first is sure to run. So the part whose keys can tell most goes
    /// first, and evaluates the keys of the others too. Any other whose keys are unrepeatable is left to the filter.
    ///
    /// # Safety
    /// The parts are copies that `secured` has made.
    unsafe fn without_late_keys(&self, mut parts: Vec<*mut Path>) -> Vec<*mut Path> {
        // SAFETY: the parts are bitmap paths, and only their own copies of index clauses are changed.
        unsafe {
            let of_clause = |clause: *mut IndexClause| evaluation_of(self.root, clause);
            let of_part = |part: &*mut Path| clauses_of(*part).into_iter().map(of_clause).max();
            parts.sort_by_cached_key(|part| Reverse(of_part(part).unwrap_or(Evaluation::Silent)));
            let first = parts[0];
            parts.retain(|part| *part == first || of_part(part) < Some(self.unrepeatable));

            let can_tell = |clause: &*mut IndexClause| of_clause(*clause) > Evaluation::Silent;
            let later = parts[1..].iter().flat_map(|part| clauses_of(*part)).filter(can_tell);
            let keys: Vec<*mut Node> = later.flat_map(|clause| keys_of(clause)).collect();
            if !keys.is_empty() {
                // Every BitmapAnd within has been sorted too, so no scan that comes before this one ends a BitmapAnd.
                let host = clauses_of(first).into_iter().find(can_tell).expect("the first part can tell most");
                evaluate_first(&mut *host, &keys);
            }
            parts
        }
    }
}

/// Makes the clause's first key `CASE WHEN a IS NULL AND false THEN NULL WHEN b IS NULL AND false … ELSE <the key> END`.
///
/// # Safety
/// The clause has a key, and `others` are keys of the same scan of a table.
unsafe fn evaluate_first(clause: &mut IndexClause, others: &[*mut Node]) {
    // SAFETY: only copies are changed, and the new key has the type and the value of the old.
    unsafe {
        let mut tests: Vec<*mut RestrictInfo> = nodes::items(clause.indexquals).collect();
        let test =
            tests.iter_mut().find(|test| key_of((***test).clause.cast()).is_some()).expect("the clause has a key");
        *test =
            nodes::allocate(RestrictInfo { clause: pg_sys::copyObjectImpl((**test).clause.cast()).cast(), ..**test });
        let cell = key_cell((**test).clause.cast()).expect("the copy has the same key");
        let key: *mut Node = (*cell).ptr_value.cast();
        let (casetype, casecollid) = (pg_sys::exprType(key), pg_sys::exprCollation(key));
        let never = |other: &*mut Node| {
            let is_null = nodes::allocate(pg_sys::NullTest {
                xpr: pg_sys::Expr { type_: NodeTag::T_NullTest },
                arg: pg_sys::copyObjectImpl(other.cast()).cast(),
                location: -1,
                ..Default::default()
            });
            nodes::allocate(pg_sys::CaseWhen {
                xpr: pg_sys::Expr { type_: NodeTag::T_CaseWhen },
                expr: pg_sys::make_andclause(nodes::list_of([is_null.cast(), pg_sys::makeBoolConst(false, false)])),
                result: conditions::null_of(casetype).cast(),
                location: -1,
            })
        };
        let case = pg_sys::CaseExpr {
            xpr: pg_sys::Expr { type_: NodeTag::T_CaseExpr },
            casetype,
            casecollid,
            args: nodes::list_of(others.iter().map(never)),
            defresult: key.cast(),
            location: -1,
            ..Default::default()
        };
        (*cell).ptr_value = nodes::allocate(case).cast();
        clause.indexquals = nodes::list_of(tests);
    }
}

/// # Safety
/// The path is a part of a bitmap's tree.
unsafe fn parts_of(path: *mut Path) -> *mut List {
    // SAFETY: each tag says what the path is.
    unsafe {
        match (*path).type_ {
            NodeTag::T_BitmapAndPath => (*path.cast::<BitmapAndPath>()).bitmapquals,
            NodeTag::T_BitmapOrPath => (*path.cast::<BitmapOrPath>()).bitmapquals,
            _ => std::ptr::null_mut(),
        }
    }
}

/// In the order in which their scans run.
///
/// # Safety
/// The path is a part of a bitmap's tree.
unsafe fn clauses_of(path: *mut Path) -> Vec<*mut IndexClause> {
    // SAFETY: the tag is checked. The planner has walked the same depth before.
    unsafe {
        match nodes::downcast::<IndexPath>(path.cast(), NodeTag::T_IndexPath) {
            Some(scan) => nodes::items(scan.indexclauses).collect(),
            None => nodes::items(parts_of(path)).flat_map(|part| clauses_of(part)).collect(),
        }
    }
}

/// Whether testing a hidden row against the clause's whole condition could be noticed.
///
/// # Safety
/// The clause is one of a path of the table's.
unsafe fn recheck_can_tell(root: *mut PlannerInfo, rel: *mut RelOptInfo, clause: *mut IndexClause) -> bool {
    // SAFETY: every index clause has a restriction, which holds a prepared expression.
    unsafe {
        let condition = (*(*clause).rinfo).clause.cast::<Node>();
        // The index may have been given only a part of a condition, and stops at the first of its lists that is empty.
        let may_have_unused_keys = (*clause).lossy || (*condition).type_ == NodeTag::T_ScalarArrayOpExpr;
        // Only `searchable` lets an index have an operator that is not leakproof.
        !pg_sys::restriction_is_securely_promotable((*clause).rinfo, rel)
            || evaluation_of(root, clause) > Evaluation::Repeatable
            || may_have_unused_keys
                && !is_ambits(clause)
                && Traits::of(root, condition).evaluation() > Evaluation::Silent
    }
}

/// # Safety
/// The clause is the planner's.
unsafe fn is_ambits(clause: *mut IndexClause) -> bool {
    // SAFETY: every index clause has a restriction.
    unsafe { (*(*clause).rinfo).security_level == 0 && costs::is_derived(clause) }
}

/// # Safety
/// The clause is one of a path of the root's.
unsafe fn evaluation_of(root: *mut PlannerInfo, clause: *mut IndexClause) -> Evaluation {
    // SAFETY: an index clause lists restrictions, whose keys are prepared expressions.
    unsafe {
        if is_ambits(clause) {
            return Evaluation::Silent;
        }
        if nodes::items::<RestrictInfo>((*clause).indexquals).any(|test| has_late_pattern((*test).clause.cast())) {
            return Evaluation::Arbitrary;
        }
        let of_key = |key| Traits::of(root, key).evaluation();
        keys_of(clause).into_iter().map(of_key).max().unwrap_or(Evaluation::Silent)
    }
}

/// Whether a condition has a regular expression that the index will be the first to compile, which can fail. The
/// planner compiles a constant one for its estimate.
///
/// # Safety
/// The condition is the planner's.
pub(in crate::pg) unsafe fn has_late_pattern(test: *mut Node) -> bool {
    // SAFETY: tags are checked before each cast, and the operator exists.
    unsafe {
        let of_one = nodes::downcast::<pg_sys::OpExpr>(test, NodeTag::T_OpExpr).map(|test| test.opno);
        let of_any =
            nodes::downcast::<pg_sys::ScalarArrayOpExpr>(test, NodeTag::T_ScalarArrayOpExpr).map(|test| test.opno);
        of_one.or(of_any).is_some_and(|operator| {
            key_of(test).is_some_and(|key| (*key).type_ != NodeTag::T_Const)
                && [pg_sys::F_TEXTREGEXEQ, pg_sys::F_TEXTICREGEXEQ].contains(&pg_sys::get_opcode(operator).into())
        })
    }
}

/// The values that the index is searched for.
///
/// # Safety
/// The clause is the planner's.
unsafe fn keys_of(clause: *mut IndexClause) -> Vec<*mut Node> {
    // SAFETY: an index clause lists restrictions, and the tag is checked.
    unsafe {
        let of_test = |test: *mut Node| match nodes::downcast::<pg_sys::RowCompareExpr>(test, NodeTag::T_RowCompareExpr)
        {
            Some(rows) => nodes::items(rows.rargs).collect(),
            None => Vec::from_iter(key_of(test)),
        };
        nodes::items::<RestrictInfo>((*clause).indexquals).flat_map(|test| of_test((*test).clause.cast())).collect()
    }
}

/// # Safety
/// The test is an expression, with the index's column on the left.
unsafe fn key_of(test: *mut Node) -> Option<*mut Node> {
    // SAFETY: the cell is one of a list of expressions.
    unsafe { key_cell(test).map(|cell| (*cell).ptr_value.cast()) }
}

/// Where a test has its first key. `IS NULL` has none.
///
/// # Safety
/// The test is an expression, with the index's column on the left.
unsafe fn key_cell(test: *mut Node) -> Option<*mut pg_sys::ListCell> {
    // SAFETY: each cast follows its tag, and the place is within the list.
    unsafe {
        let (list, place) = match (*test).type_ {
            NodeTag::T_OpExpr => ((*test.cast::<pg_sys::OpExpr>()).args, 1),
            NodeTag::T_ScalarArrayOpExpr => ((*test.cast::<pg_sys::ScalarArrayOpExpr>()).args, 1),
            NodeTag::T_RowCompareExpr => ((*test.cast::<pg_sys::RowCompareExpr>()).rargs, 0),
            _ => return None,
        };
        list.as_ref().filter(|list| list.length as usize > place).map(|list| list.elements.add(place))
    }
}
