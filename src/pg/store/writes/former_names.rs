//! The names that protected tables had.

use super::run;
use crate::pg::values::value::ObjectId;

pub fn insert_name_of(table: u32) {
    run(
        "INSERT INTO ambit._former_names SELECT nspname, relname FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
         WHERE c.oid = $1 AND relpersistence <> 't' ON CONFLICT DO NOTHING",
        &[&ObjectId(table)],
    );
}

pub fn insert(schema: &str, table: &str) {
    run("INSERT INTO ambit._former_names VALUES ($1, $2) ON CONFLICT DO NOTHING", &[&schema, &table]);
}

pub fn delete_name_of(table: u32) {
    run(
        "DELETE FROM ambit._former_names USING pg_class c JOIN pg_namespace n ON n.oid = relnamespace
         WHERE c.oid = $1 AND (schema_name, table_name) = (nspname::text, relname::text)",
        &[&ObjectId(table)],
    );
}
