//! Direct btree scans of Ambit's own tables: no SPI, no transaction id, safe in workers and on standbys.

use std::cell::RefCell;
use std::ffi::CStr;
use std::slice::from_raw_parts;

use pgrx::PgTupleDesc;
use pgrx::pg_sys::{self, Datum, Oid};
use uuid::Uuid;

use super::snapshot::{Snapshot, is_serializable};
use crate::pg::catalog::own_relations::relation_oid;
use crate::pg::sys::frame::Frame;
use crate::pg::sys::{memory, report};
use crate::pg::values::value::{Bytes, FromValue, ToValue, Value};

const MAX_KEYS: usize = 3;
const NO_BUFFER: pg_sys::Buffer = pg_sys::InvalidBuffer as _;
const READ_LOCK: pg_sys::LOCKMODE = pg_sys::AccessShareLock as _;

pub struct Index {
    pub table: &'static CStr,
    pub name: &'static CStr,
    /// Whether rows have the index's columns, which spares a visit to the table, and not the table's.
    pub index_only: bool,
}

/// A value that the next column of an index equals.
#[derive(Clone, Copy)]
pub enum Equals<'a> {
    Id(Uuid),
    Text(&'a str),
    Bytes(&'a [u8]),
    Oid(u32),
    Number(i64),
    /// Or exceeds.
    AtLeast(i64),
}

/// An index scan that can be started again with other values.
struct OpenScan {
    frame: Frame,
    index_name: &'static CStr,
    table: pg_sys::Relation,
    index: pg_sys::Relation,
    scan: pg_sys::IndexScanDesc,
    slot: *mut pg_sys::TupleTableSlot,
    column_types: Vec<Oid>,
    key_count: usize,
    /// What the scan's uuid keys point to.
    ids: [Uuid; MAX_KEYS],
    entry: Option<IndexEntry>,
}

/// The current row of an index-only scan.
struct IndexEntry {
    datums: Vec<Datum>,
    nulls: Vec<bool>,
    visibility_map_page: pg_sys::Buffer,
}

/// A scan that is still to be given its keys, and a slot for the table's rows.
///
/// # Safety
/// The table and its index are open, and they and the snapshot outlast the scan.
pub(in crate::pg) unsafe fn begin(
    table: pg_sys::Relation,
    index: pg_sys::Relation,
    snapshot: &Snapshot,
    key_count: i32,
) -> (pg_sys::IndexScanDesc, *mut pg_sys::TupleTableSlot) {
    // SAFETY: the table, its index and the snapshot outlast the scan and the slot.
    unsafe {
        #[cfg(not(feature = "pg18"))]
        let scan = pg_sys::index_beginscan(table, index, snapshot.raw(), key_count, 0);
        #[cfg(feature = "pg18")]
        let scan = pg_sys::index_beginscan(table, index, snapshot.raw(), std::ptr::null_mut(), key_count, 0);
        (scan, pg_sys::table_slot_create(table, std::ptr::null_mut()))
    }
}

impl OpenScan {
    fn new(index: &Index, key_count: usize, snapshot: &Snapshot) -> Box<Self> {
        // SAFETY: both relations are opened under a lock, the table first, so that the index cannot be
        // replaced in between. `Scans` drops its scans before the snapshot.
        unsafe {
            let table = pg_sys::table_open(relation_oid(index.table), READ_LOCK);
            let opened = pg_sys::index_open(relation_oid(index.name), READ_LOCK);
            assert_eq!((*(*opened).rd_index).indrelid, (*table).rd_id);
            let (scan, slot) = begin(table, opened, snapshot, key_count as i32);
            (*scan).xs_want_itup = index.index_only;
            let columns = PgTupleDesc::from_pg_unchecked((*if index.index_only { opened } else { table }).rd_att);
            let entry = index.index_only.then(|| IndexEntry {
                datums: vec![Datum::null(); columns.len()],
                nulls: vec![true; columns.len()],
                visibility_map_page: NO_BUFFER,
            });
            Box::new(Self {
                frame: Frame::current(),
                index_name: index.name,
                table,
                index: opened,
                scan,
                slot,
                column_types: columns.iter().map(|column| column.atttypid).collect(),
                key_count,
                ids: Default::default(),
                entry,
            })
        }
    }

    fn restart(&mut self, values: &[Equals]) {
        self.frame.assert_is_current();
        let mut keys = [pg_sys::ScanKeyData::default(); MAX_KEYS];
        for (column, ((value, key), id)) in (1..).zip(values.iter().zip(&mut keys).zip(&mut self.ids)) {
            let (operator, datum) = match *value {
                Equals::Id(value) => {
                    *id = value;
                    (pg_sys::F_UUID_EQ, Some(Datum::from(id.as_bytes().as_ptr())))
                }
                Equals::Text(text) => (pg_sys::F_TEXTEQ, text.to_datum()),
                Equals::Bytes(bytes) => (pg_sys::F_BYTEAEQ, Bytes(bytes.to_vec()).to_datum()),
                Equals::Number(number) => (pg_sys::F_INT8EQ, Some(number.into())),
                Equals::AtLeast(number) => (pg_sys::F_INT8GE, Some(number.into())),
                Equals::Oid(oid) => (pg_sys::F_OIDEQ, Some(oid.into())),
            };
            let strategy = match value {
                Equals::AtLeast(_) => pg_sys::BTGreaterEqualStrategyNumber,
                _ => pg_sys::BTEqualStrategyNumber,
            };
            let datum = datum.expect("a key is not NULL");
            // SAFETY: the datum is of the operator's type, and lasts as long as the scan. The key's
            // collation is "C", as is that of every text column in these indexes.
            unsafe { pg_sys::ScanKeyInit(key, column, strategy as _, operator.into(), datum) };
        }
        // SAFETY: the scan was begun for this many keys, and copies them.
        unsafe { pg_sys::index_rescan(self.scan, keys.as_mut_ptr(), self.key_count as i32, std::ptr::null_mut(), 0) };
    }

    fn next(&mut self, direction: pg_sys::ScanDirection::Type) -> Option<Row<'_>> {
        self.frame.assert_is_current();
        let types = &self.column_types;
        // SAFETY: the scan has been started, and the slot is its table's. Both lists have a place for each column.
        unsafe {
            memory::require_room(0);
            if let Some(entry) = &mut self.entry {
                let found = next_entry(self.scan, direction, self.slot, entry);
                return found.then_some(Row { types, datums: &entry.datums, nulls: &entry.nulls });
            }
            pg_sys::check_for_interrupts!();
            if !pg_sys::index_getnext_slot(self.scan, direction, self.slot) {
                return None;
            }
            pg_sys::slot_getsomeattrs_int(self.slot, types.len() as i32);
            let slot = &*self.slot;
            Some(Row {
                types,
                datums: from_raw_parts(slot.tts_values, types.len()),
                nulls: from_raw_parts(slot.tts_isnull, types.len()),
            })
        }
    }
}

