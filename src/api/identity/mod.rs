//! Keys, issuers and trusted roles, and logging in with them.

mod issuers;
mod keys;
mod login;
pub mod trust;
