//! How SQL calls a Rust function or trigger.

mod answered;
pub mod call;
pub mod coming_command;
pub mod command;
mod grant;
pub mod placed;
mod quick_way;
pub(super) mod row_source;
pub mod row_test;
pub mod shortcut;
pub mod trigger;
pub mod verdicts;
