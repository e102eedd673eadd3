//! `scope_path`: a row is at a path that is made from its own values.

pub mod creator;
pub mod path_search;
pub mod reserved_houses;
