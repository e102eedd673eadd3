//! What a change of access must pass: the grantor ceiling, the last-admin guard and the context's rules. A change of a
//! key must also keep its restrictions.

pub mod admins;
pub mod ceiling;
pub mod context_rules;
pub mod restrictions;

#[cfg(test)]
mod properties;
