//! The planner support functions that security rests on.

use pgrx::pg_sys::{self, Node, NodeTag, Oid};

use super::own_tables;
use crate::model::facts::error::Result;
use crate::pg::fmgr::call::export;
use crate::pg::owned_string;
use crate::pg::planner::conditions::{self, UUID_EQUALS};
use crate::pg::planner::support_request::Request;
use crate::pg::sys::nodes;

export!(listing_support, loading_support);
// Stored declarations know it by this name too.
export!(loading_support as insert_support);

/// For the predicates of Ambit's own relations: the index is asked for the ids that the caller may see. So a
/// query meets no hidden agent, and no row of another context.
fn listing_support(Request(request): Request) -> Result<Request> {
    // SAFETY: tags are checked before each cast, and the new nodes live in the planner's memory context.
    unsafe {
        let question =
            nodes::downcast::<pg_sys::SupportRequestIndexCondition>(request, NodeTag::T_SupportRequestIndexCondition);
        let condition = question.and_then(|question| {
            let (call, index) =
                (nodes::downcast::<pg_sys::FuncExpr>(question.node, NodeTag::T_FuncExpr)?, &mut *question.index);
            let is_own_btree = index.relam == pg_sys::BTREE_AM_OID
                && own_tables::includes(pg_sys::IndexGetRelation(index.indexoid, false));
            let id = nodes::items::<Node>(call.args)
                .next()
                .filter(|_| is_own_btree && (question.indexarg, question.indexcol) == (0, 0))?;
            let list = match owned_string(pg_sys::get_func_name(call.funcid)).as_str() {
                "_sees_agent" => c"_visible_agents",
                "_manages" => c"_managed_scopes",
                _ => c"_own_ids",
            };
            (question.lossy, index.amcanparallel) = (true, false);
            Some(conditions::is_any_of(id, UUID_EQUALS, Oid::INVALID, conditions::call_of(list, &[], &[]).cast()))
        });
        Ok(Request(nodes::list_of(condition).cast()))
    }
}

/// Answers nothing. Being called loads the library, and with it the planner's hooks.
fn loading_support(_: Request) -> Result<Request> {
    Ok(Request(std::ptr::null_mut()))
}
