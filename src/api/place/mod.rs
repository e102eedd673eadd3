//! Contexts, agents, scopes and grants.

pub mod agents;
pub mod checks;
pub mod contexts;
pub mod grants;
mod invites;
mod paths;
mod permissions;
pub mod scope_changes;
pub mod scope_sets;
pub mod scopes;
