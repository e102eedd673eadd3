//! Fetches a caller's few rows straight from the index, where sorting them by page would gain nothing.
//!
//! A bitmap pays off by visiting a page once for many rows, or by reading from disk in order. PostgreSQL prices every
//! page as a read from disk, so it also builds one for scattered rows of a table that fits in its buffers.

use pgrx::pg_sys::{self, BitmapHeapPath, IndexPath, NodeTag, RelOptInfo};

use super::plan_cache::planning;
use crate::pg::planner::scans::Scan;
use crate::pg::sys::nodes::Ptr;
use crate::pg::sys::{backend, nodes};

/// With this many pages for each row that is fetched, few rows share one.
const PAGES_PER_ROW: f64 = 8.0;
/// What the plain scan takes, over the bitmap's time.
const RELATIVE_COST: f64 = 0.9;

/// # Safety
/// No `Ptr` to the scan's paths is in use, since a new path may free them.
pub(in crate::pg) unsafe fn add_paths(scan: Scan) {
    let rel = scan.rel().get();
    // A partition is only a part of its table.
    let fits =
        rel.reloptkind == pg_sys::RelOptKind::RELOPT_BASEREL && i64::from(rel.pages) <= backend::NBuffers().into();
    // Going backwards, a btree does not reverse the order of rows that share a key.
    if !fits || !backend::enable_indexscan() || !backend::enable_bitmapscan() || planning::scrolls() {
        return;
    }
    for path in Vec::from_iter(scan.rel().pathlist().iter().filter_map(|path| plain_scan(&rel, path.cast()?))) {
        // SAFETY: a btree's path is complete as a scan of its own. `add_path` frees no index path, and so none of its parts.
        unsafe { pg_sys::add_path(scan.rel().raw(), nodes::allocate(path).cast()) };
    }
}

fn plain_scan(rel: &RelOptInfo, bitmap: Ptr<BitmapHeapPath>) -> Option<IndexPath> {
    let leaf = bitmap.bitmapqual().cast::<IndexPath>()?;
    let (bitmap, scan) = (bitmap.get().path, leaf.get());
    let suits = leaf.indexinfo().get().relam == pg_sys::BTREE_AM_OID
        && scan.path.pathtype == NodeTag::T_IndexScan
        && (bitmap.param_info.is_null() && scan.path.param_info.is_null())
        && leaf.has_derived_clause()
        && scan.indexselectivity * rel.tuples * PAGES_PER_ROW <= f64::from(rel.pages);
    let total_cost = (bitmap.total_cost * RELATIVE_COST).max(bitmap.startup_cost);
    (suits && total_cost < scan.path.total_cost)
        .then_some(IndexPath { path: pg_sys::Path { total_cost, ..scan.path }, ..scan })
}
