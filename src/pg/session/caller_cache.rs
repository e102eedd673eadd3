//! The callers that a backend has worked out, and the rows that it has read, kept from one transaction to the next.
//!
//! They are used again only under a snapshot that sees exactly the same in the tables that they come from. A change
//! of grants ends the callers that it bears on, and any other change of access ends them all.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::VecDeque;
use std::collections::hash_map;
use std::rc::Rc;

use foldhash::HashMap;

use super::parent_answers::ParentCache;
use super::settings::{self, Stamp};
use super::table_caches::TableCaches;
use crate::model::caller::Caller;
use crate::model::facts::error::Result;
use crate::model::facts::time::{Clock, Instant, Span};
use crate::model::identity::connection::Connection;
use crate::model::placement::parent_keys::ParentKeys;
use crate::pg::catalog::own_relations;
use crate::pg::store::changes::{self, Changed, Difference};
use crate::pg::store::row_cache::{Edition, RowCache};
use crate::pg::store::snapshot::{self, Horizon, Snapshot};
use crate::pg::store::tables::Tables;
use crate::pg::sys::memory::{self, MAX_KEPT_BYTES};
use crate::pg::sys::optimizations::Optimization;
use crate::pg::values::answers::Answers;

/// Transaction ids wrap around, so a much later snapshot could have the same horizon and see other rows. Nothing is
/// kept for nearly as long as that takes.
const MAX_AGE: Span = Span::seconds(600);
/// A caller that is quickly worked out again is kept only while it is among the last few, whose memory is still in cache.
const RECENT_CALLERS: usize = 4;
const MAX_CALLERS: usize = 512;

thread_local! {
    static CACHE: RefCell<Option<Box<CallerCache>>> = const { RefCell::new(None) };
}

/// One caller, with everything that has been worked out for it so far.
pub(super) struct Entry {
    pub caller: Result<Caller>,
    pub by_connection_key: bool,
    pub clock: Rc<Clock>,
    pub path_answers: TableCaches<Answers>,
    pub parent_answers: TableCaches<ParentCache>,
    /// These come from users' tables, so they hold for one horizon only.
    pub parent_keys: RefCell<Option<(Rc<Horizon>, Rc<ParentKeys>)>>,
    pub scopes_in_tree: OnceCell<f64>,
    last_used: Cell<Instant>,
}

/// A caller and the cached rows, as they have been found to hold for one horizon.
#[derive(Clone)]
pub(super) struct Found {
    pub entry: Rc<Entry>,
    pub horizon: Rc<Horizon>,
    pub rows: Edition,
}

struct CallerCache {
    entries: HashMap<Rc<Connection>, Rc<Entry>>,
    recent: VecDeque<Rc<Connection>>,
    last: Option<(Stamp, Rc<Entry>)>,
    rows: Rc<RowCache>,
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

impl CallerCache {
    /// Takes it out of `CACHE`, so that an error leaves nothing that is half checked.
    fn under(snapshot: &Snapshot, transaction: u64, now: Instant) -> Box<Self> {
        let (generation, written) = (own_relations::generation(), changes::take_own());
        // A serializable transaction must make its own reads, so that its conflicts are seen.
        let may_follow = |cache: &Self| {
            (cache.transaction == transaction || (!snapshot::is_serializable() && Optimization::CallerCache.is_on()))
                && now < cache.discard_at
                && cache.generation == generation
        };
        let mut followed = CACHE.take().filter(|cache| may_follow(cache));
        followed.iter_mut().for_each(|cache| cache.follow(snapshot, transaction, written));
        // Following takes a lock, and with that the backend learns of changes to the catalogue.
        followed.filter(|cache| cache.generation == own_relations::generation()).unwrap_or_else(|| {
            let horizon = Rc::new(snapshot.horizon());
            Box::new(Self {
                entries: HashMap::default(),
                recent: VecDeque::new(),
                last: None,
                rows: Rc::default(),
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
                false => Difference::ALL,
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
            self.entries.retain(|_, entry| entry.caller.as_ref().is_ok_and(holds));
            self.rows.forget(&difference);
            self.unchanged_since = Rc::clone(&self.horizon);
            self.last = None;
        }
    }

    fn make_room(&mut self) {
        if self.recent.len() >= RECENT_CALLERS
            && let Some(oldest) = self.recent.pop_front()
            && let hash_map::Entry::Occupied(entry) = self.entries.entry(oldest)
            && !entry.get().caller.as_ref().is_ok_and(Caller::is_costly)
        {
            entry.remove();
        }
        if self.entries.len() >= MAX_CALLERS || memory::in_use() > MAX_KEPT_BYTES {
            self.forget_older_half();
        }
    }

    fn entry_of(&mut self, connection: Connection, snapshot: &Snapshot, now: Instant) -> Rc<Entry> {
        if let Some(known) = self.entries.get(&connection).filter(|entry| entry.clock.try_advance(now)) {
            return Rc::clone(known);
        }
        self.make_room();
        let clock = Rc::new(Clock::new(now));
        let store = Tables::with_cache(snapshot.clone(), self.rows.edition(), Rc::clone(&clock));
        let entry = Rc::new(Entry {
            caller: Caller::of(&store, &connection),
            by_connection_key: connection.by_connection_key,
            clock,
            path_answers: TableCaches::default(),
            parent_answers: TableCaches::default(),
            parent_keys: RefCell::default(),
            scopes_in_tree: OnceCell::new(),
            last_used: Cell::new(now),
        });
        let connection = Rc::new(connection);
        self.recent.push_back(Rc::clone(&connection));
        self.entries.insert(connection, Rc::clone(&entry));
        entry
    }

    fn forget_older_half(&mut self) {
        self.last = None;
        let mut uses: Vec<Instant> = self.entries.values().map(|entry| entry.last_used.get()).collect();
        if let Some(last) = uses.len().checked_sub(1) {
            let (_, middle, _) = uses.select_nth_unstable(last / 2);
            self.entries.retain(|_, entry| entry.last_used.get() > *middle);
        }
    }
}

/// The caller that the connection presents, under a snapshot.
pub(super) fn find(snapshot: &Snapshot, transaction: u64, now: Instant) -> Found {
    let (mut cache, stamp) = (CallerCache::under(snapshot, transaction, now), settings::stamp());
    let last = cache.last.take().filter(|(stamped, entry)| Some(*stamped) == stamp && entry.clock.try_advance(now));
    let entry = last.map_or_else(|| cache.entry_of(settings::connection(), snapshot, now), |(_, entry)| entry);
    entry.last_used.set(now);
    cache.last = stamp.map(|stamp| (stamp, Rc::clone(&entry)));
    let found = Found { entry, horizon: Rc::clone(&cache.horizon), rows: cache.rows.edition() };
    CACHE.set(Some(cache));
    found
}

/// Ambit's tables under a snapshot, with the cached rows that hold for it.
pub(super) fn tables(snapshot: Snapshot, transaction: u64, now: Instant) -> Tables {
    let cache = CallerCache::under(&snapshot, transaction, now);
    let tables = Tables::with_cache(snapshot, cache.rows.edition(), Rc::new(Clock::new(now)));
    CACHE.set(Some(cache));
    tables
}

/// For the end of a transaction.
pub(super) fn shrink() {
    if memory::in_use() > MAX_KEPT_BYTES
        && let Some(mut cache) = CACHE.take()
    {
        while memory::in_use() > MAX_KEPT_BYTES && !cache.entries.is_empty() {
            cache.forget_older_half();
        }
        CACHE.set(Some(cache).filter(|_| memory::in_use() <= MAX_KEPT_BYTES));
    }
    memory::trim();
}
