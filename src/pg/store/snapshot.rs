//! MVCC snapshots: which one a read uses, and when two see the same.

use std::cell::Cell;

use pgrx::pg_sys::{self, TransactionId};

use crate::pg::sys::backend;
use crate::pg::sys::frame::Frame;

thread_local! {
    static HORIZONS_NOTED: Cell<u64> = const { Cell::new(0) };
}

/// It is registered or active for as long as its frame lasts, and cannot be used in another.
pub struct Snapshot {
    raw: pg_sys::Snapshot,
    registered: bool,
    frame: Frame,
}

impl Snapshot {
    /// The running statement's.
    pub fn active() -> Self {
        // SAFETY: it is checked that there is one. It outlives any function that the statement calls.
        let raw = unsafe {
            assert!(backend::ActiveSnapshotSet(), "Ambit was called with no snapshot");
            backend::GetActiveSnapshot()
        };
        Self { raw, registered: false, frame: Frame::current() }
    }

    /// Everything committed by now, at any isolation level, and all of this transaction's writes.
    pub fn latest() -> Self {
        // SAFETY: registering copies the snapshot, and keeps it until `drop`.
        let raw = unsafe {
            pg_sys::PreventCommandIfParallelMode(c"this function of Ambit's".as_ptr());
            pg_sys::CommandCounterIncrement();
            pg_sys::RegisterSnapshot(pg_sys::GetLatestSnapshot())
        };
        Self { raw, registered: true, frame: Frame::current() }
    }

    /// The running statement's, but seeing what this transaction wrote before a later command.
    pub fn active_until(command: u32) -> Self {
        Self::active().until(command)
    }

    /// Everything committed by now, and none of this transaction's writes.
    pub fn committed() -> Self {
        Self::latest().until(0)
    }

    /// The one that a statement would get now, but seeing only what this transaction wrote before a command.
    pub fn next_until(command: u32) -> Self {
        // SAFETY: the snapshot stands until another is taken, and `until` copies it first.
        Self { raw: unsafe { pg_sys::GetTransactionSnapshot() }, registered: false, frame: Frame::current() }
            .until(command)
    }

    fn until(&self, command: u32) -> Self {
        // SAFETY: the pushed copy is private, and registering keeps it until `drop`.
        unsafe {
            pg_sys::PushCopiedSnapshot(self.raw());
            let raw = pg_sys::RegisterSnapshot(backend::GetActiveSnapshot());
            pg_sys::PopActiveSnapshot();
            (*raw).curcid = command;
            Self { raw, registered: true, frame: Frame::current() }
        }
    }

    /// It is valid while `self` is borrowed.
    pub(in crate::pg) fn raw(&self) -> pg_sys::Snapshot {
        self.frame.assert_is_current();
        self.raw
    }

    /// Runs `body` with a copy of it as the active snapshot.
    pub(in crate::pg) fn while_active<T>(&self, body: impl FnOnce() -> T) -> T {
        // SAFETY: the copy is popped here or by an abort, and no `Snapshot` that points to it is used after its frame.
        unsafe {
            pg_sys::PushCopiedSnapshot(self.raw());
            let result = Frame::nested(body);
            pg_sys::PopActiveSnapshot();
            result
        }
    }

    /// The command up to which it sees this transaction's writes.
    pub fn own_command(&self) -> u32 {
        // SAFETY: the snapshot is valid.
        unsafe { (*self.raw()).curcid }
    }

    /// Identifies the running statement within its transaction.
    pub fn command() -> u32 {
        Self::active().own_command()
    }

    /// Whether it misses what that other transaction has written.
    pub(in crate::pg) fn misses(&self, writer: u32) -> bool {
        // SAFETY: the snapshot is valid.
        !is_own_transaction(writer) && unsafe { pg_sys::XidInMVCCSnapshot(writer.into(), self.raw()) }
    }

    fn running(&self) -> &[TransactionId] {
        // SAFETY: each list has its count of entries. On a standby all of them are in the second.
        unsafe {
            let snapshot = &*self.raw();
            let (ids, count) = match snapshot.takenDuringRecovery {
                true => (snapshot.subxip, snapshot.subxcnt as usize),
                false => (snapshot.xip, snapshot.xcnt as usize),
            };
            if count == 0 { &[] } else { std::slice::from_raw_parts(ids, count) }
        }
    }

    fn bounds(&self) -> Bounds {
        // SAFETY: plain reads of a valid snapshot and of the transaction's state.
        unsafe {
            let snapshot = &*self.raw();
            let writer = backend::GetTopTransactionIdIfAny();
            let has_written = writer != pg_sys::InvalidTransactionId;
            Bounds {
                kind: (snapshot.snapshot_type, snapshot.takenDuringRecovery, snapshot.suboverflowed),
                range: (snapshot.xmin, snapshot.xmax),
                own_writes: has_written.then(|| (writer, backend::GetCurrentSubTransactionId(), snapshot.curcid)),
            }
        }
    }

    pub(in crate::pg) fn horizon(&self) -> Horizon {
        HORIZONS_NOTED.set(HORIZONS_NOTED.get() + 1);
        Horizon { bounds: self.bounds(), running: self.running().to_vec(), number: HORIZONS_NOTED.get() }
    }

    pub(in crate::pg) fn has_horizon(&self, horizon: &Horizon) -> bool {
        self.bounds() == horizon.bounds && self.running() == horizon.running
    }

