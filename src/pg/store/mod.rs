//! Reading and writing Ambit's own tables, and the rows of users' tables that it keeps in step.

pub mod batch;
pub(super) mod changed;
pub mod changes;
pub mod locks;
pub mod pages;
pub(super) mod row_cache;
pub(super) mod scan;
pub mod snapshot;
pub mod sql;
pub mod tables;
pub mod version;
pub mod writes;
