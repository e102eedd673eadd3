//! `protect_tree`: each row is a scope.

pub mod catch_up;
mod columns;
pub mod rows_to_scopes;
mod scopes_to_rows;
mod trigger;
