//! Direct btree scans of Ambit's own tables: no SPI, no transaction id, safe in workers and on standbys.

use std::cell::RefCell;
use std::ffi::CStr;
use std::slice::from_raw_parts;

use pgrx::PgTupleDesc;
use pgrx::pg_sys::{self, BTEqualStrategyNumber, BTGreaterEqualStrategyNumber, Datum, Oid, ScanDirection};
use uuid::Uuid;

use super::snapshot::{Snapshot, is_serializable};
use crate::pg::catalog::own_relations::relation_oid;
use crate::pg::sys::frame::Frame;
use crate::pg::sys::{memory, report};
use crate::pg::values::value::{Bytes, FromValue, ToValue, Value};

const MAX_KEYS: usize = 3;
const NO_BUFFER: pg_sys::Buffer = pg_sys::InvalidBuffer as _;
const READ_LOCK: pg_sys::LOCKMODE = pg_sys::AccessShareLock as _;

pub(super) struct Index {
    pub table: &'static CStr,
    pub name: &'static CStr,
    /// Whether rows have the index's columns, which spares a visit to the table, and not the table's.
    pub index_only: bool,
    pub direction: ScanDirection::Type,
}

impl Index {
    pub const fn on(table: &'static CStr, name: &'static CStr) -> Self {
        Self { table, name, index_only: false, direction: ScanDirection::ForwardScanDirection }
    }
}

