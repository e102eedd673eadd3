//! Editing what entries of the log say, which nothing but an erasure does.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::model::tables::row::Readership;
use crate::pg::store::sql::{self, Parameters};
use crate::pg::store::writes;
use crate::pg::values::value::Json;

const ENTRIES_AT_ONCE: usize = 500;

#[derive(Serialize, Deserialize)]
pub struct Stored {
    id: i64,
    pub action: String,
    pub detail: Value,
    pub readership: Option<Readership>,
}

/// Shows `edit` each entry that meets a condition. It returns whether the entry stays.
pub fn edit(condition: &str, parameters: Parameters, edit: impl Fn(&mut Stored) -> bool) {
    let ids: Vec<String> =
        sql::query(&format!("SELECT to_json(id::text) FROM ambit._mutations WHERE {condition}"), parameters);
    for ids in ids.chunks(ENTRIES_AT_ONCE) {
        let mut entries: Vec<Stored> = sql::query(
            "SELECT json_build_object('id', id, 'action', action, 'detail', detail, 'readership', readership)
             FROM ambit._mutations WHERE id = ANY ($1::bigint[])",
            &[&ids.to_vec()],
        );
        let dropped: Vec<String> =
            entries.extract_if(.., |entry| !edit(entry)).map(|entry| entry.id.to_string()).collect();
        writes::log::delete(&dropped);
        writes::log::rewrite(ids, Json::of(entries));
    }
}
