//! Turning the existing rows of a tree table into scopes.

use foldhash::{HashMap, HashMapExt, HashSet};
use uuid::Uuid;

use super::template::Values;
use crate::model::facts::error::{Code, Result};
use crate::model::facts::path;
use crate::model::facts::records::{ContextId, Scope};
use crate::model::facts::store::Store;
use crate::model::place::tree::Lineage;

const IDS_SHOWN: usize = 10;
/// A row's scope is named by its id, and a slash joins it to the path above.
pub const ROW_SEGMENT_BYTES: usize = uuid::fmt::Hyphenated::LENGTH + 1;

#[derive(Clone, Debug, PartialEq, Eq, serde::Deserialize)]
pub struct TreeRow {
    pub id: Uuid,
    pub parent: Option<Uuid>,
    pub deleted: bool,
    /// The values for the template of `under`.
    pub under: Values,
}

impl TreeRow {
    pub fn is_under_parent_of(&self, scope: &Scope) -> bool {
        scope.parent == Some(self.parent.unwrap_or(scope.context))
    }
}

/// The scopes to create for the rows that have none. Rows with no parent become houses of `context`.
pub fn plan(store: &dyn Store, context: ContextId, rows: &[TreeRow]) -> Result<Vec<Scope>> {
    let mut ids = HashSet::default();
    let repeated = rows.iter().map(|row| row.id).filter(|id| !ids.insert(*id)).collect();
    refuse(Code::InvalidArgument, "the id of another row", repeated)?;
    let mut children: HashMap<Uuid, Vec<&TreeRow>> = HashMap::new();
    let (mut misplaced, mut dangling) = (Vec::new(), Vec::new());
    for row in rows {
        match store.scope(row.id) {
            Some(scope) if row.is_under_parent_of(&scope) => {}
            Some(_) => misplaced.push(row.id),
            None if row.id.is_nil() => misplaced.push(row.id),
            None => children.entry(row.parent.unwrap_or(context)).or_default().push(row),
        }
    }
    refuse(Code::InvalidArgument, "no id, or one that is already a scope elsewhere in the tree", misplaced)?;

    let mut pending = Vec::new();
    for (parent, rows) in &children {
        let lineage = Lineage::of(store, *parent);
        match lineage.scopes().first() {
            Some(scope) => pending.push((scope.id, scope.context, lineage.levels(), lineage.path(store).len())),
            None if ids.contains(parent) => {}
            None => dangling.extend(rows.iter().map(|row| row.id)),
        }
    }
    refuse(Code::InvalidArgument, "a dangling parent, which is neither a row nor a scope", dangling)?;

    let mut scopes = Vec::new();
    while let Some((parent, context, levels, bytes)) = pending.pop() {
        for row in children.remove(&parent).unwrap_or_default() {
            let (levels, bytes) = (levels + 1, bytes + ROW_SEGMENT_BYTES);
            path::check_size(levels, bytes).map_err(|error| error.with("rows", [row.id]))?;
            let (id, deleted, has_children) = (row.id, row.deleted, children.contains_key(&row.id));
            scopes.push(Scope { id, context, parent: Some(parent), inherit: true, has_children, deleted });
            pending.push((row.id, context, levels, bytes));
        }
    }
    let unreached = children.into_values().flatten().map(|row| row.id).collect();
    refuse(Code::Cycle, "a cycle among their ancestors", unreached).map(|()| scopes)
}

fn refuse(code: Code, fault: &str, mut rows: Vec<Uuid>) -> Result<()> {
    if rows.is_empty() {
        return Ok(());
    }
    let count = rows.len();
    rows.sort_unstable();
    rows.truncate(IDS_SHOWN);
    let shown = rows.iter().map(Uuid::to_string).collect::<Vec<_>>().join(", ");
    let error =
        code.error(format!("{count} row(s) have {fault}: {shown}{}", if count > IDS_SHOWN { ", ..." } else { "" }));
    Err(error.with("rows", rows).hint("Mend these rows, and call ambit.protect_tree() again."))
}
