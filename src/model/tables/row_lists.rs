//! The row-list layer: a row's owner, readers, writers and policy.
//!
//! A row yields the keys that admit to an action, a caller holds keys, and the action is allowed when
//! they share one. That makes the rule indexable. Keys are stored in indexes, so their spelling is fixed.

use std::cell::{OnceCell, RefCell};

use foldhash::{HashMap, HashSet};
use uuid::Uuid;

use crate::model::facts::definitions::{OWNER_ONLY, PUBLIC, Policy, Section};
use crate::model::facts::names::MAX_BYTES;
use crate::model::facts::records::{Agent, ContextId};
use crate::model::facts::store::{self, Store};
use crate::model::facts::verbs::Action;
use crate::model::place::groups;
use crate::model::place::reach::Reach;

/// Every row has this key, and only managers hold it.
pub const EVERY_ROW: &str = "*";
/// Public rows have this key, and every identity holds it.
const ANYONE: &str = "+";
const POLICY_READERS: &str = "r:";
const POLICY_WRITERS: &str = "w:";
const MAX_REMEMBERED_POLICIES: usize = 10_000;

/// How a column names its principals.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Spelling {
    #[default]
    Name,
    Id,
}

impl Spelling {
    /// An agent as a column of this spelling names it.
    pub fn of(self, agent: &Agent) -> String {
        if self == Self::Id { agent.id.to_string() } else { agent.name.clone() }
    }

    /// Every text by which a column of this spelling can name the agent.
    pub fn all_of(self, store: &dyn Store, agent: &Agent) -> Vec<String> {
        if self == Self::Id { vec![agent.id.to_string()] } else { groups::spellings(store, agent.context, &agent.name) }
    }

    pub fn key(self, principal: &str) -> String {
        [if self == Self::Name { "n:" } else { "i:" }, principal].concat()
    }
}

/// The value of an owner, readers or writers column.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Principals {
    pub spelling: Spelling,
    pub entries: Vec<String>,
}

