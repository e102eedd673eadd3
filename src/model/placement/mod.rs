//! Where a table's rows are. The JSON of [`Place`] is stored with the table, so its form is fixed.

pub mod adoption;
pub mod houses;
pub mod parent_keys;
pub mod path_rows;
pub mod segment;
pub mod template;

use std::ops::Not;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use self::template::Template;
use crate::model::facts::records::{ContextId, WhenNull};
use crate::model::facts::verbs::Mode;

/// Where a table's rows are.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Place {
    /// No scope column: the whole table is in one context.
    Context(ContextId),
    Scope,
    ScopeSet,
    /// Each row is a scope.
    Tree {
        soft_delete: bool,
        /// It has no parent column.
        #[serde(default, skip_serializing_if = "Not::not")]
        flat: bool,
        /// Where the rows with no parent go, if not to the root.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        under: Option<PathPlace>,
    },
    Path {
        path: PathPlace,
        when_null: WhenNull,
        /// The mode for whoever inserts the first row at a new path.
        creator: Option<i32>,
    },
    /// Each row is where the row that it refers to is.
    Via {
        columns: usize,
        /// Names the list of the parent's columns that they refer to.
        key: Uuid,
        /// The context whose general knowledge a row with a NULL key is. Without one, such a row denies.
        general_in: Option<ContextId>,
    },
}

/// Any context can have a house of the template's name, so the table says which one it means.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PathPlace {
    pub context: ContextId,
    pub template: Template,
}

/// What the stored settings say. What a kind does with a table is in `api::tables::placement`.
impl Place {
    pub fn is_unscoped(&self) -> bool {
        matches!(self, Self::Context(_))
    }

    pub fn is_tree(&self) -> bool {
        matches!(self, Self::Tree { .. })
    }

    pub fn creator(&self) -> Option<Mode> {
        let Self::Path { creator, .. } = *self else { return None };
        Mode::from_number(creator?.into()).ok()
    }

    pub fn via_key(&self) -> Option<Uuid> {
        if let Self::Via { key, .. } = *self { Some(key) } else { None }
    }

    /// That of `scope_path`, or of a tree's `under`.
    pub fn path(&self) -> Option<&PathPlace> {
        match self {
            Self::Path { path, .. } => Some(path),
            Self::Tree { under, .. } => under.as_ref(),
            _ => None,
        }
    }

    /// The one context that it is tied to, if any.
    pub fn context(&self) -> Option<ContextId> {
        match self {
            Self::Context(context) => Some(*context),
            Self::Via { general_in, .. } => *general_in,
            _ => self.path().map(|path| path.context),
        }
    }

    /// Where a row goes if a value that places it is NULL.
    pub fn when_null(&self) -> WhenNull {
        match self {
            Self::Path { when_null, .. } => *when_null,
            Self::Via { general_in: Some(_), .. } => WhenNull::General,
            _ => WhenNull::Deny,
        }
    }

    /// Whether it takes a search of scopes or of another table to tell where a row is.
    pub fn is_looked_up(&self) -> bool {
        matches!(self, Self::Path { .. } | Self::Via { .. })
    }

    /// Whether it stores a scope, a parent and a deleted column, and how many others it names.
    pub fn stored_columns(&self) -> ([bool; 3], usize) {
        let in_template = self.path().and_then(|path| path.template.placeholders().map(|value| value.column + 1).max());
        match *self {
            Self::Context(_) | Self::Path { .. } => ([false; 3], in_template.unwrap_or(0)),
            Self::Scope | Self::ScopeSet => ([true, false, false], 0),
            Self::Tree { flat, soft_delete, .. } => ([true, !flat, soft_delete], in_template.unwrap_or(0)),
            Self::Via { columns, .. } => ([false; 3], columns),
        }
    }
}
