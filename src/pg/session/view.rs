//! The caller as the running statement sees it, with everything worked out for it so far.
//!
//! A session is used again only while nothing it was worked out from can have changed: the connection
//! presents the same, the snapshot sees the same rows, and no expiry that it relied on has passed.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use pgrx::pg_sys::{self, XactEvent};

use super::settings;
use crate::model::caller::Caller;
use crate::model::facts::error::{Result, unauthenticated};
use crate::model::facts::time::{Clock, Instant, Span};
use crate::model::identity::connection::Connection;
use crate::model::identity::proof::Identity;
use crate::pg::store::snapshot::{self, Horizon, Snapshot};
use crate::pg::store::tables::{self, Tables};
use crate::pg::{now, report};

/// Transaction ids wrap around, so a much later snapshot could have the same horizon and see other rows. A session ends
/// long before that can happen.
const MAX_AGE: Span = Span::seconds(60);
/// A session that remembers more scopes than this ends with its transaction.
const MAX_SCOPES_KEPT: usize = 4_096;
const SCOPES_WORTH_TRIMMING: usize = 100_000;

thread_local! {
    static CURRENT: RefCell<Option<Rc<Session>>> = const { RefCell::new(None) };
    /// The statement that has called [`catch_up`], and the command up to which its policies see.
    static CAUGHT_UP: Cell<Option<(Statement, u32)>> = const { Cell::new(None) };
    static TRANSACTIONS_ENDED: Cell<u64> = const { Cell::new(0) };
}

struct Session {
    connection: Connection,
    /// The one fact that is read from a cache and not under the snapshot.
    superuser: bool,
    horizon: Horizon,
    transaction: u64,
    discard_at: Instant,
    clock: Rc<Clock>,
    caller: Result<Caller>,
}

impl Session {
    fn holds_for(&self, connection: &Connection, snapshot: &Snapshot, now: Instant) -> bool {
        // A serializable transaction must make its own reads, so that its conflicts are seen.
        (self.transaction == transaction() || !snapshot::is_serializable())
            && snapshot.has_horizon(&self.horizon)
            && self.connection == *connection
            && self.superuser == tables::is_superuser(connection.outer_role)
            && now < self.discard_at
            && self.clock.try_advance(now)
    }

    fn footprint(&self) -> usize {
        self.caller.as_ref().map_or(0, Caller::footprint)
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        if self.footprint() > SCOPES_WORTH_TRIMMING {
            self.caller = Err(unauthenticated());
            // SAFETY: it only hands free memory back to the system, which glibc would otherwise keep.
            #[cfg(target_env = "gnu")]
            unsafe {
                libc::malloc_trim(0);
            }
        }
    }
}

/// The caller and Ambit's tables, under the running statement's snapshot.
pub struct View {
    session: Rc<Session>,
    pub store: Tables,
}

impl View {
    /// Raises if the connection's key does not hold, since nobody would otherwise learn why its tables are empty.
    pub fn current() -> Self {
        let view = Self::of_connection();
        if view.session.connection.by_connection_key
            && let Err(refusal) = view.caller()
        {
            report::raise(refusal);
        }
        view
    }

    fn of_connection() -> Self {
        let (connection, snapshot, now) = (settings::connection(), policies_snapshot(), now());
        if let Some(session) = CURRENT.take().filter(|session| session.holds_for(&connection, &snapshot, now)) {
            CURRENT.set(Some(Rc::clone(&session)));
            return Self::of(session, snapshot);
        }
        let (clock, horizon) = (Rc::new(Clock::new(now)), snapshot.horizon());
        let store = Tables::with_clock(snapshot, Rc::clone(&clock));
        let session = Rc::new(Session {
            caller: Caller::of(&store, &connection),
            superuser: tables::is_superuser(connection.outer_role),
            connection,
            horizon,
            transaction: transaction(),
            discard_at: now.after(MAX_AGE),
            clock,
        });
        CURRENT.set(Some(Rc::clone(&session)));
        Self { session, store }
    }

    fn of(session: Rc<Session>, snapshot: Snapshot) -> Self {
        Self { store: Tables::with_clock(snapshot, Rc::clone(&session.clock)), session }
    }

    /// An identity or an operator.
    pub fn caller(&self) -> Result<&Caller> {
        self.session.caller.as_ref().map_err(Clone::clone)
    }

    pub fn any_caller(&self) -> Option<&Caller> {
        self.session.caller.as_ref().ok()
    }

    /// The caller, if it has an identity. Protected rows need one, also from an operator.
    pub fn logged_in(&self) -> Option<&Caller> {
        self.any_caller().filter(|caller| caller.identity.is_some())
    }

    pub fn identity(&self) -> Option<&Identity> {
        self.any_caller()?.identity.as_ref()
    }

    pub fn require_login(&self) -> Result<&Caller> {
        self.logged_in().ok_or_else(unauthenticated)
    }
}

/// Holds one session for one run of a statement, so that nothing expires between two of its rows.
#[derive(Default)]
pub(in crate::pg) struct Pin(Option<(u64, Rc<Session>)>);

impl Pin {
    pub fn view(&mut self) -> View {
        let snapshot = policies_snapshot();
        match &self.0 {
            Some((epoch, session)) if *epoch == settings::epoch() && snapshot.has_horizon(&session.horizon) => {
                View::of(Rc::clone(session), snapshot)
            }
            _ => {
                let view = View::current();
                self.0 = Some((settings::epoch(), Rc::clone(&view.session)));
                view
            }
        }
    }
}

/// A transaction, and a command in it.
pub type Statement = (u64, u32);

pub fn statement() -> Statement {
    (transaction(), Snapshot::command())
}

/// Lets the running statement's policies see what it has written so far, such as the parent of its next row.
pub fn catch_up() {
    CAUGHT_UP.set(Some((statement(), Snapshot::latest().own_command())));
    settings::start_epoch();
}

fn policies_snapshot() -> Snapshot {
    match CAUGHT_UP.get() {
        Some((caught_up, command)) if caught_up == statement() => Snapshot::active_until(command),
        _ => Snapshot::active(),
    }
}

/// Identifies the running transaction within this backend.
pub fn transaction() -> u64 {
    TRANSACTIONS_ENDED.get()
}

pub(in crate::pg) fn watch_transactions() {
    // SAFETY: the callback is static, and takes no argument.
    unsafe { pg_sys::RegisterXactCallback(Some(end_transaction), std::ptr::null_mut()) }
}

#[pgrx::pg_guard]
extern "C-unwind" fn end_transaction(event: XactEvent::Type, _argument: *mut std::ffi::c_void) {
    if matches!(event, XactEvent::XACT_EVENT_COMMIT | XactEvent::XACT_EVENT_ABORT | XactEvent::XACT_EVENT_PREPARE) {
        TRANSACTIONS_ENDED.set(transaction() + 1);
        // A backend that is exiting aborts from wherever it was, perhaps in the middle of a change to the session.
        // SAFETY: a plain read of a global of this thread.
        if !unsafe { pg_sys::proc_exit_inprogress } {
            CURRENT.set(CURRENT.take().filter(|session| session.footprint() <= MAX_SCOPES_KEPT));
        }
    }
}
