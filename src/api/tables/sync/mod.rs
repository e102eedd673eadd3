//! `sync_grants`: grants that follow the rows of a membership table.

mod departures;
pub mod links;
mod overtaken;
mod own_rows;
mod synced_grants;
mod tenants;
mod triggers;
