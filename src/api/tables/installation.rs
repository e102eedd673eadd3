//! Putting a protection on a table and on all its partitions and children, and taking it off.

use super::catalogue::{self, open_table};
use super::{foreign_keys, tree_tables};
use crate::model::facts::error::{Result, not_found};
use crate::model::facts::records::ContextId;
use crate::model::tables::protection::{Columns, Protection};
use crate::pg::calls::call::export;
use crate::pg::protected::{Parent, ProtectedTable};
use crate::pg::relation::{POLICIES, Relation};
use crate::pg::store::{sql, tables};
use crate::pg::values::value::ObjectId;

export!(renew_protection);

/// Columns go by name here, since a partition may number them differently.
pub struct Settings {
    pub protection: Protection,
    pub columns: Columns<String>,
    pub parent: Option<Parent>,
}

impl Settings {
    pub fn of(table: &Relation) -> Result<Self> {
        let table = ProtectedTable::of(table)?;
        let columns = table.columns.try_map(|column| Result::Ok(column.name.clone()))?;
        Ok(Self { protection: table.protection.clone(), columns, parent: table.parent.clone() })
    }

    fn on(&self, table: &Relation) -> Result<ProtectedTable> {
        let columns = self.columns.try_map(|name| table.column(name).ok_or_else(|| not_found("column", name)))?;
        let (protection, parent) = (self.protection.clone(), self.parent.clone());
        Ok(ProtectedTable { name: table.name(), protection, columns, parent, synced: table.synced() })
    }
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
        indexes_before
            .iter()
            .filter(|index| !protected.indexes().contains(index))
            .for_each(|index| index.drop_from(oid));
        sql::run_ddl(&format!("ALTER TABLE ONLY {name} ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY"));
        protected.missing_indexes(oid).iter().for_each(|statement| sql::run_ddl(statement));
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
    let policies = protected.create_policies(permissive.is_empty());
    policies.iter().chain(&protected.create_triggers(holds_rows, rls)).for_each(|statement| sql::run_ddl(statement));
}

/// Gives a table the guards that it needs for being followed by `via`, or takes them off.
pub fn note_followers(top: u32) -> Result<()> {
    foreign_keys::drop_unused_marks(top)?;
    let (Ok(mut settings), is_followed) = (Settings::of(&open_table(top)?), catalogue::followers(top).next().is_some())
    else {
        return Ok(());
    };
    if std::mem::replace(&mut settings.protection.is_followed, is_followed) != is_followed {
        for oid in family(top) {
            let table = open_table(oid)?;
            let protected = settings.on(&table)?;
            replace_guards(table, &protected);
        }
    }
    Ok(())
}

/// Gives a table the policies and triggers that its settings ask for in this release, and changes nothing else.
pub fn renew_guards(oid: u32) -> Result<()> {
    let table = open_table(oid)?;
    if let Ok(protected) = ProtectedTable::of(&table) {
        replace_guards(table, &protected);
    }
    Ok(())
}

/// For an upgrade script. Version 0.1.0 did not index a tree table's parent column.
fn renew_protection(ObjectId(oid): ObjectId) -> Result<()> {
    renew_guards(oid)?;
    let tree = open_table(oid)?.protected().filter(|table| table.columns.parent.is_some());
    tree.iter().flat_map(|table| table.missing_indexes(oid)).for_each(|statement| sql::run_ddl(&statement));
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
            indexes.iter().for_each(|index| index.drop_from(oid));
            let (enable, force) =
                (if enabled { "ENABLE" } else { "DISABLE" }, if forced { "FORCE" } else { "NO FORCE" });
            sql::run_ddl(&format!("ALTER TABLE ONLY {name} {enable} ROW LEVEL SECURITY, {force} ROW LEVEL SECURITY"));
            removed = true;
        }
    }
    Ok(removed)
}

/// Drops a protection's policies and triggers from one table. False if it had none.
fn strip(oid: u32, name: &str) -> bool {
    let objects: Vec<String> = sql::query(
        "SELECT to_json(format('POLICY %I', polname)) FROM pg_policy WHERE polrelid = $1 AND polname = ANY ($2)
         UNION ALL
         SELECT to_json(format('TRIGGER %I', tgname)) FROM pg_trigger JOIN pg_proc p ON p.oid = tgfoid
         WHERE tgrelid = $1 AND pronamespace = 'ambit'::regnamespace AND proname !~ '^_(sync|key_marker)'",
        &[&ObjectId(oid), &POLICIES.map(String::from).to_vec()],
    );
    objects.iter().for_each(|object| sql::run_ddl(&format!("DROP {object} ON {name}")));
    !objects.is_empty()
}
