//! Plans that are made for one size of caller, and choosing among them when a statement starts.

mod assumptions;
pub(in crate::pg) mod execution;
mod logins;
pub(in crate::pg) mod one_shot;
pub(in crate::pg) mod planning;
pub(super) mod slots;
mod variants;
mod workers;
