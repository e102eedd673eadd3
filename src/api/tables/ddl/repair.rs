//! A transaction may lift a table's protection, as migrations do. Before it commits, what is lifted is put back.
//!
//! So a schema tool that drops whatever it does not know succeeds, and opens nothing.

use uuid::Uuid;

use crate::api::tables::catalogue::{self, open_table};
use crate::api::tables::install::installation;
use crate::api::tables::install::lifted_protections::{self, Lift};
use crate::api::tables::placement::tree::catch_up;
use crate::api::tables::placement::via::foreign_keys;
use crate::api::tables::policy::catalog_objects::{PERMIT_POLICY, State, Stored, Wanted};
use crate::api::tables::policy::policies::REVISION;
use crate::api::tables::sync::links;
use crate::model::facts::error::Result;
use crate::pg::catalog::relation::{Column, Generated, Relation};
use crate::pg::catalog::table_settings::{ProtectedTable, SyncedTable, key_trigger};
use crate::pg::session::commit;
use crate::pg::store::version::V0_2;
use crate::pg::sys::report;

/// Has the table looked at again when the transaction ends, if it has anything of Ambit's now.
pub fn look_after(table: &Relation) {
    if lifted_protections::note(table) {
        commit::run_before(put_all_back);
    }
}

/// The work on one table.
struct Repair {
    oid: u32,
    name: String,
    lift: Lift,
    put_back: Vec<String>,
}

fn put_all_back() -> Result<()> {
    let start = |(oid, mut lift): (u32, Lift)| {
        let table = Relation::open(oid)?;
        lift.update(&table);
        Some(Repair { oid, name: table.name(), lift, put_back: Vec::new() })
    };
    let lifted = lifted_protections::take_all();
    // The transaction may have gone on to drop the extension.
    if !V0_2.is_installed() {
        return Ok(());
    }
    let mut tables: Vec<Repair> = lifted.into_iter().filter_map(start).collect();
    // A follower's settings cannot be read until its parent lists the key again.
    let followed = Vec::from_iter(tables.iter().filter_map(|table| table.lift.protected.as_ref()?.place().via_key()));
    tables.iter_mut().try_for_each(|table| table.put_keys_back(&followed))?;
    for table in &mut tables {
        let was_unsynced = table.put_sync_back()?;
        table.put_protection_back()?;
        table.warn();
        if was_unsynced {
            links::catch_up(&open_table(table.oid)?)?;
        }
    }
    let repaired: Vec<&Repair> = tables.iter().filter(|table| !table.put_back.is_empty()).collect();
    // A partition that was added while its parent had no settings got none.
    if !repaired.is_empty() {
        installation::cover_new_children()?;
    }
    // A parent that was protected again in the meantime could not tell that it is followed.
    let parents = repaired.iter().flat_map(|table| {
        let parent = table.lift.protected.iter().flat_map(|before| &before.parent).map(|parent| parent.oid);
        parent.chain((!table.lift.keys.is_empty()).then_some(table.oid))
    });
    parents.filter(|oid| Relation::open(*oid).is_some()).try_for_each(installation::note_followers)?;
    let behind: Vec<u32> = tables.iter().filter(|table| table.lift.left_scopes_behind).map(|table| table.oid).collect();
    catch_up::with_tables(&behind)
}

/// The column as it is now. It may have been renamed, or replaced by one of the same name and sort.
fn successor(table: &Relation, before: &Column) -> Option<Column> {
    let now = table.columns().find(|column| column.number == before.number).or_else(|| table.column(&before.name));
    now.filter(|column| column.kind() == before.kind() && column.generated != Generated::Virtual)
}

impl Repair {
    fn successors(&self, before: &[Column]) -> Option<Vec<Column>> {
        before.iter().map(|column| successor(&Relation::open(self.oid)?, column)).collect()
    }

