//! The settings that a protected or synced table carries, in a trigger that never fires.
//!
//! They are the trigger's arguments, and the deciding columns are its `UPDATE OF` list. Under `via` its condition
//! names the parent, on which another such trigger lists the key. So all follow renames, dumps and drops.

use std::cell::{Cell, RefCell};
use std::ffi::CStr;
use std::hash::Hash;
use std::rc::Rc;

use foldhash::HashMap;
use pgrx::pg_sys::{self, Oid};
use serde::de::DeserializeOwned;
use uuid::Uuid;

use super::relation::{Column, Relation, SETTINGS_TRIGGER};
use crate::model::placement::Place;
use crate::model::rule::{Command, Rule};
use crate::model::tables::membership::Membership;
use crate::model::tables::protection::{Columns, MAX_CHAIN, Protection};
use crate::pg::is_ambits_function;
use crate::pg::sys::nodes::Ptr;

pub const SYNC_TRIGGER: &str = "ambit_sync_settings";
pub const SYNC_END_TRIGGER: &str = "_ambit_sync_end";

const EDITION_COUNTERS: usize = 251;

/// The trigger on a parent that lists the columns of a key.
pub fn key_trigger(key: Uuid) -> String {
    format!("ambit_key_{}", key.simple())
}

thread_local! {
    static GENERATION: Cell<u64> = const { Cell::new(0) };
    /// Relations share these by their OIDs.
    static EDITIONS: [Cell<u64>; EDITION_COUNTERS] = const { [const { Cell::new(0) }; EDITION_COUNTERS] };
    static SETTINGS: CatalogueCache<u32, Option<Rc<ProtectedTable>>> = CatalogueCache::default();
}

/// What has been read from the catalogue, until the definition, the name or the statistics of any relation may have changed.
pub struct CatalogueCache<K, V>(RefCell<(u64, HashMap<K, V>)>);

impl<K, V> Default for CatalogueCache<K, V> {
    fn default() -> Self {
        Self(RefCell::default())
    }
}

impl<K: Eq + Hash, V: Clone> CatalogueCache<K, V> {
    pub fn get_or_read(&self, key: K, read: impl FnOnce() -> V) -> V {
        let now = generation();
        if let (read_in, known) = &*self.0.borrow()
            && let Some(value) = known.get(&key).filter(|_| *read_in == now)
        {
            return value.clone();
        }
        let value = read();
        let mut cache = self.0.borrow_mut();
        if cache.0 != now {
            *cache = (now, HashMap::default());
        }
        cache.1.insert(key, value.clone());
        value
    }
}

#[derive(Clone)]
pub struct ProtectedTable {
    /// With its schema, and quoted.
    pub name: String,
    pub protection: Protection,
    pub columns: Columns<Column>,
    /// For `via`, the table that is referred to and the numbers of its key's columns.
    pub parent: Option<Parent>,
    pub synced: Option<SyncedTable>,
}

#[derive(Clone, Debug, PartialEq, Eq, serde::Deserialize)]
pub struct Parent {
    pub oid: u32,
    pub key: Vec<i16>,
}

impl Parent {
    pub fn open(&self) -> Option<(Relation, Vec<Column>)> {
        let table = Relation::open(self.oid)?;
        let key = self.key.iter().map(|number| table.column_at(*number)).collect::<Option<_>>()?;
        Some((table, key))
    }
}

#[derive(Clone)]
pub struct SyncedTable {
    pub membership: Membership,
    pub columns: Vec<Column>,
}

impl Relation {
    /// One of the arguments of Ambit's trigger of that name, and its columns.
    fn stored<T: DeserializeOwned>(&self, trigger: &str, argument: usize) -> Option<(T, Vec<Column>)> {
        let trigger = self.trigger_named(trigger).filter(|trigger| argument < trigger.tgnargs as usize)?;
        // SAFETY: each array has the count of entries that is stored beside it. The catalogue is read only afterwards.
        let (value, numbers): (T, Vec<i16>) = unsafe {
            let value = serde_json::from_slice(CStr::from_ptr(*trigger.tgargs.add(argument)).to_bytes()).ok()?;
            (value, (0..trigger.tgnattr as usize).map(|index| *trigger.tgattr.add(index)).collect())
        };
        is_ambits_function(trigger.tgfoid).then_some(())?;
        Some((value, numbers.into_iter().map_while(|number| self.column_at(number)).collect()))
    }

