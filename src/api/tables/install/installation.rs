//! Putting a protection on a table and on all its partitions and children, and taking it off.

use super::lifted_protections;
use crate::api::act::latest;
use crate::api::tables::catalogue::{self, open_table};
use crate::api::tables::placement::tree::catch_up;
use crate::api::tables::placement::via::foreign_keys;
use crate::api::tables::policy::catalog_objects::{Stored, Wanted};
use crate::model::caller::addressed_context;
use crate::model::facts::error::{Result, not_found};
use crate::model::facts::records::ContextId;
use crate::pg::catalog::relation::{Column, Relation};
use crate::pg::catalog::table_settings::ProtectedTable;
use crate::pg::fmgr::call::export;
use crate::pg::session::settings;
use crate::pg::store::version::V0_2;
use crate::pg::store::{sql, writes};
use crate::pg::sys::report;
use crate::pg::values::value::ObjectId;

export!(renew_protection);

impl ProtectedTable {
    /// The same settings for another table of the family, or for this one as it is now. `find` gives each column there.
    pub fn on(&self, table: &Relation, find: impl Fn(&Relation, &Column) -> Option<Column>) -> Result<Self> {
        let found =
            self.columns.in_order().map(|column| find(table, column).ok_or_else(|| not_found("column", &column.name)));
        let columns = self.columns_from(found.collect::<Result<Vec<_>>>()?)?;
        Ok(Self { name: table.name(), columns, synced: table.synced(), ..self.clone() })
    }
}

/// A partition may number its columns differently.
fn by_name(table: &Relation, column: &Column) -> Option<Column> {
    table.column(&column.name)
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
        let inherited = ProtectedTable::of(&open_table(parent)?)?;
        install(child, &inherited, addressed_context(&latest(), &settings::connection())?)?;
    }
    Ok(())
}

/// A tree table's rows that have no parent become houses of `context`.
pub fn install(top: u32, settings: &ProtectedTable, context: ContextId) -> Result<()> {
    V0_2.require()?;
    let (members, mut lacks_statistics) = (family(top), false);
    for &oid in &members {
        let table = open_table(oid)?;
        let protected = settings.on(&table, by_name)?;
        let mut unneeded = table.protected().map_or(Vec::new(), |before| before.indexes());
        unneeded.retain(|index| !protected.indexes().contains(index));
        replace_guards(table, &protected);
        unneeded.iter().for_each(|index| index.drop_from(oid));
        set_rls(&protected.name, (true, true));
        writes::former_names::delete_name_of(oid);
        lacks_statistics |= protected.make_indexes(oid);
    }
    // A new index has no statistics yet. An empty table is left out, or the planner would expect it to stay empty.
    let if_filled = "SELECT to_json($1::regclass) WHERE pg_relation_size($1::regclass) > 0";
    for oid in members.into_iter().filter(|_| lacks_statistics) {
        let filled: Vec<String> = sql::query(if_filled, &[&ObjectId(oid)]);
        filled.iter().for_each(|name| sql::run_ddl(&format!("ANALYZE {name}")));
    }
    catch_up::adopt(&open_table(top)?, context)
}

pub fn set_rls(table: &str, (enabled, forced): (bool, bool)) {
    let (enable, force) = (if enabled { "ENABLE" } else { "DISABLE" }, if forced { "FORCE" } else { "NO FORCE" });
    sql::run_ddl(&format!("ALTER TABLE ONLY {table} {enable} ROW LEVEL SECURITY, {force} ROW LEVEL SECURITY"));
}

/// Gives one table the policies and triggers of a protection, in place of those that it has.
fn replace_guards(table: Relation, protected: &ProtectedTable) {
    let (own, others): (Vec<_>, Vec<_>) = Stored::on(table.oid()).into_iter().partition(Stored::is_of_protection);
    let (name, wanted) = (table.name(), protected.wanted(&table, lifted_protections::rls_unprotected(&table), &others));
    // PostgreSQL will not alter a table that is open.
    drop(table);
    own.iter().for_each(|stored| stored.drop_from(&name));
    wanted.iter().for_each(|object| object.replace(&name, &others));
}

/// Lets nobody in, until the table is protected again or unprotected.
pub fn close(oid: u32) -> Result<()> {
    let name = open_table(oid)?.name();
    Wanted::closing_policy().replace(&name, &Stored::on(oid));
    report::warning(&format!("{name} has lost its settings, and is closed until it is protected again or unprotected"));
    Ok(())
}

/// Gives a table the guards that it needs for being followed by `via`, or takes them off.
pub fn note_followers(top: u32) -> Result<()> {
    foreign_keys::drop_unused_marks(top)?;
    let (settings, is_followed) = (open_table(top)?.protected(), catalogue::followers(top).next().is_some());
    let Some(settings) = settings.filter(|table| table.protection.is_followed != is_followed) else { return Ok(()) };
    for oid in family(top) {
        let table = open_table(oid)?;
        let mut protected = settings.on(&table, by_name)?;
        protected.protection.is_followed = is_followed;
        replace_guards(table, &protected);
    }
    Ok(())
}

/// Gives a table the policies and triggers that its settings ask for in this release, and changes nothing else.
pub fn renew_guards(oid: u32) -> Result<()> {
    let table = open_table(oid)?;
    if let Some(protected) = table.protected() {
        replace_guards(table, &protected);
    }
    Ok(())
}

/// For an upgrade script. Version 0.1.0 did not index a tree table's parent column.
fn renew_protection(ObjectId(oid): ObjectId) -> Result<()> {
    renew_guards(oid)?;
    let tree = open_table(oid)?.protected().filter(|table| table.columns.parent.is_some());
    tree.iter().for_each(|table| _ = table.make_indexes(oid));
    Ok(())
}

/// False if there was nothing to remove.
pub fn remove(top: u32) -> Result<bool> {
    let mut removed = false;
    for table in family(top).into_iter().filter_map(Relation::open) {
        let (oid, name, rls) = (table.oid(), table.name(), lifted_protections::rls_unprotected(&table));
        let indexes = table.protected().map_or(Vec::new(), |protected| protected.indexes());
        drop(table);
        // An operator has said that a table of this name is to be open.
        if V0_2.is_installed() {
            writes::former_names::delete_name_of(oid);
        }
        let was_lifted = lifted_protections::forget_protection(oid);
        if Stored::drop_all(oid, &name, Stored::is_of_protection) || was_lifted {
            indexes.iter().for_each(|index| index.drop_from(oid));
            set_rls(&name, rls);
            removed = true;
        }
    }
    Ok(removed)
}
