//! Keeps the statistics of hidden rows from a function of the caller's.
//!
//! PostgreSQL shows a protected table's common values only to a leakproof operator. But to estimate a semijoin or an
//! antijoin it may call that operator's commutator instead, and anybody can make an operator from a leakproof function.

use std::ffi::c_void;

use pgrx::pg_guard;
use pgrx::pg_sys::{self, JoinType, Node, NodeTag, Oid, PlannerInfo, RelOptInfo};

use crate::model::facts::error::{Code, quoted};
use crate::pg::sys::{nodes, report};
use crate::pg::{is_built_in, owned_string};

/// # Safety
/// The relation is one of the root's, whose joins have not been estimated yet.
pub(in crate::pg) unsafe fn refuse_leaking(root: &PlannerInfo, rel: &RelOptInfo) {
    // SAFETY: each list holds the type that it is read as, and the walker needs no context.
    unsafe {
        let mut joins = nodes::items::<pg_sys::SpecialJoinInfo>(root.join_info_list);
        // Row-level security anywhere in the statement sets one of the two.
        let mut roots = std::iter::successors(Some(root), |root| root.parent_root.as_ref());
        let has_policies = (*root.glob).dependsOnRole || roots.any(|root| (*root.parse).hasRowSecurity);
        if has_policies && joins.any(|join| matches!((*join).jointype, JoinType::JOIN_SEMI | JoinType::JOIN_ANTI)) {
            for condition in nodes::items::<pg_sys::RestrictInfo>(rel.joininfo) {
                check_node((*condition).clause.cast(), std::ptr::null_mut());
            }
        }
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn check_node(node: *mut Node, context: *mut c_void) -> bool {
    // SAFETY: the node is null or a part of a prepared expression, and tags are checked before each cast.
    unsafe {
        let of_one = nodes::downcast::<pg_sys::OpExpr>(node, NodeTag::T_OpExpr).map(|test| test.opno);
        let of_distinct = nodes::downcast::<pg_sys::OpExpr>(node, NodeTag::T_DistinctExpr).map(|test| test.opno);
        let of_any =
            nodes::downcast::<pg_sys::ScalarArrayOpExpr>(node, NodeTag::T_ScalarArrayOpExpr).map(|test| test.opno);
        if let Some(operator) = of_one.or(of_distinct).or(of_any).filter(|operator| hides_commutator(*operator)) {
            let name = quoted(&owned_string(pg_sys::get_opname(operator)));
            let fault =
                format!("the operator {name} is leakproof and its commutator is not, so it cannot join these tables");
            report::raise(Code::Forbidden.error(fault).hint("Define the operator without a commutator."));
        }
        pg_sys::expression_tree_walker(node, Some(check_node), context)
    }
}

fn hides_commutator(operator: Oid) -> bool {
    // SAFETY: these only read the catalogue. An operator that is a mere shell has no function.
    unsafe {
        let leaks = |operator| {
            let function = pg_sys::get_opcode(operator);
            function != Oid::INVALID && !pg_sys::get_func_leakproof(function)
        };
        !is_built_in(operator) && !leaks(operator) && leaks(pg_sys::get_commutator(operator))
    }
}
