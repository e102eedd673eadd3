//! Keeps the statistics of hidden rows from a function of the caller's.
//!
//! PostgreSQL shows a protected table's common values only to a leakproof operator. But to estimate a semijoin or an
//! antijoin it may call that operator's commutator instead, and anybody can make an operator from a leakproof function.

use pgrx::pg_sys::{JoinType, NodeTag, Oid};

use crate::model::facts::error::{Code, quoted};
use crate::pg::is_built_in;
use crate::pg::planner::scans::Scan;
use crate::pg::sys::nodes::Ptr;
use crate::pg::sys::{lsyscache, report};

/// To be called before the scan's joins are estimated.
pub(in crate::pg) fn refuse_leaking(scan: Scan) {
    let root = scan.root();
    let mut joins = root.join_info_list().iter().map(|join| join.get().jointype);
    // Row-level security anywhere in the statement sets one of the two.
    let has_policies =
        root.glob().get().dependsOnRole || root.and_parents().any(|root| root.parse().get().hasRowSecurity);
    if has_policies && joins.any(|join| matches!(join, JoinType::JOIN_SEMI | JoinType::JOIN_ANTI)) {
        scan.rel().joininfo().iter().for_each(|condition| check(condition.clause()));
    }
}

fn check(node: Ptr) {
    if let Some((operator, _)) = node.operation()
        && node.tag() != NodeTag::T_NullIfExpr
        && hides_commutator(operator)
    {
        let name = quoted(&lsyscache::get_opname(operator));
        let fault =
            format!("the operator {name} is leakproof and its commutator is not, so it cannot join these tables");
        report::raise(Code::Forbidden.error(fault).hint("Define the operator without a commutator."));
    }
    node.children().into_iter().for_each(check);
}

fn hides_commutator(operator: Oid) -> bool {
    // An operator that is a mere shell has no function.
    let leaks = |operator| {
        let function = lsyscache::get_opcode(operator);
        function != Oid::INVALID && !lsyscache::get_func_leakproof(function)
    };
    !is_built_in(operator) && !leaks(operator) && leaks(lsyscache::get_commutator(operator))
}