    /// `None` for a table that is not protected, or has lost its settings.
    pub fn protected(&self) -> Option<Rc<ProtectedTable>> {
        SETTINGS.with(|known| known.get_or_read(self.oid(), || self.read_settings().map(Rc::new)))
    }

    fn read_settings(&self) -> Option<ProtectedTable> {
        let mut table = self.own_settings()?;
        if let (Place::Via { key, .. }, Some(parent)) = (&table.protection.place, &mut table.parent) {
            let (_, columns) = Self::open(parent.oid)?.marked_key(&key_trigger(*key))?;
            parent.key = columns.iter().map(|column| column.number).collect();
        }
        Some(table)
    }

    /// What the table itself carries, which under `via` lacks the parent's key.
    pub fn own_settings(&self) -> Option<ProtectedTable> {
        let (protection, columns): (Protection, _) = self.stored(SETTINGS_TRIGGER, 0)?;
        let columns = Columns::from_order(&protection, columns.into_iter())?;
        let parent = if matches!(protection.place, Place::Via { .. }) { Some(self.read_parent()?) } else { None };
        Some(ProtectedTable { name: self.name(), protection, columns, parent, synced: self.synced() })
    }

    /// The condition is `false AND 'parent'::regclass IS NULL`.
    fn read_parent(&self) -> Option<Parent> {
        let trigger = self.trigger_named(SETTINGS_TRIGGER).filter(|trigger| !trigger.tgqual.is_null())?;
        // SAFETY: the condition is the text of an expression, which is parsed with no read of the catalogue.
        let condition: Ptr = unsafe { Ptr::new(pg_sys::stringToNode(trigger.tgqual).cast()) };
        let test = condition.cast::<pg_sys::BoolExpr>()?.args().get(1)?.cast::<pg_sys::NullTest>()?;
        let oid = test.arg().cast::<pg_sys::Const>()?.get().constvalue.value() as u32;
        is_ambits_function(trigger.tgfoid).then(|| Parent { oid, key: Vec::new() })
    }

    /// The name and the columns of the key that a trigger of this parent lists.
    pub fn marked_key(&self, trigger: &str) -> Option<(Uuid, Vec<Column>)> {
        self.stored(trigger, 0)
    }

    /// It outlasts the other settings of a synced table, which go with any of their columns.
    pub fn sync_source(&self) -> Option<Uuid> {
        self.stored(SYNC_END_TRIGGER, 0).map(|(source, _)| source)
    }

    pub fn synced(&self) -> Option<SyncedTable> {
        self.stored(SYNC_TRIGGER, 0).map(|(membership, columns)| SyncedTable { membership, columns })
    }

    /// What `rls` gave before the table was protected.
    pub fn rls_unprotected(&self) -> (bool, bool) {
        self.stored(SETTINGS_TRIGGER, 1).map_or(self.rls(), |(before, _)| before)
    }

    /// Which set of policies and triggers the table was given. Version 0.1.0 stored none.
    pub fn protection_revision(&self) -> u32 {
        self.stored(SETTINGS_TRIGGER, 2).map_or(1, |(revision, _)| revision)
    }
}

impl ProtectedTable {
    pub fn rules(&self, command: Command) -> Vec<Rule<'_>> {
        Rule::built_in(command, self.protection.resource.as_deref(), self.synced.is_some())
    }

    /// This table and those that it follows by `via`. It ends early at one that is not protected.
    pub fn chain(self: &Rc<Self>) -> impl Iterator<Item = Rc<Self>> + use<> {
        std::iter::successors(Some(Rc::clone(self)), |table| Relation::open(table.parent.as_ref()?.oid)?.protected())
            .take(MAX_CHAIN + 1)
    }
}

/// Changes whenever the definition, the name or the statistics of any relation may have.
pub fn generation() -> u64 {
    GENERATION.get()
}

/// Rises whenever the definition, the indexes or the file of one relation may have changed, and seldom for another.
pub(in crate::pg) fn edition_of(relation: u32) -> u64 {
    EDITIONS.with(|all| all[relation as usize % EDITION_COUNTERS].get())
}

/// An invalid OID stands for every relation.
pub(in crate::pg) fn relation_changed(changed: Oid) {
    catalogue_changed();
    let place = u32::from(changed) as usize % EDITION_COUNTERS;
    let places = if changed == Oid::INVALID { 0..EDITION_COUNTERS } else { place..place + 1 };
    EDITIONS.with(|all| all[places].iter().for_each(|edition| edition.set(generation())));
}

pub(in crate::pg) fn catalogue_changed() {
    GENERATION.set(generation() + 1);
}
