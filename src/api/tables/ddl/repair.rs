//! A transaction may lift a table's protection, as migrations do. Before it commits, what is lifted is put back.
//!
//! So a schema tool that drops whatever it does not know succeeds, and opens nothing.

use uuid::Uuid;

use super::set_expression;
use crate::api::tables::catalogue::open_table;
use crate::api::tables::install::former_names;
use crate::api::tables::install::installation::{self, Settings};
use crate::api::tables::install::lifted_protections::{self, Lift};
use crate::api::tables::placement::tree::catch_up;
use crate::api::tables::placement::via::foreign_keys;
use crate::api::tables::policy::catalog_objects::{Part, State, Stored};
use crate::api::tables::policy::policies::REVISION;
use crate::api::tables::sync::links;
use crate::model::facts::error::{Result, not_found};
use crate::pg::catalog::relation::{Column, Generated, POLICIES, Relation};
use crate::pg::catalog::table_settings::{self, ProtectedTable, SyncedTable};
use crate::pg::event_triggers::command_start::{ComingCommand, Effect};
use crate::pg::fmgr::call::export;
use crate::pg::session::write_origin::WriteOrigin;
use crate::pg::session::{commit, restore};
use crate::pg::store::sql;
use crate::pg::store::version::V0_2;
use crate::pg::sys::report;
use crate::pg::values::value::ObjectId;

export!(note_lift, faulty_parts);

/// A dump brings a protection part by part, in an order of its own, and with `--clean` takes it off likewise.
fn note_lift(command: ComingCommand) -> Result<()> {
    if WriteOrigin::current().is_internal {
        return Ok(());
    }
    set_expression::check(&command)?;
    match command.effect {
        Some(Effect::Removes) if restore::may_replay_ddl() => {}
        Some(Effect::Renames) => {
            let table = command
                .lock_table()
                .filter(|table| table.protected().is_some() || lifted_protections::of(table.oid()).is_some());
            table.iter().for_each(|table| former_names::record(table.oid()));
        }
        _ => command.lock_table().iter().for_each(look_after),
    }
    if command.attaches_own_trigger {
        restore::act_as_connected_role();
    }
    Ok(())
}

/// Has the table looked at again when the transaction ends, if it has anything of Ambit's now.
pub fn look_after(table: &Relation) {
    if lifted_protections::note(table) {
        commit::run_before(put_all_back);
    }
}

/// For `check_setup`: the policies and triggers of a protection that are not as Ambit would make them.
fn faulty_parts(ObjectId(oid): ObjectId) -> Result<Vec<String>> {
    let (table, stored) = (open_table(oid)?, Stored::on(oid));
    let parts = table.protected().map_or(Vec::new(), |protected| protected.parts(&table, table.rls(), &stored));
    Ok(parts.iter().filter(|part| part.state(&table, &stored) != State::Sound).map(Part::label).collect())
}

/// The work on one table.
struct Mending {
    oid: u32,
    name: String,
    lift: Lift,
    put_back: Vec<String>,
}

fn put_all_back() -> Result<()> {
    let start = |(oid, mut lift): (u32, Lift)| {
        let table = Relation::open(oid)?;
        lift.update(&table);
        Some(Mending { oid, name: table.name(), lift, put_back: Vec::new() })
    };
    let lifted = lifted_protections::take_all();
    // The transaction may have gone on to drop the extension.
    if !V0_2.is_installed() {
        return Ok(());
    }
    let mut tables: Vec<Mending> = lifted.into_iter().filter_map(start).collect();
    // A follower's settings cannot be read until its parent lists the key again.
    let followed = Vec::from_iter(tables.iter().filter_map(|table| table.lift.protected.as_ref()?.0.place().via_key()));
    tables.iter_mut().try_for_each(|table| table.put_keys_back(&followed))?;
    for table in &mut tables {
        let was_unsynced = table.put_sync_back()?;
        table.put_protection_back()?;
        table.warn();
        if was_unsynced {
            links::catch_up(&open_table(table.oid)?)?;
        }
    }
    // A partition that was added while its parent had no settings got none.
    if tables.iter().any(|table| !table.put_back.is_empty()) {
        installation::cover_new_children()?;
    }
    // A parent that was protected again in the meantime could not tell that it is followed.
    let parents = tables.iter().filter(|table| !table.put_back.is_empty()).flat_map(|table| {
        let parent = table.lift.protected.as_ref().and_then(|(before, _)| Some(before.parent.as_ref()?.oid));
        parent.into_iter().chain((!table.lift.keys.is_empty()).then_some(table.oid))
    });
    parents.filter(|oid| Relation::open(*oid).is_some()).try_for_each(installation::note_followers)?;
    let behind: Vec<u32> = tables.iter().filter(|table| table.lift.left_scopes_behind).map(|table| table.oid).collect();
    catch_up::with_tables(&behind)
}

impl Mending {
    /// The column as it is now. It may have been renamed, or replaced by one of the same name and sort.
    fn successor(&self, before: &Column) -> Result<Column> {
        let table = open_table(self.oid)?;
        let now = table.columns().find(|column| column.number == before.number).or_else(|| table.column(&before.name));
        let can_decide = |column: &Column| column.kind() == before.kind() && column.generated != Generated::Virtual;
        now.filter(can_decide).ok_or_else(|| not_found("column", &before.name))
    }

