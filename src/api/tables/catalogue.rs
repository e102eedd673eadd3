//! Finding users' tables, by OID or by what their settings say.

use std::rc::Rc;

use serde::de::DeserializeOwned;

use crate::model::facts::error::{Result, invalid, not_found};
use crate::model::facts::records::ContextId;
use crate::pg::catalog::relation::Relation;
use crate::pg::catalog::table_settings::{CatalogueCache, ProtectedTable};
use crate::pg::store::snapshot;
use crate::pg::store::sql::{self, Parameters};

thread_local! {
    static BY_KIND: CatalogueCache<&'static str, Vec<u32>> = CatalogueCache::default();
}

pub type Opened = (Relation, Rc<ProtectedTable>);

pub fn open_table(oid: u32) -> Result<Relation> {
    let table = Relation::open(oid).ok_or_else(|| not_found("table", &oid.to_string()))?;
    if !table.is_users_table() {
        let name = table.name();
        return Err(invalid(format!("{name} cannot be protected: only a user's ordinary or partitioned table can")));
    }
    Ok(table)
}

/// Keeps everybody else from the table until the transaction ends, and returns its name.
pub fn lock(oid: u32) -> Result<String> {
    let name = open_table(oid)?.name();
    sql::run_ddl(&format!("LOCK TABLE {name} IN ACCESS EXCLUSIVE MODE"));
    Ok(name)
}

/// Whether a query of the catalogue, or of Ambit's own tables, finds a row.
pub fn exists(query: &str, parameters: Parameters) -> bool {
    sql::query(&format!("SELECT to_json(EXISTS ({query}))"), parameters).contains(&true)
}

/// `None` for a table that is gone, or is not protected.
pub fn open_protected(oid: u32) -> Option<Opened> {
    let relation = Relation::open(oid)?;
    relation.protected().map(|table| (relation, table))
}

/// Those at the top of their families.
fn of_kind(kind: &'static str) -> impl Iterator<Item = Opened> {
    let read = || {
        sql::query(
            "WITH marked AS (SELECT tgrelid, tgargs FROM pg_trigger WHERE tgfoid = 'ambit._settings_marker'::regproc)
             SELECT to_json(tgrelid::bigint) FROM marked JOIN pg_class c ON c.oid = tgrelid
             WHERE strpos(encode(tgargs, 'escape'), $1) > 0 AND NOT pg_is_other_temp_schema(relnamespace)
               AND tgrelid NOT IN (SELECT inhrelid FROM pg_inherits JOIN marked ON tgrelid = inhparent)
             ORDER BY tgrelid",
            &[&format!(r#""place":{{"{kind}":"#)],
        )
    };
    BY_KIND.with(|known| known.get_or_read(kind, read)).into_iter().filter_map(open_protected)
}

/// What a query finds in catalogue rows that this transaction has written. Its columns are the value and the `xmin`.
pub fn written_here<T: DeserializeOwned>(query: &str, parameters: Parameters) -> Vec<T> {
    let rows = format!("({query}) AS recent (found, made_by) WHERE age(made_by) <= 0");
    let recent: Vec<(T, u32)> =
        sql::query(&format!("SELECT json_build_array(found, made_by::text::bigint) FROM {rows}"), parameters);
    recent.into_iter().filter(|(_, made_by)| snapshot::is_own_transaction(*made_by)).map(|(found, _)| found).collect()
}

/// Every protected table that is no part of another, by name. That includes those that have lost their settings.
pub fn top_tables() -> impl Iterator<Item = Relation> {
    let query = "SELECT to_json(oid::bigint) FROM ambit._protected_tables JOIN pg_class c USING (oid)
                 WHERE NOT pg_is_other_temp_schema(relnamespace)
                   AND oid NOT IN (SELECT inhrelid FROM pg_inherits JOIN ambit._protected_tables p ON p.oid = inhparent)
                 ORDER BY oid::regclass::text COLLATE \"C\"";
    sql::query(query, &[]).into_iter().filter_map(Relation::open)
}

/// The tables whose rows give grants.
pub fn synced_tables() -> impl Iterator<Item = Relation> {
    let query = "SELECT to_json(tgrelid::bigint) FROM pg_trigger JOIN pg_class c ON c.oid = tgrelid
                 WHERE tgfoid = 'ambit._sync_end'::regproc AND NOT pg_is_other_temp_schema(relnamespace)
                 GROUP BY tgrelid ORDER BY tgrelid";
    sql::query(query, &[]).into_iter().filter_map(Relation::open)
}

pub fn tree_tables() -> impl Iterator<Item = Opened> {
    of_kind("tree")
}

pub fn path_tables(context: ContextId) -> impl Iterator<Item = Opened> {
    of_kind("path").filter(move |(_, table)| table.place().context() == Some(context))
}

/// The tables that follow this one by `via`.
pub fn followers(parent: u32) -> impl Iterator<Item = Opened> {
    of_kind("via").filter(move |(_, table)| table.parent.as_ref().is_some_and(|followed| followed.oid == parent))
}
