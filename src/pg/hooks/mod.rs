//! What happens when a backend loads the library.

use pgrx::pg_guard;

use crate::pg::catalog::{own_relations, table_settings};
use crate::pg::fmgr::row_source;
use crate::pg::session::{commit, settings, view};
use crate::pg::store::batch;
use crate::pg::{confinement, enforce};

#[pg_guard]
pub extern "C-unwind" fn _PG_init() {
    settings::define();
    view::watch_transactions();
    commit::watch_transactions();
    batch::watch_transactions();
    table_settings::watch_catalogue();
    own_relations::watch_catalogue();
    row_source::install_hook();
    enforce::install();
    // The hook that is installed last runs first, and the others must see the plan that this one chooses.
    planner::install_hooks();
    confinement::install_hooks();
}
mod definer_triggers;
mod planner;
