//! Puts Ambit's predicates before every other condition of a scan's filter.
//!
//! PostgreSQL lets a cheap, leakproof condition of the caller's run before a policy. The policy then runs only
//! for the rows that matched, and its index probes can be counted, which tells what a hidden row holds.
//!
//! A filter is sorted by security level and then by cost. So Ambit's policies get the first level to
//! themselves, and a cost below that of any condition that may join them there. The table's other policies may be
//! slow, so they get the same only where a condition's evaluation could be noticed.

use pgrx::pg_sys::{self, BoolExpr, NodeTag, OpExpr, Query, RestrictInfo, WCOKind};

use super::evaluation::{Effects, Evaluation};
use super::upsert;
use crate::pg::catalog::relation::{POLICIES, Relation};
use crate::pg::planner::functions::{
    contain_leaked_vars, contain_var_clause, equal, make_ands_explicit, make_orclause,
};
use crate::pg::planner::predicates::Function;
use crate::pg::planner::scans::Scan;
use crate::pg::schema;
use crate::pg::sys::lsyscache;
use crate::pg::sys::nodes::{List, Ptr};

/// The policies of `ambit.permissions`.
const PERMISSIONS_POLICIES: [&str; 2] = ["managed", "own"];

/// Moves Ambit's policies to the table's first security level, before the planner distributes the query's conditions.
///
/// They are known by being equal to the table's stored policies, because a caller can write look-alikes into
/// the same list through a security-barrier view.
pub(in crate::pg) fn put_policies_first(scan: Scan) {
    let (root, query) = (scan.root(), scan.query());
    let merges_into = scan.is_target()
        && query.get().commandType == pg_sys::CmdType::CMD_MERGE
        && upsert::checks(query, WCOKind::WCO_RLS_MERGE_UPDATE_CHECK).next().is_some();
    if scan.entry().securityQuals().is_empty() && !merges_into {
        return;
    }
    let Some(table) = scan.table() else { return };
    // A plain read lists the restrictive policies first.
    let only_reads = !scan.is_target() && scan.entry().get().rellockmode == pg_sys::AccessShareLock as i32;
    if only_reads && !table.has_restrictive_policy_of_its_own() {
        return;
    }

    let [select, _, update, delete, _] = POLICIES;
    let names: &[&str] = if table.schema() == schema() { &PERMISSIONS_POLICIES } else { &[select, update, delete] };
    let stored = |name: &&str| Some(root.preprocess(root.policy(scan.index(), &table, name)?));
    let policies: Vec<List> = names.iter().filter_map(stored).collect();
    let is_same = |a: &List, b: &List| a.len() == b.len() && a.iter().zip(b.iter()).all(|(a, b)| equal(a, b));
    let is_ours = |level: &List| policies.iter().any(|policy| is_same(policy, level));
    let (ours, others): (Vec<_>, Vec<_>) = scan.security_quals().into_iter().partition(is_ours);
    let mut first: Vec<Ptr> = match ours[..] {
        // PostgreSQL filters nothing for a MERGE that names no column of its target, and so runs the
        // WHEN conditions for every hidden row.
        [] if merges_into && !policies.is_empty() => {
            root.set_security_levels(root.get().qual_security_level + 1);
            root.preprocess(make_orclause(policies.iter().copied().map(make_ands_explicit).collect())).iter().collect()
        }
        [] => return,
        _ => ours.into_iter().flat_map(List::iter).collect(),
    };
    if scan.is_target()
        && writes_through_condition(query, &table)
        && let Some(reads) = stored(&select)
    {
        for term in std::mem::replace(&mut first, reads.iter().collect()) {
            if !first.iter().any(|earlier| equal(*earlier, term)) {
                first.push(term);
            }
        }
    }
    scan.set_security_quals([List::from_iter(first)].into_iter().chain(others));
}

/// Whether the query writes through a view that has a WHERE. PostgreSQL does not count that clause as reading the rows,
/// so a view of the caller's could show it those that it may write and not read. One of the table's owner is trusted.
fn writes_through_condition(query: Ptr<Query>, table: &Relation) -> bool {
    // SAFETY: it raises for a relation that is no view. A view's query has a join tree.
    let has_condition =
        |view: Relation| !unsafe { (*(*pg_sys::get_view_query(view.as_ptr())).jointree).quals }.is_null();
    // A view that is written through stays in the range table, locked.
    (query.rtable().iter().map(Ptr::get))
        .filter(|entry| {
            entry.relkind as u8 == pg_sys::RELKIND_VIEW && entry.rellockmode == pg_sys::RowExclusiveLock as i32
        })
        .filter_map(|entry| Relation::of_statement(entry.relid))
        .filter(|view| !lsyscache::has_privs_of_role(view.owner(), table.owner()))
        .any(has_condition)
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Origin {
    Ambit,
    Table,
    /// Where a policy says `a = b` and the query `b = c`, the planner gives `a = c` the policy's security level.
    PerhapsCaller,
}

/// The conditions of a scan that hide rows. They are in the order in which they must run, since one part of a policy may
/// keep rows from another that would raise.
fn policies_of<'a>(scan: Scan<'a>) -> Vec<(Ptr<'a, RestrictInfo>, Origin)> {
    let callers_level = scan.root().get().qual_security_level;
    let ranked = |condition: Ptr<'a, RestrictInfo>| {
        let level = condition.get().security_level;
        let origin = match level {
            0 if is_predicate(condition.clause(), callers_level > 0) => Origin::Ambit,
            _ if level >= callers_level => return None,
            _ if compares_expression(condition.clause()) => Origin::PerhapsCaller,
            _ => Origin::Table,
        };
        let mut cost = pg_sys::QualCost::default();
        // SAFETY: the condition is one of that query's.
        unsafe { pg_sys::cost_qual_eval_node(&mut cost, condition.raw().cast(), scan.root().raw()) };
        Some(((origin, level), cost.per_tuple, condition))
    };
    // A constant one is tested before the scan begins.
    let conditions = scan.rel().baserestrictinfo().iter().filter(|info| !info.get().pseudoconstant);
    let mut policies: Vec<_> = conditions.filter_map(ranked).collect();
    policies.sort_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
    policies.into_iter().map(|((origin, _), _, condition)| (condition, origin)).collect()
}