    fn successors(&self, before: &[Column]) -> Option<Vec<Column>> {
        before.iter().map(|column| self.successor(column).ok()).collect()
    }

    /// False if all were sound.
    fn mend(&mut self, parts: &[Part]) -> Result<bool> {
        let (table, stored, before) = (open_table(self.oid)?, Stored::on(self.oid), self.put_back.len());
        let states: Vec<State> = parts.iter().map(|part| part.state(&table, &stored)).collect();
        // PostgreSQL will not alter a table that is open.
        drop(table);
        for (part, state) in parts.iter().zip(states).filter(|(_, state)| *state != State::Sound) {
            self.put_back.push(part.label());
            if state == State::Disabled {
                part.enable(&self.name);
                continue;
            }
            // One that was renamed would otherwise stay beside its successor.
            let is_in_the_way = |other: &&Stored| {
                [&stored, &self.lift.parts].iter().any(|all| part.find(all).is_some_and(|found| found.oid == other.oid))
            };
            stored.iter().filter(is_in_the_way).for_each(|other| other.drop_from(&self.name));
            part.create(&self.name);
        }
        Ok(self.put_back.len() > before)
    }

    fn put_keys_back(&mut self, followed: &[Uuid]) -> Result<()> {
        let is_named_in_settings = |key: &Uuid| {
            let query = "SELECT to_json(true) FROM pg_trigger
                         WHERE tgfoid = 'ambit._settings_marker'::regproc AND strpos(encode(tgargs, 'escape'), $1::text) > 0";
            !sql::query::<bool>(query, &[key]).is_empty()
        };
        let in_use = self.lift.keys.iter().filter(|(key, _)| followed.contains(key) || is_named_in_settings(key));
        let markers: Vec<Part> = in_use
            .filter_map(|(key, columns)| Some(foreign_keys::key_marker(*key, &self.successors(columns)?)))
            .collect();
        self.mend(&markers).map(|_| ())
    }

    /// Without one of its columns the table cannot be synced, and refuses writes.
    fn put_sync_back(&mut self) -> Result<bool> {
        let synced = self
            .lift
            .synced
            .clone()
            .and_then(|synced| Some(SyncedTable { columns: self.successors(&synced.columns)?, ..synced }));
        self.mend(&synced.map_or(Vec::new(), |synced| links::triggers(&synced)))
    }

    fn put_protection_back(&mut self) -> Result<()> {
        match self.lift.protected.clone() {
            Some((before, rls_unprotected)) => self.put_parts_back(&before, rls_unprotected)?,
            None if self.lift.was_closed => _ = self.mend(&[Part::closing_policy()])?,
            None => return Ok(()),
        }
        if open_table(self.oid)?.rls() != (true, true) {
            installation::force_rls(&self.name);
            self.put_back.insert(0, "row-level security".into());
        }
        Ok(())
    }

    fn put_parts_back(&mut self, before: &ProtectedTable, rls_unprotected: (bool, bool)) -> Result<()> {
        let (table, stored) = (open_table(self.oid)?, Stored::on(self.oid));
        let has_parent = |settings: &Settings| {
            settings.parent.as_ref().zip(settings.protection.place.via_key()).is_none_or(|(parent, key)| {
                Relation::open(parent.oid)
                    .is_some_and(|parent| parent.marked_key(&table_settings::key_trigger(key)).is_some())
            })
        };
        let settings = Settings::with_columns(before, |column| self.successor(column).map(|now| now.name));
        let Some(settings) = settings.ok().filter(has_parent) else {
            let is_closed = Part::closing_policy().state(&table, &stored) == State::Sound;
            drop(table);
            return if is_closed { Ok(()) } else { installation::close(self.oid) };
        };
        let [.., permit] = POLICIES;
        let mut parts = settings.on(&table)?.parts(&table, rls_unprotected, &self.without_renamed(&stored));
        // A table that had permissive policies of its own must not get one that is wider.
        parts.retain(|part| part.name != permit || self.lift.had_permit);
        // An earlier version wrote other conditions, so its parts can only be compared with what they were.
        let is_outdated = table.protected().is_some() && table.protection_revision() < REVISION;
        drop(table);
        if !is_outdated {
            self.mend(&parts)?;
        } else if self.lift.parts.iter().any(|part| part.is_of_protection() && !stored.contains(part)) {
            installation::renew_guards(self.oid)?;
            self.put_back.push("the policies and triggers".into());
        }
        Ok(())
    }

    /// One of Ambit's policies does not become the table's own by taking another name.
    fn without_renamed(&self, stored: &[Stored]) -> Vec<Stored> {
        let is_renamed =
            |part: &Stored| self.lift.parts.iter().any(|seen| seen.oid == part.oid && seen.name != part.name);
        stored.iter().filter(|part| !is_renamed(part)).cloned().collect()
    }

    fn warn(&self) {
        if !self.put_back.is_empty() {
            let undoing =
                if self.lift.protected.is_none() && self.lift.synced.is_some() { "unsync_grants" } else { "unprotect" };
            report::warning(&format!(
                "Ambit has put back {} on {}; to take that off for good, call ambit.{undoing}()",
                self.put_back.join(", "),
                self.name
            ));
        }
    }
}
