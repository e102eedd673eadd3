//! Putting a protection on a table and on all its partitions and children, and taking it off.

use super::policies::Index;
use super::protected_table::ProtectedTable;
use super::tree_tables;
use crate::model::facts::error::{Result, invalid, not_found};
use crate::model::facts::records::ContextId;
use crate::model::tables::protection::{Columns, Protection};
use crate::pg::calls::call::export;
use crate::pg::relation::{POLICIES, Relation};
use crate::pg::store::{sql, tables};
use crate::pg::values::value::ObjectId;

export!(renew_protection);

/// Columns go by name here, since a partition may number them differently.
pub struct Settings {
    pub protection: Protection,
    pub columns: Columns<String>,
}

impl Settings {
    pub fn of(table: &Relation) -> Result<Self> {
        let ProtectedTable { protection, columns } = ProtectedTable::of(table)?;
        Ok(Self { protection, columns: columns.try_map(|column| Result::Ok(column.name.clone()))? })
    }

    fn on(&self, table: &Relation) -> Result<ProtectedTable> {
        let columns = self.columns.try_map(|name| table.column(name).ok_or_else(|| not_found("column", name)))?;
        Ok(ProtectedTable { protection: self.protection.clone(), columns })
    }
}

pub fn open_table(oid: u32) -> Result<Relation> {
    let table = Relation::open(oid).ok_or_else(|| not_found("table", &oid.to_string()))?;
    if !table.is_users_table() {
        return Err(invalid(format!(
            "{} cannot be protected: only a user's ordinary or partitioned table can",
            table.name()
        )));
    }
    Ok(table)
}

pub fn parents(oid: u32) -> Vec<Relation> {
    let parents =
        sql::query("SELECT to_json(inhparent::bigint) FROM pg_inherits WHERE inhrelid = $1", &[&ObjectId(oid)]);
    parents.into_iter().filter_map(Relation::open).collect()
}

/// A table and all below it, parents first.
fn family(oid: u32) -> Vec<u32> {
    sql::query(
        "WITH RECURSIVE family (oid, depth) AS (
             SELECT $1, 0 UNION SELECT inhrelid, depth + 1 FROM family JOIN pg_inherits ON inhparent = oid)
         SELECT to_json(oid::bigint) FROM family GROUP BY oid ORDER BY max(depth), oid",
        &[&ObjectId(oid)],
    )
}

/// A tree table's rows that have no parent become houses of `context`.
pub fn install(top: u32, settings: &Settings, context: ContextId) -> Result<()> {
    tables::require_updated()?;
    for oid in family(top) {
        let table = open_table(oid)?;
        let (protected, name) = (settings.on(&table)?, table.name());
        let indexes_before = ProtectedTable::of(&table).map(|before| before.indexes()).unwrap_or_default();
        replace_guards(table, &protected);
        drop_indexes(oid, indexes_before.iter().filter(|index| !protected.indexes().contains(index)));
        sql::run_ddl(&format!("ALTER TABLE ONLY {name} ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY"));
        missing_indexes(oid, &protected).iter().for_each(|index| sql::run_ddl(&index.create(&name)));
    }
    tree_tables::adopt(&open_table(top)?, context)
}

/// Gives one table the policies and triggers of a protection, in place of those that it has.
fn replace_guards(table: Relation, protected: &ProtectedTable) {
    let (oid, name, holds_rows, rls) = (table.oid(), table.name(), table.holds_rows(), table.rls_unprotected());
    // PostgreSQL will not alter a table that is open.
    drop(table);
    strip(oid, &name);
    let permissive: Vec<bool> =
        sql::query("SELECT to_json(true) FROM pg_policy WHERE polrelid = $1 AND polpermissive", &[&ObjectId(oid)]);
    let policies = protected.create_policies(&name, permissive.is_empty());
    policies
        .iter()
        .chain(&protected.create_triggers(&name, holds_rows, rls))
        .for_each(|statement| sql::run_ddl(statement));
}

/// For an upgrade script: gives a table this release's policies and triggers, and changes nothing else.
fn renew_protection(ObjectId(oid): ObjectId) -> Result<()> {
    let table = open_table(oid)?;
    if let Ok(protected) = ProtectedTable::of(&table) {
        replace_guards(table, &protected);
    }
    Ok(())
}

/// False if there was nothing to remove.
pub fn remove(top: u32) -> Result<bool> {
    let mut removed = false;
    for table in family(top).into_iter().filter_map(Relation::open) {
        let (oid, name, (enabled, forced)) = (table.oid(), table.name(), table.rls_unprotected());
        let indexes = ProtectedTable::of(&table).map(|protected| protected.indexes()).unwrap_or_default();
        drop(table);
        if strip(oid, &name) {
            drop_indexes(oid, indexes.iter());
            let (enable, force) =
                (if enabled { "ENABLE" } else { "DISABLE" }, if forced { "FORCE" } else { "NO FORCE" });
            sql::run_ddl(&format!("ALTER TABLE ONLY {name} {enable} ROW LEVEL SECURITY, {force} ROW LEVEL SECURITY"));
            removed = true;
        }
    }
    Ok(removed)
}

/// Drops Ambit's policies and triggers from one table. False if it had none.
fn strip(oid: u32, name: &str) -> bool {
    let objects: Vec<String> = sql::query(
        "SELECT to_json(format('POLICY %I', polname)) FROM pg_policy WHERE polrelid = $1 AND polname = ANY ($2)
         UNION ALL
         SELECT to_json(format('TRIGGER %I', tgname)) FROM pg_trigger JOIN pg_proc p ON p.oid = tgfoid
         WHERE tgrelid = $1 AND pronamespace = 'ambit'::regnamespace",
        &[&ObjectId(oid), &POLICIES.map(String::from).to_vec()],
    );
    objects.iter().for_each(|object| sql::run_ddl(&format!("DROP {object} ON {name}")));
    !objects.is_empty()
}

/// The table's valid, whole indexes that serve as this one.
fn serving(oid: u32, index: &Index) -> Vec<String> {
    let (column, function) = match index {
        Index::Column { number, .. } => (i32::from(*number), None),
        Index::Expression { function, .. } => (0, Some(format!("ambit.{function}"))),
    };
    sql::query(
        "SELECT to_json(indexrelid::regclass::text)
         FROM pg_index JOIN pg_class c ON c.oid = indexrelid JOIN pg_am am ON am.oid = relam
         WHERE indrelid = $1 AND indisvalid AND indpred IS NULL AND indkey[0] = $2
           AND CASE WHEN $3 IS NULL THEN amname = 'btree' ELSE amname = 'gin' AND EXISTS (
               SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = indexrelid
                                       AND refclassid = 'pg_proc'::regclass AND refobjid = $3::regproc) END",
        &[&ObjectId(oid), &column, &function],
    )
}

pub fn missing_indexes(oid: u32, protected: &ProtectedTable) -> Vec<Index> {
    protected.indexes().into_iter().filter(|index| serving(oid, index).is_empty()).collect()
}

/// An index on a plain column stays: it may be the user's own, and is of use without Ambit.
fn drop_indexes<'a>(oid: u32, indexes: impl Iterator<Item = &'a Index>) {
    let own = indexes.filter(|index| matches!(index, Index::Expression { .. })).flat_map(|index| serving(oid, index));
    own.for_each(|name| sql::run_ddl(&format!("DROP INDEX {name}")));
}
