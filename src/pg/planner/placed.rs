//! Planner support for `scope_path` and `via`: an index on the first column serves a caller that sees little.

use std::rc::Rc;

use pgrx::pg_sys::{self, Node, NodeTag, Oid};

use super::support::{self, Request};
use super::{conditions, costs};
use crate::model::facts::error::Result;
use crate::model::facts::verbs::Action;
use crate::model::tables::protection::Place;
use crate::pg::calls::call::export;
use crate::pg::calls::placed::{IndexValues, PLANNERS_MARK};
use crate::pg::nodes;
use crate::pg::protected::ProtectedTable;
use crate::pg::relation::Relation;
use crate::pg::session::view::View;
use crate::pg::store::tables;
use crate::pg::values::value::{ObjectId, Value};

export!(placed_support);

/// A table's tenants need no scopes, so a small tree says little about their number. This is PostgreSQL's own guess.
const FEWEST_TENANTS: f64 = 200.0;

fn placed_support(Request(request): Request) -> Result<Request> {
    // SAFETY: tags are checked before each cast, and the planner's structures last for the call.
    unsafe {
        if let Some(question) =
            nodes::downcast::<pg_sys::SupportRequestSelectivity>(request, NodeTag::T_SupportRequestSelectivity)
            && let Some(share) = share_of_call(question.root, question.args)
        {
            question.selectivity = share;
            return Ok(Request(request));
        }
        let question = nodes::downcast(request, NodeTag::T_SupportRequestIndexCondition);
        Ok(Request(nodes::list_of(question.and_then(|question| index_condition(question))).cast()))
    }
}

/// # Safety
/// The list holds the argument expressions of a call in the planner's query.
unsafe fn share_of_call(root: *mut pg_sys::PlannerInfo, arguments: *mut pg_sys::List) -> Option<f64> {
    // SAFETY: as the caller promises.
    unsafe {
        let [action, table, first] = nodes::items::<Node>(arguments).take(3).collect::<Vec<_>>()[..] else {
            return None;
        };
        let (action, ObjectId(table)) =
            (Value::of_constant(action)?.get().ok()?, Value::of_constant(table)?.get().ok()?);
        if support::is_lookup(root, first) || !pg_sys::ActiveSnapshotSet() {
            return Some(1.0);
        }
        Some(share(&View::current(), &Relation::open(table)?.protected()?, action))
    }
}

/// The share of a table's rows that the caller reaches, judged by the table at the end of its chain.
fn share(view: &View, table: &Rc<ProtectedTable>, action: Action) -> f64 {
    let tenants = tables::estimated_scopes().max(FEWEST_TENANTS);
    let Some((caller, last)) = view.logged_in().zip(table.chain().last()) else { return 1.0 / tenants };
    let (store, reach) = (&view.store, caller.reach(&view.store));
    let reaches_all = match &last.protection.place {
        Place::Context(_) => true,
        Place::Path { path, .. } => caller
            .finder
            .above_values(store, path.context, &path.template)
            .is_some_and(|top| reach.allowed_on(store, &top).contains(action.verb())),
        _ => reach.is_manager(),
    };
    let by_place = if reaches_all { 1.0 } else { (reach.estimate_region(store, action.verb()) / tenants).min(1.0) };
    let is_listed = !reach.is_manager() && table.chain().skip(1).any(|parent| parent.columns.lists.is_some());
    if is_listed { by_place.min(support::LISTED_SHARE) } else { by_place }
}

/// Whether the planner would offer an index on the table to this caller.
pub fn sees_little(view: &View, table: &Rc<ProtectedTable>, action: Action) -> bool {
    share(view, table, action) <= support::MAX_INDEXED_SHARE
}

/// # Safety
/// The question is the planner's.
unsafe fn index_condition(question: &mut pg_sys::SupportRequestIndexCondition) -> Option<*mut Node> {
    // SAFETY: as the caller promises. The new nodes live in the planner's memory context.
    unsafe {
        let (call, index) =
            (nodes::downcast::<pg_sys::FuncExpr>(question.node, NodeTag::T_FuncExpr)?, &mut *question.index);
        let held = *index.opcintype;
        let suits = (question.indexarg, question.indexcol, index.relam) == (2, 0, pg_sys::BTREE_AM_OID)
            && IndexValues::TYPES.contains(&held)
            && share_of_call(question.root, call.args)? <= support::MAX_INDEXED_SHARE;
        let equals = pg_sys::get_opfamily_member(question.opfamily, held, held, pg_sys::BTEqualStrategyNumber as _);
        let [action, table, first] = nodes::items::<Node>(call.args).take(3).collect::<Vec<_>>()[..] else {
            return None;
        };
        if !suits || equals == Oid::INVALID {
            return None;
        }
        // Each worker would fetch its own list, and a shared scan needs them all to be the same.
        index.amcanparallel = false;
        costs::replace_estimator(index, support::estimate_index_cost);
        question.lossy = true;

        let sample = pg_sys::makeNullConst(held, -1, Oid::INVALID).cast();
        let signature = [pg_sys::TEXTOID, pg_sys::REGCLASSOID, pg_sys::ANYELEMENTOID];
        let values = conditions::call_of(c"_placed_values", &signature, &[action, table, sample]);
        ((*values).funcresulttype, (*values).inputcollid) = (pg_sys::get_array_type(held), PLANNERS_MARK);
        // A varchar or a domain is indexed as its base type.
        let form = pg_sys::CoercionForm::COERCE_IMPLICIT_CAST;
        let first = match pg_sys::exprType(first) {
            own if own == held => first,
            _ => pg_sys::makeRelabelType(first.cast(), held, -1, question.indexcollation, form).cast(),
        };
        Some(conditions::is_any_of(first, equals, question.indexcollation, values))
    }
}
