//! Planner support: one predicate, and the right plan for a caller that sees little or much.
//!
//! An index condition fetches its values when the statement runs, and the predicate still checks each row. So a plan
//! is right for any caller.

use pgrx::pg_sys::{self, IndexClause, IndexPath, NodeTag, Oid};

use super::plan_cache::planning;
use crate::pg::fmgr::call::export;
use crate::pg::planner::conditions::{self, UUID_EQUALS};
use crate::pg::planner::indexes::Estimator;
use crate::pg::planner::predicates::{PredicateCall, Test};
use crate::pg::planner::scans::Root;
use crate::pg::planner::support_request::{IndexQuestion, Reply, Request};
use crate::pg::sys::nodes::{List, Ptr};
use crate::pg::sys::optimizations::Optimization;
use crate::pg::sys::{backend, lsyscache};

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
fn constant_support(request: Request) -> Reply {
    Ok(request.selectivity(|_| Optimization::IndexConditions.is_on().then_some(1.0)))
}

fn predicate_support(request: Request) -> Reply {
    if !Optimization::IndexConditions.is_on() {
        return Ok(None);
    }
    let share = request.selectivity(|question| {
        let call = PredicateCall::of_function(question.root()?, question.get().funcid, question.args())?;
        Some(if call.is_settled() { 1.0 } else { planning::share(call.predicate) })
    });
    Ok(share.or_else(|| request.index_condition(index_condition)))
}

fn index_condition(IndexQuestion { root, call, position, index }: IndexQuestion) -> Option<Ptr> {
    let (call, build, (family, collation)) = (PredicateCall::of(root, call.node())?, root.builder(), index.first_key());
    let PredicateCall { predicate, constant, subject, .. } = call;
    let (method, operator) = match predicate.test {
        Test::Scope(_) => (pg_sys::BTREE_AM_OID, UUID_EQUALS),
        Test::Set(_) | Test::Lists => (pg_sys::GIN_AM_OID, ARRAYS_OVERLAP),
        Test::Placed(..) => (pg_sys::BTREE_AM_OID, index.key_equality()?.1),
    };
    let suits = (position, index.get().relam) == (call.position, method)
        && lsyscache::op_in_opfamily(operator, family)
        && !call.is_settled()
        && !scrolls_over_one_table(root)
        && (planning::share(predicate) <= MAX_INDEXED_SHARE || !backend::enable_seqscan());
    if !suits {
        return None;
    }
    let listed_by = |name| Some(build.call(conditions::executable(name, &[pg_sys::TEXTOID])?, &[constant]));
    let condition = match predicate.test {
        Test::Scope(_) => build.is_any_of(subject, operator, collation, listed_by(c"_reachable")?),
        Test::Set(_) => build.compared(subject, operator, collation, listed_by(c"_reachable_sets")?),
        Test::Lists => build.compared(subject, operator, collation, listed_by(c"_held_keys")?),
        Test::Placed(..) => {
            let held = index.key_types()[0];
            let values = build.listed_values(c"_placed_values", constant, predicate.table, held)?;
            build.is_any_of(build.as_type(subject, held)?, operator, collation, values)
        }
    };
    index.estimate_by::<ListedValues>();
    Some(condition)
}

/// Whether the query is a scrolling cursor's, and is what the SQL standard calls simply updatable.
///
/// A derived condition mostly leads to a bitmap scan, which cannot go backwards. PostgreSQL would then scroll through a
/// copy of the rows, and `WHERE CURRENT OF` would not know where in the table the cursor is. A plain scan of a btree is no
/// way out: going backwards, it does not reverse the order of rows that share a key.
fn scrolls_over_one_table(root: Root) -> bool {
    // SAFETY: it is null or the set of the query's tables.
    let (query, tables) = (root.parse().get(), unsafe { pg_sys::bms_membership(root.get().all_baserels) });
    let rearranges = [query.sortClause, query.groupClause, query.groupingSets, query.distinctClause];
    planning::scrolls()
        && (root.get().query_level, tables) == (1, pg_sys::BMS_Membership::BMS_SINGLETON)
        && rearranges.iter().all(|clause| clause.is_null())
        && !(query.hasAggs || query.hasWindowFuncs)
}

/// Left alone, the planner takes any list that it cannot see for ten values.
struct ListedValues;

impl Estimator for ListedValues {
    fn adjust<'a>(root: Root<'a>, path: Ptr<'a, IndexPath>) -> (List<'a, IndexClause>, Option<f64>) {
        let (ours, others): (Vec<_>, Vec<_>) = path.indexclauses().iter().partition(|clause| clause.is_derived());
        // The query names the scope itself, perhaps anew for each row of a join: listing all of them would only cost.
        if others
            .iter()
            .any(|clause| clause.get().indexcol == 0 && clause.rinfo().clause().tag() != NodeTag::T_NullTest)
        {
            return (others.into_iter().collect(), Some(0.0));
        }
        let mut listed_scopes = 0.0;
        for clause in ours {
            let (inner, no_join) = (pg_sys::JoinType::JOIN_INNER, std::ptr::null_mut());
            // SAFETY: the restrictions are that query's, and the field only keeps an estimate.
            unsafe {
                let share = pg_sys::clause_selectivity(root.raw(), clause.rinfo().raw().cast(), 0, inner, no_join);
                clause.indexquals().iter().for_each(|derived| (*derived.raw()).norm_selec = share);
            }
            if let Some(call) = PredicateCall::of(root, clause.rinfo().clause())
                && path.indexinfo().get().relam == pg_sys::BTREE_AM_OID
            {
                listed_scopes += planning::count(call.predicate);
            }
        }
        (path.indexclauses(), Some(listed_scopes * COST_PER_SCOPE * backend::cpu_operator_cost()))
    }
}
