//! Closes the paths of `JSON_EXISTS`, `JSON_VALUE`, `JSON_QUERY` and `JSON_TABLE` that could compare two lists.
//!
//! The executor runs these itself, so no stand-in sees the size of the document.

use pgrx::pg_sys;

use super::functions;
use crate::model::confinement::costs::Measure;
use crate::model::confinement::terms::confined;
use crate::model::facts::error::Result;
use crate::pg::confinement::limits::calls;
use crate::pg::sys::lsyscache;
use crate::pg::sys::nodes::{Ptr, node_fields};

node_fields!(unsafe {
    JsonExpr = T_JsonExpr { path_spec: Ptr<Node>, passing_values: List<Node> }
    JsonTablePath { value: Ptr<Node> }
    JsonTablePathScan = T_JsonTablePathScan { path: Ptr<JsonTablePath>, child: Option<Node> }
    JsonTableSiblingJoin = T_JsonTableSiblingJoin { lplan: Ptr<Node>, rplan: Ptr<Node> }
    TableFunc { plan: Option<Node> }
});

/// Any other kind of node passes.
pub(super) fn check(node: Ptr) -> Result<()> {
    let is_list = |value: Ptr| [pg_sys::JSONOID, pg_sys::JSONBOID].contains(&lsyscache::getBaseType(value.type_oid()));
    let mut is_linear = (node.cast::<pg_sys::JsonExpr>())
        .is_none_or(|call| is_simple(call.path_spec()) && !call.passing_values().iter().any(is_list));
    // No walker visits the plan of a `JSON_TABLE`.
    let mut plans = Vec::from_iter(node.cast::<pg_sys::TableFunc>().and_then(|table| table.plan()));
    while let Some(plan) = plans.pop() {
        if let Some(scan) = plan.cast::<pg_sys::JsonTablePathScan>() {
            is_linear &= is_simple(scan.path().value());
            plans.extend(scan.child());
        } else if let Some(join) = plan.cast::<pg_sys::JsonTableSiblingJoin>() {
            plans.extend([join.lplan(), join.rplan()]);
        }
    }
    if is_linear || functions::is_allowed(pg_sys::F_JSONB_PATH_QUERY.into()) {
        return Ok(());
    }
    let reason = "it could compare two long lists, which no timeout can stop";
    Err(confined("function", "SQL/JSON path", reason).hint(
        "Write a constant path that compares with single values, or use jsonb_path_query() or jsonb_path_exists().",
    ))
}

fn is_simple(path: Ptr) -> bool {
    let Some(path) = path.cast::<pg_sys::Const>().map(Ptr::get) else { return false };
    // SAFETY: the parser makes each path a `jsonpath`.
    path.constisnull || unsafe { calls::measure_value(path.constvalue, Measure::ComparesParts) } == 0.0
}
