//! Locks on a whole context, held until the transaction ends. Locks on houses are row locks.

use pgrx::pg_sys;

use crate::model::facts::records::ContextId;
use crate::pg::sys::backend;

/// How a house is locked. Creating scopes waits only for a move.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Create,
    Change,
    Move,
}

/// The numbers are ones that `pg_advisory_lock` cannot produce, so SQL can neither take nor release these.
#[derive(Clone, Copy)]
pub enum ContextLock {
    /// Shared by work inside a house, and exclusive for a change that can cost any house its admin.
    Admins = 0xAB01,
    GroupNesting = 0xAB02,
    Definitions = 0xAB03,
    /// Taken on an agent's id in place of the context's, while the scopes that it has made are counted.
    ScopesOfAgent = 0xAB04,
    /// For issuers and gateways, whose changes keep what they do not name.
    Issuers = 0xAB10,
    /// Taken for the whole database, to delete old rows of `ambit._changes`.
    ClearingChanges = 0xAB20,
}

impl ContextLock {
    pub fn share(self, context: ContextId) {
        self.acquire(context, pg_sys::ShareLock, true);
    }

    pub fn take(self, context: ContextId) {
        self.acquire(context, pg_sys::ExclusiveLock, true);
    }

    /// False if another transaction has it.
    pub(super) fn try_take(self, context: ContextId) -> bool {
        self.acquire(context, pg_sys::ExclusiveLock, false)
    }

    fn acquire(self, context: ContextId, mode: u32, waits: bool) -> bool {
        let (_, bits) = context.as_u64_pair();
        let tag = pg_sys::LOCKTAG {
            locktag_field1: backend::MyDatabaseId().into(),
            locktag_field2: (bits >> 32) as u32,
            locktag_field3: bits as u32,
            locktag_field4: self as u16,
            locktag_type: pg_sys::LockTagType::LOCKTAG_ADVISORY as u8,
            locktag_lockmethodid: pg_sys::USER_LOCKMETHOD as u8,
        };
        // SAFETY: the tag is complete, and is only read during the call.
        unsafe {
            pg_sys::LockAcquire(&tag, mode as _, false, !waits) != pg_sys::LockAcquireResult::LOCKACQUIRE_NOT_AVAIL
        }
    }
}
