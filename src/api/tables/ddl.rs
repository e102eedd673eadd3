//! Keeping tables protected through other people's DDL.

use super::installation::{self, Settings, open_table};
use super::policies::POLICIES;
use crate::api::act::latest;
use crate::model::caller::addressed_context;
use crate::model::facts::error::{Code, Result};
use crate::model::identity::proof::is_operator;
use crate::pg::calls::call::export;
use crate::pg::relation::SETTINGS_TRIGGER;
use crate::pg::report;
use crate::pg::session::settings;
use crate::pg::store::sql;

export!(cover_children, guard_triggers, close_undone);

/// A dump brings each table's protection with it, and Ambit's own DDL needs no follow-up.
fn needs_no_care() -> bool {
    sql::is_internal() || settings::is_restoring()
}

/// Gives a new partition or child the protection of its parent.
fn cover_children() -> Result<()> {
    if needs_no_care() {
        return Ok(());
    }
    let uncovered: Vec<(u32, u32)> = sql::query(
        "SELECT DISTINCT jsonb_build_array(inhparent::bigint, inhrelid::bigint)
         FROM pg_event_trigger_ddl_commands() command
         JOIN pg_inherits ON command.objid IN (inhparent, inhrelid)
         JOIN ambit._protected_tables parent ON parent.oid = inhparent
         LEFT JOIN ambit._protected_tables child ON child.oid = inhrelid
         WHERE command.classid = 'pg_class'::regclass AND parent.settings IS NOT NULL
           AND child.settings IS DISTINCT FROM parent.settings",
        &[],
    );
    for (parent, child) in uncovered {
        let inherited = Settings::of(&open_table(parent)?)?;
        installation::install(child, &inherited, addressed_context(&latest(), &settings::connection())?)?;
    }
    Ok(())
}

/// `GRANT ALL` includes TRIGGER, with which a role could replace Ambit's triggers or watch other agents' writes.
fn guard_triggers() -> Result<()> {
    if needs_no_care() {
        return Ok(());
    }
    let tables: Vec<u32> = sql::query(
        "SELECT to_json(tgrelid::bigint) FROM pg_event_trigger_ddl_commands() JOIN pg_trigger t ON t.oid = objid
         WHERE classid = 'pg_trigger'::regclass AND tgrelid IN (SELECT oid FROM ambit._protected_tables)",
        &[],
    );
    for oid in tables {
        let table = open_table(oid)?;
        if !table.caller_owns() && !is_operator(&latest(), settings::connection().outer_role) {
            let refusal =
                format!("only its owner or an operator can put a trigger on {}, which is protected", table.name());
            return Err(Code::Forbidden.error(refusal));
        }
    }
    Ok(())
}

/// A CASCADE that drops a deciding column drops the settings and the policies. What remains must let nobody in.
fn close_undone() -> Result<()> {
    if needs_no_care() {
        return Ok(());
    }
    let undone: Vec<u32> = sql::query(
        "SELECT to_json(to_regclass(format('%I.%I', address_names[1], address_names[2]))::bigint)
         FROM pg_event_trigger_dropped_objects() WHERE object_type = 'trigger' AND address_names[3] = $1",
        &[&SETTINGS_TRIGGER],
    );
    for oid in undone {
        let (name, [policy, ..]) = (open_table(oid)?.name(), POLICIES);
        sql::run_ddl(&format!(
            "SET LOCAL client_min_messages = warning; DROP POLICY IF EXISTS {policy} ON {name};
             CREATE POLICY {policy} ON {name} AS RESTRICTIVE USING (false)"
        ));
        report::warning(&format!(
            "{name} has lost its settings, and is closed until it is protected again or unprotected"
        ));
    }
    Ok(())
}
