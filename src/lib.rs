//! Ambit: row-level security for people and AI agents.
//!
//! Calls go from `api` to `pg` to `model`, and never back. `docs/architecture.md` is the map.

// Unit tests run outside a server, so they link the rules alone.
#[cfg(not(test))]
mod api;
#[cfg(not(test))]
mod install_script;
#[cfg(not(test))]
mod pg;

pub mod model;

#[cfg(not(test))]
pgrx::pg_module_magic!();
