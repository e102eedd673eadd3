//! How SQL calls a Rust function or trigger.

pub mod call;
mod shortcut;
pub mod trigger;