impl Principals {
    fn keys(&self) -> impl Iterator<Item = String> {
        self.entries.iter().filter(|entry| entry.len() <= MAX_BYTES).map(|entry| self.spelling.key(entry))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RowLists {
    pub owner: Principals,
    pub readers: Principals,
    pub writers: Principals,
    pub policy: String,
}

impl RowLists {
    /// Whether both have the same entries and policy. NULL and an empty list are alike.
    pub fn admits_like(&self, other: &Self) -> bool {
        (&self.readers.entries, &self.writers.entries, &self.policy)
            == (&other.readers.entries, &other.writers.entries, &other.policy)
    }

    pub fn keys(&self, action: Action) -> Vec<String> {
        let mut keys: Vec<String> = self.owner.keys().chain([EVERY_ROW.into()]).collect();
        match Others::of(action, self.policy.as_bytes()) {
            Others::Nobody => {}
            Others::Anyone => keys.push(ANYONE.into()),
            Others::Listed(prefix) => {
                keys.extend(if action == Action::Read { &self.readers } else { &self.writers }.keys());
                keys.extend((self.policy.len() <= MAX_BYTES).then(|| [prefix, &self.policy].concat()));
            }
        }
        keys
    }
}

/// Whom a row admits to an action besides its owner and managers.
enum Others {
    Nobody,
    Anyone,
    /// Those in the row's list for the action, and in that of its policy, whose key has this prefix.
    Listed(&'static str),
}

impl Others {
    #[inline]
    fn of(action: Action, policy: &[u8]) -> Self {
        match action {
            _ if action == Action::Delete || policy == OWNER_ONLY.as_bytes() => Self::Nobody,
            Action::Read if policy == PUBLIC.as_bytes() => Self::Anyone,
            Action::Read => Self::Listed(POLICY_READERS),
            _ => Self::Listed(POLICY_WRITERS),
        }
    }
}

/// Whether a named policy's readers, and its writers, include the caller.
type InPolicy = (bool, bool);

/// The keys that a caller holds.
pub struct Memberships {
    context: ContextId,
    own: HashSet<String>,
    /// The same, as columns hold them.
    names: HashSet<Box<[u8]>>,
    ids: HashSet<Uuid>,
    is_manager: bool,
    by_policy: RefCell<HashMap<Box<[u8]>, InPolicy>>,
    reading_keys: OnceCell<Vec<String>>,
}

impl Memberships {
    pub fn of(reach: &Reach) -> Self {
        let spelled = reach.subjects().iter().flat_map(|subject| {
            let by_name = subject.spellings.iter().map(|name| Spelling::Name.key(name));
            by_name.chain([Spelling::Id.key(&subject.id.to_string())])
        });
        let own = spelled.chain([ANYONE.into()]).chain(reach.is_manager().then(|| EVERY_ROW.into())).collect();
        let names =
            reach.subjects().iter().flat_map(|subject| &subject.spellings).filter(|name| name.len() <= MAX_BYTES);
        Self {
            context: reach.context(),
            own,
            names: names.map(|name| name.as_bytes().into()).collect(),
            ids: reach.subjects().iter().map(|subject| subject.id).collect(),
            is_manager: reach.is_manager(),
            by_policy: RefCell::default(),
            reading_keys: OnceCell::new(),
        }
    }

    pub fn admit(&self, store: &dyn Store, keys: &[impl AsRef<str>]) -> bool {
        keys.iter().map(AsRef::as_ref).any(|key| self.own.contains(key) || self.holds_through_policy(store, key))
    }

    /// What `admit` gives for a row's keys, from whether its owner and its list for the action name the caller. `None` if
    /// they cannot tell, or `admit` has yet to look the policy up.
    #[inline]
    pub fn admit_row(
        &self,
        action: Action,
        policy: &[u8],
        is_owner: impl FnOnce() -> Option<bool>,
        is_listed: impl FnOnce() -> Option<bool>,
    ) -> Option<bool> {
        Some(match Others::of(action, policy) {
            _ if self.is_manager => true,
            Others::Nobody => is_owner()?,
            Others::Anyone => true,
            Others::Listed(prefix) => is_listed()? || is_owner()? || self.known_of_policy(prefix, policy)?,
        })
    }

    /// Whether an entry of a column is the caller or one of its groups. An id is given as its bytes.
    #[inline]
    pub fn includes(&self, spelling: Spelling, entry: &[u8]) -> bool {
        match spelling {
            Spelling::Name => self.names.contains(entry),
            Spelling::Id => Uuid::from_slice(entry).is_ok_and(|id| self.ids.contains(&id)),
        }
    }

    #[inline]
    fn known_of_policy(&self, prefix: &str, name: &[u8]) -> Option<bool> {
        let (reads, writes) = *self.by_policy.try_borrow().ok()?.get(name)?;
        Some(if prefix == POLICY_READERS { reads } else { writes })
    }

    fn holds_through_policy(&self, store: &dyn Store, key: &str) -> bool {
        let Some((prefix @ (POLICY_READERS | POLICY_WRITERS), name)) = key.split_at_checked(2) else { return false };
        if self.known_of_policy(prefix, name.as_bytes()).is_none() {
            let policy: Policy = store::read(store, self.context, Section::Policies, name).unwrap_or_default();
            let mut known = self.by_policy.borrow_mut();
            if known.len() > MAX_REMEMBERED_POLICIES {
                known.clear();
            }
            known
                .insert(name.as_bytes().into(), (self.is_named_in(&policy.readers), self.is_named_in(&policy.writers)));
        }
        self.known_of_policy(prefix, name.as_bytes()) == Some(true)
    }

    fn is_named_in(&self, names: &[String]) -> bool {
        names.iter().any(|name| self.own.contains(&Spelling::Name.key(name)))
    }

    /// The named policies whose readers include the caller.
    pub fn reading_policies(&self, store: &dyn Store) -> Vec<String> {
        let policies = store::read_all::<Policy>(store, self.context, Section::Policies);
        policies.into_iter().filter(|(_, policy)| self.is_named_in(&policy.readers)).map(|(name, _)| name).collect()
    }

    /// Every key by which the caller can read a row.
    pub fn reading_keys(&self, store: &dyn Store) -> &[String] {
        self.reading_keys.get_or_init(|| {
            let by_policy = self.reading_policies(store).into_iter().map(|name| [POLICY_READERS, &name].concat());
            self.own.iter().cloned().chain(by_policy).collect()
        })
    }
}