/// Whether a scan has one of Ambit's predicates, or is of a table whose predicate names no column.
pub(in crate::pg) fn hides_rows(scan: Scan) -> bool {
    let has_policies = scan.root().get().qual_security_level > 0;
    let mut first_level = scan.rel().baserestrictinfo().iter().filter(|info| info.get().security_level == 0);
    first_level.any(|info| is_predicate(info.clause(), has_policies))
        || has_policies && scan.table().is_some_and(|table| table.protected().is_some())
}

/// Gives the policies that must run first the first security level and a cost below zero, and keeps their order.
/// To be called once the scan's paths have been costed, so that this changes no choice of plan.
pub(in crate::pg) fn test_policies_first(scan: Scan) {
    let mut policies = policies_of(scan);
    let has_later_levels = policies.iter().any(|(policy, _)| policy.get().security_level > 0);
    let may_hold_callers = policies.iter().any(|(_, origin)| *origin == Origin::PerhapsCaller);
    if !(has_later_levels && (may_hold_callers || has_telling_condition(scan))) {
        policies.retain(|(_, origin)| *origin == Origin::Ambit);
    }
    for (place, (policy, _)) in policies.iter().rev().enumerate() {
        policy.set_security_level(0);
        policy.set_cost(-1e-9 * (place + 1) as f64);
    }
}

/// Whether a condition that PostgreSQL may put before a policy can show that it was evaluated. Those of joins count,
/// since a nested loop hands them to its inner scan.
fn has_telling_condition(scan: Scan) -> bool {
    let (root, rel) = (scan.root(), scan.rel());
    let classes = root.eq_classes().iter().filter(|_| rel.get().has_eclass_joins);
    let lists = [rel.baserestrictinfo(), rel.joininfo()].into_iter().chain(classes.map(|class| class.ec_sources()));
    lists.flat_map(List::iter).any(|info| {
        let RestrictInfo { security_level, leakproof, pseudoconstant, .. } = info.get();
        (security_level >= root.get().qual_security_level && leakproof && !pseudoconstant)
            && Effects::of(root, info.clause()).evaluation() > Evaluation::Silent
    })
}

/// A copy of a condition of the scan that is evaluated only for rows that the policies before it accept.
pub(super) fn behind_policies<'a>(scan: Scan<'a>, condition: Ptr<'a, RestrictInfo>) -> Ptr<'a, RestrictInfo> {
    let before: Vec<_> = policies_of(scan).into_iter().take_while(|(policy, _)| *policy != condition).collect();
    // One CASE for each, since AND goes on after a NULL.
    let clause = (before.iter())
        .rfold(condition.clause(), |inner, (policy, _)| condition.builder().guarded([policy.clause()], inner, false));
    let (clause, orclause, parent_ec) = (clause.raw().cast(), std::ptr::null_mut(), std::ptr::null_mut());
    // SAFETY: the new clause is a condition on the same relations, and is no OR or equivalence.
    unsafe { Ptr::allocate(RestrictInfo { clause, orclause, parent_ec, ..condition.get() }) }
}

/// Whether a condition is a leakproof comparison with a side that computes something from a column.
fn compares_expression(condition: Ptr) -> bool {
    let is_computed = |side: Ptr| side.without_relabelling().tag() != NodeTag::T_Var && contain_var_clause(side);
    condition.cast::<OpExpr>().is_some_and(|test| test.args().iter().any(is_computed))
        && !contain_leaked_vars(condition)
}

/// Whether a condition on the first security level is a call of one of Ambit's functions, or joins such calls and tests
/// for NULL.
///
/// In Ambit's views, which have no policies, the caller's leakproof conditions are on that level too. Those can test
/// for NULL and call Ambit's functions, but cannot hand them a column.
fn is_predicate(expression: Ptr, is_policy: bool) -> bool {
    match expression.cast::<BoolExpr>() {
        Some(joined) => joined.args().iter().all(|part| is_predicate(part, is_policy)),
        None if expression.tag() == NodeTag::T_NullTest => is_policy,
        None => {
            expression.cast().and_then(Function::called_by).is_some() && (is_policy || contain_var_clause(expression))
        }
    }
}
