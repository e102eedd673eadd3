//! What happens when a backend loads the library.

use pgrx::pg_guard;

use super::{confinement, hooks, planner, protected};
use crate::pg::calls::row_source;
use crate::pg::session::{commit, settings, view};
use crate::pg::store::{batch, relations};

#[pg_guard]
pub extern "C-unwind" fn _PG_init() {
    settings::define();
    view::watch_transactions();
    commit::watch_transactions();
    batch::watch_transactions();
    protected::watch_catalogue();
    relations::watch_catalogue();
    row_source::install_hook();
    hooks::install();
    // The hook that is installed last runs first, and the others must see the plan that this one chooses.
    planner::install_hooks();
    confinement::install_hooks();
}
