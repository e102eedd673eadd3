//! Whether a stored policy says what Ambit's SQL says.

use pgrx::pg_sys::{self, Node};

use super::statement::Statement;
use crate::pg::catalog::relation::Relation;
use crate::pg::owned_string;
use crate::pg::store::sql::{self, UserContext};
use crate::pg::sys::quote::c_string;
use crate::pg::values::value::ObjectId;

/// Compares USING and WITH CHECK as PostgreSQL prints them, since a dump keeps that and may not keep the tree.
pub fn policy_says(table: &Relation, policy: &str, clauses: [&Option<String>; 2]) -> bool {
    let query = "SELECT to_json(ARRAY[polqual::text, polwithcheck::text]) FROM pg_policy WHERE polrelid = $1 AND polname = $2::name";
    let stored: Option<[Option<String>; 2]> = sql::query(query, &[&ObjectId(table.oid()), &policy]).pop();
    let (_ambit, alias) = (UserContext::ambit(), c_string(&table.bare_name()));
    let is_same = |(tree, sql): (Option<String>, &Option<String>)| {
        let (Some(tree), Some(sql)) = (&tree, sql) else { return tree.is_none() && sql.is_none() };
        let statement = Statement::analyse(&format!("SELECT {sql} FROM ONLY {}", table.name()), &[]);
        let column = statement.query().targetList().get(0).expect("there is one column");
        // SAFETY: PostgreSQL has made both the column and the stored tree, and each calls this table number 1.
        unsafe {
            let names = pg_sys::deparse_context_for(alias.as_ptr(), table.oid().into());
            let printed = |clause: *mut Node| owned_string(pg_sys::deparse_expression(clause, names, false, false));
            printed(column.expr().raw()) == printed(pg_sys::stringToNode(c_string(tree).as_ptr()).cast())
        }
    };
    stored.is_some_and(|stored| stored.into_iter().zip(clauses).all(is_same))
}
