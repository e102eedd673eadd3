//! The policies, triggers and indexes that a table's settings ask for.

pub mod catalog_objects;
pub mod indexes;
pub mod policies;
mod predicates;
mod row_lists;
