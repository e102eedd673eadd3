//! A parallel worker runs a part of the plan that its leader has chosen, and so cannot take a variant.

use pgrx::pg_sys::{self, Append, Plan, QueryDesc, SubqueryScan};

use super::assumptions;
use crate::model::facts::error::{Code, Result};
use crate::pg::planner::plan_notes::PlanNotes;
use crate::pg::sys::backend;
use crate::pg::sys::nodes::{Ptr, node_fields};

node_fields!(unsafe {
    Plan { lefttree: Option<Plan> }
    Append = T_Append { appendplans: List<Plan> }
    SubqueryScan = T_SubqueryScan { subplan: Ptr<Plan> }
});

/// A worker's other queries, which its functions run, are its own.
pub(super) fn is_leaders(query: Ptr<QueryDesc>) -> bool {
    query.dest().is_some_and(|receiver| receiver.get().mydest == pg_sys::CommandDest::DestTupleQueue)
}

/// Only a grant that has just expired, or an unforeseen login, can make the worker's caller differ from the plan's.
pub(super) fn values_for(notes: &PlanNotes) -> Result<Vec<Vec<String>>> {
    assumptions::values_for(notes).ok_or_else(|| {
        Code::Forbidden.error("the caller's access changed as the statement began").hint("Run it again.")
    })
}

/// Whether the leader will return every row that the worker does not, as it would if no worker had been free.
pub(super) fn can_leave_to_leader(query: Ptr<QueryDesc>) -> bool {
    backend::parallel_leader_participation() && query.plannedstmt().planTree().is_some_and(is_shared)
}

/// False for a plan that one worker is to run alone.
fn is_shared(plan: Ptr<Plan>) -> bool {
    match (plan.cast::<Append>(), plan.cast::<SubqueryScan>()) {
        _ if plan.get().parallel_aware => true,
        (Some(append), _) => append.appendplans().iter().any(is_shared),
        (_, Some(scan)) => is_shared(scan.subplan()),
        _ => plan.lefttree().is_some_and(is_shared),
    }
}