    /// Every transaction before this id had ended when it was taken.
    pub(in crate::pg) fn start(&self) -> u64 {
        // SAFETY: the snapshot is valid.
        widened(unsafe { (*self.raw()).xmin }, next_id())
    }

    /// It sees no transaction from this id on, and the one before has ended.
    pub(in crate::pg) fn end(&self) -> u64 {
        widened(self.bounds().range.1, next_id())
    }

    /// Whether it sees every other transaction that the first horizon does, and none that the last does not.
    pub(in crate::pg) fn lies_between(&self, first: &Horizon, last: &Horizon) -> bool {
        let (own, last_end) = (self.end(), widened(last.bounds.range.1, next_id()));
        let is_no_later =
            own < last_end || (own == last_end && last.running.iter().all(|id| self.running().contains(id)));
        is_no_later && self.ended_since(first).is_some()
    }

    /// The other transactions that have ended since an earlier snapshot. `None` if that one may be the later.
    pub(super) fn ended_since<'a>(&self, then: &'a Horizon) -> Option<Ended<'a>> {
        let (now, running) = (self.bounds(), self.running());
        if (now.kind.0, now.kind.1) != (pg_sys::SnapshotType::SNAPSHOT_MVCC, then.bounds.kind.1) {
            return None;
        }
        let next = next_id();
        let [end_then, end_now] = [then.bounds.range.1, now.range.1].map(|id| widened(id, next));
        let is_later =
            end_now > end_then || (end_now == end_then && running.iter().all(|id| then.running.contains(id)));
        let were_running = then.running.iter().filter(|id| !running.contains(id)).map(|id| widened(*id, next));
        let first = were_running.chain((end_now > end_then).then_some(end_then)).min();
        is_later.then_some(Ended { first, begun_later: end_then, were_running: &then.running })
    }
}

impl Clone for Snapshot {
    fn clone(&self) -> Self {
        // SAFETY: the snapshot is valid, and each registration is ended by its own `drop`.
        Self { raw: if self.registered { unsafe { pg_sys::RegisterSnapshot(self.raw()) } } else { self.raw }, ..*self }
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        if self.registered && self.frame.may_release() {
            // SAFETY: it was registered in this call, with the resource owner that is still current.
            unsafe { pg_sys::UnregisterSnapshot(self.raw) }
        }
    }
}

/// All that decides which rows a snapshot sees.
///
/// Others' rows are visible if their transaction committed, is below `xmax` and is not listed as running.
/// One's own depend on the command counter and on which subtransactions have been rolled back, and a
/// rollback changes the current subtransaction. So two snapshots with one horizon see the same rows.
pub(in crate::pg) struct Horizon {
    bounds: Bounds,
    running: Vec<TransactionId>,
    number: u64,
}

impl Horizon {
    /// No other of this backend's has it.
    pub fn number(&self) -> u64 {
        self.number
    }
}

/// The transactions that one snapshot sees as ended, and an earlier one did not. Ids here have their epoch.
pub(super) struct Ended<'a> {
    first: Option<u64>,
    begun_later: u64,
    were_running: &'a [TransactionId],
}

impl Ended<'_> {
    pub fn first(&self) -> Option<u64> {
        self.first
    }

    pub fn may_include(&self, id: u64) -> bool {
        id >= self.begun_later || self.were_running.contains(&(id as u32).into())
    }
}

pub(super) fn next_id() -> u64 {
    backend::ReadNextFullTransactionId().value
}

/// An id with its epoch, given the next that the cluster will assign.
fn widened(id: TransactionId, next: u64) -> u64 {
    next.saturating_sub((next as u32).wrapping_sub(id.into()).into())
}

#[derive(PartialEq, Eq)]
struct Bounds {
    kind: (pg_sys::SnapshotType::Type, bool, bool),
    range: (TransactionId, TransactionId),
    own_writes: Option<(TransactionId, pg_sys::SubTransactionId, pg_sys::CommandId)>,
}

/// Runs `read` under the statement's snapshot, moved on to see what the statement has written so far.
pub fn with_own_writes<T>(read: impl FnOnce() -> T) -> T {
    Snapshot::active().while_active(|| {
        // SAFETY: the active snapshot is a copy that nothing else uses yet.
        unsafe { pg_sys::UpdateActiveSnapshotCommandId() };
        read()
    })
}

/// Whether this transaction, or a subtransaction of it that still stands, has that id.
pub fn is_own_transaction(id: u32) -> bool {
    // SAFETY: it only reads the transaction's state.
    unsafe { pg_sys::TransactionIdIsCurrentTransactionId(id.into()) }
}

fn isolation() -> u32 {
    // SAFETY: a plain read of a global of this thread.
    unsafe { pg_sys::XactIsoLevel as u32 }
}

pub(in crate::pg) fn is_serializable() -> bool {
    isolation() == pg_sys::XACT_SERIALIZABLE
}

/// The transaction's own snapshot if it keeps one throughout, and otherwise null.
pub(in crate::pg) fn crosscheck() -> pg_sys::Snapshot {
    if isolation() < pg_sys::XACT_REPEATABLE_READ {
        return std::ptr::null_mut();
    }
    // SAFETY: in such a transaction this returns the same snapshot each time.
    unsafe { pg_sys::GetTransactionSnapshot() }
}
