//! Whether a stored condition says what a piece of SQL says.

use pgrx::pg_sys::{self, Node};

use super::statement::Statement;
use crate::pg::catalog::relation::Relation;
use crate::pg::owned_string;
use crate::pg::store::sql::UserContext;
use crate::pg::sys::quote::c_string;

/// `stored` is a `pg_node_tree` over the table's columns, and `sql` is Ambit's own text.
///
/// Both are compared as PostgreSQL prints them, since a dump keeps that and may not keep the tree.
pub fn are_the_same(table: &Relation, stored: &str, sql: &str) -> bool {
    let _ambit = UserContext::ambit();
    let statement = Statement::analyse(&format!("SELECT {sql} FROM ONLY {}", table.name()), &[]);
    let (column, alias) =
        (statement.query().targetList().get(0).expect("there is one column"), c_string(&table.bare_name()));
    // SAFETY: both are expressions that call this table number 1, and `stored` is what PostgreSQL wrote for one.
    unsafe {
        let names = pg_sys::deparse_context_for(alias.as_ptr(), table.oid().into());
        let printed = |condition: *mut Node| owned_string(pg_sys::deparse_expression(condition, names, false, false));
        printed(column.expr().raw()) == printed(pg_sys::stringToNode(c_string(stored).as_ptr()).cast())
    }
}
