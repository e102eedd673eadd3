//! What a connection presents, and the caller that is worked out from it.

mod caller_cache;
pub(super) mod cascades;
pub mod commit;
pub(super) mod parent_answers;
pub mod restore;
pub mod settings;
mod table_caches;
pub mod view;
pub mod write_origin;
