//! `ALTER COLUMN … SET EXPRESSION`, which changes every row and fires no trigger.
//!
//! It is refused for a column that decides access, as PostgreSQL refuses `ALTER COLUMN … TYPE` there.

use crate::api::tables::install::installation;
use crate::model::facts::error::{Result, invalid, quoted};
use crate::pg::event_triggers::command_start::ComingCommand;
use crate::pg::store::sql;

/// Such columns are those that Ambit's triggers list. A partitioned parent's key is listed only at the top.
pub fn check(command: &ComingCommand) -> Result<()> {
    let Some(table) = (!command.recomputed.is_empty()).then(|| command.lock_table()).flatten() else { return Ok(()) };
    let family: Vec<String> = installation::family(table.oid()).iter().map(u32::to_string).collect();
    let deciding: Vec<(String, String, bool)> = sql::query(
        "SELECT json_build_array(attname, tgrelid::regclass::text, proname = '_sync_end')
         FROM pg_trigger JOIN pg_proc f ON f.oid = tgfoid JOIN pg_attribute ON attrelid = tgrelid AND attnum = ANY (tgattr)
         WHERE pronamespace = 'ambit'::regnamespace AND attname = ANY ($2)
           AND tgrelid IN (SELECT unnest($1::oid[]) UNION SELECT relid FROM pg_partition_ancestors($1[1]::oid))
         ORDER BY tgrelid, tgname",
        &[&family, &command.recomputed],
    );
    let Some((column, table, is_synced)) = deciding.first() else { return Ok(()) };
    let hint = match is_synced {
        true => "Add a column with the new expression, and name that in ambit.sync_grants().",
        false => "Call ambit.unprotect(), alter the column and call ambit.protect(), in one transaction.",
    };
    Err(invalid(format!("the column {} of {table} decides access, so it cannot be rewritten", quoted(column)))
        .hint(hint))
}
