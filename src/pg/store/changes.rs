//! Tells in which of Ambit's tables two snapshots differ, with one probe of an index.
//!
//! Each transaction that writes one of those tables says so in `ambit._changes`. That row becomes visible
//! together with the change, on a standby too. An invalidation message would not do, since it arrives later.

use std::cell::{Cell, RefCell};
use std::ffi::CStr;
use std::ops::BitOr;

use pgrx::pg_sys;
use uuid::Uuid;

use super::locks::ContextLock;
use super::scan::{Index, Row, ScanKey, Scans};
use super::snapshot::{self, Horizon, Snapshot};
use crate::pg::catalog::own_relations::{self, find_relation, relation_oid};
use crate::pg::catalog::relation::Relation;
use crate::pg::sys::backend;
use crate::pg::sys::optimizations::Optimization;
use crate::pg::values::value::split_nulls;

const CHANGES: Index = Index::on(c"_changes", c"_changes_by_transaction");
/// A transaction that changes the grants of more agents than this is taken to have changed all.
const MAX_GRANTEES: usize = 16;
/// Past this many, starting afresh is cheaper.
const MAX_ROWS_READ: usize = 1_000;

/// The tables that a caller is worked out from. A new one goes at the end, since a standby may have another build.
const FACTS: [&CStr; 11] = [
    c"_contexts",
    c"_scopes",
    c"_agents",
    c"_members",
    c"permissions",
    c"_keys",
    c"_issuers",
    c"_trusted_roles",
    c"_definitions",
    c"_role_assignments",
    c"_elevations",
];

/// A set of those tables.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(in crate::pg) struct Changed(u32);

impl Changed {
    pub const ALL: Self = Self(u32::MAX);

    /// A table that is not one of them stands for all.
    fn of(table: &[u8]) -> Self {
        FACTS.iter().position(|name| name.to_bytes() == table).map_or(Self::ALL, |place| Self(1 << place))
    }

    pub fn includes(self, table: &CStr) -> bool {
        self.0 & Self::of(table.to_bytes()).0 != 0
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }
}

