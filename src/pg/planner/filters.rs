//! Puts Ambit's predicates before every other condition of a scan's filter.
//!
//! PostgreSQL lets a cheap, leakproof condition of the caller's run before a policy. The policy then runs only
//! for the rows that matched, and its index probes can be counted, which tells what a hidden row holds.
//!
//! A filter is sorted by security level and then by cost. So Ambit's policies get the first level to
//! themselves, and a cost below that of any condition that may join them there.

use pgrx::pg_sys::{self, List, Node, NodeTag, PlannerInfo, RelOptInfo};

use crate::pg::relation::{POLICIES, Relation};
use crate::pg::{is_ambits_function, nodes, schema};

/// The policies of `ambit.permissions`.
const PERMISSIONS_POLICIES: [&str; 2] = ["managed", "own"];

/// Moves Ambit's policies to the first security level of a table in the query.
///
/// They are known by being equal to the table's stored policies, because a caller can write look-alikes into
/// the same list through a security-barrier view.
///
/// # Safety
/// `index` is in the query's range table, whose expressions have been prepared but not yet distributed.
pub(super) unsafe fn put_policies_first(root: &mut PlannerInfo, index: u32) {
    // SAFETY: as the caller promises. The planner may change its query, and holds a lock on the table.
    unsafe {
        let (query, entry) = (&*root.parse, &mut **root.simple_rte_array.add(index as usize));
        let merges_into = query.commandType == pg_sys::CmdType::CMD_MERGE
            && query.resultRelation as u32 == index
            && nodes::items::<pg_sys::WithCheckOption>(query.withCheckOptions)
                .any(|check| (*check).kind == pg_sys::WCOKind::WCO_RLS_MERGE_UPDATE_CHECK);
        if entry.securityQuals.is_null() && !merges_into {
            return;
        }
        let Some(table) = Relation::of_statement(entry.relid) else { return };
        // A plain read lists the restrictive policies first.
        let only_reads = query.resultRelation as u32 != index && entry.rellockmode == pg_sys::AccessShareLock as i32;
        if only_reads && !table.has_restrictive_policy_of_its_own() {
            return;
        }

        let [select, _, update, delete, _] = POLICIES;
        let names: &[&str] = if table.schema() == schema() { &PERMISSIONS_POLICIES } else { &[select, update, delete] };
        let stored = names.iter().filter_map(|name| table.policy_condition(name));
        let policies: Vec<*mut List> = stored.map(|condition| prepared(root, condition, index)).collect();
        let is_ours = |level: &*mut List| policies.iter().any(|policy| pg_sys::equal(policy.cast(), level.cast()));
        let (ours, others): (Vec<_>, Vec<_>) = nodes::items::<List>(entry.securityQuals).partition(is_ours);
        let first = match ours.as_slice() {
            // PostgreSQL filters nothing for a MERGE that names no column of its target, and so runs the
            // WHEN conditions for every hidden row.
            [] if merges_into && !policies.is_empty() => {
                root.qual_security_level += 1;
                let any =
                    pg_sys::make_orclause(nodes::list_of(policies.iter().map(|all| pg_sys::make_ands_explicit(*all))));
                as_conditions(root, any.cast())
            }
            [] => return,
            _ => nodes::list_of(ours.into_iter().flat_map(|level| nodes::items::<Node>(level))),
        };
        entry.securityQuals = nodes::list_of([first].into_iter().chain(others));
    }
}

/// A stored policy in the form that the planner gives it.
///
/// # Safety
/// `condition` is a private copy of a policy's expression.
unsafe fn prepared(root: &mut PlannerInfo, condition: *mut Node, index: u32) -> *mut List {
    // SAFETY: as the caller promises. A stored policy calls its table number 1.
    unsafe {
        pg_sys::ChangeVarNodes(condition, 1, index as i32, 0);
        as_conditions(root, condition)
    }
}

/// # Safety
/// `condition` is a boolean expression of the query.
unsafe fn as_conditions(root: &mut PlannerInfo, condition: *mut Node) -> *mut List {
    // SAFETY: as the caller promises.
    unsafe {
        let simplified = pg_sys::eval_const_expressions(root, condition);
        pg_sys::make_ands_implicit(pg_sys::canonicalize_qual(simplified.cast(), false))
    }
}

/// Gives Ambit's predicates on the first security level a cost below zero, and keeps their order.
///
/// # Safety
/// The scans of `rel` have been costed, so that this steers no choice of plan.
pub(super) unsafe fn test_predicates_first(root: *mut PlannerInfo, rel: &RelOptInfo) {
    // SAFETY: as the caller promises. Whatever is on the first level may run first, so no mistake here shows a row.
    unsafe {
        for condition in nodes::items::<pg_sys::RestrictInfo>(rel.baserestrictinfo) {
            if (*condition).security_level == 0 && is_predicate((*condition).clause.cast()) {
                let mut cost = pg_sys::QualCost::default();
                pg_sys::cost_qual_eval_node(&mut cost, condition.cast(), root);
                (*condition).eval_cost.per_tuple = -1e-9 / (1.0 + cost.per_tuple);
            }
        }
    }
}

/// Whether an expression is a call of one of Ambit's functions, or joins such calls and tests for NULL.
///
/// # Safety
/// It is an expression of the planner's.
unsafe fn is_predicate(expression: *mut Node) -> bool {
    // SAFETY: tags are checked before each cast. The planner has walked the same depth before.
    unsafe {
        match nodes::downcast::<pg_sys::BoolExpr>(expression, NodeTag::T_BoolExpr) {
            Some(joined) => nodes::items::<Node>(joined.args).all(|part| is_predicate(part)),
            None if (*expression).type_ == NodeTag::T_NullTest => true,
            None => nodes::downcast::<pg_sys::FuncExpr>(expression, NodeTag::T_FuncExpr)
                .is_some_and(|call| is_ambits_function(call.funcid)),
        }
    }
}
