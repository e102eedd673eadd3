//! What a change of access must pass: the grantor ceiling, the last-admin guard and the context's rules.

pub mod admins;
pub mod ceiling;
pub mod context_rules;
