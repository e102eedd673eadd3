//! Reading and writing Ambit's own tables.

pub mod batch;
pub mod locks;
mod scan;
pub mod snapshot;
pub mod sql;
pub mod tables;
