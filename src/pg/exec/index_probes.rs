//! Finding a few rows of a user's table by a key, past its policies, without the cost of running a query.

use std::ptr::null_mut;
use std::rc::Rc;

use pgrx::pg_sys::ScanDirection::ForwardScanDirection;
use pgrx::pg_sys::{self, Oid};

use crate::pg::catalog::index_keys::{Index, KeyColumn};
use crate::pg::catalog::relation::{Column, Generated, Relation, is_exact};
use crate::pg::catalog::table_settings::CatalogueCache;
use crate::pg::store::pages::RowMark;
use crate::pg::store::scan;
use crate::pg::store::tables::Tables;
use crate::pg::sys::lsyscache;
use crate::pg::sys::optimizations::Optimization;
use crate::pg::values::keys;
use crate::pg::values::tuple::Tuple;
use crate::pg::values::value::Value;

/// A B-tree that begins with some columns.
struct ProbedIndex {
    oid: Oid,
    /// Each with its function for equality.
    columns: Vec<(KeyColumn, Oid)>,
    /// A second row cannot get a key while the first stays as it is.
    is_unique: bool,
}

thread_local! {
    static INDEXES: CatalogueCache<(u32, Vec<i16>), Option<Rc<ProbedIndex>>> = CatalogueCache::default();
}

pub struct Probe<'a> {
    table: &'a Relation,
    index: Rc<ProbedIndex>,
    wanted: Vec<i16>,
}

impl<'a> Probe<'a> {
    /// `None` where that takes a query: no index serves, the table is partitioned, or a wanted column is not stored.
    pub fn of<'c>(table: &'a Relation, key: &[Column], wanted: impl Iterator<Item = &'c Column>) -> Option<Self> {
        let wanted = wanted
            .map(|column| (column.generated != Generated::Virtual).then_some(column.number))
            .collect::<Option<_>>()?;
        Optimization::IndexProbes.is_on().then_some(())?;
        let numbers: Vec<i16> = key.iter().map(|column| column.number).collect();
        let find = || {
            let indexes =
                table.indexes().filter(|_| table.holds_rows() && table.class().relam == pg_sys::HEAP_TABLE_AM_OID);
            let suitable = indexes.filter_map(|index| ProbedIndex::new(table, &index, &numbers));
            suitable.min_by_key(|index| !index.is_unique).map(Rc::new)
        };
        let index = INDEXES.with(|known| known.get_or_read((table.oid(), numbers.clone()), find))?;
        Some(Self { table, index, wanted })
    }

    /// Reads the wanted columns of at most `limit` rows that have any of the keys, under the snapshot of `store`.
    ///
    /// `read` can also ask for the row's mark. It has one if its key will find just that row for as long as the row stands.
    pub fn rows<'k, T>(
        &self,
        store: &Tables,
        keys: impl IntoIterator<Item = &'k [String]>,
        limit: usize,
        read: impl Fn(&[Value], &dyn Fn() -> Option<RowMark>) -> T,
    ) -> Vec<T> {
        let (table, count, mut rows) = (self.table.as_ptr(), self.index.columns.len() as i32, Vec::new());
        // SAFETY: the table is open and is a heap, and each key has an entry for the index's first columns. The slot
        // holds a row until the next is fetched, and an abort ends the scan.
        unsafe {
            let index = pg_sys::index_open(self.index.oid, pg_sys::AccessShareLock as _);
            let (scan, slot) = scan::begin(table, index, store.snapshot(), count);
            let mark = || self.index.is_unique.then(|| RowMark::of(self.table, slot, store.snapshot()))?;
            for mut entries in keys.into_iter().filter_map(|key| self.index.scan_keys(key)) {
                pg_sys::index_rescan(scan, entries.as_mut_ptr(), count, null_mut(), 0);
                while rows.len() < limit && pg_sys::index_getnext_slot(scan, ForwardScanDirection, slot) {
                    let row = Tuple::new(pg_sys::ExecFetchSlotHeapTuple(slot, false, null_mut()), (*table).rd_att);
                    rows.push(read(&self.wanted.iter().map(|number| row.column(*number)).collect::<Vec<_>>(), &mark));
                }
            }
            pg_sys::ExecDropSingleTupleTableSlot(slot);
            pg_sys::index_endscan(scan);
            pg_sys::index_close(index, pg_sys::AccessShareLock as _);
        }
        rows
    }
}

impl ProbedIndex {
    /// `None` for a key that no row can have.
    fn scan_keys(&self, key: &[String]) -> Option<Vec<pg_sys::ScanKeyData>> {
        let entry = |(place, ((column, equals), text)): (i16, (&(KeyColumn, Oid), &String))| {
            let (mut entry, datum) = (pg_sys::ScanKeyData::default(), keys::datum_of(text, column.type_oid)?);
            // SAFETY: the datum has the function's type.
            unsafe { pg_sys::ScanKeyInit(&mut entry, place, pg_sys::BTEqualStrategyNumber as _, *equals, datum) };
            Some(pg_sys::ScanKeyData { sk_collation: column.collation, ..entry })
        };
        (key.len() == self.columns.len()).then(|| (1..).zip(self.columns.iter().zip(key)).map(entry).collect())?
    }

    fn new(table: &Relation, index: &Relation, numbers: &[i16]) -> Option<Self> {
        let Index { is_whole, is_unique, keys } = index.as_index()?;
        let starts_with_key = keys.iter().map(|key| &key.number).take(numbers.len()).eq(numbers);
        (is_whole && starts_with_key && index.class().relam == pg_sys::BTREE_AM_OID).then_some(())?;
        let is_unique = is_unique && keys.len() == numbers.len();
        let searched = |key: KeyColumn| {
            let (type_oid, equals) = keys::key_type(table.column_at(key.number)?.type_oid)?;
            let suits = key.type_oid == type_oid && lsyscache::op_in_opfamily(equals, key.family);
            (suits && is_exact(key.collation)).then(|| (key, lsyscache::get_opcode(equals)))
        };
        let columns = keys.into_iter().take(numbers.len()).map(searched).collect::<Option<_>>()?;
        Some(Self { oid: index.oid().into(), columns, is_unique })
    }
}
