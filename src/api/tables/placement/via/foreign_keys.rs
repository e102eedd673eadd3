//! The table and the key that the columns of `via` refer to.

use uuid::Uuid;

use crate::api::tables::catalogue::{self, Opened, open_table};
use crate::api::tables::policy::catalog_objects::{Stored, Wanted};
use crate::api::tables::protected_table::{column_list, names};
use crate::model::facts::error::{Result, invalid, not_found, quoted};
use crate::model::tables::protection::MAX_CHAIN;
use crate::pg::catalog::relation::{Column, Generated, Relation};
use crate::pg::catalog::table_settings::{self, Parent, ProtectedTable};
use crate::pg::store::sql;
use crate::pg::values::value::{Json, ObjectId};

fn numbers(columns: &[Column]) -> Vec<String> {
    columns.iter().map(|column| column.number.to_string()).collect()
}

/// The foreign keys on exactly these columns, each with the parent's columns in the same order, and whether it is
/// firm: it holds for every row, at the end of every statement.
pub fn on(table: &Relation, columns: &[Column]) -> Vec<(Parent, bool)> {
    sql::query(
        "SELECT json_build_array(
                    json_build_object('oid', confrelid::bigint, 'key', ARRAY(
                        SELECT confkey[array_position(conkey, number)]
                        FROM unnest($2::smallint[]) WITH ORDINALITY AS given (number, place) ORDER BY place)),
                    convalidated AND NOT condeferrable)
         FROM pg_constraint
         WHERE contype = 'f' AND conrelid = $1 AND conparentid = 0 AND conkey <@ $2::smallint[] AND conkey @> $2::smallint[]
         ORDER BY oid",
        &[&ObjectId(table.oid()), &numbers(columns)],
    )
}

/// Whether the action of some foreign key can point these columns at another row of the parent: by `SET DEFAULT`, or by
/// following another table's key. The table may be a partition.
pub fn can_change_parent(table: &Relation, columns: &[Column], parent: &Parent) -> bool {
    catalogue::exists(
        "SELECT FROM pg_constraint
         WHERE contype = 'f' AND conrelid = $1 AND conkey && $2::smallint[]
           AND ('d' IN (confdeltype, confupdtype) OR confupdtype = 'c' AND conkey @> $2::smallint[]
                AND coalesce(pg_partition_root(confrelid), confrelid) <> coalesce(pg_partition_root($3), $3))",
        &[&ObjectId(table.oid()), &numbers(columns), &ObjectId(parent.oid)],
    )
}

/// The tables that can follow rows of this one by `via`, whichever level of partitions they refer to.
pub fn followers(oid: u32) -> impl Iterator<Item = Opened> {
    let family: Vec<u32> = sql::query(
        "SELECT to_json(oid::bigint) FROM (SELECT $1 UNION SELECT relid::oid FROM pg_partition_ancestors($1)
                                           UNION SELECT relid::oid FROM pg_partition_tree($1)) t (oid)",
        &[&ObjectId(oid)],
    );
    family.into_iter().flat_map(catalogue::followers)
}

/// A declared key decides. Without one, the columns refer to the primary key of `via_table`.
pub fn parent_of(table: &Relation, columns: &[Column], via_table: Option<u32>) -> Result<Parent> {
    let named = quoted(&names(columns).join(", "));
    let mut declared: Vec<Parent> = on(table, columns).into_iter().map(|(parent, _)| parent).collect();
    declared.retain(|parent| via_table.is_none_or(|oid| parent.oid == oid));
    declared.dedup();
    let parent = match (declared.as_slice(), via_table) {
        ([only], _) | ([only, ..], Some(_)) => only.clone(),
        (_, Some(oid)) => {
            Parent { oid, key: open_table(oid)?.primary_key().iter().map(|column| column.number).collect() }
        }
        ([], None) => {
            let hint = "Name all columns of one foreign key, or add via_table => the table that they refer to.";
            return Err(invalid(format!("{} has no foreign key on {named}", table.name())).hint(hint));
        }
        _ => return Err(invalid(format!("{named} has several foreign keys")).hint("Choose one with via_table.")),
    };
    check_key(columns, &parent)?;
    check_chain(table, &parent).map(|()| parent)
}

