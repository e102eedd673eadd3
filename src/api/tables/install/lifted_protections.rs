//! What a table had before this transaction lifted its protection. `ddl::repair` goes by it at commit.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use uuid::Uuid;

use crate::api::tables::policy::catalog_objects::{PERMIT_POLICY, State, Stored, Wanted};
use crate::pg::catalog::relation::{Column, Relation};
use crate::pg::catalog::table_settings::{ProtectedTable, SyncedTable};
use crate::pg::session::commit;
use crate::pg::store::snapshot;

#[derive(Clone, Default)]
pub struct Lift {
    pub protected: Option<Rc<ProtectedTable>>,
    /// What `rls` gave before the table had those settings.
    pub rls_unprotected: (bool, bool),
    /// It had no settings, and let nobody in.
    pub was_closed: bool,
    pub synced: Option<SyncedTable>,
    /// The keys by which other tables follow it.
    pub keys: BTreeMap<Uuid, Vec<Column>>,
    /// Ambit's policies and triggers, each as it was first seen.
    pub objects: Vec<Stored>,
    /// It had Ambit's permissive policy.
    pub had_permit: bool,
    /// For a while, a tree table's rows could change and leave their scopes behind.
    pub left_scopes_behind: bool,
}

thread_local! {
    /// For each table, what was known in each subtransaction that changed it. So it follows savepoints.
    static LIFTS: RefCell<BTreeMap<u32, Vec<(u32, Lift)>>> = const { RefCell::new(BTreeMap::new()) };
}

fn standing(history: &[(u32, Lift)]) -> Option<Lift> {
    history.iter().rfind(|(made_in, _)| snapshot::is_own_transaction(*made_in)).map(|(_, lift)| lift.clone())
}

pub fn of(table: u32) -> Option<Lift> {
    LIFTS.with_borrow(|lifts| standing(lifts.get(&table)?))
}

fn keep(table: u32, lift: Lift) {
    let now = commit::subtransaction_id();
    LIFTS.with_borrow_mut(|lifts| {
        let history = lifts.entry(table).or_default();
        history.retain(|(made_in, _)| *made_in != now && snapshot::is_own_transaction(*made_in));
        history.push((now, lift));
    });
}

/// The tables that were protected or closed.
pub fn protected_tables() -> Vec<u32> {
    let noted: Vec<u32> = LIFTS.with_borrow(|lifts| lifts.keys().copied().collect());
    noted.into_iter().filter(|table| of(*table).is_some_and(|lift| lift.was_protected())).collect()
}

pub fn take_all() -> Vec<(u32, Lift)> {
    LIFTS.take().into_iter().filter_map(|(table, history)| Some((table, standing(&history)?))).collect()
}

impl Lift {
    fn was_protected(&self) -> bool {
        self.protected.is_some() || self.was_closed
    }

    /// Adds what the table has now. Its settings replace the earlier ones, since an operator may have changed them.
    pub fn update(&mut self, table: &Relation) {
        let (stored, settings) = (Stored::on(table.oid()), table.own_settings());
        let is_tree = settings.as_ref().or(self.protected.as_deref()).is_some_and(|table| table.place().is_tree());
        // Only the settings keep `ALTER COLUMN … TYPE` from rewriting a tree's columns, which fires no trigger.
        self.left_scopes_behind |= is_tree && table.holds_rows() && (settings.is_none() || !table.fires("_ambit_tree"));
        if let Some(settings) = settings {
            (self.protected, self.rls_unprotected) = (Some(Rc::new(settings)), table.rls_unprotected());
            self.was_closed = false;
        } else if table.rls().0 && Wanted::closing_policy().state(table, &stored) == State::Sound {
            self.was_closed = true;
        }
        self.synced = table.synced().or(self.synced.take());
        for object in stored {
            self.had_permit |= object.name == PERMIT_POLICY;
            self.keys.extend(object.is_key_marker().then(|| table.marked_key(&object.name)).flatten());
            let is_ambits = object.is_of_protection() || object.is_of_sync() || object.is_key_marker();
            if is_ambits && !self.objects.iter().any(|seen| seen.oid == object.oid) {
                self.objects.push(object);
            }
        }
    }
}

/// Call this before a command that may lift the table's protection. False if there is none.
pub fn note(table: &Relation) -> bool {
    let mut lift = of(table.oid()).unwrap_or_default();
    lift.update(table);
    let has_any = lift.was_protected() || lift.synced.is_some() || !lift.keys.is_empty();
    if has_any {
        keep(table.oid(), lift);
    }
    has_any
}

/// Changes what would be put back, if the table has been noted.
pub fn edit(table: u32, change: impl FnOnce(&mut Lift)) {
    if let Some(mut lift) = of(table) {
        change(&mut lift);
        keep(table, lift);
    }
}

/// The table's settings, even if this transaction has taken them off.
pub fn settings_of(table: &Relation) -> Option<Rc<ProtectedTable>> {
    table.own_settings().map(Rc::new).or_else(|| of(table.oid())?.protected)
}

/// What `rls` gave before the table had those settings.
pub fn rls_unprotected(table: &Relation) -> (bool, bool) {
    let lift = of(table.oid()).filter(|lift| lift.protected.is_some() && table.own_settings().is_none());
    lift.map_or_else(|| table.rls_unprotected(), |lift| lift.rls_unprotected)
}

/// For `unprotect`. False if the transaction has lifted nothing of it.
pub fn forget_protection(table: u32) -> bool {
    let Some(mut lift) = of(table).filter(Lift::was_protected) else { return false };
    lift.objects.retain(|object| !object.is_of_protection());
    keep(table, Lift { protected: None, was_closed: false, had_permit: false, left_scopes_behind: false, ..lift });
    true
}
