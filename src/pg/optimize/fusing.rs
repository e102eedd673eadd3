//! Spares a scan the arrays that row lists and scope sets are indexed by.
//!
//! A policy passes such an array to its predicate, so that the planner finds the index. Once the paths are made, the
//! two calls become one, which reads the row's columns where they lie.

use pgrx::pg_sys::{self, FuncExpr, Node, NodeTag, RelOptInfo};

use crate::pg::planner::conditions;
use crate::pg::sys::nodes;
use crate::pg::values::value::Value;
use crate::pg::{is_ambits_function, owned_string};

/// # Safety
/// No further path will be made for a scan of `rel`.
pub(in crate::pg) unsafe fn fuse_predicates(rel: &RelOptInfo) {
    // SAFETY: as the caller promises.
    unsafe { nodes::items::<pg_sys::RestrictInfo>(rel.baserestrictinfo).for_each(|info| fuse((*info).clause.cast())) }
}

/// # Safety
/// It is an expression of the planner's.
unsafe fn fuse(condition: *mut Node) {
    // SAFETY: tags are checked before each cast. The new function takes the inner one's arguments, and gives a boolean.
    unsafe {
        if let Some(joined) = nodes::downcast::<pg_sys::BoolExpr>(condition, NodeTag::T_BoolExpr) {
            return nodes::items::<Node>(joined.args).for_each(|part| fuse(part));
        }
        let Some((outer, outer_name)) = ambits_call(condition) else { return };
        let [action, array] = nodes::items::<Node>(outer.args).collect::<Vec<_>>()[..] else { return };
        let Some((inner, inner_name)) = ambits_call(array) else { return };
        let (any, text) = (pg_sys::ANYOID, pg_sys::TEXTOID);
        let (function, arguments) = match (outer_name.as_str(), inner_name.as_str()) {
            ("_listed", "_list_keys") if Value::of_constant(action).is_some() => {
                (conditions::executable(c"_row_listed", &[text, any, any, any, text]), inner.args)
            }
            ("_allows_set", "_flat_set") => (
                conditions::executable(c"_allows_stored_set", &[text, pg_sys::JSONBOID]),
                nodes::list_of([action].into_iter().chain(nodes::items(inner.args))),
            ),
            _ => return,
        };
        if let Some(function) = function {
            (outer.funcid, outer.args) = (function, arguments);
        }
    }
}

/// # Safety
/// It is an expression of the planner's.
unsafe fn ambits_call<'a>(expression: *mut Node) -> Option<(&'a mut FuncExpr, String)> {
    // SAFETY: the tag is checked, and the function exists.
    unsafe {
        let call = nodes::downcast::<FuncExpr>(expression, NodeTag::T_FuncExpr)
            .filter(|call| is_ambits_function(call.funcid))?;
        let name = owned_string(pg_sys::get_func_name(call.funcid));
        Some((call, name))
    }
}
