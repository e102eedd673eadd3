//! What a change of access must pass: the grantor ceiling and the last-admin guard.

pub mod admins;
pub mod ceiling;
