//! Putting a protection on a table and on all its partitions and children, and taking it off.

use super::{former_names, lifted_protections};
use crate::api::act::latest;
use crate::api::tables::catalogue::{self, open_table};
use crate::api::tables::placement::tree::rows_to_scopes;
use crate::api::tables::placement::via::foreign_keys;
use crate::api::tables::policy::catalog_objects::{Part, Stored};
use crate::api::tables::policy::indexes;
use crate::model::caller::addressed_context;
use crate::model::facts::error::{Result, not_found};
use crate::model::facts::records::ContextId;
use crate::model::tables::protection::{Columns, Protection};
use crate::pg::catalog::relation::{Column, Relation};
use crate::pg::catalog::table_settings::{Parent, ProtectedTable};
use crate::pg::fmgr::call::export;
use crate::pg::session::settings;
use crate::pg::store::sql;
use crate::pg::store::version::V0_2;
use crate::pg::sys::report;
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
        Self::with_columns(&*ProtectedTable::of(table)?, |column| Ok(column.name.clone()))
    }

    /// Those of a table, with the name that each of its columns goes by.
    pub fn with_columns(table: &ProtectedTable, name: impl Fn(&Column) -> Result<String>) -> Result<Self> {
        let columns = table.columns.try_map(name)?;
        Ok(Self { protection: table.protection.clone(), columns, parent: table.parent.clone() })
    }

    pub fn on(&self, table: &Relation) -> Result<ProtectedTable> {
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
pub fn family(oid: u32) -> Vec<u32> {
    sql::query(
        "WITH RECURSIVE family (oid, depth) AS (
             SELECT $1, 0 UNION SELECT inhrelid, depth + 1 FROM family JOIN pg_inherits ON inhparent = oid)
         SELECT to_json(oid::bigint) FROM family GROUP BY oid ORDER BY max(depth), oid",
        &[&ObjectId(oid)],
    )
}

/// Gives the partitions and children that this transaction has added the protection of their parents.
pub fn cover_new_children() -> Result<()> {
    let uncovered: Vec<(u32, u32)> = catalogue::written_here(
        "SELECT json_build_array(inhparent::bigint, inhrelid::bigint), link.xmin
         FROM pg_inherits link
         JOIN ambit._protected_tables parent ON parent.oid = inhparent
         LEFT JOIN ambit._protected_tables child ON child.oid = inhrelid
         WHERE parent.settings IS NOT NULL AND child.settings IS DISTINCT FROM parent.settings",
        &[],
    );
    for (parent, child) in uncovered {
        let inherited = Settings::of(&open_table(parent)?)?;
        install(child, &inherited, addressed_context(&latest(), &settings::connection())?)?;
    }
    Ok(())
}

/// A tree table's rows that have no parent become houses of `context`.
pub fn install(top: u32, settings: &Settings, context: ContextId) -> Result<()> {
    V0_2.require()?;
    let (members, mut lacks_statistics) = (family(top), false);
    for &oid in &members {
        let table = open_table(oid)?;
        let (protected, name) = (settings.on(&table)?, table.name());
        let indexes_before = ProtectedTable::of(&table).map(|before| before.indexes()).unwrap_or_default();
        replace_guards(table, &protected);
        indexes_before
            .iter()
            .filter(|index| !protected.indexes().contains(index))
            .for_each(|index| index.drop_from(oid));
        force_rls(&name);
        former_names::forget(oid);
        lacks_statistics |= protected.make_indexes(oid);
    }
    if lacks_statistics {
        indexes::analyse(&members);
    }
    rows_to_scopes::adopt(&open_table(top)?, context)
}

pub fn force_rls(table: &str) {
    sql::run_ddl(&format!("ALTER TABLE ONLY {table} ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY"));
}

/// Gives one table the policies and triggers of a protection, in place of those that it has.
fn replace_guards(table: Relation, protected: &ProtectedTable) {
    let (oid, name) = (table.oid(), table.name());
    let (mut in_the_way, others): (Vec<_>, Vec<_>) = Stored::on(oid).into_iter().partition(Stored::is_of_protection);
    let parts = protected.parts(&table, lifted_protections::rls_unprotected(&table), &others);
    in_the_way.extend(parts.iter().filter_map(|part| part.find(&others)).cloned());
    // PostgreSQL will not alter a table that is open.
    drop(table);
    in_the_way.iter().for_each(|part| part.drop_from(&name));
    parts.iter().for_each(|part| part.create(&name));
}

/// Lets nobody in, until the table is protected again or unprotected.
pub fn close(oid: u32) -> Result<()> {
    let (name, policy) = (open_table(oid)?.name(), Part::closing_policy());
    policy.find(&Stored::on(oid)).iter().for_each(|stored| stored.drop_from(&name));
    policy.create(&name);
    report::warning(&format!("{name} has lost its settings, and is closed until it is protected again or unprotected"));
    Ok(())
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
        let (oid, name, (enabled, forced)) = (table.oid(), table.name(), lifted_protections::rls_unprotected(&table));
        let indexes = ProtectedTable::of(&table).map(|protected| protected.indexes()).unwrap_or_default();
        drop(table);
        former_names::forget(oid);
        let parts: Vec<Stored> = Stored::on(oid).into_iter().filter(Stored::is_of_protection).collect();
        if lifted_protections::forget_protection(oid) || !parts.is_empty() {
            parts.iter().for_each(|part| part.drop_from(&name));
            indexes.iter().for_each(|index| index.drop_from(oid));
            let (enable, force) =
                (if enabled { "ENABLE" } else { "DISABLE" }, if forced { "FORCE" } else { "NO FORCE" });
            sql::run_ddl(&format!("ALTER TABLE ONLY {name} {enable} ROW LEVEL SECURITY, {force} ROW LEVEL SECURITY"));
            removed = true;
        }
    }
    Ok(removed)
}
