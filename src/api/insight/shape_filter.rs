//! A table's SELECT policy as a self-contained WHERE clause, for readers that bypass RLS.

use crate::api::tables::catalogue::open_table;
use crate::api::tables::policy::row_filter::{self, NO_ROWS};
use crate::model::facts::error::{Result, invalid, quoted};
use crate::pg::catalog::relation::POLICIES;
use crate::pg::catalog::table_settings::ProtectedTable;
use crate::pg::fmgr::call::export;
use crate::pg::session::settings;
use crate::pg::session::view::View;
use crate::pg::store::sql;
use crate::pg::values::value::ObjectId;

export!(shape_filter);

fn shape_filter(view: View, ObjectId(oid): ObjectId) -> Result<String> {
    let relation = open_table(oid)?;
    let table = ProtectedTable::of(&relation)?;
    if table.protection.place.is_looked_up() {
        let fault =
            invalid(format!("{} is protected by scope_path or via, and no filter can stand for those", table.name));
        return Err(fault.hint("Read it under row-level security, or protect it by a scope_column."));
    }
    let is_open = others_permit_reading(oid)? && relation.caller_may_select();
    Ok(view
        .logged_in()
        .filter(|_| is_open)
        .map_or(NO_ROWS.into(), |caller| row_filter::of(&view.store, caller, &table)))
}

/// True if the table's other policies let the current role read all that Ambit's allow, and false if nothing. A policy
/// that hides only some rows is an error: a filter without it would hand those rows out.
fn others_permit_reading(oid: u32) -> Result<bool> {
    let policies: Vec<(String, bool, bool)> = sql::query(
        "SELECT json_build_array(polname, polpermissive, pg_get_expr(polqual, polrelid) = 'true' OR polname = ANY ($2))
         FROM pg_policy WHERE polrelid = $1 AND polcmd IN ('r', '*') AND polqual IS NOT NULL
           AND EXISTS (SELECT FROM unnest(polroles) r
                       WHERE CASE r WHEN 0 THEN true ELSE pg_has_role($3, r, 'USAGE') END)",
        &[&ObjectId(oid), &POLICIES.map(String::from).to_vec(), &ObjectId(settings::current_role())],
    );
    let permits_all = policies.iter().any(|(_, permissive, is_known)| *permissive && *is_known);
    match policies.iter().find(|(_, permissive, is_known)| !(*is_known || (*permissive && permits_all))) {
        Some((name, ..)) => Err(invalid(format!(
            "the table's own policy {} also decides what is read, and no filter can stand for it",
            quoted(name)
        ))),
        None => Ok(permits_all),
    }
}
