//! Protecting users' tables, and what their policies and triggers call.

pub mod audit;
pub mod catalogue;
mod ddl;
mod install;
mod placement;
pub mod policy;
mod protected_table;
pub mod sync;
mod writes;
