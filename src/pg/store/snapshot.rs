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
        assert!(backend::ActiveSnapshotSet(), "Ambit was called with no snapshot");
        // SAFETY: there is one, and it stays active until this frame ends.
        Self { raw: unsafe { backend::GetActiveSnapshot() }, registered: false, frame: Frame::current() }
    }

    /// Everything committed by now, at any isolation level, and all of this transaction's writes.
    pub fn latest() -> Self {
        // SAFETY: the name is a C string, and the snapshot is registered before another is taken.
        unsafe {
            pg_sys::PreventCommandIfParallelMode(c"this function of Ambit's".as_ptr());
            pg_sys::CommandCounterIncrement();
            Self::register(pg_sys::GetLatestSnapshot())
        }
    }

    /// The one that a statement would get now.
    pub(in crate::pg) fn next() -> Self {
        // SAFETY: the snapshot is registered before another is taken.
        unsafe { Self::register(pg_sys::GetTransactionSnapshot()) }
    }

    /// Everything committed by now, and none of this transaction's writes.
    pub fn committed() -> Self {
        Self::latest().until(0)
    }

    /// # Safety
    /// `raw` is a snapshot that has not been freed or taken again.
    unsafe fn register(raw: pg_sys::Snapshot) -> Self {
        // SAFETY: this copies a snapshot that PostgreSQL would overwrite, and keeps the result until `drop`.
        Self { raw: unsafe { pg_sys::RegisterSnapshot(raw) }, registered: true, frame: Frame::current() }
    }

    /// A copy that sees what this transaction wrote before a command, and nothing that it wrote later.
    pub fn until(&self, command: u32) -> Self {
        // SAFETY: nothing else uses the pushed copy, and it is registered before it is popped.
        unsafe {
            pg_sys::PushCopiedSnapshot(self.raw());
            let copy = Self::register(backend::GetActiveSnapshot());
            pg_sys::PopActiveSnapshot();
            (*copy.raw).curcid = command;
            copy
        }
    }

    /// It is valid while `self` is borrowed.
    pub(in crate::pg) fn raw(&self) -> pg_sys::Snapshot {
        self.frame.assert_is_current();
        self.raw
    }

    fn fields(&self) -> pg_sys::SnapshotData {
        // SAFETY: `raw` gives a valid snapshot.
        unsafe { *self.raw() }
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
        self.fields().curcid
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
        let all = self.fields();
        // On a standby all of them are in the second list.
        let (ids, count) = if all.takenDuringRecovery { (all.subxip, all.subxcnt as u32) } else { (all.xip, all.xcnt) };
        // SAFETY: each list has its count of entries, and lasts as long as the snapshot.
        if count == 0 { &[] } else { unsafe { std::slice::from_raw_parts(ids, count as usize) } }
    }

    fn bounds(&self) -> Bounds {
        let (snapshot, writer) = (self.fields(), backend::GetTopTransactionIdIfAny());
        let has_written = writer != pg_sys::InvalidTransactionId;
        Bounds {
            kind: snapshot.snapshot_type,
            in_recovery: snapshot.takenDuringRecovery,
            has_overflowed: snapshot.suboverflowed,
            xmin: snapshot.xmin,
            xmax: snapshot.xmax,
            own_writes: has_written.then(|| (writer, backend::GetCurrentSubTransactionId(), snapshot.curcid)),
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
        widened(self.fields().xmin, next_id())
    }

    /// It sees no transaction from this id on, and the one before has ended.
    pub(in crate::pg) fn end(&self) -> u64 {
        widened(self.fields().xmax, next_id())
    }

    /// Whether it sees every other transaction that the first horizon does, and none that the last does not.
    pub(in crate::pg) fn lies_between(&self, first: &Horizon, last: &Horizon) -> bool {
        let (own, last_end) = (self.end(), widened(last.bounds.xmax, next_id()));
        let is_no_later =
            own < last_end || (own == last_end && last.running.iter().all(|id| self.running().contains(id)));
        is_no_later && self.ended_since(first).is_some()
    }

    /// The other transactions that have ended since an earlier snapshot. `None` if that one may be the later.
    pub(super) fn ended_since<'a>(&self, then: &'a Horizon) -> Option<Ended<'a>> {
        let (now, running) = (self.bounds(), self.running());
        if (now.kind, now.in_recovery) != (pg_sys::SnapshotType::SNAPSHOT_MVCC, then.bounds.in_recovery) {
            return None;
        }
        let next = next_id();
        let [end_then, end_now] = [then.bounds.xmax, now.xmax].map(|id| widened(id, next));
        let is_later =
            end_now > end_then || (end_now == end_then && running.iter().all(|id| then.running.contains(id)));
        let were_running = then.running.iter().filter(|id| !running.contains(id)).map(|id| widened(*id, next));
        let first = were_running.chain((end_now > end_then).then_some(end_then)).min();
        is_later.then_some(Ended { first, begun_later: end_then, were_running: &then.running })
    }
}

impl Clone for Snapshot {
    fn clone(&self) -> Self {
        // SAFETY: `raw` gives a valid snapshot.
        if self.registered { unsafe { Self::register(self.raw()) } } else { Self { ..*self } }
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
    /// No other of this backend's has it.
    pub number: u64,
}

/// The transactions that one snapshot sees as ended, and an earlier one did not. Ids here have their epoch.
pub(super) struct Ended<'a> {
    pub first: Option<u64>,
    begun_later: u64,
    were_running: &'a [TransactionId],
}

impl Ended<'_> {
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
    kind: pg_sys::SnapshotType::Type,
    in_recovery: bool,
    has_overflowed: bool,
    xmin: TransactionId,
    xmax: TransactionId,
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

/// The id of the innermost subtransaction. It counts as the transaction's own for as long as that work stands.
pub fn subtransaction_id() -> u32 {
    // SAFETY: it raises where no id can be assigned.
    unsafe { pg_sys::GetCurrentTransactionId() }.into()
}

/// Whether this transaction, or a subtransaction of it that still stands, has that id.
pub fn is_own_transaction(id: u32) -> bool {
    backend::TransactionIdIsCurrentTransactionId(id.into())
}

pub(in crate::pg) fn is_serializable() -> bool {
    backend::XactIsoLevel() as u32 == pg_sys::XACT_SERIALIZABLE
}

/// The transaction's own snapshot if it keeps one throughout, and otherwise null.
pub(in crate::pg) fn crosscheck() -> pg_sys::Snapshot {
    let keeps_one = backend::XactIsoLevel() as u32 >= pg_sys::XACT_REPEATABLE_READ;
    // SAFETY: in such a transaction this returns the same snapshot each time.
    if keeps_one { unsafe { pg_sys::GetTransactionSnapshot() } } else { std::ptr::null_mut() }
}
