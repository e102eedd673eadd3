//! What one row of a protected table says about access to it.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::row_lists::RowLists;
use crate::model::facts::records::ContextId;
use crate::model::facts::verbs::{Action, Verbs};
use crate::model::place::scope_set::ScopeSet;

/// Where a row is. `None` is a NULL or malformed value, which denies.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RowPlace {
    Context(ContextId),
    Scope(Option<Uuid>),
    Set(Option<ScopeSet>),
    /// The row is this scope.
    Tree(Option<Uuid>),
}

impl RowPlace {
    /// The verbs that an action needs there.
    pub fn need(&self, action: Action) -> Verbs {
        if matches!(self, Self::Tree(_)) { action.bundle() } else { action.verb() }
    }

    /// The row's one scope, where it has one.
    pub fn scope(&self) -> Option<Uuid> {
        match self {
            Self::Scope(scope) | Self::Tree(scope) => *scope,
            Self::Context(_) | Self::Set(_) => None,
        }
    }

    pub fn scopes(&self) -> Vec<Uuid> {
        match self {
            Self::Set(set) => set.iter().flat_map(ScopeSet::scopes).collect(),
            _ => self.scope().into_iter().collect(),
        }
    }
}

#[derive(Clone, Debug)]
pub struct RowAccess {
    pub place: RowPlace,
    pub lists: Option<RowLists>,
    /// Those of the rows that it follows by `via`.
    pub parents_lists: Vec<RowLists>,
    /// All that the log keeps of a row's lists: for each, the keys that admit to reading.
    pub logged_keys: Vec<Vec<String>>,
    /// Whether it is the caller's own in a membership table. False unless that has been looked up.
    pub is_own_membership: bool,
}

impl RowAccess {
    pub fn at(place: RowPlace) -> Self {
        Self { place, lists: None, parents_lists: Vec::new(), logged_keys: Vec::new(), is_own_membership: false }
    }

    /// That of a row with no lists of its own, which follows this one.
    pub fn of_follower(mut self) -> Self {
        self.parents_lists.extend(self.lists.take());
        if let RowPlace::Tree(scope) = self.place {
            self.place = RowPlace::Scope(scope);
        }
        self
    }

    /// For each row list that has a say, the keys that admit to an action.
    pub fn keys(&self, action: Action) -> impl Iterator<Item = Vec<String>> {
        let parents = self.parents_lists.iter().map(move |lists| lists.keys(action.on_parent()));
        self.lists.iter().map(move |lists| lists.keys(action)).chain(parents).chain(self.logged_keys.iter().cloned())
    }
}

/// What it took to read a row when it was written. The log stores this, so its form is fixed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Readership {
    pub resource: Option<String>,
    pub place: RowPlace,
    /// For each row list that has a say, the keys that admit to reading.
    pub keys: Vec<Vec<String>>,
}
