//! Checks that PostgreSQL runs on each statement, once the library is loaded.

mod blind_updates;
mod executor;
mod owners;
#[cfg(feature = "pg18")]
mod queued_checks;

use crate::pg::session::cascades;

pub(super) fn install() {
    executor::install_hooks();
    blind_updates::install_hooks();
    #[cfg(feature = "pg18")]
    queued_checks::install_hook();
    cascades::note_load();
}
