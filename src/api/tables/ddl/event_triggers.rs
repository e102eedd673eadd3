//! Keeping tables protected through other people's DDL and TRUNCATE.

use super::repair;
use crate::api::act::{latest, operators_only};
use crate::api::log::Entry;
use crate::api::tables::audit::log_write;
use crate::api::tables::catalogue::{self, open_protected, open_table};
use crate::api::tables::install::{installation, lifted_protections};
use crate::api::tables::placement::tree::catch_up;
use crate::api::tables::policy::catalog_objects::{PERMIT_POLICY, SELECT_POLICY};
use crate::model::facts::error::{Code, Result, invalid, quoted};
use crate::model::identity::proof::is_operator;
use crate::pg::catalog::relation::{POLICIES, Relation, SETTINGS_TRIGGER};
use crate::pg::event_triggers::command_end::Command;
use crate::pg::event_triggers::command_start::{ComingCommand, Effect};
use crate::pg::fmgr::call::export;
use crate::pg::fmgr::trigger::Trigger;
use crate::pg::session::view::CallerView;
use crate::pg::session::write_origin::WriteOrigin;
use crate::pg::session::{restore, settings};
use crate::pg::store::version::V0_2;
use crate::pg::store::{sql, writes};

export!(note_lift, cover_children, guard_triggers, keep_triggers_on, close_undone);
export!(guard_truncate, refuse_write, settings_marker);

/// A dump brings a protection part by part, in an order of its own, and with `--clean` takes it off likewise.
fn note_lift(command: ComingCommand) -> Result<()> {
    if WriteOrigin::current().is_internal {
        return Ok(());
    }
    check_set_expression(&command)?;
    let is_protected = |table: &Relation| table.protected().is_some() || lifted_protections::of(table.oid()).is_some();
    match command.effect {
        Some(Effect::Removes) if restore::may_replay_ddl() => {}
        Some(Effect::Renames) => {
            if let Some(table) = command.lock_table().filter(is_protected) {
                writes::former_names::insert_name_of(table.oid());
            }
        }
        _ => command.lock_table().iter().for_each(repair::look_after),
    }
    if command.attaches_own_trigger {
        restore::act_as_connected_role();
    }
    Ok(())
}

