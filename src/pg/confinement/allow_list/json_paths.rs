//! Closes the paths of `JSON_EXISTS`, `JSON_VALUE`, `JSON_QUERY` and `JSON_TABLE` that could compare two lists.
//!
//! The executor runs these itself, so no stand-in sees the size of the document.

use pgrx::pg_sys::{self, Node, NodeTag};

use super::functions;
use crate::model::confinement::costs::Measure;
use crate::model::confinement::terms::confined;
use crate::model::facts::error::Result;
use crate::pg::confinement::limits::calls;
use crate::pg::sys::nodes;

/// # Safety
/// The node is part of an analysed query.
pub(super) unsafe fn check(node: *mut Node) -> Result<()> {
    // SAFETY: as the caller promises.
    if unsafe { is_linear(node) } || functions::is_allowed(pg_sys::F_JSONB_PATH_QUERY.into()) {
        return Ok(());
    }
    let reason = "it could compare two long lists, which no timeout can stop";
    Err(confined("function", "SQL/JSON path", reason).hint(
        "Write a constant path that compares with single values, or use jsonb_path_query() or jsonb_path_exists().",
    ))
}

/// # Safety
/// The node is null, part of an analysed query, or part of the plan of its `JSON_TABLE`, which no walker visits.
unsafe fn is_linear(node: *mut Node) -> bool {
    // SAFETY: as the caller promises. Each cast follows its tag, and a path's constant is a `jsonpath`.
    unsafe {
        pg_sys::check_stack_depth();
        let is_simple = |path: *mut Node| {
            nodes::downcast::<pg_sys::Const>(path, NodeTag::T_Const).is_some_and(|path| {
                path.constisnull || calls::measure_value(path.constvalue, Measure::ComparesParts) == 0.0
            })
        };
        let is_list = |value: *mut Node| {
            [pg_sys::JSONOID, pg_sys::JSONBOID].contains(&pg_sys::getBaseType(pg_sys::exprType(value)))
        };
        match node.as_ref().map(|node| node.type_) {
            Some(NodeTag::T_JsonExpr) => {
                let call = &*node.cast::<pg_sys::JsonExpr>();
                is_simple(call.path_spec) && !nodes::items::<Node>(call.passing_values).any(is_list)
            }
            Some(NodeTag::T_TableFunc) => is_linear((*node.cast::<pg_sys::TableFunc>()).plan),
            Some(NodeTag::T_JsonTablePathScan) => {
                let scan = &*node.cast::<pg_sys::JsonTablePathScan>();
                is_simple((*scan.path).value.cast()) && is_linear(scan.child.cast())
            }
            Some(NodeTag::T_JsonTableSiblingJoin) => {
                let join = &*node.cast::<pg_sys::JsonTableSiblingJoin>();
                is_linear(join.lplan.cast()) && is_linear(join.rplan.cast())
            }
            _ => true,
        }
    }
}
