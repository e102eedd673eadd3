//! The columns whose conditions may use an index although their operators are not leakproof.

use std::collections::BTreeSet;

use super::{installation, lifted_protections};
use crate::api::tables::catalogue;
use crate::api::tables::policy::catalog_objects::Stored;
use crate::model::facts::error::{Result, not_found};
use crate::pg::catalog::index_keys;
use crate::pg::catalog::relation::Relation;
use crate::pg::catalog::table_settings::ProtectedTable;
use crate::pg::event_triggers::command_end::{ColumnRename, Command};
use crate::pg::fmgr::call::export;
use crate::pg::store::sql;
use crate::pg::values::value::ObjectId;

export!(follow_rename);

/// In the order of their names, and each once.
pub fn checked(table: &Relation, names: Option<Vec<String>>) -> Result<Vec<String>> {
    let mut names = names.unwrap_or_default();
    if let Some(unknown) = names.iter().find(|name| table.column(name).is_none()) {
        let hint = "Name columns in searchable, such as '{email}' for an index on lower(email).";
        return Err(not_found("column", unknown).hint(hint));
    }
    names.sort_unstable();
    names.dedup();
    Ok(names)
}

/// A rename reaches partitions and children, and the tables of a type.
fn follow_rename(command: Command) -> Result<()> {
    let Some(rename) = command.renamed_column else { return Ok(()) };
    let tops: Vec<u32> = sql::query(
        "SELECT to_json(oid::bigint) FROM pg_class
         WHERE oid = $1 OR reloftype = (SELECT nullif(reltype, 0) FROM pg_class WHERE oid = $1)",
        &[&ObjectId(rename.relation)],
    );
    for oid in tops.into_iter().flat_map(installation::family) {
        lifted_protections::edit(oid, |lift| {
            if let Some(after) = lift.protected.as_deref().and_then(|before| renamed(before, &rename)) {
                lift.protected = Some(after.into());
            }
        });
        // The policies and the other triggers are left alone, since a migration may have lifted them.
        let settings = |table: Relation| Some((renamed(&table.own_settings()?, &rename)?, table.rls_unprotected()));
        if let Some((after, rls)) = Relation::open(oid).and_then(settings) {
            after.settings_trigger(rls).replace(&after.name, &Stored::on(oid));
        }
    }
    Ok(())
}

/// `None` if the column is not searchable.
fn renamed(table: &ProtectedTable, rename: &ColumnRename) -> Option<ProtectedTable> {
    let mut names: BTreeSet<String> = table.protection.searchable.iter().cloned().collect();
    names.remove(&rename.from).then(|| {
        names.insert(rename.to.clone());
        let mut table = table.clone();
        table.protection.searchable = names.into_iter().collect();
        table
    })
}

impl ProtectedTable {
    /// The settings also keep the name of a dropped column, for the one that a migration puts in its place.
    pub fn searchable_columns(&self, table: &Relation) -> Vec<String> {
        self.protection.searchable.iter().filter(|name| table.column(name).is_some()).cloned().collect()
    }

    /// The indexes that row-level security keeps from conditions, and the columns that must become searchable to free them.
    ///
    /// It looks at this table and all below it. An index of a partitioned table stands for its partitions' shares.
    pub fn unused_indexes(&self, top: &Relation) -> (BTreeSet<String>, BTreeSet<String>) {
        let (mut unused, mut freeing) = (BTreeSet::new(), BTreeSet::new());
        for (table, protected) in installation::family(top.oid()).into_iter().filter_map(catalogue::open_protected) {
            // For each key, whether one of the operators that it serves is not leakproof.
            let indexes: Vec<(u32, String, bool, Vec<bool>)> = sql::query(
                "SELECT json_build_array(c.oid::bigint, c.oid::regclass::text, amname = 'btree', ARRAY(
                 SELECT EXISTS (SELECT FROM pg_amop JOIN pg_operator o ON o.oid = amopopr JOIN pg_proc f ON f.oid = oprcode
                                WHERE (amopfamily, amoplefttype, amoppurpose) = (opcfamily, opcintype, 's')
                                  AND (amname <> 'btree' OR amoprighttype = opcintype) AND NOT proleakproof)
                 FROM unnest(indclass) WITH ORDINALITY AS listed (oid, place) JOIN pg_opclass USING (oid) ORDER BY place))
             FROM pg_index JOIN pg_class c ON c.oid = indexrelid JOIN pg_am am ON am.oid = relam
             WHERE indrelid = $1 AND indisvalid AND NOT relispartition",
            &[&ObjectId(table.oid())],
            );
            if indexes.is_empty() {
                continue;
            }
            let of_policies: Vec<String> =
                protected.indexes().iter().flat_map(|index| index.served_by(table.oid())).collect();
            for (oid, name, is_btree, operators_leak) in indexes {
                // The policies use the first key of their own indexes. A B-tree is searched from the key that comes next.
                let keys = index_keys::of_fit_index(oid).into_iter().zip(operators_leak);
                let keys = keys.skip(of_policies.contains(&name).into()).take(if is_btree { 1 } else { usize::MAX });
                let name_in_top = |number: &i16| top.column(&table.columns().find(|own| own.number == *number)?.name);
                let needed: Vec<String> = keys
                    .filter(|(key, operator_leaks)| key.leaks || *operator_leaks)
                    .filter_map(|(key, _)| key.columns.iter().map(name_in_top).collect::<Option<Vec<_>>>())
                    .flatten()
                    .map(|column| column.name)
                    .filter(|column| !self.protection.searchable.contains(column))
                    .collect();
                if !needed.is_empty() {
                    unused.insert(name);
                    freeing.extend(needed);
                }
            }
        }
        (unused, freeing)
    }
}
