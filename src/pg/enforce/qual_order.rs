//! Puts Ambit's predicates before every other condition of a scan's filter.
//!
//! PostgreSQL lets a cheap, leakproof condition of the caller's run before a policy. The policy then runs only
//! for the rows that matched, and its index probes can be counted, which tells what a hidden row holds.
//!
//! A filter is sorted by security level and then by cost. So Ambit's policies get the first level to
//! themselves, and a cost below that of any condition that may join them there. The table's other policies may be
//! slow, so they get the same only where a condition's evaluation could be noticed.

use pgrx::pg_sys::{self, List, Node, NodeTag, PlannerInfo, RelOptInfo, RestrictInfo};

use super::evaluation::{Evaluation, Traits};
use crate::pg::catalog::relation::{POLICIES, Relation};
use crate::pg::planner::conditions;
use crate::pg::planner::predicates::without_relabelling;
use crate::pg::sys::nodes;
use crate::pg::{is_ambits_function, schema};

/// The policies of `ambit.permissions`.
const PERMISSIONS_POLICIES: [&str; 2] = ["managed", "own"];

/// Moves Ambit's policies to the first security level of a table in the query.
///
/// They are known by being equal to the table's stored policies, because a caller can write look-alikes into
/// the same list through a security-barrier view.
///
/// # Safety
/// `index` is in the query's range table, whose expressions have been prepared but not yet distributed.
pub(in crate::pg) unsafe fn put_policies_first(root: &mut PlannerInfo, index: u32) {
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
        let mut first = match ours.as_slice() {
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
        if query.resultRelation as u32 == index
            && writes_through_condition(query, &table)
            && let Some(reads) = table.policy_condition(select)
        {
            first = pg_sys::list_union(prepared(root, reads, index), first);
        }
        entry.securityQuals = nodes::list_of([first].into_iter().chain(others));
    }
}

/// Whether the query writes through a view that has a WHERE. PostgreSQL does not count that clause as reading the rows,
/// so a view of the caller's could show it those that it may write and not read. One of the table's owner is trusted.
///
/// # Safety
/// The query has been rewritten.
unsafe fn writes_through_condition(query: &pg_sys::Query, table: &Relation) -> bool {
    // SAFETY: a view that is written through stays in the range table, locked, and has a query with a join tree.
    unsafe {
        nodes::items::<pg_sys::RangeTblEntry>(query.rtable)
            .filter(|entry| (**entry).relkind as u8 == pg_sys::RELKIND_VIEW)
            .filter(|entry| (**entry).rellockmode == pg_sys::RowExclusiveLock as i32)
            .filter_map(|entry| Relation::of_statement((*entry).relid))
            .filter(|view| !pg_sys::has_privs_of_role(view.owner(), table.owner()))
            .any(|view| !(*(*pg_sys::get_view_query(view.as_ptr())).jointree).quals.is_null())
    }
}

