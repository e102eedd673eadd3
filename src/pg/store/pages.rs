//! Tells that a row of a user's table is still what it was, without finding it again.
//!
//! A version of a row never changes. Whoever replaces or deletes it says so in its header before it can commit, on a
//! standby too, and with no trigger's help. So a version whose header names only its writer is what every snapshot sees
//! that has already been taken and that sees the writer.

use pgrx::itemptr::item_pointer_get_both;
use pgrx::pg_sys::{self, BlockNumber, Buffer, ForkNumber, HeapTupleHeaderData, OffsetNumber, XLogRecPtr};

use super::snapshot::Snapshot;
use crate::pg::catalog::relation::Relation;

#[cfg(feature = "pg15")]
type File = pg_sys::RelFileNode;
#[cfg(not(feature = "pg15"))]
type File = pg_sys::RelFileLocator;

/// No row's header names this transaction.
const NOBODY: u32 = 0;

/// A table, and a page in it.
pub(in crate::pg) type PageId = (u32, BlockNumber);

/// One version of a row, on its page. Its place can be used again, but not by a writer that has ended.
#[derive(Clone, Copy)]
pub(in crate::pg) struct Version {
    place: OffsetNumber,
    writer: u32,
}

#[derive(Clone, Copy)]
struct Location {
    file: File,
    block: BlockNumber,
    buffer: Buffer,
    /// Every change moves the page's position in the WAL.
    is_logged: bool,
}

/// Where a row was read. It means nothing once the table's definition or file may have changed.
#[derive(Clone, Copy)]
pub struct RowMark {
    pub(in crate::pg) page: PageId,
    pub(in crate::pg) version: Version,
    location: Location,
    /// The writer came before this transaction.
    written_before: u64,
}

impl RowMark {
    /// `None` for a row that is being changed or is very new, and for one of a temporary table.
    ///
    /// # Safety
    /// The slot is of a scan of the table, which is a heap, and holds a row that the snapshot sees.
    pub(in crate::pg) unsafe fn of(
        table: &Relation,
        slot: *mut pg_sys::TupleTableSlot,
        snapshot: &Snapshot,
    ) -> Option<Self> {
        // SAFETY: the slot of a heap's scan is a buffer slot, and keeps its page pinned. The row's header is read under
        // the page's lock.
        unsafe {
            let (entry, slot) = (&*table.as_ptr(), &*slot.cast::<pg_sys::BufferHeapTupleTableSlot>());
            let (row, buffer) = (slot.base.tuple.as_ref().filter(|_| slot.buffer > 0)?, slot.buffer);
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as _);
            let (writer, unless_frozen) = (sole_writer(&*row.t_data), pg_sys::htup::HeapTupleHeaderGetXmin(row.t_data));
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_UNLOCK as _);
            if writer == NOBODY || !pg_sys::TransactionIdPrecedes(unless_frozen, (*snapshot.raw()).xmin) {
                return None;
            }

            #[cfg(feature = "pg15")]
            let (file, rewritten_by) = (entry.rd_node, entry.rd_firstRelfilenodeSubid);
            #[cfg(not(feature = "pg15"))]
            let (file, rewritten_by) = (entry.rd_locator, entry.rd_firstRelfilelocatorSubid);
            // Under `wal_level = minimal`, a file that this transaction has made is written without WAL.
            let is_logged = (*entry.rd_rel).relpersistence as u8 == pg_sys::RELPERSISTENCE_PERMANENT
                && (entry.rd_createSubid, rewritten_by) == (0, 0);
            let (block, place) = item_pointer_get_both(row.t_self);
            Some(Self {
                page: (table.oid(), block),
                version: Version { place, writer },
                location: Location { file, block, buffer, is_logged },
                written_before: snapshot.start(),
            })
        }
    }
}

/// `NOBODY` once anybody has begun to replace or delete the row. A lock, such as a foreign key takes, does not count.
fn sole_writer(header: &HeapTupleHeaderData) -> u32 {
    let is_untouched = u32::from(header.t_infomask) & (pg_sys::HEAP_XMAX_INVALID | pg_sys::HEAP_XMAX_LOCK_ONLY) != 0;
    // SAFETY: this is the form that the header has on a page.
    if is_untouched { unsafe { header.t_choice.t_heap.t_xmin }.into() } else { NOBODY }
}

fn holds_row(item: pg_sys::ItemIdData) -> bool {
    let fits = item.lp_off() as usize + size_of::<HeapTupleHeaderData>() <= pg_sys::BLCKSZ as usize;
    item.lp_flags() == pg_sys::LP_NORMAL
        && fits
        && item.lp_off().is_multiple_of(align_of::<HeapTupleHeaderData>() as u32)
}

/// The marked rows of one page.
pub(in crate::pg) struct MarkedPage {
    location: Location,
    /// By their places.
    writers: Vec<u32>,
    written_before: u64,
    /// The page's position in the WAL when the rows were last compared with it.
    compared_at: Option<XLogRecPtr>,
    /// The number of the horizon for which it was last refreshed, and whether that sees its rows.
    refreshed: Option<(u64, bool)>,
}

impl MarkedPage {
    pub fn of(mark: &RowMark) -> Self {
        Self { location: mark.location, writers: Vec::new(), written_before: 0, compared_at: None, refreshed: None }
    }

    pub fn add(&mut self, mark: &RowMark) {
        let place = usize::from(mark.version.place);
        self.writers.resize(self.writers.len().max(place + 1), NOBODY);
        self.writers[place] = mark.version.writer;
        (self.location, self.written_before) = (mark.location, self.written_before.max(mark.written_before));
        // The row may be too new for the snapshot that refreshed the page.
        self.refreshed = None;
    }

    /// Forgets the rows that have changed. True if a snapshot that has that [`Snapshot::start`] sees all the others.
    ///
    /// A page that has left its buffer is not fetched, so this never reads from a file that vacuum has shortened.
    fn refresh(&mut self, start: u64) -> bool {
        let Location { file, block, buffer, is_logged } = self.location;
        // SAFETY: the buffer is a shared one, and is pinned only if it still has that page of that file. It is read under
        // its lock, and only inside the page, even if the file's number has since gone to another relation.
        unsafe {
            if start < self.written_before || !pg_sys::ReadRecentBuffer(file, ForkNumber::MAIN_FORKNUM, block, buffer) {
                return false;
            }
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as _);
            let position = is_logged.then(|| pg_sys::BufferGetLSNAtomic(buffer));
            if position.is_none() || position != self.compared_at {
                let page = pg_sys::BufferGetPage(buffer);
                let last = pg_sys::PageGetMaxOffsetNumber(page);
                for (place, writer) in (0..).zip(&mut self.writers).filter(|(_, writer)| **writer != NOBODY) {
                    let item = (place <= last).then(|| pg_sys::PageGetItemId(page, place));
                    let row = item.filter(|item| holds_row(**item));
                    if row.is_none_or(|item| sole_writer(&*pg_sys::PageGetItem(page, item).cast()) != *writer) {
                        *writer = NOBODY;
                    }
                }
                self.compared_at = position;
            }
            pg_sys::UnlockReleaseBuffer(buffer);
        }
        true
    }

    /// Whether the snapshot with that horizon's number and that start sees the version. The page is read once for each.
    #[inline]
    pub fn has(&mut self, version: Version, horizon: u64, start: u64) -> bool {
        if self.refreshed.is_none_or(|(number, _)| number != horizon) {
            self.refreshed = Some((horizon, self.refresh(start)));
        }
        self.refreshed == Some((horizon, true)) && self.writers.get(usize::from(version.place)) == Some(&version.writer)
    }
}