impl BitOr for Changed {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// What two snapshots may see differently.
#[derive(Default)]
pub(in crate::pg) struct Difference {
    pub tables: Changed,
    /// Those whose grants have changed, where `tables` does not say that all have.
    pub grantees: Vec<Uuid>,
}

impl Difference {
    pub const ALL: Self = Self { tables: Changed::ALL, grantees: Vec::new() };
}

/// What a transaction has recorded.
#[derive(Default)]
struct Noted {
    transaction: u64,
    notes: Vec<Note>,
    ever: Changed,
}

struct Note {
    table: Changed,
    grantee: Option<Uuid>,
    /// The row goes if this is rolled back.
    subtransaction: u32,
}

/// What was found in one generation of the catalogue, and by which transaction.
#[derive(Clone, Copy)]
struct Tracked {
    generation: u64,
    transaction: u64,
    /// The id that the cluster was to assign next.
    next_id: u64,
    has_triggers: bool,
}

thread_local! {
    static NOTED: RefCell<Noted> = RefCell::default();
    static UNREPORTED: Cell<Changed> = const { Cell::new(Changed(0)) };
    static TRACKED: Cell<Option<Tracked>> = const { Cell::new(None) };
}

/// Records that this transaction is about to write one of Ambit's tables, or only one agent's grants.
pub fn note(table: &Relation, grantee: Option<Uuid>) {
    // SAFETY: a statement that writes is about to give the transaction an id anyway.
    let transaction = unsafe { pg_sys::GetTopFullTransactionId() }.value;
    let changed = Changed::of(table.bare_name().as_bytes());
    UNREPORTED.set(UNREPORTED.get() | changed);
    let unrecorded = NOTED.with_borrow_mut(|noted| {
        if noted.transaction != transaction {
            *noted = Noted { transaction, ..Noted::default() };
        }
        noted.ever = noted.ever | changed;
        let covers = |note: &Note| note.table == changed && (note.grantee.is_none() || note.grantee == grantee);
        noted.notes.retain(|note| !covers(note) || snapshot::is_own_transaction(note.subtransaction));
        (!noted.notes.iter().any(covers)).then(|| grantee.filter(|_| noted.notes.len() < MAX_GRANTEES))
    });
    if let Some(grantee) = unrecorded {
        // This backend may never read its own row, which can stand for others' that it has cleared.
        let named = record(transaction, changed, grantee);
        UNREPORTED.set(UNREPORTED.get() | named);
        let subtransaction = snapshot::subtransaction_id();
        NOTED.with_borrow_mut(|noted| {
            noted.ever = noted.ever | named;
            noted.notes.push(Note { table: changed, grantee, subtransaction });
        });
    }
}

/// Returns the tables that the new row names.
fn record(transaction: u64, changed: Changed, grantee: Option<Uuid>) -> Changed {
    // One transaction at a time, and one row in 1,024, clears out the rest. Whoever had not seen one of those has not seen
    // the new row either, which then names every table.
    let clears = Uuid::new_v4().as_u128().is_multiple_of(1_024) && ContextLock::ClearingChanges.try_take(Uuid::nil());
    let (tables, grantee) = if clears { (Changed::ALL, None) } else { (changed, grantee) };
    let (mut values, mut nulls) = split_nulls(&[&(transaction as i64), &(tables.0 as i32), &grantee]);
    // SAFETY: the relation has these three columns and a plain index, which is all that `CatalogTupleInsert` asks. Nobody
    // else deletes the rows that the scan finds. Its snapshot sees what is committed now, and takes no predicate lock.
    unsafe {
        let table = pg_sys::table_open(relation_oid(CHANGES.table), pg_sys::RowExclusiveLock as _);
        if clears {
            let (committed, no_keys) = (&raw mut pg_sys::SnapshotSelfData, std::ptr::null_mut());
            let scan = pg_sys::systable_beginscan(table, relation_oid(CHANGES.name), true, committed, 0, no_keys);
            while let Some(row) = pg_sys::systable_getnext(scan).as_mut() {
                // PostgreSQL refuses to delete a row in the command that wrote it.
                if !snapshot::is_own_transaction((*row.t_data).t_choice.t_heap.t_xmin.into()) {
                    pg_sys::simple_heap_delete(table, &raw mut row.t_self);
                }
            }
            pg_sys::systable_endscan(scan);
        }
        let row = pg_sys::heap_form_tuple((*table).rd_att, values.as_mut_ptr(), nulls.as_mut_ptr());
        pg_sys::CatalogTupleInsert(table, row);
        pg_sys::table_close(table, pg_sys::NoLock as _);
    }
    tables
}

/// What the running transaction may have written. A parallel worker cannot tell.
pub(in crate::pg) fn made_here() -> Changed {
    let transaction = backend::GetTopFullTransactionIdIfAny().value;
    let noted = NOTED.with_borrow(|noted| (noted.transaction == transaction).then_some(noted.ever));
    if backend::is_parallel_worker() { Changed::ALL } else { noted.unwrap_or_default() }
}

/// What this backend has written since this was last asked. A snapshot does not list its own transaction as running,
/// so `between` would miss that.
pub(in crate::pg) fn take_own() -> Changed {
    UNREPORTED.take()
}

/// Of other transactions' rows.
pub(in crate::pg) fn between(then: &Horizon, now: Snapshot) -> Difference {
    let Some(ended) = now.ended_since(then) else { return Difference::ALL };
    let mut difference = Difference::default();
    let last = || Optimization::LastChange.is_on().then(last_changer).flatten();
    let Some(first) = ended.first.filter(|first| last().is_none_or(|last| last >= *first)) else { return difference };
    let read = |row: &Row| (row.get::<i64>(0) as u64, Changed(row.get::<i32>(1) as u32), row.get::<Option<Uuid>>(2));
    let scans = Scans::new(now);
    let mut rows = scans.matching(&CHANGES, &[ScanKey::AtLeast(first as i64)], read);
    for (_, tables, grantee) in rows.by_ref().take(MAX_ROWS_READ).filter(|(changer, ..)| ended.may_include(*changer)) {
        match grantee {
            Some(agent) => difference.grantees.push(agent),
            None => difference.tables = difference.tables | tables,
        }
    }
    if rows.next().is_some() { Difference::ALL } else { difference }
}

unsafe extern "C-unwind" {
    #[cfg(any(feature = "pg15", feature = "pg16"))]
    fn _bt_get_endpoint(index: pg_sys::Relation, level: u32, rightmost: bool, old: pg_sys::Snapshot) -> pg_sys::Buffer;
    #[cfg(not(any(feature = "pg15", feature = "pg16")))]
    fn _bt_get_endpoint(index: pg_sys::Relation, level: u32, rightmost: bool) -> pg_sys::Buffer;
}

/// The last key of the index, whether or not its row is visible. Nearly always that shows that there is nothing to
/// read, at a fraction of the cost of a scan. `None` if its last page is empty.
fn last_changer() -> Option<u64> {
    // SAFETY: the index is a btree on a bigint that is never NULL, and is open and locked. Its last leaf comes back
    // locked, and has no item but entries, each of which is a header and then the key.
    unsafe {
        let index = pg_sys::index_open(relation_oid(CHANGES.name), pg_sys::AccessShareLock as _);
        #[cfg(any(feature = "pg15", feature = "pg16"))]
        let leaf = pg_sys::ffi::pg_guard_ffi_boundary(|| _bt_get_endpoint(index, 0, true, std::ptr::null_mut()));
        #[cfg(not(any(feature = "pg15", feature = "pg16")))]
        let leaf = pg_sys::ffi::pg_guard_ffi_boundary(|| _bt_get_endpoint(index, 0, true));
        let key = Some(leaf).filter(|leaf| *leaf != pg_sys::InvalidBuffer as pg_sys::Buffer).and_then(|leaf| {
            let page = pg_sys::BufferGetPage(leaf);
            let last = Some(pg_sys::PageGetMaxOffsetNumber(page)).filter(|last| *last > 0);
            let entry = last.map(|last| pg_sys::PageGetItem(page, pg_sys::PageGetItemId(page, last)));
            let key = entry.map(|entry| entry.add(size_of::<pg_sys::IndexTupleData>()).cast::<u64>().read_unaligned());
            pg_sys::UnlockReleaseBuffer(leaf);
            key
        });
        pg_sys::index_close(index, pg_sys::AccessShareLock as _);
        key
    }
}

/// Whether every change that a snapshot does not see will have been recorded, for `between` to go by.
///
/// The catalogue tells only how things stand now, and a snapshot may be older than the last change to it. So this is
/// true only of snapshots that were taken after the triggers were found in place.
pub(in crate::pg) fn is_tracked(snapshot: &Snapshot, transaction: u64) -> bool {
    let generation = own_relations::generation();
    match TRACKED.get().filter(|found| found.generation == generation) {
        Some(found) => found.has_triggers && (found.transaction != transaction || snapshot.end() > found.next_id),
        None => {
            let (has_triggers, next_id) = (has_triggers(), snapshot::next_id());
            TRACKED.set(Some(Tracked { generation, transaction, next_id, has_triggers }));
            false
        }
    }
}

/// False before `ALTER EXTENSION ambit UPDATE`, and while a restore has them disabled.
fn has_triggers() -> bool {
    let open = |name| Relation::open(find_relation(name)?.into());
    let is_watched = |table: Relation| {
        let state = |name| table.trigger_state(name);
        let (always, for_rows) = (Some(pg_sys::TRIGGER_FIRES_ALWAYS), state("note_row_change"));
        let is_enough = table.bare_name() != "permissions" && for_rows == Some(pg_sys::TRIGGER_FIRES_ON_REPLICA);
        state("note_change") == always && (for_rows == always || is_enough)
    };
    let is_filled = |view: Relation| view.class().relispopulated;
    open(CHANGES.table).is_some_and(is_filled) && FACTS.into_iter().all(|name| open(name).is_some_and(is_watched))
}
