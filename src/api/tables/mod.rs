//! Protecting users' tables, and what their policies and triggers call.

pub mod audit;
pub mod catalogue;
mod ddl;
mod install;
pub mod placement;
pub mod policy;
pub mod protected_table;
pub mod sync;
mod writes;
