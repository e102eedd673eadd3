//! How SQL calls a Rust function or trigger.

pub mod call;
pub mod command;
mod shortcut;
pub mod trigger;
