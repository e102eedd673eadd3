//! Planner support: one predicate, and the right plan for a caller that sees little or much.
//!
//! An index condition fetches its values when the statement runs, and the predicate still checks each row. So a plan
//! is right for any caller.

use pgrx::pg_guard;
use pgrx::pg_sys::{self, Node, NodeTag, Oid};

use super::cursors;
use super::plan_cache::planning;
use crate::model::facts::error::Result;
use crate::pg::fmgr::call::export;
use crate::pg::planner::conditions::{self, UUID_EQUALS};
use crate::pg::planner::costs;
use crate::pg::planner::predicates::{Called, Test};
use crate::pg::planner::support_request::Request;
use crate::pg::sys::nodes;
use crate::pg::sys::optimizations::Optimization;

const ARRAYS_OVERLAP: Oid = Oid::from_u32(2750);

/// Above this share of the rows, a list of what the caller sees is not worth offering to an index.
pub(super) const MAX_INDEXED_SHARE: f64 = 0.2;
/// Loading a scope, sorting it and descending the index for it, in units of `cpu_operator_cost`. It takes about as
/// long as fetching a row.
const COST_PER_SCOPE: f64 = 500.0;

export!(constant_support);
// Stored declarations know these by several names.
export!(predicate_support as scope_support, predicate_support as set_support, predicate_support as lists_support);
export!(predicate_support as placed_support);

/// For a predicate that is the same for every row of a statement.
fn constant_support(Request(request): Request) -> Result<Request> {
    // SAFETY: the tag is checked.
    let question =
        unsafe { nodes::downcast::<pg_sys::SupportRequestSelectivity>(request, NodeTag::T_SupportRequestSelectivity) };
    Ok(Request(question.filter(|_| Optimization::IndexConditions.is_on()).map_or(std::ptr::null_mut(), |question| {
        question.selectivity = 1.0;
        request
    })))
}

fn predicate_support(Request(request): Request) -> Result<Request> {
    if !Optimization::IndexConditions.is_on() {
        return Ok(Request(std::ptr::null_mut()));
    }
    // SAFETY: tags are checked before each cast, and the planner's structures last for the call.
    unsafe {
        if let Some(question) =
            nodes::downcast::<pg_sys::SupportRequestSelectivity>(request, NodeTag::T_SupportRequestSelectivity)
            && let Some(called) = Called::of_function(question.root, question.funcid, question.args)
        {
            question.selectivity =
                if called.is_settled(question.root) { 1.0 } else { planning::share(called.predicate) };
            return Ok(Request(request));
        }
        let question = nodes::downcast(request, NodeTag::T_SupportRequestIndexCondition);
        Ok(Request(nodes::list_of(question.and_then(|question| index_condition(question))).cast()))
    }
}

/// # Safety
/// The question is the planner's.
unsafe fn index_condition(question: &mut pg_sys::SupportRequestIndexCondition) -> Option<*mut Node> {
    // SAFETY: the question has a query, a clause and an index. The new nodes live in the planner's memory context.
    unsafe {
        let (called, index) = (Called::of(question.root, question.node)?, &mut *question.index);
        let (Called { predicate, constant, subject, position, .. }, held) = (&called, *index.opcintype);
        let (method, operator) = match predicate.test {
            Test::Scope(_) => (pg_sys::BTREE_AM_OID, UUID_EQUALS),
            Test::Set(_) | Test::Lists => (pg_sys::GIN_AM_OID, ARRAYS_OVERLAP),
            Test::Placed(..) => (pg_sys::BTREE_AM_OID, conditions::key_equality(index)?.1),
        };
        let suits = (question.indexarg as usize, question.indexcol, index.relam) == (*position, 0, method)
            && pg_sys::op_in_opfamily(operator, question.opfamily)
            && !called.is_settled(question.root)
            && !cursors::scrolls_over_one_table(&*question.root)
            && (planning::share(*predicate) <= MAX_INDEXED_SHARE || !pg_sys::enable_seqscan);
        if !suits {
            return None;
        }
        let listed_by = |name| {
            let function = conditions::executable(name, &[pg_sys::TEXTOID])?;
            Some(conditions::call(function, &[*constant]).cast())
        };
        let collation = question.indexcollation;
        let condition = match predicate.test {
            Test::Scope(_) => conditions::is_any_of(*subject, operator, collation, listed_by(c"_reachable")?),
            Test::Set(_) => conditions::compared(*subject, operator, collation, listed_by(c"_reachable_sets")?),
            Test::Lists => conditions::compared(*subject, operator, collation, listed_by(c"_held_keys")?),
            Test::Placed(..) => {
                let values = conditions::placed_values(*constant, predicate.table, held)?;
                conditions::is_any_of(conditions::as_type(*subject, held), operator, collation, values)
            }
        };
        // Each worker would fetch its own list, and a shared scan needs them all to be the same.
        index.amcanparallel = false;
        costs::replace_estimator(index, estimate_index_cost);
        question.lossy = true;
        Some(condition)
    }
}

/// The index's own estimate, corrected: left alone, the planner takes any list that it cannot see for ten values.
#[pg_guard]
#[expect(clippy::too_many_arguments, reason = "PostgreSQL fixes the signature")]
unsafe extern "C-unwind" fn estimate_index_cost(
    root: *mut pg_sys::PlannerInfo,
    path: *mut pg_sys::IndexPath,
    loops: f64,
    startup_cost: *mut f64,
    total_cost: *mut f64,
    selectivity: *mut f64,
    correlation: *mut f64,
    pages: *mut f64,
) {
    // SAFETY: the arguments are the planner's. Ambit's clauses are lossy, so one that is dropped from the
    // path stays in the scan's filter.
    unsafe {
        let clauses: Vec<_> = nodes::items::<pg_sys::IndexClause>((*path).indexclauses).collect();
        let (mut ours, others): (Vec<_>, Vec<_>) = clauses.into_iter().partition(|clause| costs::is_derived(*clause));
        // The query names the scope itself, perhaps anew for each row of a join: listing all of them would only cost.
        let names_scope = |clause: &*mut pg_sys::IndexClause| {
            (**clause).indexcol == 0 && (*(*(**clause).rinfo).clause).type_ != NodeTag::T_NullTest
        };
        if others.iter().any(names_scope) {
            (*path).indexclauses = nodes::list_of(others);
            ours.clear();
        }

        let mut listed_scopes = 0.0;
        for clause in ours {
            let (inner, no_join) = (pg_sys::JoinType::JOIN_INNER, std::ptr::null_mut());
            let share = pg_sys::clause_selectivity(root, (*clause).rinfo.cast(), 0, inner, no_join);
            nodes::items::<pg_sys::RestrictInfo>((*clause).indexquals)
                .for_each(|derived| (*derived).norm_selec = share);
            if let Some(called) = Called::of(root, (*(*clause).rinfo).clause.cast())
                && (*(*path).indexinfo).relam == pg_sys::BTREE_AM_OID
            {
                listed_scopes += planning::count(called.predicate);
            }
        }

        let estimate = costs::own_estimator((*path).indexinfo);
        pg_sys::ffi::pg_guard_ffi_boundary(|| {
            estimate(root, path, loops, startup_cost, total_cost, selectivity, correlation, pages)
        });
        let listing_cost = listed_scopes * COST_PER_SCOPE * pg_sys::cpu_operator_cost;
        *startup_cost += listing_cost;
        *total_cost += listing_cost;
    }
}