/// Finds the next visible entry as PostgreSQL's index-only scan does: by the visibility map, or else in the table.
///
/// # Safety
/// The scan has been started and wants index tuples, the slot is its table's, and `entry` fits its index.
unsafe fn next_entry(
    scan: pg_sys::IndexScanDesc,
    direction: pg_sys::ScanDirection::Type,
    slot: *mut pg_sys::TupleTableSlot,
    entry: &mut IndexEntry,
) -> bool {
    // SAFETY: the scan is under way, and the slot and the entry fit its table and its index. It keeps its index page
    // pinned, so vacuum cannot mark a table page all-visible while the entry of a dead row on it is still to be read.
    unsafe {
        let table = (*scan).heapRelation;
        while let Some(tid) = pg_sys::index_getnext_tid(scan, direction).as_ref() {
            pg_sys::check_for_interrupts!();
            let page = pgrx::itemptr::item_pointer_get_block_number_no_check(*tid);
            let status = pg_sys::visibilitymap_get_status(table, page, &mut entry.visibility_map_page);
            // A serializable transaction takes its predicate lock by visiting the table.
            let needs_visit = u32::from(status) & pg_sys::VISIBILITYMAP_ALL_VISIBLE == 0 || is_serializable();
            if needs_visit && !pg_sys::index_fetch_heap(scan, slot) {
                continue;
            }
            pg_sys::index_deform_tuple(
                (*scan).xs_itup,
                (*scan).xs_itupdesc,
                entry.datums.as_mut_ptr(),
                entry.nulls.as_mut_ptr(),
            );
            return true;
        }
        false
    }
}