/// `ALTER COLUMN … SET EXPRESSION` changes every row and fires no trigger. So it is refused for a column that decides
/// access, as PostgreSQL refuses `ALTER COLUMN … TYPE` there.
///
/// Such columns are those that Ambit's triggers list. A partitioned parent's key is listed only at the top.
fn check_set_expression(command: &ComingCommand) -> Result<()> {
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

/// pg_restore brings each table's protection with it, and Ambit's own DDL needs no follow-up.
fn needs_no_care() -> bool {
    let origin = WriteOrigin::current();
    origin.is_internal || origin.is_pg_restore()
}

/// Gives a new partition or child the protection of its parent.
///
/// A plain dump needs no exception: it attaches partitions before it creates any table's settings.
fn cover_children(command: Command) -> Result<()> {
    if command.adopts && !needs_no_care() { installation::cover_new_children() } else { Ok(()) }
}

/// `GRANT ALL` includes TRIGGER, with which a role could replace Ambit's triggers or watch other agents' writes.
fn guard_triggers(command: Command) -> Result<()> {
    let Some(name) = command.created_trigger.filter(|_| !WriteOrigin::current().is_internal) else { return Ok(()) };
    restore::act_as_session_role();
    if name == SETTINGS_TRIGGER {
        restore::note_replayed_protection();
    }
    // A table is known by its policies too, in case this very command has replaced its last trigger.
    let tables: Vec<u32> = catalogue::written_here(
        "SELECT tgrelid::bigint, xmin FROM pg_trigger
         WHERE tgname = $1
           AND (tgrelid IN (SELECT oid FROM ambit._protected_tables)
                OR tgrelid IN (SELECT tgrelid FROM pg_trigger JOIN pg_proc f ON f.oid = tgfoid
                               WHERE pronamespace = 'ambit'::regnamespace AND starts_with(proname, '_sync'))
                OR tgrelid IN (SELECT polrelid FROM pg_policy WHERE polname = ANY ($2)))",
        &[&name, &POLICIES.map(String::from).to_vec()],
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

/// Loaders disable all of a table's triggers, and enable them afterwards in a way that replica mode skips.
///
/// While the row triggers are off, the policies refuse writes. No policy covers TRUNCATE, so its trigger stays on.
fn keep_triggers_on(command: Command) -> Result<()> {
    if !command.switches_triggers || WriteOrigin::current().is_internal {
        return Ok(());
    }
    let weakened: Vec<String> = catalogue::written_here(
        "SELECT format('ALTER TABLE ONLY %s ENABLE ALWAYS TRIGGER %I', tgrelid::regclass, tgname), t.xmin
         FROM pg_trigger t JOIN pg_proc f ON f.oid = tgfoid
         WHERE pronamespace = 'ambit'::regnamespace AND tgtype & 64 = 0 -- not INSTEAD OF
           AND (tgenabled = 'O' OR (tgenabled <> 'A' AND proname IN ('_guard_truncate', '_sync_truncate')))",
        &[],
    );
    weakened.iter().for_each(|statement| sql::run_ddl(statement));
    Ok(())
}

/// A CASCADE that drops a deciding column drops the settings and the policies. What remains must let nobody in.
fn close_undone() -> Result<()> {
    if needs_no_care() {
        return Ok(());
    }
    // Any role with the TRIGGER privilege can create and drop a trigger named like the settings trigger. That must not
    // close a table, so the table must also have had Ambit's policy, which only an owner can make. A dump with --clean
    // drops the policies in earlier commands, so its tables do not match.
    let lifted = lifted_protections::protected_tables();
    if V0_2.is_installed() {
        record_dropped_tables(&lifted);
        if !restore::may_replay_ddl() {
            look_after_cascades();
        }
    }
    let undone: Vec<(u32, bool)> = sql::query(
        "WITH dropped AS (
             SELECT object_type, address_names[3] AS name, original,
                    to_regclass(format('%I.%I', address_names[1], address_names[2])) AS tbl
             FROM pg_event_trigger_dropped_objects() WHERE object_type IN ('trigger', 'policy'))
         SELECT json_build_array(tbl::bigint, original) FROM dropped
         WHERE object_type = 'trigger' AND name = $1
           AND (tbl IN (SELECT tbl FROM dropped WHERE object_type = 'policy' AND name = $2)
                OR tbl IN (SELECT polrelid FROM pg_policy WHERE polname = $2)
                OR (NOT original AND tbl IN (SELECT oid FROM ambit._protected_tables)))",
        &[&SETTINGS_TRIGGER, &SELECT_POLICY],
    );
    // A command that names the trigger itself only lifts the settings, until the transaction ends.
    let is_lifted = |(oid, is_named): &(u32, bool)| *is_named && lifted.contains(oid);
    undone.into_iter().filter(|table| !is_lifted(table)).try_for_each(|(oid, _)| installation::close(oid))
}

/// A migration may make a table again under a protected one's name, and the new one is open. `check_setup` reports it.
///
/// A protected table is known by Ambit's policy, or by being among those whose protection this transaction has lifted.
fn record_dropped_tables(lifted: &[u32]) {
    let names: Vec<(String, String)> = sql::query(
        "WITH dropped AS (SELECT * FROM pg_event_trigger_dropped_objects() WHERE NOT is_temporary)
         SELECT to_json(address_names) FROM dropped
         WHERE object_type = 'table' AND (objid = ANY ($2::oid[])
             OR address_names || $1 IN (SELECT address_names FROM dropped WHERE object_type = 'policy'))",
        &[&SELECT_POLICY, &lifted.iter().map(u32::to_string).collect::<Vec<_>>()],
    );
    names.iter().for_each(|(schema, table)| writes::former_names::insert(schema, table));
}

/// A CASCADE can also take a policy and leave the settings, as when it drops the type of a membership's role.
fn look_after_cascades() {
    let policies: Vec<(Option<u32>, String)> = sql::query(
        "SELECT json_build_array(to_regclass(format('%I.%I', address_names[1], address_names[2]))::bigint, address_names[3])
         FROM pg_event_trigger_dropped_objects() WHERE object_type = 'policy' AND address_names[3] = ANY ($1)",
        &[&POLICIES.map(String::from).to_vec()],
    );
    for (oid, policy) in policies {
        if let Some((table, _)) = oid.and_then(open_protected) {
            repair::look_after(&table);
            lifted_protections::edit(table.oid(), |lift| lift.had_permit |= policy == PERMIT_POLICY);
        }
    }
}

fn guard_truncate(trigger: Trigger) -> Result<Trigger> {
    if !trigger.is_truncate {
        return Ok(trigger);
    }
    if WriteOrigin::current().is_subscriber {
        if !catch_up::scopes_are_replicated() {
            catch_up::purge_all(&trigger.table);
        }
        return Ok(trigger);
    }
    if CallerView::current().any_caller().is_none_or(|caller| caller.identity.is_some()) {
        let mut refusal = operators_only();
        refusal.message = format!("only an operator can truncate {}, which is protected", trigger.table.name());
        return Err(refusal);
    }
    catch_up::purge_all(&trigger.table);
    if let Some(table) = trigger.table.protected().filter(|table| table.protection.logs_writes()) {
        log_write(&trigger.table, &table.protection, Entry::new(trigger.operation()), None)?;
    }
    Ok(trigger)
}

/// `pg_write_all_data` gives its members privileges on Ambit's own tables and views, which no REVOKE takes away.
fn refuse_write(trigger: Trigger) -> Result<Trigger> {
    if trigger.table.holds_rows() && (trigger.table.caller_owns() || WriteOrigin::current().is_subscriber) {
        return Ok(trigger);
    }
    Err(Code::Forbidden.error(format!("{} cannot be written", trigger.table.name())).hint("Use Ambit's functions."))
}

/// The function of the trigger that carries a table's settings. That trigger's condition is `false`.
fn settings_marker(trigger: Trigger) -> Result<Trigger> {
    Ok(trigger)
}
