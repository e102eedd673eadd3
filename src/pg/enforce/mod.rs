//! What security rests on besides the policies: where the planner may put a caller's expressions, which rows a statement
//! may lock, and what its errors may say.

mod blind_updates;
pub(super) mod commutators;
mod evaluation;
mod executor_start;
pub(super) mod index_scans;
pub(super) mod own_tables;
mod owners;
pub(super) mod qual_order;
#[cfg(feature = "pg18")]
mod queued_checks;
pub(super) mod row_locks;
pub(super) mod upsert;

use crate::pg::session::cascades;

pub(super) fn install() {
    executor_start::install_hooks();
    blind_updates::install_hooks();
    #[cfg(feature = "pg18")]
    queued_checks::install_hook();
    cascades::note_load();
}
