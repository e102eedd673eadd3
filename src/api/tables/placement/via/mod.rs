//! `via`: a row is where the row that it refers to is.

pub mod foreign_keys;
mod orphans;
pub mod parent_list;
pub mod parent_lookup;
