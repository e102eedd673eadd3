//! How a table is protected. The JSON of [`Protection`] is stored with the table, so its form is fixed.

use std::ops::Not;

use serde::{Deserialize, Serialize};

use crate::model::facts::records::OnDenied;
use crate::model::placement::Place;

/// The most tables in a chain of `via`, the last one included.
pub const MAX_CHAIN: usize = 8;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Protection {
    pub place: Place,
    pub resource: Option<String>,
    /// Present on a table with row lists.
    pub default_policy: Option<String>,
    pub on_denied: OnDenied,
    pub audit: bool,
    /// Another table follows this one by `via`.
    #[serde(default, skip_serializing_if = "Not::not")]
    pub is_followed: bool,
    /// By name, so that they can still be dropped, or given another type. An event trigger follows a rename.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub searchable: Vec<String>,
}

impl Protection {
    /// A tree table's changes are changes of access, so they are logged without `audit` too.
    pub fn logs_writes(&self) -> bool {
        self.audit || self.place.is_tree()
    }
}

#[derive(Clone, Debug)]
pub struct ListColumns<T> {
    pub owner: T,
    pub readers: T,
    pub writers: T,
    pub policy: T,
}

/// The columns that decide access.
#[derive(Clone, Debug)]
pub struct Columns<T> {
    /// The scope, the scope set, or a tree table's id.
    pub scope: Option<T>,
    pub parent: Option<T>,
    pub deleted: Option<T>,
    pub lists: Option<ListColumns<T>>,
    /// Those that a template or `via` names.
    pub named: Vec<T>,
}

impl<T> Columns<T> {
    /// The order in which they are stored.
    pub fn in_order(&self) -> impl Iterator<Item = &T> {
        let lists = self.lists.iter().flat_map(|lists| [&lists.owner, &lists.readers, &lists.writers, &lists.policy]);
        [&self.scope, &self.parent, &self.deleted].into_iter().flatten().chain(lists).chain(&self.named)
    }

    pub fn from_order(protection: &Protection, mut stored: impl Iterator<Item = T>) -> Option<Self> {
        let (present, named) = protection.place.stored_columns();
        let [scope, parent, deleted] =
            present.map(|present| if present { stored.next().map(Some) } else { Some(None) });
        let mut next = || stored.next();
        let lists = match protection.default_policy {
            Some(_) => Some(ListColumns { owner: next()?, readers: next()?, writers: next()?, policy: next()? }),
            None => None,
        };
        let named = (0..named).map(|_| stored.next()).collect::<Option<_>>()?;
        Some(Self { scope: scope?, parent: parent?, deleted: deleted?, lists, named })
    }
}
