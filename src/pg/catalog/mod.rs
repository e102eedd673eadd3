//! What the catalogue says about tables and indexes, and the settings that Ambit stores on a table.

pub mod index_keys;
pub(super) mod own_relations;
pub mod relation;
pub mod table_settings;