    /// False if all were sound.
    fn mend(&mut self, wanted: &[Wanted]) -> Result<bool> {
        let (table, stored, before) = (open_table(self.oid)?, Stored::on(self.oid), self.put_back.len());
        let states: Vec<State> = wanted.iter().map(|object| object.state(&table, &stored)).collect();
        // PostgreSQL will not alter a table that is open.
        drop(table);
        for (object, state) in wanted.iter().zip(states).filter(|(_, state)| *state != State::Sound) {
            self.put_back.push(object.label());
            if state == State::Disabled {
                object.enable(&self.name);
                continue;
            }
            // One that was renamed would otherwise stay beside its successor.
            let oids = [&stored, &self.lift.objects].map(|all| object.find(all).map(|found| found.oid));
            stored.iter().filter(|other| oids.contains(&Some(other.oid))).for_each(|other| other.drop_from(&self.name));
            object.create(&self.name);
        }
        Ok(self.put_back.len() > before)
    }

    fn put_keys_back(&mut self, followed: &[Uuid]) -> Result<()> {
        let naming = "SELECT FROM pg_trigger
                      WHERE tgfoid = 'ambit._settings_marker'::regproc AND strpos(encode(tgargs, 'escape'), $1::text) > 0";
        let in_use =
            self.lift.keys.iter().filter(|(key, _)| followed.contains(key) || catalogue::exists(naming, &[*key]));
        let markers =
            in_use.filter_map(|(key, columns)| Some(foreign_keys::key_marker(*key, &self.successors(columns)?)));
        self.mend(&markers.collect::<Vec<_>>()).map(|_| ())
    }

    /// Without one of its columns the table cannot be synced, and refuses writes.
    fn put_sync_back(&mut self) -> Result<bool> {
        let now = |before: SyncedTable| Some(SyncedTable { columns: self.successors(&before.columns)?, ..before });
        self.mend(&self.lift.synced.clone().and_then(now).as_ref().map_or(Vec::new(), links::triggers))
    }

    fn put_protection_back(&mut self) -> Result<()> {
        match self.lift.protected.clone() {
            Some(before) => self.put_objects_back(&before)?,
            None if self.lift.was_closed => _ = self.mend(&[Wanted::closing_policy()])?,
            None => return Ok(()),
        }
        if open_table(self.oid)?.rls() != (true, true) {
            installation::set_rls(&self.name, (true, true));
            self.put_back.insert(0, "row-level security".into());
        }
        Ok(())
    }

    fn put_objects_back(&mut self, before: &ProtectedTable) -> Result<()> {
        let (table, stored) = (open_table(self.oid)?, Stored::on(self.oid));
        let has_parent = before.parent.as_ref().zip(before.place().via_key()).is_none_or(|(parent, key)| {
            Relation::open(parent.oid).is_some_and(|parent| parent.marked_key(&key_trigger(key)).is_some())
        });
        let Some(settings) = before.on(&table, successor).ok().filter(|_| has_parent) else {
            let is_closed = Wanted::closing_policy().state(&table, &stored) == State::Sound;
            drop(table);
            return if is_closed { Ok(()) } else { installation::close(self.oid) };
        };
        // One of Ambit's policies does not become the table's own by taking another name.
        let is_renamed =
            |now: &Stored| self.lift.objects.iter().any(|seen| seen.oid == now.oid && seen.name != now.name);
        let unrenamed: Vec<Stored> = stored.iter().filter(|object| !is_renamed(object)).cloned().collect();
        let mut wanted = settings.wanted(&table, self.lift.rls_unprotected, &unrenamed);
        // A table that had permissive policies of its own must not get one that is wider.
        wanted.retain(|object| object.name != PERMIT_POLICY || self.lift.had_permit);
        // An earlier version wrote other conditions, so its parts can only be compared with what they were.
        let is_outdated = table.protected().is_some() && table.protection_revision() < REVISION;
        drop(table);
        if !is_outdated {
            self.mend(&wanted)?;
        } else if self.lift.objects.iter().any(|object| object.is_of_protection() && !stored.contains(object)) {
            installation::renew_guards(self.oid)?;
            self.put_back.push("the policies and triggers".into());
        }
        Ok(())
    }

    fn warn(&self) {
        if !self.put_back.is_empty() {
            let undoing =
                if self.lift.protected.is_none() && self.lift.synced.is_some() { "unsync_grants" } else { "unprotect" };
            let (what, name) = (self.put_back.join(", "), &self.name);
            report::warning(&format!(
                "Ambit has put back {what} on {name}; to take that off for good, call ambit.{undoing}()"
            ));
        }
    }
}
