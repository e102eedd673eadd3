//! Protecting users' tables, and what their policies and triggers call.

mod audit;
pub mod catalogue;
mod creator;
mod ddl;
mod foreign_keys;
mod indexes;
mod installation;
mod membership_rows;
mod mirror;
mod new_rows;
mod orphans;
mod path_search;
mod placed;
mod placing;
pub mod policies;
mod protect;
mod protected_table;
mod reserved_houses;
mod row_lists;
pub mod sync;
mod synced_grants;
mod tree_columns;
mod tree_tables;
mod writes;
