//! The names that protected tables had before they were dropped or renamed.
//!
//! A migration may make a table again under such a name, and the new one is open. `check_setup` reports it.

use crate::pg::store::version::V0_2;
use crate::pg::store::{sql, writes};

/// For a table that is about to get another name.
pub fn record(table: u32) {
    writes::former_names::insert_name_of(table);
}

/// For the tables that the running command has dropped. One is known by Ambit's policy, or by being among those whose
/// protection this transaction has lifted.
pub fn record_dropped(policy: &str, lifted: &[u32]) {
    if !V0_2.is_installed() {
        return;
    }
    let names: Vec<(String, String)> = sql::query(
        "WITH dropped AS (SELECT * FROM pg_event_trigger_dropped_objects() WHERE NOT is_temporary)
         SELECT to_json(address_names) FROM dropped
         WHERE object_type = 'table' AND (objid = ANY ($2::oid[])
             OR address_names || $1 IN (SELECT address_names FROM dropped WHERE object_type = 'policy'))",
        &[&policy, &lifted.iter().map(u32::to_string).collect::<Vec<_>>()],
    );
    for (schema, table) in names {
        writes::former_names::insert(&schema, &table);
    }
}

/// An operator has said whether the table that has the name now is to be protected.
pub fn forget(table: u32) {
    if V0_2.is_installed() {
        writes::former_names::delete_name_of(table);
    }
}