/// A stored policy in the form that the planner gives it.
///
/// # Safety
/// `condition` is a private copy of a policy's expression.
pub(in crate::pg) unsafe fn prepared(root: &mut PlannerInfo, condition: *mut Node, index: u32) -> *mut List {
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

/// A condition of a scan that hides rows.
struct Policy {
    condition: *mut RestrictInfo,
    origin: Origin,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Origin {
    Ambit,
    Table,
    /// Where a policy says `a = b` and the query `b = c`, the planner gives `a = c` the policy's security level.
    PerhapsCaller,
}

/// In the order in which they must run, since one part of a policy may keep rows from another that would raise.
///
/// # Safety
/// The relation is one of the root's, and its conditions have been distributed.
unsafe fn policies_of(root: *mut PlannerInfo, rel: &RelOptInfo) -> Vec<Policy> {
    // SAFETY: the list holds restrictions. A constant one is left out, since it is tested before the scan begins.
    unsafe {
        let callers_level = (*root).qual_security_level;
        let ranked = |condition: *mut RestrictInfo| {
            let (level, clause) = ((*condition).security_level, (*condition).clause.cast());
            let origin = match level {
                0 if is_predicate(clause, callers_level > 0) => Origin::Ambit,
                _ if level >= callers_level => return None,
                _ if compares_expression(clause) => Origin::PerhapsCaller,
                _ => Origin::Table,
            };
            let mut cost = pg_sys::QualCost::default();
            pg_sys::cost_qual_eval_node(&mut cost, condition.cast(), root);
            Some(((origin, level), cost.per_tuple, Policy { condition, origin }))
        };
        let conditions = nodes::items::<RestrictInfo>(rel.baserestrictinfo).filter(|info| !(**info).pseudoconstant);
        let mut policies: Vec<_> = conditions.filter_map(ranked).collect();
        policies.sort_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
        policies.into_iter().map(|(.., policy)| policy).collect()
    }
}

/// Whether a scan has one of Ambit's predicates, or is of a table whose predicate names no column.
///
/// # Safety
/// The relation is one of the root's, and its conditions have been distributed.
pub(in crate::pg) unsafe fn hides_rows(root: *mut PlannerInfo, rel: &RelOptInfo, table: pg_sys::Oid) -> bool {
    // SAFETY: the list holds restrictions, and the statement has locked the table.
    unsafe {
        let has_policies = (*root).qual_security_level > 0;
        nodes::items::<RestrictInfo>(rel.baserestrictinfo)
            .any(|info| (*info).security_level == 0 && is_predicate((*info).clause.cast(), has_policies))
            || has_policies && Relation::of_statement(table).is_some_and(|table| table.protected().is_some())
    }
}

/// Gives the policies that must run first the first security level and a cost below zero, and keeps their order.
///
/// # Safety
/// The scans of `rel` have been costed, so that this steers no choice of plan.
pub(in crate::pg) unsafe fn test_policies_first(root: *mut PlannerInfo, rel: &RelOptInfo) {
    // SAFETY: the restrictions are the planner's, and from here on these fields only order a filter.
    unsafe {
        let mut policies = policies_of(root, rel);
        let has_later_levels = policies.iter().any(|policy| (*policy.condition).security_level > 0);
        if !has_later_levels || !has_telling_condition(root, rel, &policies) {
            policies.retain(|policy| policy.origin == Origin::Ambit);
        }
        for (place, policy) in policies.iter().rev().enumerate() {
            (*policy.condition).security_level = 0;
            (*policy.condition).eval_cost.per_tuple = -1e-9 * (place + 1) as f64;
        }
    }
}

/// Whether a condition that PostgreSQL may put before a policy can show that it was evaluated. Those of joins count,
/// since a nested loop hands them to its inner scan.
///
/// # Safety
/// The relation is one of the root's, and the policies are its own.
unsafe fn has_telling_condition(root: *mut PlannerInfo, rel: &RelOptInfo, policies: &[Policy]) -> bool {
    // SAFETY: each of the lists holds the type that it is read as.
    unsafe {
        let classes = nodes::items::<pg_sys::EquivalenceClass>((*root).eq_classes).filter(|_| rel.has_eclass_joins);
        let mut callers = nodes::items::<RestrictInfo>(rel.baserestrictinfo)
            .chain(nodes::items(rel.joininfo))
            .chain(classes.flat_map(|class| nodes::items((*class).ec_sources)))
            .filter(|info| !info.is_null() && (**info).security_level >= (*root).qual_security_level);
        policies.iter().any(|policy| policy.origin == Origin::PerhapsCaller)
            || callers.any(|info| {
                (*info).leakproof
                    && !(*info).pseudoconstant
                    && Traits::of(root, (*info).clause.cast()).evaluation() > Evaluation::Silent
            })
    }
}

/// A copy of a condition that is evaluated only for rows that the policies before it accept.
///
/// # Safety
/// The condition is one on the relation, whose conditions have been distributed.
pub(super) unsafe fn behind_policies(
    root: *mut PlannerInfo,
    rel: &RelOptInfo,
    condition: *mut RestrictInfo,
) -> *mut RestrictInfo {
    // SAFETY: all are boolean expressions of the planner's, and the new nodes live in its memory context.
    unsafe {
        let mut before = policies_of(root, rel);
        before.truncate(before.iter().position(|policy| policy.condition == condition).unwrap_or(before.len()));
        // One CASE for each, since AND goes on after a NULL.
        let clause = before.iter().rfold((*condition).clause, |inner, policy| {
            conditions::guarded(nodes::list_of([(*policy.condition).clause]), inner, false).cast()
        });
        let (orclause, parent_ec) = (std::ptr::null_mut(), std::ptr::null_mut());
        nodes::allocate(RestrictInfo { clause, orclause, parent_ec, ..*condition })
    }
}

/// Whether a condition is a leakproof comparison with a side that computes something from a column.
///
/// # Safety
/// It is an expression of the planner's.
unsafe fn compares_expression(condition: *mut Node) -> bool {
    // SAFETY: the tag is checked, and an operator's arguments are expressions.
    unsafe {
        let is_computed =
            |side| (*without_relabelling(side)).type_ != NodeTag::T_Var && pg_sys::contain_var_clause(side);
        nodes::downcast::<pg_sys::OpExpr>(condition, NodeTag::T_OpExpr)
            .is_some_and(|test| nodes::items::<Node>(test.args).any(is_computed))
            && !pg_sys::contain_leaked_vars(condition)
    }
}

/// Whether a condition on the first security level is a call of one of Ambit's functions, or joins such calls and tests
/// for NULL.
///
/// In Ambit's views, which have no policies, the caller's leakproof conditions are on that level too. Those can test
/// for NULL and call Ambit's functions, but cannot hand them a column.
///
/// # Safety
/// It is an expression of the planner's.
unsafe fn is_predicate(expression: *mut Node, is_policy: bool) -> bool {
    // SAFETY: tags are checked before each cast. The planner has walked the same depth before.
    unsafe {
        match nodes::downcast::<pg_sys::BoolExpr>(expression, NodeTag::T_BoolExpr) {
            Some(joined) => nodes::items::<Node>(joined.args).all(|part| is_predicate(part, is_policy)),
            None if (*expression).type_ == NodeTag::T_NullTest => is_policy,
            None => nodes::downcast::<pg_sys::FuncExpr>(expression, NodeTag::T_FuncExpr).is_some_and(|call| {
                is_ambits_function(call.funcid) && (is_policy || pg_sys::contain_var_clause(expression))
            }),
        }
    }
}
