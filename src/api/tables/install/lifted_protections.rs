//! What a table had before this transaction lifted its protection. `putting_back` goes by it at commit.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use uuid::Uuid;

use crate::api::tables::policy::catalog_objects::{Part, State, Stored};
use crate::pg::catalog::relation::{Column, POLICIES, Relation};
use crate::pg::catalog::table_settings::{ProtectedTable, SyncedTable};
use crate::pg::session::commit;
use crate::pg::store::snapshot;

const PERMIT: &str = POLICIES[4];

#[derive(Clone, Default)]
pub struct Lift {
    /// With what `rls` gave before the table was protected.
    pub protected: Option<(Rc<ProtectedTable>, (bool, bool))>,
    /// It had no settings, and let nobody in.
    pub was_closed: bool,
    pub synced: Option<SyncedTable>,
    /// The keys by which other tables follow it.
    pub keys: BTreeMap<Uuid, Vec<Column>>,
    /// Ambit's policies and triggers, each as it was first seen.
    pub parts: Vec<Stored>,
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
    LIFTS.with_borrow(|lifts| {
        lifts
            .iter()
            .filter(|(_, history)| standing(history).is_some_and(|lift| lift.was_protected()))
            .map(|(oid, _)| *oid)
            .collect()
    })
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
        // Only the settings keep `ALTER COLUMN … TYPE` from rewriting a tree's columns, which fires no trigger.
        self.left_scopes_behind |= settings.is_none()
            && table.holds_rows()
            && self.protected.as_ref().is_some_and(|(before, _)| before.place().is_tree());
        if let Some(protected) = settings.map(Rc::new) {
            self.left_scopes_behind |= protected.place().is_tree() && table.holds_rows() && !table.fires("_ambit_tree");
            (self.protected, self.was_closed) = (Some((protected, table.rls_unprotected())), false);
        } else if table.rls().0 && Part::closing_policy().state(table, &stored) == State::Sound {
            self.was_closed = true;
        }
        self.had_permit |= stored.iter().any(|part| part.name == PERMIT);
        self.synced = table.synced().or(self.synced.take());
        for part in
            stored.into_iter().filter(|part| part.is_of_protection() || part.is_of_sync() || part.is_key_marker())
        {
            self.keys.extend(part.is_key_marker().then(|| table.marked_key(&part.name)).flatten());
            if !self.parts.iter().any(|seen| seen.oid == part.oid) {
                self.parts.push(part);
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

/// For a policy that was dropped before the table was noted.
pub fn note_lost_policy(table: u32, name: &str) {
    of(table).filter(|_| name == PERMIT).into_iter().for_each(|lift| keep(table, Lift { had_permit: true, ..lift }));
}

/// The table's settings, even if this transaction has taken them off, with what `rls` gave before it had them.
pub fn settings_of(table: &Relation) -> Option<(Rc<ProtectedTable>, (bool, bool))> {
    table
        .own_settings()
        .map(|settings| (Rc::new(settings), table.rls_unprotected()))
        .or_else(|| of(table.oid())?.protected)
}

pub fn rls_unprotected(table: &Relation) -> (bool, bool) {
    settings_of(table).map_or_else(|| table.rls_unprotected(), |(_, rls)| rls)
}

/// Changes the settings that would be put back, if there are any and `change` gives others.
pub fn change_settings(table: u32, change: impl FnOnce(&ProtectedTable) -> Option<ProtectedTable>) {
    if let Some(lift) = of(table)
        && let Some((before, rls)) = &lift.protected
        && let Some(after) = change(before)
    {
        keep(table, Lift { protected: Some((Rc::new(after), *rls)), ..lift });
    }
}

/// For `unprotect`. False if the transaction has lifted nothing of it.
pub fn forget_protection(table: u32) -> bool {
    let Some(mut lift) = of(table).filter(Lift::was_protected) else { return false };
    lift.parts.retain(|part| !part.is_of_protection());
    keep(table, Lift { protected: None, was_closed: false, had_permit: false, left_scopes_behind: false, ..lift });
    true
}

/// For `unsync_grants`.
pub fn forget_sync(table: u32) {
    of(table).into_iter().for_each(|lift| keep(table, Lift { synced: None, ..lift }));
}