fn check_key(columns: &[Column], parent: &Parent) -> Result<()> {
    let (table, key) = parent.open().ok_or_else(|| not_found("table", &parent.oid.to_string()))?;
    if key.len() != columns.len() {
        let fault =
            format!("via names {} column(s), and the primary key of {} has {}", columns.len(), table.name(), key.len());
        return Err(invalid(fault).hint("Name one column for each of that key's, or declare a foreign key."));
    }
    let query = "SELECT FROM pg_index WHERE indrelid = $1 AND indisprimary AND NOT indimmediate";
    let is_deferrable = catalogue::exists(query, &[&ObjectId(parent.oid)]);
    if is_deferrable && table.primary_key().iter().all(|column| parent.key.contains(&column.number)) {
        let name = table.name();
        return Err(invalid(format!("the primary key of {name} is deferrable, so two rows can share it for a while")));
    }
    for (own, other) in columns.iter().zip(&key) {
        if !own.matches_exactly(other) || other.generated == Generated::Virtual {
            let [own, other] =
                [own, other].map(|column| format!("{} of type {}", quoted(&column.name), column.type_name()));
            return Err(invalid(format!("the column {own} cannot follow {other}"))
                .hint("Both must be integers, uuids, or text with a deterministic collation. Or use scope_path."));
        }
    }
    Ok(())
}

fn check_chain(table: &Relation, parent: &Parent) -> Result<()> {
    let followed = open_table(parent.oid)?;
    let above: Vec<_> = followed.protected().iter().flat_map(ProtectedTable::chain).collect();
    if parent.oid == table.oid() || above.iter().any(|other| other.name == table.name()) {
        let fault = invalid(format!("{} would follow itself", table.name()));
        return Err(fault.hint("Use scope_path, or ambit.protect_tree() for a tree."));
    }
    if above.is_empty() {
        let fault = invalid(format!("{} is not protected, so no table can follow it", followed.name()));
        return Err(fault.hint("Protect it first."));
    }
    if above.len() + longest_chain_to(table.oid(), MAX_CHAIN) > MAX_CHAIN {
        let fault = invalid(format!("this would make a chain of more than {MAX_CHAIN} tables"));
        return Err(fault.hint("Follow a table nearer to the tenant, or use scope_path."));
    }
    Ok(())
}

/// Counting the table itself, and no further than `limit`.
fn longest_chain_to(oid: u32, limit: usize) -> usize {
    let followers = catalogue::followers(oid).filter(|_| limit > 1);
    1 + followers.map(|(table, _)| longest_chain_to(table.oid(), limit - 1)).max().unwrap_or(0)
}

/// Lists the columns of the parent's key, under the name that its follower's settings have.
pub fn mark(parent: &Parent, key: Uuid) {
    let unmarked = Some(parent).filter(|_| followed_keys(parent.oid).all(|followed| followed != key));
    if let Some((table, columns)) = unmarked.and_then(Parent::open).map(|(table, columns)| (table.name(), columns)) {
        key_marker(key, &columns).create(&table);
    }
}

pub fn key_marker(key: Uuid, columns: &[Column]) -> Wanted {
    Wanted::marker(&table_settings::key_trigger(key), "_key_marker", &[Json::of(key)], &column_list(columns), None)
}

fn followed_keys(oid: u32) -> impl Iterator<Item = Uuid> {
    catalogue::followers(oid).filter_map(|(_, table)| table.place().via_key())
}

pub fn drop_unused_marks(oid: u32) -> Result<()> {
    let (name, used) = (open_table(oid)?.name(), Vec::from_iter(followed_keys(oid).map(table_settings::key_trigger)));
    Stored::drop_all(oid, &name, |stored| stored.is_key_marker() && !used.contains(&stored.name));
    Ok(())
}

/// The tables that a table's foreign keys refer to.
pub fn targets(oid: u32) -> Vec<u32> {
    let query = "SELECT to_json(confrelid::bigint) FROM pg_constraint WHERE contype = 'f' AND conrelid = $1";
    sql::query(query, &[&ObjectId(oid)])
}
