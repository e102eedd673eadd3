//! What is stored, the words it is written in, and how the rules read it. Nothing here decides anything.

pub mod definitions;
pub mod error;
pub mod json;
#[cfg(test)]
pub mod memory_store;
pub mod names;
pub mod path;
pub mod records;
pub mod store;
pub mod time;
pub mod verbs;
