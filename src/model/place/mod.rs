//! The place layer: which verbs an agent holds on which scope of the tree.

pub mod groups;
pub mod reach;
pub mod region;
pub mod scope_set;
pub mod tree;
pub mod walk;
