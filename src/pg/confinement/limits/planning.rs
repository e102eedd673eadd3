//! Refuses a statement so large that the planner could run past the timeout between two checks for interrupts.

use std::ffi::{c_int, c_void};

use pgrx::pg_sys::{self, Node, NodeTag, Query};

use crate::model::confinement::costs;
use crate::model::facts::error::Result;
use crate::pg::confinement::deadline;
use crate::pg::sys::{nodes, rethrow};

type Walker = unsafe extern "C-unwind" fn(*mut Node, *mut c_void) -> bool;

// Without pgrx's wrappers, whose frames would make a deep expression run out of stack sooner than it does in the planner.
unsafe extern "C-unwind" {
    #[cfg_attr(not(feature = "pg15"), link_name = "expression_tree_walker_impl")]
    fn expression_tree_walker(node: *mut Node, walker: Walker, context: *mut c_void) -> bool;
    #[cfg_attr(not(feature = "pg15"), link_name = "query_tree_walker_impl")]
    fn query_tree_walker(query: *mut Query, walker: Walker, context: *mut c_void, flags: c_int) -> bool;
}

#[derive(Default)]
struct Size {
    items: u64,
    nodes: u64,
}

/// # Safety
/// The query has been analysed, and a `guard` is further up the stack.
pub(super) unsafe fn check(query: *mut Query) -> Result<()> {
    let mut size = Size::default();
    // SAFETY: as the caller promises. The walk has nothing to drop.
    unsafe { rethrow::faithfully(|| query_tree_walker(query, measure, (&raw mut size).cast(), 0)) };
    if deadline::has_time_for(costs::of_planning(size.items, size.nodes)) {
        return Ok(());
    }
    Err(costs::too_long("planning a statement of this size"))
}

unsafe extern "C-unwind" fn measure(node: *mut Node, context: *mut c_void) -> bool {
    // SAFETY: the node is null or part of an analysed query, each cast follows its tag, and the context is `check`'s size.
    unsafe {
        let Some(tag) = node.as_ref().map(|node| node.type_) else { return false };
        let size = &mut *context.cast::<Size>();
        size.nodes += 1;
        size.items += match tag {
            NodeTag::T_BoolExpr => nodes::items::<Node>((*node.cast::<pg_sys::BoolExpr>()).args).count() as u64,
            NodeTag::T_Aggref | NodeTag::T_WindowFunc | NodeTag::T_TargetEntry | NodeTag::T_Query => 1,
            _ => 0,
        };
        match tag {
            NodeTag::T_Query => query_tree_walker(node.cast(), measure, context, 0),
            _ => expression_tree_walker(node, measure, context),
        }
    }
}
