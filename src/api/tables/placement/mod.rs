//! Where a row is: by a path of its own values, by the row that it refers to, or as a scope itself.

pub mod key_changes;
mod kinds;
pub mod path;
mod predicate;
pub mod protect_arguments;
pub mod tree_table;
pub mod via;
