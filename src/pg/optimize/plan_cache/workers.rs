//! A parallel worker runs a part of the plan that its leader has chosen, and so cannot take a variant.

use pgrx::pg_sys::{self, NodeTag, Plan, QueryDesc};

use super::assumptions::{Assumption, Present};
use crate::model::facts::error::{Code, Result};
use crate::pg::planner::plan_notes::PlanNotes;
use crate::pg::sys::nodes;

/// A worker's other queries, which its functions run, are its own.
///
/// # Safety
/// The query is about to start.
pub(super) unsafe fn is_leaders(query: &QueryDesc) -> bool {
    // SAFETY: its receiver is null or lasts as long as it does.
    unsafe { query.dest.as_ref() }.is_some_and(|receiver| receiver.mydest == pg_sys::CommandDest::DestTupleQueue)
}

/// Only a grant that has just expired, or an unforeseen login, can make the worker's caller differ from the plan's.
pub(super) fn values_for(notes: &PlanNotes) -> Result<Vec<Vec<String>>> {
    Present::values_for(&Assumption::all_in(notes)).ok_or_else(|| {
        Code::Forbidden.error("the caller's access changed as the statement began").hint("Run it again.")
    })
}

/// Whether the leader will return every row that the worker does not, as it would if no worker had been free.
///
/// # Safety
/// The query is the leader's.
pub(super) unsafe fn can_leave_to_leader(query: &QueryDesc) -> bool {
    // SAFETY: a plain read of a setting, which is the leader's too. The query has a plan.
    unsafe { pg_sys::parallel_leader_participation && is_shared((*query.plannedstmt).planTree) }
}

/// False for a plan that one worker is to run alone.
///
/// # Safety
/// It is null or a finished plan.
unsafe fn is_shared(plan: *mut Plan) -> bool {
    // SAFETY: tags are checked before each cast. The worker has read the plan to the same depth before.
    unsafe {
        plan.as_ref().is_some_and(|node| match node.type_ {
            _ if node.parallel_aware => true,
            NodeTag::T_Append => nodes::items((*plan.cast::<pg_sys::Append>()).appendplans).any(|arm| is_shared(arm)),
            NodeTag::T_SubqueryScan => is_shared((*plan.cast::<pg_sys::SubqueryScan>()).subplan),
            _ => is_shared(node.lefttree),
        })
    }
}
