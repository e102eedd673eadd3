//! What one row of a protected table says about access to it.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::row_lists::RowLists;
use crate::model::facts::records::ContextId;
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
    /// The row's one scope, where it has one.
    pub fn scope(&self) -> Option<Uuid> {
        match self {
            Self::Scope(scope) | Self::Tree(scope) => *scope,
            Self::Context(_) | Self::Set(_) => None,
        }
    }

    pub fn any_scope(&self) -> Option<Uuid> {
        match self {
            Self::Set(set) => set.as_ref()?.scopes().next(),
            _ => self.scope(),
        }
    }
}

#[derive(Clone, Debug)]
pub struct RowAccess {
    pub place: RowPlace,
    pub lists: Option<RowLists>,
}

/// What it took to read a row when it was written. The log stores this, so its form is fixed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Readership {
    pub resource: Option<String>,
    pub place: RowPlace,
    /// The keys of the row's lists that admit to reading.
    pub keys: Option<Vec<String>>,
}
