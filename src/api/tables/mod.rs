//! Protecting users' tables, and what their policies and triggers call.

mod audit;
mod ddl;
pub mod installation;
mod mirror;
pub mod policies;
mod protect;
pub mod protected_table;
mod row_lists;
mod tree_columns;
mod tree_tables;
mod writes;
