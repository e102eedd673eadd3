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

use pgrx::pg_sys::{self, BitmapAndPath, BitmapHeapPath, BitmapOrPath, IndexClause, IndexPath, NodeTag};
use pgrx::pg_sys::{Path, RestrictInfo, RowCompareExpr};

use super::evaluation::{Effects, Evaluation};
use super::qual_order;
use crate::pg::planner::functions::{make_ands_explicit, restriction_is_securely_promotable};
use crate::pg::planner::scans::{Root, Scan};
use crate::pg::sys::lsyscache;
use crate::pg::sys::nodes::{self, List, Ptr};

type Clause<'a> = Ptr<'a, IndexClause>;

/// Has an index give a bitmap, where a plain scan of it could evaluate a key anew for a hidden row. Only a bitmap
/// scan's recheck can be put behind the policies.
///
/// # Safety
/// The table takes index scans. No `Ptr` to its paths is in use, since a new path may free them.
pub(in crate::pg) unsafe fn avoid_plain_rechecks(scan: Scan) {
    let (root, rel) = (scan.root().raw(), scan.rel().raw());
    let index_paths = || scan.rel().pathlist().iter().filter_map(|path| path.cast());
    // No round brings back a path of the index.
    while let Some(path) = index_paths().find(|path| repeats_keys(scan.root(), *path)) {
        // SAFETY: this is how the planner has made its own paths for the table.
        unsafe {
            (*path.indexinfo().raw()).amhasgettuple = false;
            (*rel).pathlist = pg_sys::list_delete_ptr((*rel).pathlist, path.raw().cast());
            // It may have displaced any other path.
            pg_sys::add_path(rel, pg_sys::create_seqscan_path(root, rel, (*rel).lateral_relids, 0));
            pg_sys::create_index_paths(root, rel);
            pg_sys::create_tidscan_paths(root, rel);
        }
    }
}

/// A btree needs no recheck. Of the methods that order by a distance, GiST and SP-GiST may work it out again from the row.
fn repeats_keys(root: Root, path: Ptr<IndexPath>) -> bool {
    let method = path.indexinfo().get().relam;
    let mut distances = path.indexorderbys().iter().filter_map(key_of);
    method != pg_sys::BTREE_AM_OID
        && (path.indexclauses().iter().any(|clause| evaluation_of(root, clause) > Evaluation::Repeatable)
            || [pg_sys::GIST_AM_OID, pg_sys::SPGIST_AM_OID].contains(&method)
                && distances.any(|key| Effects::of(root, key).evaluation() > Evaluation::Repeatable))
}

/// To be called once no further path will be made for the scan.
pub(in crate::pg) fn secure_bitmaps(scan: Scan) {
    let root = scan.root();
    for path in scan.paths().filter_map(|path| path.cast::<BitmapHeapPath>()) {
        let clauses = clauses_of(path.bitmapqual());
        if clauses.iter().all(|it| evaluation_of(root, *it) == Evaluation::Silent && !recheck_can_tell(scan, *it)) {
            continue;
        }
        let may_change_settings = clauses.iter().any(|clause| {
            evaluation_of(root, *clause) == Evaluation::Arbitrary
                || keys_of(*clause).any(|key| Effects::of(root, key).has_init_plan)
        });
        let unrepeatable = if may_change_settings { Evaluation::BySettings } else { Evaluation::Arbitrary };
        path.set_bitmapqual(Bitmap { scan, path, unrepeatable }.secured(path.bitmapqual()));
    }
}

/// The tree of index scans below one bitmap heap scan.
struct Bitmap<'a> {
    scan: Scan<'a>,
    path: Ptr<'a, BitmapHeapPath>,
    /// From here on, evaluating a key ahead of time does not settle what its own scan's evaluation will do.
    unrepeatable: Evaluation,
}

