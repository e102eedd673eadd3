//! Reading and changing rows of users' tables, with other rights than the caller's own SQL would have.

pub mod deparse;
pub mod index_probes;
pub mod keyed_row;
pub(super) mod statement;
pub mod users_rows;
