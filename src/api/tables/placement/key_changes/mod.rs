//! Updates of a value that a template uses, which must leave no restriction behind.
//!
//! A row that goes from one place to another, both of which exist, is moved, and the restrictions of a place stay with
//! it. Any other change gives a place, or a member, a new key. `constraints` tells the two apart, and where no
//! constraint does, a key is new if nothing had that name before the transaction.
//!
//! Each change is noted as its row is written, and judged before the commit. By then foreign keys have cascaded and
//! synced grants have followed, and the transaction may have renamed the scope, or repeated its restrictions.

mod constraints;
pub mod members;
mod noted;
pub mod paths;
