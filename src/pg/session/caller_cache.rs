//! The callers that a backend has worked out, and the facts that it has read, kept from one transaction to the next.
//!
//! They are used again only under a snapshot that sees exactly the same in the tables that they come from. A change
//! of grants ends the callers that it bears on, and any other change of access ends them all.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::VecDeque;
use std::collections::hash_map::Entry;
use std::rc::Rc;

use foldhash::HashMap;

use super::parent_answers::KeptParents;
use super::questions::ByQuestion;
use super::settings::{self, Stamp};
use crate::model::caller::Caller;
use crate::model::facts::error::Result;
use crate::model::facts::time::{Clock, Instant, Span};
use crate::model::identity::connection::Connection;
use crate::model::placement::parent_keys::ParentKeys;
use crate::pg::catalog::own_relations;
use crate::pg::store::changed::{Changed, Difference};
use crate::pg::store::changes;
use crate::pg::store::row_cache::{Edition, Facts};
use crate::pg::store::snapshot::{self, Horizon, Snapshot};
use crate::pg::store::tables::Tables;
use crate::pg::sys::memory::{self, MAX_KEPT_BYTES};
use crate::pg::sys::optimizations::Optimization;
use crate::pg::values::answers::Answers;

/// Transaction ids wrap around, so a much later snapshot could have the same horizon and see other rows. Nothing is
/// kept for nearly as long as that takes.
const MAX_AGE: Span = Span::seconds(600);
/// A caller that is quickly worked out again is kept only while it is among the last few, whose memory is still in cache.
const RECENT_SESSIONS: usize = 4;
const MAX_SESSIONS: usize = 512;

thread_local! {
    static KEPT: RefCell<Option<Box<Kept>>> = const { RefCell::new(None) };
}

/// One caller, with everything that has been worked out for it so far.
pub(super) struct Session {
    pub caller: Result<Caller>,
    pub by_connection_key: bool,
    pub clock: Rc<Clock>,
    pub path_answers: ByQuestion<Answers>,
    pub parent_answers: ByQuestion<KeptParents>,
    /// These come from users' tables, so they hold for one horizon only.
    pub parent_keys: RefCell<Option<(Rc<Horizon>, Rc<ParentKeys>)>>,
    pub scopes_in_tree: OnceCell<f64>,
    last_used: Cell<Instant>,
}

/// What goes with one snapshot.
#[derive(Clone)]
pub(super) struct Moment {
    pub horizon: Rc<Horizon>,
    pub facts: Edition,
}

struct Kept {
    sessions: HashMap<Rc<Connection>, Rc<Session>>,
    recent: VecDeque<Rc<Connection>>,
    last: Option<(Stamp, Rc<Session>)>,
    facts: Rc<Facts>,
    /// Of the last snapshot for which they were found to hold, with its transaction and what that had written.
    horizon: Rc<Horizon>,
    transaction: u64,
    /// Nothing has changed from this one on. A statement that has judged a concurrent row comes back to its own snapshot.
    unchanged_since: Rc<Horizon>,
    own_changes: Changed,
    /// Without this, it all holds for one horizon only.
    is_tracked: bool,
    generation: u64,
    discard_at: Instant,
}

impl Kept {
    /// Takes it out of `KEPT`, so that an error leaves nothing that is half checked.
    fn under(snapshot: &Snapshot, transaction: u64, now: Instant) -> Box<Self> {
        let (generation, written) = (own_relations::generation(), changes::take_own());
        // A serializable transaction must make its own reads, so that its conflicts are seen.
        let may_follow = |kept: &Self| {
            (kept.transaction == transaction || (!snapshot::is_serializable() && Optimization::CallerCache.is_on()))
                && now < kept.discard_at
                && kept.generation == generation
        };
        let followed = KEPT.take().filter(|kept| may_follow(kept)).map(|mut kept| {
            kept.follow(snapshot, transaction, written);
            kept
        });
        // Following takes a lock, and with that the backend learns of changes to the catalogue.
        followed.filter(|kept| kept.generation == own_relations::generation()).unwrap_or_else(|| {
            let horizon = Rc::new(snapshot.horizon());
            Box::new(Self {
                sessions: HashMap::default(),
                recent: VecDeque::new(),
                last: None,
                facts: Rc::default(),
                unchanged_since: Rc::clone(&horizon),
                horizon,
                transaction,
                own_changes: changes::made_here(),
                is_tracked: changes::is_tracked(snapshot, transaction),
                generation: own_relations::generation(),
                discard_at: now.after(MAX_AGE),
            })
        })
    }

