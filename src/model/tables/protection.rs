//! How a table is protected. The JSON of [`Protection`] is stored with the table, so its form is fixed.

use serde::{Deserialize, Serialize};

use crate::model::facts::records::{ContextId, OnDenied};

/// Where a table's rows are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Place {
    /// No scope column: the whole table is in one context.
    Context(ContextId),
    Scope,
    ScopeSet,
    /// Each row is a scope.
    Tree {
        soft_delete: bool,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Protection {
    pub place: Place,
    pub resource: Option<String>,
    /// Present on a table with row lists.
    pub default_policy: Option<String>,
    pub on_denied: OnDenied,
    pub audit: bool,
}

impl Protection {
    /// A tree table's changes are changes of access, so they are logged without `audit` too.
    pub fn logs_writes(&self) -> bool {
        self.audit || self.is_tree()
    }

    pub fn is_tree(&self) -> bool {
        matches!(self.place, Place::Tree { .. })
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
}

impl<T> Columns<T> {
    /// The order in which they are stored.
    pub fn in_order(&self) -> impl Iterator<Item = &T> {
        let lists = self.lists.iter().flat_map(|lists| [&lists.owner, &lists.readers, &lists.writers, &lists.policy]);
        [&self.scope, &self.parent, &self.deleted].into_iter().flatten().chain(lists)
    }

    pub fn try_map<U, E>(&self, convert: impl Fn(&T) -> Result<U, E>) -> Result<Columns<U>, E> {
        let optional = |column: &Option<T>| column.as_ref().map(&convert).transpose();
        let lists = self.lists.as_ref().map(|lists| {
            Ok(ListColumns {
                owner: convert(&lists.owner)?,
                readers: convert(&lists.readers)?,
                writers: convert(&lists.writers)?,
                policy: convert(&lists.policy)?,
            })
        });
        Ok(Columns {
            scope: optional(&self.scope)?,
            parent: optional(&self.parent)?,
            deleted: optional(&self.deleted)?,
            lists: lists.transpose()?,
        })
    }

    pub fn from_order(protection: &Protection, mut stored: impl Iterator<Item = T>) -> Option<Self> {
        let mut next_if = |present: bool| if present { stored.next().map(Some) } else { Some(None) };
        let scope = next_if(!matches!(protection.place, Place::Context(_)))?;
        let parent = next_if(protection.is_tree())?;
        let deleted = next_if(protection.place == Place::Tree { soft_delete: true })?;
        let lists = match protection.default_policy {
            Some(_) => {
                let mut next = || stored.next();
                Some(ListColumns { owner: next()?, readers: next()?, writers: next()?, policy: next()? })
            }
            None => None,
        };
        Some(Self { scope, parent, deleted, lists })
    }
}
