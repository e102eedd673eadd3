//! Keeping tables protected through other people's DDL.

mod event_triggers;
mod repair;
