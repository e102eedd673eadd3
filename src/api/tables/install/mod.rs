//! `protect` and `unprotect`: giving a table and its partitions their settings, policies, triggers and indexes.

pub mod installation;
pub mod lifted_protections;
mod protect;
mod searchable;
