//! `sync_grants`: grants that follow the rows of a membership table.

pub mod links;
mod membership_rows;
mod synced_grants;
