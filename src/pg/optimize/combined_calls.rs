//! Spares a scan the arrays that row lists and scope sets are indexed by.
//!
//! A policy passes such an array to its predicate, so that the planner finds the index. Once the paths are made, the
//! two calls become one, which reads the row's columns where they lie.

use pgrx::pg_sys::{ANYOID, BoolExpr, FuncExpr, JSONBOID, NodeTag, Oid, TEXTOID};

use crate::pg::planner::conditions::executable;
use crate::pg::planner::predicates::Function;
use crate::pg::planner::scans::Scan;
use crate::pg::sys::nodes::{List, Ptr};

/// To be called once no further path will be made for the scan.
pub(in crate::pg) fn combine_in(scan: Scan) {
    scan.rel().baserestrictinfo().iter().for_each(|info| combine(info.clause()));
}

fn combine(condition: Ptr) {
    if let Some(joined) = condition.cast::<BoolExpr>() {
        joined.args().iter().for_each(combine);
    } else if let Some(call) = condition.cast()
        && let Some((function, arguments)) = combined(call)
    {
        // SAFETY: the new function takes those arguments, and gives a boolean too.
        unsafe { ((*call.raw()).funcid, (*call.raw()).args) = (function, arguments.raw()) };
    }
}

fn combined(outer: Ptr<FuncExpr>) -> Option<(Oid, List)> {
    let (predicate, [action, array]) = (Function::called_by(outer)?, outer.args().exactly()?);
    match (predicate, Function::called_by(array.cast()?)?) {
        (Function::Listed, Function::ListKeys) if action.tag() == NodeTag::T_Const => {
            Some((executable(c"_row_listed", &[TEXTOID, ANYOID, ANYOID, ANYOID, TEXTOID])?, array.arguments()))
        }
        (Function::AllowsSet, Function::FlatSet) => {
            let arguments = [action].into_iter().chain(array.arguments().iter()).collect();
            Some((executable(c"_allows_stored_set", &[TEXTOID, JSONBOID])?, arguments))
        }
        _ => None,
    }
}
