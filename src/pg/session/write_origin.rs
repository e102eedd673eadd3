//! Who is writing a row or running DDL, and on whose authority. Ambit's triggers ask this before they judge anything.
//!
//! The answers do not exclude each other. A subscription's row can make a foreign key cascade, and the trigger of the
//! cascaded row can have Ambit write a grant. For that grant's trigger, three of them hold.

use super::{restore, settings};
use crate::pg::catalog::relation::Relation;
use crate::pg::exec::statement::{self, Authority};
use crate::pg::store::{sql, tables};
use crate::pg::sys::backend;

/// The fields are plain reads of the backend's state. What may need a query is a method, and is worked out when asked.
#[derive(Clone, Copy)]
pub struct WriteOrigin {
    /// A statement of Ambit's own, as Ambit's owner. It has been checked already.
    pub is_internal: bool,
    /// Code that runs as a table's owner without the caller having asked, as a foreign key's action does.
    pub is_foreign_action: bool,
    /// A subscription. Its rows were checked where they were first written.
    pub is_subscriber: bool,
    /// Set if Ambit runs this very statement on a user's table for the caller, and not for one that it sets off.
    on_behalf: Option<Authority>,
}

impl WriteOrigin {
    pub fn current() -> Self {
        Self {
            is_internal: sql::is_internal(),
            is_foreign_action: sql::is_foreign_action(),
            is_subscriber: backend::IsLogicalWorker(),
            on_behalf: statement::running(),
        }
    }

    /// Whether Ambit runs the statement on a user's table, past that table's policies and privileges.
    pub fn passes_policies(self) -> bool {
        self.on_behalf == Some(Authority::Ambits)
    }

    /// Whether it is the statement of `update_row` or `delete_row`, whose row may be hidden from the caller.
    pub fn is_by_key(self) -> bool {
        self.on_behalf == Some(Authority::Callers)
    }

    /// Whether the statement is one of a purge or an erasure.
    pub fn is_erasure(self) -> bool {
        self.passes_policies() && statement::erases_from(|tables| !tables.is_empty())
    }

    /// Whether it erases rows of that table. A foreign key's cascade to another table does not count.
    pub fn is_erasing(self, table: &Relation) -> bool {
        self.passes_policies() && statement::erases_from(|tables| tables.contains(&table.oid()))
    }

    /// Whether a superuser that is not logged in has emptied the search path, as every dump does. The connection may
    /// have gone on to run a migration.
    pub fn may_be_dump(self) -> bool {
        let connection = restore::has_empty_search_path().then(settings::connection);
        connection.is_some_and(|connection| connection.login.is_empty() && tables::is_superuser(connection.outer_role))
    }

    /// pg_restore's connections end with the restore.
    pub fn is_pg_restore(self) -> bool {
        self.may_be_dump() && restore::application_name() == "pg_restore"
    }

    /// Whether a row that is being inserted is one that a dump brings back.
    pub fn restores_row(self) -> bool {
        !self.is_subscriber && (self.is_pg_restore() || (self.may_be_dump() && restore::is_loading()))
    }

    /// The same for `ambit.permissions`, whose triggers exist from the start of any restore, a parallel one too.
    pub fn restores_grant(self) -> bool {
        (restore::is_copy() && self.may_be_dump()) || self.restores_row()
    }
}