impl<'a> Bitmap<'a> {
    /// A copy of a part of the tree, since paths share their parts.
    fn secured(&self, part: Ptr<'a, Path>) -> Ptr<'a, Path> {
        let parts = parts_of(part).iter().map(|part| self.secured(part));
        // A key that moves to another scan may name a column of the outer side of a join.
        let path = Path { param_info: self.path.get().path.param_info, ..part.get() };
        let copy: *mut Path = if let Some(all) = part.cast::<BitmapAndPath>() {
            let parts = self.without_late_keys(parts.collect());
            if let [only] = parts[..] {
                return only;
            }
            nodes::allocate(BitmapAndPath { path, bitmapquals: List::from_iter(parts).raw(), ..all.get() }).cast()
        } else if let Some(any) = part.cast::<BitmapOrPath>() {
            nodes::allocate(BitmapOrPath { path, bitmapquals: List::from_iter(parts).raw(), ..any.get() }).cast()
        } else {
            let leaf = part.cast::<IndexPath>().expect("a bitmap's leaves are index paths");
            let clauses = List::from_iter(leaf.indexclauses().iter().map(|clause| self.with_guarded_recheck(clause)));
            nodes::allocate(IndexPath { path, indexclauses: clauses.raw(), ..leaf.get() }).cast()
        };
        // SAFETY: it is a path of the same kind, whose lists hold the same kinds of node.
        unsafe { Ptr::new(copy) }
    }

    fn with_guarded_recheck(&self, clause: Clause<'a>) -> Clause<'a> {
        let can_tell = recheck_can_tell(self.scan, clause);
        let rinfo = if can_tell { qual_order::behind_policies(self.scan, clause.rinfo()) } else { clause.rinfo() };
        // SAFETY: the restriction accepts the same visible rows.
        unsafe { Ptr::allocate(IndexClause { rinfo: rinfo.raw(), ..clause.get() }) }
    }

    /// The secured parts of a BitmapAnd, of which only the first is sure to run. So the part whose keys can tell most goes
    /// first, and evaluates the keys of the others too. Any other whose keys are unrepeatable is left to the filter.
    fn without_late_keys(&self, mut parts: Vec<Ptr<'a, Path>>) -> Vec<Ptr<'a, Path>> {
        let of_clause = |clause: Clause| evaluation_of(self.scan.root(), clause);
        let of_part = |part: &Ptr<Path>| clauses_of(*part).into_iter().map(of_clause).max();
        parts.sort_by_cached_key(|part| Reverse(of_part(part).unwrap_or(Evaluation::Silent)));
        let first = parts[0];
        parts.retain(|part| *part == first || of_part(part) < Some(self.unrepeatable));

        let can_tell = |clause: &Clause| of_clause(*clause) > Evaluation::Silent;
        let later = parts[1..].iter().flat_map(|part| clauses_of(*part)).filter(can_tell);
        let keys: Vec<Ptr> = later.flat_map(keys_of).collect();
        if !keys.is_empty() {
            // Every BitmapAnd within has been sorted too, so no scan that comes before this one ends a BitmapAnd.
            evaluate_first(clauses_of(first).into_iter().find(can_tell).expect("the first part can tell most"), &keys);
        }
        parts
    }
}

/// Makes the first key of a copied clause `CASE WHEN a IS NULL AND false THEN NULL WHEN b IS NULL AND false … ELSE <the
/// key> END`, where `a` and `b` are the others.
fn evaluate_first<'a>(clause: Clause<'a>, others: &[Ptr<'a>]) {
    let (build, mut tests) = (clause.builder(), Vec::from_iter(clause.indexquals().iter()));
    let test = tests.iter_mut().find(|test| key_of(test.clause()).is_some()).expect("the clause has a key");
    let copy = test.clause().copy();
    let ((list, place), key) = key_place(copy).zip(key_of(copy)).expect("the copy has the same key");
    let never = |other: &Ptr<'a>| {
        (
            make_ands_explicit(List::from_iter([build.is_null(other.copy()), build.constant(&false)])),
            build.null(key.type_oid()),
        )
    };
    let case = build.case(others.iter().map(never), key);
    // SAFETY: the list has that place, and the new key has the type and the value of the old.
    unsafe {
        (*(*list.raw()).elements.add(place)).ptr_value = case.raw().cast();
        *test = Ptr::allocate(RestrictInfo { clause: copy.raw().cast(), ..test.get() });
        (*clause.raw()).indexquals = List::from_iter(tests).raw();
    }
}

fn parts_of(path: Ptr<Path>) -> List<Path> {
    let of_all = path.cast::<BitmapAndPath>().map(|all| all.bitmapquals());
    of_all.or(path.cast::<BitmapOrPath>().map(|any| any.bitmapquals())).unwrap_or(List::NIL)
}

/// Those of a part of a bitmap's tree, in the order in which their scans run.
fn clauses_of(path: Ptr<Path>) -> Vec<Clause> {
    match path.cast::<IndexPath>() {
        Some(leaf) => leaf.indexclauses().iter().collect(),
        None => parts_of(path).iter().flat_map(clauses_of).collect(),
    }
}

/// Whether testing a hidden row against the clause's whole condition could be noticed.
fn recheck_can_tell(scan: Scan, clause: Clause) -> bool {
    let condition = clause.rinfo().clause();
    // The index may have been given only a part of a condition, and stops at the first of its lists that is empty.
    let may_have_unused_keys = clause.get().lossy || condition.tag() == NodeTag::T_ScalarArrayOpExpr;
    // Only `searchable` lets an index have an operator that is not leakproof.
    !restriction_is_securely_promotable(clause.rinfo(), scan.rel())
        || evaluation_of(scan.root(), clause) > Evaluation::Repeatable
        || may_have_unused_keys
            && !is_ambits(clause)
            && Effects::of(scan.root(), condition).evaluation() > Evaluation::Silent
}

fn is_ambits(clause: Clause) -> bool {
    clause.rinfo().get().security_level == 0 && clause.is_derived()
}

fn evaluation_of(root: Root, clause: Clause) -> Evaluation {
    if is_ambits(clause) {
        return Evaluation::Silent;
    }
    if clause.indexquals().iter().any(|test| has_late_pattern(test.clause())) {
        return Evaluation::Arbitrary;
    }
    keys_of(clause).map(|key| Effects::of(root, key).evaluation()).max().unwrap_or(Evaluation::Silent)
}

/// Whether a condition has a regular expression that the index will be the first to compile, which can fail. The
/// planner compiles a constant one for its estimate.
pub(in crate::pg) fn has_late_pattern(test: Ptr) -> bool {
    test.comparison().is_some_and(|(operator, _)| {
        key_of(test).is_some_and(|key| key.tag() != NodeTag::T_Const)
            && [pg_sys::F_TEXTREGEXEQ, pg_sys::F_TEXTICREGEXEQ].contains(&lsyscache::get_opcode(operator).into())
    })
}

/// The values that the index is searched for.
fn keys_of(clause: Clause) -> impl Iterator<Item = Ptr> {
    let places = clause.indexquals().iter().filter_map(|test| key_place(test.clause()));
    places.flat_map(|(list, first)| list.iter().skip(first))
}

fn key_of(test: Ptr) -> Option<Ptr> {
    key_place(test).and_then(|(list, first)| list.get(first))
}

/// Where the keys of a test begin, which has the index's columns on the left. `IS NULL` has none.
fn key_place(test: Ptr) -> Option<(List, usize)> {
    let of_rows = test.cast::<RowCompareExpr>().map(|rows| (rows.rargs(), 0));
    of_rows.or(test.comparison().map(|(_, sides)| (sides, 1)))
}
