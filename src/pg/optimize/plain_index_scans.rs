//! Fetches a caller's few rows straight from the index, where sorting them by page would gain nothing.
//!
//! A bitmap pays off by visiting a page once for many rows, or by reading from disk in order. PostgreSQL prices every
//! page as a read from disk, so it also builds one for scattered rows of a table that fits in its buffers.

use pgrx::pg_sys::{self, BitmapHeapPath, IndexPath, NodeTag, RelOptInfo};

use super::plan_cache::planning;
use crate::pg::planner::costs;
use crate::pg::sys::nodes;

/// With this many pages for each row that is fetched, few rows share one.
const PAGES_PER_ROW: f64 = 8.0;
/// What the plain scan takes, over the bitmap's time.
const RELATIVE_COST: f64 = 0.9;

/// # Safety
/// The planner has made its own paths for the table.
pub(in crate::pg) unsafe fn add_paths(rel: *mut RelOptInfo) {
    // SAFETY: as the caller promises; tags are checked before each cast. `add_path` may free any path of the list.
    unsafe {
        // A partition is only a part of its table.
        let fits = (*rel).reloptkind == pg_sys::RelOptKind::RELOPT_BASEREL
            && i64::from((*rel).pages) <= pg_sys::NBuffers.into();
        // Going backwards, a btree does not reverse the order of rows that share a key.
        if !fits || !pg_sys::enable_indexscan || !pg_sys::enable_bitmapscan || planning::scrolls() {
            return;
        }
        let bitmaps = nodes::items((*rel).pathlist)
            .filter_map(|path| nodes::downcast::<BitmapHeapPath>(path, NodeTag::T_BitmapHeapPath));
        let plain_scans: Vec<IndexPath> = bitmaps.filter_map(|bitmap| plain_scan(&*rel, bitmap)).collect();
        plain_scans.into_iter().for_each(|scan| pg_sys::add_path(rel, nodes::allocate(scan).cast()));
    }
}

/// # Safety
/// The path is one of the table's.
unsafe fn plain_scan(rel: &RelOptInfo, bitmap: &BitmapHeapPath) -> Option<IndexPath> {
    // SAFETY: as the caller promises; the tag is checked. An index path is complete as a scan, if its method can do one.
    unsafe {
        let scan = nodes::downcast::<IndexPath>(bitmap.bitmapqual.cast(), NodeTag::T_IndexPath)?;
        let suits = (*scan.indexinfo).relam == pg_sys::BTREE_AM_OID
            && scan.path.pathtype == NodeTag::T_IndexScan
            && (bitmap.path.param_info.is_null() && scan.path.param_info.is_null())
            && nodes::items(scan.indexclauses).any(|clause| costs::is_derived(clause))
            && scan.indexselectivity * rel.tuples * PAGES_PER_ROW <= f64::from(rel.pages);
        let total_cost = (bitmap.path.total_cost * RELATIVE_COST).max(bitmap.path.startup_cost);
        (suits && total_cost < scan.path.total_cost)
            .then_some(IndexPath { path: pg_sys::Path { total_cost, ..scan.path }, ..*scan })
    }
}
