//! Reading and writing Ambit's own tables, and the rows of users' tables that it keeps in step.

pub mod batch;
pub(super) mod changed;
pub mod changes;
pub mod conditions;
pub(super) mod facts;
pub mod keyed_row;
pub mod locks;
pub mod pages;
pub mod probes;
pub(super) mod relations;
mod scan;
pub mod snapshot;
pub mod sql;
mod statement;
pub mod tables;
pub mod users_rows;
pub mod version;
