//! The caller as the running statement sees it.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use super::caller_cache::{self, Found};
use super::parent_answers::ParentAnswers;
use super::settings;
use crate::model::caller::Caller;
use crate::model::facts::error::{Result, unauthenticated};
use crate::model::facts::verbs::Action;
use crate::model::identity::proof::Identity;
use crate::model::placement::parent_keys::ParentKeys;
use crate::pg::catalog::relation::Relation;
use crate::pg::catalog::table_settings::ProtectedTable;
use crate::pg::store::snapshot::Snapshot;
use crate::pg::store::tables::{self, Tables};
use crate::pg::sys::optimizations::Optimization;
use crate::pg::sys::{backend, now, report};
use crate::pg::values::answers::{self, Answers};
use crate::pg::values::value::Value;

thread_local! {
    static CAUGHT_UP: Cell<Option<CaughtUp>> = const { Cell::new(None) };
    static TRANSACTIONS_ENDED: Cell<u64> = const { Cell::new(0) };
}

/// Where a row has come from, which decides the snapshot that it is judged under. That snapshot must show the row's
/// parent and scope as they were for that version of the row.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum RowOrigin {
    /// The statement's snapshot sees it. Nothing that is written later has a say.
    Snapshot,
    /// Another transaction has committed it since. It is judged on what is committed by now.
    Concurrent,
    /// The statement is about to write it. Its place may be the statement's own work, or a concurrent row's.
    New,
}

impl RowOrigin {
    /// For a row that was read from its table.
    pub fn of_writer(writer: u32) -> Self {
        if Snapshot::active().misses(writer) { Self::Concurrent } else { Self::Snapshot }
    }

    fn snapshot(self) -> Snapshot {
        match self {
            Self::Snapshot => Snapshot::active(),
            Self::Concurrent => {
                let so_far = CaughtUp::so_far();
                if !so_far.sees_commits {
                    CaughtUp { sees_commits: true, ..so_far }.begin();
                }
                Snapshot::next().until(Snapshot::command())
            }
            Self::New => match CaughtUp::so_far() {
                CaughtUp { sees_commits: true, command, .. } => Snapshot::next().until(command),
                CaughtUp { statement, command, .. } if command != statement.1 => Snapshot::active().until(command),
                _ => Snapshot::active(),
            },
        }
    }
}

/// How far past its snapshot a statement looks for the places of its new rows.
#[derive(Clone, Copy)]
struct CaughtUp {
    statement: StatementId,
    /// It sees what its transaction wrote before this command.
    command: u32,
    sees_commits: bool,
}

impl CaughtUp {
    fn so_far() -> Self {
        let statement = statement();
        let own = CAUGHT_UP.get().filter(|known| known.statement == statement);
        own.unwrap_or(Self { statement, command: statement.1, sees_commits: false })
    }

    fn begin(self) {
        CAUGHT_UP.set(Some(self));
        settings::start_epoch();
    }
}

/// The caller and Ambit's tables, under one snapshot.
pub struct CallerView {
    pub origin: RowOrigin,
    found: Found,
    pub store: Tables,
}

impl CallerView {
    /// Under the running statement's snapshot.
    pub fn current() -> Self {
        Self::for_row(RowOrigin::Snapshot)
    }

    /// Raises if the connection's key does not hold, since nobody would otherwise learn why its tables are empty.
    pub fn for_row(origin: RowOrigin) -> Self {
        let snapshot = origin.snapshot();
        let found = caller_cache::find(&snapshot, transaction(), now());
        if let (Err(refusal), true) = (&found.entry.caller, found.entry.by_connection_key) {
            report::raise(refusal.clone());
        }
        Self::of(origin, found, snapshot)
    }

    fn of(origin: RowOrigin, found: Found, snapshot: Snapshot) -> Self {
        Self { origin, store: Tables::with_cache(snapshot, found.rows.clone(), Rc::clone(&found.entry.clock)), found }
    }

    /// What has been listed for the caller under this very snapshot.
    pub fn parent_keys(&self) -> Rc<ParentKeys> {
        let mut listed = self.found.entry.parent_keys.borrow_mut();
        listed.take_if(|(horizon, _)| !Rc::ptr_eq(horizon, &self.found.horizon));
        Rc::clone(&listed.get_or_insert_with(|| (Rc::clone(&self.found.horizon), Rc::default())).1)
    }

    /// What a table's `scope_path` has answered the caller for values like these.
    pub fn answers(&self, table: &Relation, action: Action, values: &[Value]) -> Rc<RefCell<Answers>> {
        self.found.entry.path_answers.get(table, &[], action, values)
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
            Rc::ptr_eq(settings, &table.protected()?) && key.iter().all(|value| answers::can_key(value.type_oid()));
        let kept = (is_usable && Optimization::ParentCache.is_on())
            .then(|| self.found.entry.parent_answers.get(table, &parents, action, key))?;
        Some(ParentAnswers::new(kept, &self.found.horizon, self.store.snapshot()))
    }

    /// About how many scopes there are, in all contexts.
    pub(in crate::pg) fn scopes_in_tree(&self) -> f64 {
        *self.found.entry.scopes_in_tree.get_or_init(|| tables::estimated_scopes().max(1.0))
    }

    /// An identity or an operator.
    pub fn caller(&self) -> Result<&Caller> {
        self.found.entry.caller.as_ref().map_err(Clone::clone)
    }

    pub fn any_caller(&self) -> Option<&Caller> {
        self.found.entry.caller.as_ref().ok()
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
    caller_cache::tables(Snapshot::active(), transaction(), now())
}

/// Holds one caller for one run of a statement, so that nothing expires between two of its rows.
#[derive(Default)]
pub(in crate::pg) struct Pin(Option<(u64, Found)>);

impl Pin {
    pub fn view(&mut self, origin: RowOrigin) -> CallerView {
        let snapshot = origin.snapshot();
        // Not the epoch, since a scan's pin must outlast the catching up of its statement's new rows.
        let now = settings::changes();
        let holds = |(then, found): &&(u64, Found)| *then == now && snapshot.has_horizon(&found.horizon);
        if let Some((_, found)) = self.0.as_ref().filter(holds) {
            return CallerView::of(origin, found.clone(), snapshot);
        }
        let view = CallerView::for_row(origin);
        self.0 = Some((now, view.found.clone()));
        view
    }
}

/// A transaction, and a command in it.
pub type StatementId = (u64, u32);

pub fn statement() -> StatementId {
    (transaction(), Snapshot::command())
}

/// Lets the checks of the running statement's new rows see what it has written so far, such as the parent of the next.
/// They ask again about rows that they have had an answer for.
pub fn catch_up() {
    CaughtUp { command: Snapshot::latest().own_command(), ..CaughtUp::so_far() }.begin();
}

/// Identifies the running transaction within this backend.
pub fn transaction() -> u64 {
    TRANSACTIONS_ENDED.get()
}

pub(in crate::pg) fn end_transaction() {
    TRANSACTIONS_ENDED.set(transaction() + 1);
    // A backend that is exiting aborts from wherever it was, perhaps in the middle of a change to the cache.
    if !backend::proc_exit_inprogress() {
        caller_cache::shrink();
    }
}
