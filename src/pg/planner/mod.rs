//! What the planner is told about Ambit's predicates, and what it must not do with a caller's conditions.

mod support;
mod upsert;
