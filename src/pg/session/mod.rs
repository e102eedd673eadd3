//! What a connection presents, and the caller that is worked out from it.

pub(super) mod cascades;
pub mod commit;
mod kept;
pub mod parent_answers;
mod questions;
pub mod restore;
pub mod settings;
pub mod view;