    /// Moves on to another snapshot, and forgets what may not hold for it.
    fn follow(&mut self, snapshot: &Snapshot, transaction: u64, written: Changed) {
        let mut difference = Difference::default();
        if !snapshot.has_horizon(&self.horizon) {
            let goes_back =
                || self.transaction == transaction && snapshot.lies_between(&self.unchanged_since, &self.horizon);
            difference = match self.is_tracked {
                true if goes_back() => Difference::default(),
                true => changes::between(&self.horizon, snapshot.clone()),
                false => Changed::ALL.into(),
            };
            difference.tables = difference.tables | self.own_changes | changes::made_here();
            self.horizon = Rc::new(snapshot.horizon());
        }
        difference.tables = difference.tables | written;
        (self.transaction, self.own_changes) = (transaction, changes::made_here());
        self.is_tracked = changes::is_tracked(snapshot, transaction);
        if !difference.tables.is_empty() || !difference.grantees.is_empty() {
            let holds =
                |caller: &Caller| difference.tables.is_empty() && !caller.may_rest_on_grants_of(&difference.grantees);
            self.sessions.retain(|_, session| session.caller.as_ref().is_ok_and(holds));
            self.facts.forget(&difference);
            self.unchanged_since = Rc::clone(&self.horizon);
            self.last = None;
        }
    }

    fn make_room(&mut self) {
        if self.recent.len() >= RECENT_SESSIONS
            && let Some(oldest) = self.recent.pop_front()
            && let Entry::Occupied(entry) = self.sessions.entry(oldest)
            && !entry.get().caller.as_ref().is_ok_and(Caller::is_costly)
        {
            entry.remove();
        }
        if self.sessions.len() >= MAX_SESSIONS || memory::in_use() > MAX_KEPT_BYTES {
            self.forget_older_half();
        }
    }

    fn session_of(&mut self, connection: Connection, snapshot: &Snapshot, now: Instant) -> Rc<Session> {
        if let Some(known) = self.sessions.get(&connection).filter(|session| session.clock.try_advance(now)) {
            return Rc::clone(known);
        }
        self.make_room();
        let clock = Rc::new(Clock::new(now));
        let store = Tables::with_facts(snapshot.clone(), self.facts.edition(), Rc::clone(&clock));
        let session = Rc::new(Session {
            caller: Caller::of(&store, &connection),
            by_connection_key: connection.by_connection_key,
            clock,
            path_answers: ByQuestion::default(),
            parent_answers: ByQuestion::default(),
            parent_keys: RefCell::default(),
            scopes_in_tree: OnceCell::new(),
            last_used: Cell::new(now),
        });
        let connection = Rc::new(connection);
        self.recent.push_back(Rc::clone(&connection));
        self.sessions.insert(connection, Rc::clone(&session));
        session
    }

    fn forget_older_half(&mut self) {
        self.last = None;
        let mut uses: Vec<Instant> = self.sessions.values().map(|session| session.last_used.get()).collect();
        if let Some(last) = uses.len().checked_sub(1) {
            let (_, middle, _) = uses.select_nth_unstable(last / 2);
            self.sessions.retain(|_, session| session.last_used.get() > *middle);
        }
    }
}

/// The session of what the connection presents, under a snapshot.
pub(super) fn session(snapshot: &Snapshot, transaction: u64, now: Instant) -> (Rc<Session>, Moment) {
    let (mut kept, stamp) = (Kept::under(snapshot, transaction, now), settings::stamp());
    let last = kept.last.take().filter(|(stamped, session)| Some(*stamped) == stamp && session.clock.try_advance(now));
    let session = last.map_or_else(|| kept.session_of(settings::connection(), snapshot, now), |(_, session)| session);
    session.last_used.set(now);
    kept.last = stamp.map(|stamp| (stamp, Rc::clone(&session)));
    let moment = Moment { horizon: Rc::clone(&kept.horizon), facts: kept.facts.edition() };
    KEPT.set(Some(kept));
    (session, moment)
}

/// The facts that hold under a snapshot.
pub(super) fn facts(snapshot: &Snapshot, transaction: u64, now: Instant) -> Edition {
    let kept = Kept::under(snapshot, transaction, now);
    let facts = kept.facts.edition();
    KEPT.set(Some(kept));
    facts
}

/// For the end of a transaction.
pub(super) fn shrink() {
    if memory::in_use() > MAX_KEPT_BYTES
        && let Some(mut kept) = KEPT.take()
    {
        while memory::in_use() > MAX_KEPT_BYTES && !kept.sessions.is_empty() {
            kept.forget_older_half();
        }
        KEPT.set(Some(kept).filter(|_| memory::in_use() <= MAX_KEPT_BYTES));
    }
    memory::trim();
}
