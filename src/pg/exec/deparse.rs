//! Whether a stored condition says what a piece of SQL says.

use pgrx::pg_sys::{self, Node};

use crate::pg::catalog::relation::Relation;
use crate::pg::owned_string;
use crate::pg::store::sql::UserContext;
use crate::pg::sys::nodes;
use crate::pg::sys::quote::c_string;

/// `stored` is a `pg_node_tree` over the table's columns, and `sql` is Ambit's own text.
///
/// Both are compared as PostgreSQL prints them, since a dump keeps that and may not keep the tree.
pub fn are_the_same(table: &Relation, stored: &str, sql: &str) -> bool {
    let _ambit = UserContext::ambit();
    let (text, alias) = (c_string(&format!("SELECT {sql} FROM ONLY {}", table.name())), c_string(&table.bare_name()));
    // SAFETY: these are the steps by which PostgreSQL analyses any query, and this one has one statement with one
    // column. Its table is number 1, as in a stored condition.
    unsafe {
        let parsed = nodes::items(pg_sys::pg_parse_query(text.as_ptr())).next().expect("there is one statement");
        let query = pg_sys::parse_analyze_fixedparams(parsed, text.as_ptr(), std::ptr::null(), 0, std::ptr::null_mut());
        let column = nodes::items::<pg_sys::TargetEntry>((*query).targetList).next().expect("there is one column");
        let names = pg_sys::deparse_context_for(alias.as_ptr(), table.oid().into());
        let printed = |condition: *mut Node| owned_string(pg_sys::deparse_expression(condition, names, false, false));
        printed((*column).expr.cast()) == printed(pg_sys::stringToNode(c_string(stored).as_ptr()).cast())
    }
}
