//! Recognising and building the planner's expressions, for both `enforce` and `optimize`.

pub(super) mod conditions;
pub(super) mod costs;
pub(super) mod plan_notes;
pub(super) mod predicates;
pub(super) mod support_request;
