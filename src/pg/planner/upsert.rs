//! Keeps the condition of `ON CONFLICT … DO UPDATE … WHERE` away from hidden rows.
//!
//! Most PostgreSQL releases test that condition on the existing row before its policies, so an error or a
//! function in it can show any row whose key is known. Every INSERT policy of Ambit's calls `_refuse_row`,
//! and the planner consults its support function before it gets to the condition. A planner hook would miss
//! the statement that loads the library.

use pgrx::pg_sys::{self, Node, NodeTag};

use super::support::Request;
use crate::model::facts::error::Result;
use crate::pg::calls::call::export;
use crate::pg::nodes;

export!(insert_support);

/// Marks a guarded condition. The parser gives no location below -1.
const GUARDED: i32 = -2;

fn insert_support(Request(request): Request) -> Result<Request> {
    // SAFETY: the tag is checked, and the planner is free to change the query that it plans.
    unsafe {
        let question = nodes::downcast::<pg_sys::SupportRequestSimplify>(request, NodeTag::T_SupportRequestSimplify);
        if let Some(query) = question.and_then(|question| question.root.as_ref()?.parse.as_ref())
            && let Some(conflict) = query.onConflict.as_mut()
        {
            conflict.onConflictWhere = guarded(conflict.onConflictWhere, query.withCheckOptions);
        }
    }
    Ok(Request(std::ptr::null_mut()))
}

/// `CASE WHEN <the policies> THEN <the condition> ELSE true END`, so that a hidden row goes on to be refused.
///
/// # Safety
/// The condition is null or a boolean expression, and the list holds the query's check options, of which
/// those for conflicts have not been preprocessed: they come after the one for the insert.
unsafe fn guarded(condition: *mut Node, checks: *mut pg_sys::List) -> *mut Node {
    // SAFETY: as the caller promises. The new nodes live in the planner's memory context.
    unsafe {
        let case = nodes::downcast::<pg_sys::CaseExpr>(condition, NodeTag::T_CaseExpr);
        if condition.is_null() || case.is_some_and(|case| case.location == GUARDED) {
            return condition;
        }
        let policies = nodes::items::<pg_sys::WithCheckOption>(checks)
            .filter(|check| (**check).kind == pg_sys::WCOKind::WCO_RLS_CONFLICT_CHECK)
            .map(|check| pg_sys::copyObjectImpl((*check).qual.cast()));
        let when = nodes::allocate(pg_sys::CaseWhen {
            xpr: pg_sys::Expr { type_: NodeTag::T_CaseWhen },
            expr: pg_sys::make_ands_explicit(nodes::list_of(policies)),
            result: condition.cast(),
            location: -1,
        });
        let case = pg_sys::CaseExpr {
            xpr: pg_sys::Expr { type_: NodeTag::T_CaseExpr },
            casetype: pg_sys::BOOLOID,
            args: nodes::list_of([when]),
            defresult: pg_sys::makeBoolConst(true, false).cast(),
            location: GUARDED,
            ..Default::default()
        };
        nodes::allocate(case).cast()
    }
}