impl Drop for OpenScan {
    fn drop(&mut self) {
        if self.frame.may_release() {
            // SAFETY: each was opened in `new`, and is closed once. The locks last until the transaction ends.
            unsafe {
                if let Some(entry) = self.entry.as_ref().filter(|entry| entry.visibility_map_page != NO_BUFFER) {
                    pg_sys::ReleaseBuffer(entry.visibility_map_page);
                }
                pg_sys::ExecDropSingleTupleTableSlot(self.slot);
                pg_sys::index_endscan(self.scan);
                pg_sys::index_close(self.index, pg_sys::NoLock as _);
                pg_sys::table_close(self.table, pg_sys::NoLock as _);
            }
        }
    }
}

pub struct Row<'a> {
    types: &'a [Oid],
    datums: &'a [Datum],
    nulls: &'a [bool],
}

impl Row<'_> {
    /// Columns count from zero.
    #[inline]
    pub fn get<T: FromValue>(&self, column: usize) -> T {
        // SAFETY: the datum has its column's type, and lives until the scan moves on.
        let value = unsafe { Value::new((!self.nulls[column]).then_some(self.datums[column]), self.types[column]) };
        value.get().unwrap_or_else(|error| report::raise(error))
    }

    /// For a column that the table lacks until `ALTER EXTENSION ambit UPDATE` has run.
    pub fn get_added<T: FromValue>(&self, column: usize) -> Option<T> {
        (column < self.types.len()).then(|| self.get(column)).flatten()
    }
}

/// Scans under one snapshot. Opening one costs more than a probe, so each is kept for the next.
pub struct Scans {
    #[expect(clippy::vec_box, reason = "a running scan points into its own struct")]
    idle: RefCell<Vec<Box<OpenScan>>>,
    snapshot: Snapshot,
}

impl Scans {
    pub fn new(snapshot: Snapshot) -> Self {
        Self { idle: RefCell::default(), snapshot }
    }

    pub fn snapshot(&self) -> &Snapshot {
        &self.snapshot
    }

    pub fn matching<T, Read: Fn(&Row) -> T>(&self, index: &Index, values: &[Equals], read: Read) -> Matches<'_, Read> {
        let mut idle = self.idle.borrow_mut();
        let kept = idle.iter().position(|scan| scan.index_name == index.name && scan.key_count == values.len());
        let mut scan = match kept {
            Some(position) => idle.swap_remove(position),
            None => OpenScan::new(index, values.len(), &self.snapshot),
        };
        scan.restart(values);
        Matches { scans: self, scan: Some(scan), direction: pg_sys::ScanDirection::ForwardScanDirection, read }
    }
}

pub struct Matches<'a, Read> {
    scans: &'a Scans,
    scan: Option<Box<OpenScan>>,
    direction: pg_sys::ScanDirection::Type,
    read: Read,
}

impl<Read> Matches<'_, Read> {
    pub fn backwards(mut self) -> Self {
        self.direction = pg_sys::ScanDirection::BackwardScanDirection;
        self
    }

    fn finish(&mut self) {
        if !std::thread::panicking() {
            self.scans.idle.borrow_mut().extend(self.scan.take());
        }
    }
}

impl<T, Read: Fn(&Row) -> T> Iterator for Matches<'_, Read> {
    type Item = T;

    fn next(&mut self) -> Option<T> {
        let item = self.scan.as_mut()?.next(self.direction).map(|row| (self.read)(&row));
        if item.is_none() {
            // A scan that has ended would start over if it were asked again.
            self.finish();
        }
        item
    }
}

impl<Read> Drop for Matches<'_, Read> {
    fn drop(&mut self) {
        self.finish();
    }
}

/// About how many rows a table has, from its size and its last statistics.
pub fn estimated_rows(table: &'static CStr) -> f64 {
    const ROWS_PER_UNANALYSED_PAGE: f64 = 80.0;
    // SAFETY: the relation is read while it is open and locked.
    unsafe {
        let table = pg_sys::table_open(relation_oid(table), READ_LOCK);
        let pages = pg_sys::RelationGetNumberOfBlocksInFork(table, pg_sys::ForkNumber::MAIN_FORKNUM);
        let (rows_then, pages_then) = (f64::from((*(*table).rd_rel).reltuples), f64::from((*(*table).rd_rel).relpages));
        pg_sys::table_close(table, pg_sys::NoLock as _);
        f64::from(pages)
            * if pages_then > 1.0 && rows_then > 0.0 { rows_then / pages_then } else { ROWS_PER_UNANALYSED_PAGE }
    }
}
