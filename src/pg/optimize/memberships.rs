//! Planner support for an agent's own rows in a membership table.
//!
//! Their test is the second arm of the table's policy, and an OR can use indexes only if each arm has one.

use pgrx::pg_sys::{self, Node, NodeTag};

use crate::model::facts::error::Result;
use crate::pg::catalog::relation::Relation;
use crate::pg::fmgr::call::export;
use crate::pg::planner::conditions;
use crate::pg::planner::support_request::Request;
use crate::pg::sys::nodes;
use crate::pg::sys::optimizations::Optimization;
use crate::pg::values::value::{ObjectId, Value};

export!(own_membership_support);

/// An agent has a few rows, however large the table is.
const OWN_SHARE: f64 = 1e-5;
/// The action and the table come before the columns.
const FIRST_COLUMN: usize = 2;

fn own_membership_support(Request(request): Request) -> Result<Request> {
    if !Optimization::OwnMemberships.is_on() {
        return Ok(Request(std::ptr::null_mut()));
    }
    // SAFETY: tags are checked before each cast, and the planner's structures last for the call.
    unsafe {
        if let Some(question) =
            nodes::downcast::<pg_sys::SupportRequestSelectivity>(request, NodeTag::T_SupportRequestSelectivity)
        {
            question.selectivity = OWN_SHARE;
            return Ok(Request(request));
        }
        let question = nodes::downcast(request, NodeTag::T_SupportRequestIndexCondition);
        Ok(Request(nodes::list_of(question.and_then(|question| index_condition(question))).cast()))
    }
}

/// # Safety
/// The question is the planner's.
unsafe fn index_condition(question: &mut pg_sys::SupportRequestIndexCondition) -> Option<*mut Node> {
    // SAFETY: the question has a clause and an index. The new nodes live in the planner's memory context.
    unsafe {
        let (call, index) =
            (nodes::downcast::<pg_sys::FuncExpr>(question.node, NodeTag::T_FuncExpr)?, &mut *question.index);
        let arguments: Vec<*mut Node> = nodes::items(call.args).collect();
        let ObjectId(table) = Value::of_constant(*arguments.get(1)?)?.get().ok()?;
        let position = FIRST_COLUMN + Relation::open(table)?.protected()?.synced.as_ref()?.membership.agent_column()?;
        let (held, equals) = conditions::key_equality(index)
            .filter(|_| (question.indexarg as usize, question.indexcol) == (position, 0))?;
        let values = conditions::listed_values(c"_own_member_values", *arguments.first()?, table.into(), held)?;
        (question.lossy, index.amcanparallel) = (true, false);
        let column = conditions::as_type(*arguments.get(position)?, held);
        Some(conditions::is_any_of(column, equals, question.indexcollation, values))
    }
}
