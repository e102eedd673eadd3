//! Whether this connection is confined, and whether its role is still fit to be.

use std::cell::{Cell, RefCell};
use std::sync::OnceLock;

use foldhash::HashSet;
use pgrx::pg_sys::{self, Oid};

use super::{deadline, limits, options, roles};
use crate::model::confinement::terms::{Terms, confined};
use crate::model::facts::error::Result;
use crate::model::facts::records::RoleId;
use crate::pg::session::view;
use crate::pg::store::tables;
use crate::pg::sys::backend::{self, message_time};

unsafe extern "C-unwind" {
    /// It only marks plans as stale, and cannot raise.
    safe fn ResetPlanCache();
}

/// `None` in a connection that is not confined.
static TERMS: OnceLock<Option<Terms>> = OnceLock::new();

thread_local! {
    static IS_FIT: Cell<bool> = const { Cell::new(false) };
    /// Counts the invalidations that may have made the role unfit. One can arrive while `require_fit` is checking,
    /// which then sees the count change and does not remember its answer.
    static INVALIDATIONS: Cell<u64> = const { Cell::new(0) };
    /// The table whose invalidation announces a change of what roles are trusted with or allowed.
    static ANNOUNCER: Cell<Oid> = const { Cell::new(Oid::INVALID) };
    /// The tables whose columns have opened a type. A statement that uses the type need not name them.
    static TABLES_DEPENDED_ON: RefCell<HashSet<Oid>> = RefCell::default();
    /// The last transaction that had a login.
    static LAST_LOGIN: Cell<Option<u64>> = const { Cell::new(None) };
    /// The last transaction, and the last message of the client's, that was an agent's.
    static LAST_BY_AGENT: Cell<(Option<u64>, pg_sys::TimestampTz)> = const { Cell::new((None, 0)) };
}

#[inline]
pub(super) fn is_known_to_be_free() -> bool {
    matches!(TERMS.get(), Some(None))
}

pub(in crate::pg) fn is_confined() -> bool {
    matches!(TERMS.get(), Some(Some(_)))
}

/// The role that connected. No `SET ROLE` changes it.
pub(in crate::pg) fn role() -> RoleId {
    backend::GetAuthenticatedUserId().into()
}

/// `None` unless the connection is confined. That is settled once, before the first statement.
pub fn terms() -> Option<Terms> {
    if TERMS.get().is_none() && backend::IsTransactionState() {
        // A parallel worker has no client, and its leader has checked the query.
        let terms = if backend::MyProcPort().is_null() { None } else { roles::stored_terms(role()) };
        if let Some(terms) = &terms {
            options::impose(terms);
            limits::impose(terms);
        }
        // This comes last, so that after an error here the next message tries again.
        TERMS.get_or_init(|| terms);
    }
    TERMS.get()?.inspect(|_| deadline::keep_watch())
}

/// An invalid OID stands for every relation.
pub(in crate::pg) fn relation_changed(relation: Oid) {
    let is_depended_on =
        || TABLES_DEPENDED_ON.try_with(|all| all.try_borrow().is_ok_and(|all| all.contains(&relation)));
    if relation == Oid::INVALID || relation == ANNOUNCER.get() || is_depended_on() == Ok(true) {
        doubt_fitness();
    }
}

/// Has prepared statements checked again when this table, or a grant on it, changes.
pub(super) fn depend_on(table: Oid) {
    TABLES_DEPENDED_ON.with_borrow_mut(|all| all.insert(table));
}

/// Has every prepared statement analysed, and so checked, again.
pub(in crate::pg) fn doubt_fitness() {
    IS_FIT.set(false);
    INVALIDATIONS.set(INVALIDATIONS.get() + 1);
    ResetPlanCache();
}

/// A role that row-level security no longer binds gets nothing.
pub(super) fn require_fit() -> Result<()> {
    if !IS_FIT.get() {
        let invalidations = INVALIDATIONS.get();
        let announcer = tables::announcer();
        ANNOUNCER.set(announcer.unwrap_or(Oid::INVALID));
        if let Some(reason) = roles::unfitness(role()) {
            return Err(confined("role", &roles::name_of(role()), reason));
        }
        // Until the extension is created, nothing would announce a change.
        IS_FIT.set(invalidations == INVALIDATIONS.get() && announcer.is_some());
    }
    Ok(())
}

pub fn note_login() {
    LAST_LOGIN.set(Some(view::transaction()));
    LAST_BY_AGENT.set((LAST_LOGIN.get(), message_time()));
}

pub(super) fn has_logged_in() -> bool {
    LAST_LOGIN.get() == Some(view::transaction())
}

/// Whether the statement comes from an agent that has logged in, and not from the pool that lends it the connection.
///
/// That goes for the whole of the login's transaction, and for the rest of a message that ends it.
pub(super) fn acts_for_agent() -> bool {
    let ((transaction, message), now) = (LAST_BY_AGENT.get(), view::transaction());
    // A transaction that has failed counts as ended, though the ROLLBACK is still to come.
    let has_failed = transaction.is_some_and(|agents| agents + 1 == now) && backend::IsAbortedTransactionBlockState();
    let is_agents = transaction == Some(now) || has_failed || message == message_time();
    if is_agents {
        LAST_BY_AGENT.set((if has_failed { None } else { Some(now) }, message_time()));
    }
    is_agents
}
