//! Reading and building the planner's structures, for both `enforce` and `optimize`.

pub(super) mod conditions;
pub(super) mod indexes;
pub(super) mod plan_notes;
pub(super) mod predicates;
pub(super) mod scans;
pub(super) mod support_request;
