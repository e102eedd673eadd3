//! `suggest_protection`: the calls that would protect a schema, from its catalogue.

use super::keys::can_be_followed;
use super::setup;
use crate::api::act::Operator;
use crate::api::tables::catalogue::open_table;
use crate::model::facts::error::{Result, invalid};
use crate::model::tables::suggestion::{self, Suggestion, TableFacts};
use crate::pg::catalog::relation::Relation;
use crate::pg::fmgr::call::{Table, export};
use crate::pg::store::sql;
use crate::pg::sys::quote::literal;
use crate::pg::values::value::{ObjectId, TableId};

export!(suggest_protection);

/// Users' own tables, in the tenant table's schema and in any that foreign keys tie to it.
const FACTS: &str = "
    WITH RECURSIVE schemas (oid) AS (
        SELECT relnamespace FROM pg_class WHERE oid = $1
        UNION
        SELECT connamespace FROM schemas JOIN pg_class target ON relnamespace = schemas.oid
        JOIN pg_constraint ON confrelid = target.oid
    ), bases (type, base) AS (
        SELECT oid, oid FROM pg_type WHERE typtype <> 'd'
        UNION ALL
        SELECT oid, base FROM bases JOIN pg_type ON typbasetype = type
    ), keys AS MATERIALIZED (
        SELECT conrelid, contype, conname, confrelid, confdeltype,
               ARRAY(SELECT attname FROM pg_attribute WHERE attrelid = conrelid AND attnum = ANY (conkey)
                     ORDER BY array_position(conkey, attnum)) AS columns,
               ARRAY(SELECT attname FROM pg_attribute WHERE attrelid = confrelid AND attnum = ANY (confkey)
                     ORDER BY array_position(confkey, attnum)) AS target_columns
        FROM pg_constraint WHERE contype IN ('p', 'f') AND conparentid = 0
    )
    SELECT json_build_object(
        'oid', c.oid::bigint, 'name', c.oid::regclass::text, 'bare_name', relname,
        'is_protected', c.oid IN (SELECT oid FROM ambit._protected_tables),
        'has_policies', EXISTS (SELECT FROM pg_policy WHERE polrelid = c.oid),
        'primary_key', coalesce((SELECT columns FROM keys WHERE conrelid = c.oid AND contype = 'p'), '{}'),
        'columns', ARRAY(
            SELECT json_build_object('name', attname, 'is_nullable', NOT attnotnull, 'family', CASE
                WHEN base = ANY ('{smallint, integer, bigint}'::regtype[]) THEN 'integer'
                WHEN base = ANY ('{text, varchar}'::regtype[]) THEN 'text'
                WHEN base = 'uuid'::regtype THEN 'uuid' END)
            FROM pg_attribute JOIN bases ON type = atttypid WHERE attrelid = c.oid AND attnum > 0 ORDER BY attnum),
        'foreign_keys', ARRAY(
            SELECT json_build_object('columns', columns, 'target', confrelid::bigint, 'target_columns', target_columns,
                                     'cascades', confdeltype = 'c')
            FROM keys WHERE conrelid = c.oid AND contype = 'f' ORDER BY conname))
    FROM pg_class c
    WHERE relkind IN ('r', 'p') AND relnamespace IN (TABLE schemas) AND c.oid NOT IN (SELECT inhrelid FROM pg_inherits)
      AND NOT EXISTS (SELECT FROM pg_depend WHERE (classid, objid, deptype) = ('pg_class'::regclass, c.oid, 'e'))
    ORDER BY c.oid::regclass::text";

fn suggest_protection(_: Operator, ObjectId(oid): ObjectId, mut result: Table) -> Result<Table> {
    let name = open_table(oid)?.name();
    let mut tables: Vec<TableFacts> = sql::query(FACTS, &[&ObjectId(oid)]);
    for table in &mut tables {
        table.foreign_keys.retain(|key| can_be_followed(table.oid, &key.columns, key.target, &key.target_columns));
        table.path_before_key = (table.oid == oid).then(|| path_before_key(oid)).flatten();
    }
    let tenant = tables.iter().find(|table| table.oid == oid);
    let tenant = tenant.ok_or_else(|| {
        invalid(format!("{name} is a part of another table or of an extension")).hint("Name the table of tenants.")
    })?;
    for Suggestion { table, arguments, note } in suggestion::suggest(&tables, tenant)? {
        let name = open_table(table)?.name();
        let quote = |(name, value): &(&'static str, String)| (*name, Some(literal(value)));
        let statement = arguments.map(|all| setup::call("protect", &name, &all.iter().map(quote).collect::<Vec<_>>()));
        result.push(&[&TableId(table), &statement, &note]);
    }
    Ok(result)
}

fn path_before_key(oid: u32) -> Option<String> {
    let relation = Relation::open(oid)?;
    let table = relation.protected().filter(|table| !table.place().is_tree())?;
    let template = &table.place().path()?.template;
    let prefix: Vec<&str> = template.prefix().collect();
    let is_key = matches!((table.columns.named.as_slice(), relation.primary_key().as_slice()), ([named], [key]) if named.number == key.number);
    (is_key && template.0.len() == prefix.len() + 1 && template.placeholders().all(|value| value.split.is_none()))
        .then(|| prefix.join("/"))
}
