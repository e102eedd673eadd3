//! The caller as the running statement sees it.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use pgrx::pg_sys::{self, XactEvent};

use super::kept::{self, Moment, Session};
use super::parent_answers::ParentAnswers;
use super::settings;
use crate::model::caller::Caller;
use crate::model::facts::error::{Result, unauthenticated};
use crate::model::facts::time::Clock;
use crate::model::facts::verbs::Action;
use crate::model::identity::proof::Identity;
use crate::model::tables::parent_keys::ParentKeys;
use crate::pg::protected::ProtectedTable;
use crate::pg::relation::Relation;
use crate::pg::store::snapshot::Snapshot;
use crate::pg::store::tables::{self, Tables};
use crate::pg::values::answers::{self, Answers};
use crate::pg::values::value::Value;
use crate::pg::{now, report};

thread_local! {
    /// The statement that has called [`catch_up`], and the command up to which its policies see.
    static CAUGHT_UP: Cell<Option<(Statement, u32)>> = const { Cell::new(None) };
    static TRANSACTIONS_ENDED: Cell<u64> = const { Cell::new(0) };
}

/// The caller and Ambit's tables, under the running statement's snapshot.
pub struct View {
    session: Rc<Session>,
    moment: Moment,
    pub store: Tables,
}

impl View {
    /// Raises if the connection's key does not hold, since nobody would otherwise learn why its tables are empty.
    pub fn current() -> Self {
        let snapshot = policies_snapshot();
        let (session, moment) = kept::session(&snapshot, transaction(), now());
        if let (Err(refusal), true) = (&session.caller, session.by_connection_key) {
            report::raise(refusal.clone());
        }
        Self::of(session, moment, snapshot)
    }

    fn of(session: Rc<Session>, moment: Moment, snapshot: Snapshot) -> Self {
        Self { store: Tables::with_facts(snapshot, moment.facts.clone(), Rc::clone(&session.clock)), session, moment }
    }

    /// What has been listed for the caller under this very snapshot.
    pub fn parent_keys(&self) -> Rc<ParentKeys> {
        let mut listed = self.session.parent_keys.borrow_mut();
        listed.take_if(|(horizon, _)| !Rc::ptr_eq(horizon, &self.moment.horizon));
        Rc::clone(&listed.get_or_insert_with(|| (Rc::clone(&self.moment.horizon), Rc::default())).1)
    }

    /// What a table's `scope_path` has answered the caller for values like these.
    pub fn answers(&self, table: &Relation, action: Action, values: &[Value]) -> Rc<RefCell<Answers>> {
        self.session.path_answers.get(table, &[], action, values)
    }

    /// The same for `via`. `None` if the values cannot be keys, or the table's settings may be out of date.
    pub fn parent_answers(
        &self,
        table: &Relation,
        settings: &Rc<ProtectedTable>,
        action: Action,
        key: &[Value],
    ) -> Option<ParentAnswers> {
        // This locks the parents, and so the backend learns of a change to their files or their protection.
        let parents: Vec<u32> = settings.chain().filter_map(|link| Some(link.parent.as_ref()?.oid)).collect();
        let is_usable =
            Rc::ptr_eq(settings, &table.protected()?) && key.iter().all(|value| answers::can_key(value.type_oid));
        let kept = is_usable.then(|| self.session.parent_answers.get(table, &parents, action, key))?;
        Some(ParentAnswers::new(kept, &self.moment.horizon, self.store.snapshot()))
    }

    /// About how many scopes there are, in all contexts.
    pub(in crate::pg) fn scopes_in_tree(&self) -> f64 {
        *self.session.scopes_in_tree.get_or_init(|| tables::estimated_scopes().max(1.0))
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

/// Ambit's tables under the running statement's snapshot, whoever is calling.
pub fn store() -> Tables {
    let (snapshot, now) = (Snapshot::active(), now());
    let facts = kept::facts(&snapshot, transaction(), now);
    Tables::with_facts(snapshot, facts, Rc::new(Clock::new(now)))
}

/// Makes running statements ask again about rows that they have had an answer for.
pub fn forget_answers() {
    settings::start_epoch();
}

/// Holds one session for one run of a statement, so that nothing expires between two of its rows.
#[derive(Default)]
pub(in crate::pg) struct Pin(Option<(u64, Rc<Session>, Moment)>);

impl Pin {
    pub fn view(&mut self) -> View {
        let snapshot = policies_snapshot();
        match &self.0 {
            Some((epoch, session, moment)) if *epoch == settings::epoch() && snapshot.has_horizon(&moment.horizon) => {
                View::of(Rc::clone(session), moment.clone(), snapshot)
            }
            _ => {
                let view = View::current();
                self.0 = Some((settings::epoch(), Rc::clone(&view.session), view.moment.clone()));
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
            kept::shrink();
        }
    }
}
