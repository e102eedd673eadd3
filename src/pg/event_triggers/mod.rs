//! The DDL command for which an event trigger is called.

pub mod command_end;
pub mod command_start;
mod grant;