/// A value that the next column of an index equals.
#[derive(Clone, Copy)]
pub(super) enum ScanKey<'a> {
    Id(Uuid),
    Text(&'a str),
    Bytes(&'a [u8]),
    Oid(u32),
    Number(i64),
    /// Or exceeds.
    AtLeast(i64),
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

/// An index scan that can be started again with other values. Its pointers are valid in its frame.
struct OpenScan {
    frame: Frame,
    /// The index's name, and the number of keys.
    shape: (&'static CStr, usize),
    scan: pg_sys::IndexScanDesc,
    slot: *mut pg_sys::TupleTableSlot,
    column_types: Vec<Oid>,
    /// What the scan's uuid keys point to.
    ids: [Uuid; MAX_KEYS],
    /// The current row of an index-only scan.
    entry: (Vec<Datum>, Vec<bool>),
    visibility_map_page: pg_sys::Buffer,
}

impl OpenScan {
    fn new(index: &Index, key_count: usize, snapshot: &Snapshot) -> Box<Self> {
        // SAFETY: both relations are opened under a lock, the table first, so that the index cannot be
        // replaced in between. `Scans` drops its scans before the snapshot.
        let (scan, slot, columns) = unsafe {
            let table = pg_sys::table_open(relation_oid(index.table), READ_LOCK);
            let opened = pg_sys::index_open(relation_oid(index.name), READ_LOCK);
            let form = &*(*opened).rd_index;
            assert!(form.indrelid == (*table).rd_id && key_count <= MAX_KEYS.min(form.indnkeyatts as usize));
            let (scan, slot) = begin(table, opened, snapshot, key_count as i32);
            (*scan).xs_want_itup = index.index_only;
            (scan, slot, PgTupleDesc::from_pg_unchecked((*if index.index_only { opened } else { table }).rd_att))
        };
        let width = if index.index_only { columns.len() } else { 0 };
        Box::new(Self {
            frame: Frame::current(),
            shape: (index.name, key_count),
            scan,
            slot,
            column_types: columns.iter().map(|column| column.atttypid).collect(),
            ids: Default::default(),
            entry: (vec![Datum::null(); width], vec![true; width]),
            visibility_map_page: NO_BUFFER,
        })
    }

    fn restart(&mut self, values: &[ScanKey]) {
        self.frame.assert_is_current();
        let mut keys = [pg_sys::ScanKeyData::default(); MAX_KEYS];
        for (column, ((value, key), id)) in values.iter().zip(&mut keys).zip(&mut self.ids).enumerate() {
            let (type_oid, operator, datum) = match *value {
                ScanKey::Id(value) => {
                    *id = value;
                    (pg_sys::UUIDOID, pg_sys::F_UUID_EQ, Some(Datum::from(id.as_bytes().as_ptr())))
                }
                ScanKey::Text(text) => (pg_sys::TEXTOID, pg_sys::F_TEXTEQ, text.to_datum()),
                ScanKey::Bytes(bytes) => (pg_sys::BYTEAOID, pg_sys::F_BYTEAEQ, Bytes(bytes.to_vec()).to_datum()),
                ScanKey::Oid(oid) => (pg_sys::OIDOID, pg_sys::F_OIDEQ, Some(oid.into())),
                ScanKey::Number(number) => (pg_sys::INT8OID, pg_sys::F_INT8EQ, Some(number.into())),
                ScanKey::AtLeast(number) => (pg_sys::INT8OID, pg_sys::F_INT8GE, Some(number.into())),
            };
            let strategy =
                if operator == pg_sys::F_INT8GE { BTGreaterEqualStrategyNumber } else { BTEqualStrategyNumber };
            let datum = datum.expect("a key is not NULL");
            // SAFETY: `new` has checked that the index has this column. The datum is of its type, and lasts as long as
            // the scan. The key's collation is "C", as is that of every text column in these indexes.
            unsafe {
                assert_eq!(*(*(*self.scan).indexRelation).rd_opcintype.add(column), type_oid);
                pg_sys::ScanKeyInit(key, column as i16 + 1, strategy as _, operator.into(), datum);
            }
        }
        // SAFETY: the scan was begun for this many keys, and copies them.
        unsafe { pg_sys::index_rescan(self.scan, keys.as_mut_ptr(), self.shape.1 as i32, std::ptr::null_mut(), 0) };
    }

    fn next(&mut self, direction: ScanDirection::Type) -> Option<Row<'_>> {
        self.frame.assert_is_current();
        memory::require_room(0);
        let (scan, types, (datums, nulls)) = (self.scan, &self.column_types, &mut self.entry);
        // SAFETY: the scan has been started, the slot is its table's, and each list has a place for each column. An
        // index-only scan keeps its index page pinned, so vacuum cannot mark a table page all-visible while the entry of a
        // dead row on it is still to be read.
        unsafe {
            pg_sys::check_for_interrupts!();
            if !(*scan).xs_want_itup {
                pg_sys::index_getnext_slot(scan, direction, self.slot).then_some(())?;
                pg_sys::slot_getsomeattrs_int(self.slot, types.len() as i32);
                let datums = from_raw_parts((*self.slot).tts_values, types.len());
                return Some(Row { types, datums, nulls: from_raw_parts((*self.slot).tts_isnull, types.len()) });
            }
            // As in PostgreSQL's index-only scan, an entry is visible by the visibility map, or else by its row.
            loop {
                let tid = *pg_sys::index_getnext_tid(scan, direction).as_ref()?;
                let page = pgrx::itemptr::item_pointer_get_block_number_no_check(tid);
                let status =
                    pg_sys::visibilitymap_get_status((*scan).heapRelation, page, &mut self.visibility_map_page);
                // A serializable transaction takes its predicate lock by visiting the table.
                let needs_visit = u32::from(status) & pg_sys::VISIBILITYMAP_ALL_VISIBLE == 0 || is_serializable();
                if !needs_visit || pg_sys::index_fetch_heap(scan, self.slot) {
                    let (tuple, descriptor) = ((*scan).xs_itup, (*scan).xs_itupdesc);
                    pg_sys::index_deform_tuple(tuple, descriptor, datums.as_mut_ptr(), nulls.as_mut_ptr());
                    return Some(Row { types, datums, nulls });
                }
                pg_sys::check_for_interrupts!();
            }
        }
    }
}

impl Drop for OpenScan {
    fn drop(&mut self) {
        if self.frame.may_release() {
            // SAFETY: each was opened in this frame, and is closed once. The locks last until the transaction ends.
            unsafe {
                let (table, index) = ((*self.scan).heapRelation, (*self.scan).indexRelation);
                if self.visibility_map_page != NO_BUFFER {
                    pg_sys::ReleaseBuffer(self.visibility_map_page);
                }
                pg_sys::ExecDropSingleTupleTableSlot(self.slot);
                pg_sys::index_endscan(self.scan);
                pg_sys::index_close(index, pg_sys::NoLock as _);
                pg_sys::table_close(table, pg_sys::NoLock as _);
            }
        }
    }
}

pub(super) struct Row<'a> {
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
pub(super) struct Scans {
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

    pub fn matching<T, Read: Fn(&Row) -> T>(&self, index: &Index, keys: &[ScanKey], read: Read) -> Matches<'_, Read> {
        let mut idle = self.idle.borrow_mut();
        let mut scan = match idle.iter().position(|scan| scan.shape == (index.name, keys.len())) {
            Some(position) => idle.swap_remove(position),
            None => OpenScan::new(index, keys.len(), &self.snapshot),
        };
        scan.restart(keys);
        Matches { scans: self, scan: Some(scan), direction: index.direction, read }
    }
}

pub(super) struct Matches<'a, Read> {
    scans: &'a Scans,
    scan: Option<Box<OpenScan>>,
    direction: ScanDirection::Type,
    read: Read,
}

impl<T, Read: Fn(&Row) -> T> Iterator for Matches<'_, Read> {
    type Item = T;

    fn next(&mut self) -> Option<T> {
        let item = self.scan.as_mut()?.next(self.direction).map(|row| (self.read)(&row));
        // A scan that has ended would start over if it were asked again.
        if item.is_none() {
            self.scans.idle.borrow_mut().extend(self.scan.take());
        }
        item
    }
}

impl<Read> Drop for Matches<'_, Read> {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.scans.idle.borrow_mut().extend(self.scan.take());
        }
    }
}
