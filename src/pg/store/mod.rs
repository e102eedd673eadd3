//! Reading and writing Ambit's own tables, and the snapshots and SQL by which that is done.

pub mod batch;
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
