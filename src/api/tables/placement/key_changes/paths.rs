//! A row whose path changes, under `scope_path` or a tree's `under`.

use std::collections::{BTreeMap, BTreeSet};

use uuid::Uuid;

use super::constraints::{Meaning, Update};
use super::noted::{Noted, before_transaction, left_behind};
use crate::api::act::latest;
use crate::api::tables::catalogue;
use crate::api::tables::placement::path::search;
use crate::api::tables::protected_table::{Address, Row};
use crate::model::facts::error::Result;
use crate::model::facts::records::{ContextId, Scope, WhenNull};
use crate::model::facts::store::Store;
use crate::model::guards::restrictions;
use crate::model::place::tree::Lineage;
use crate::model::placement::PathPlace;
use crate::model::placement::template::Values;
use crate::pg::catalog::relation::Relation;
use crate::pg::catalog::table_settings::ProtectedTable;
use crate::pg::session::commit;
use crate::pg::session::write_origin::WriteOrigin;
use crate::pg::store::tables::Tables;

const HINT: &str = "Earlier in the same transaction, have a manager call ambit.rename_scope() or ambit.move_scope(), so \
                    that the scope has the new path. Or first repeat the restriction there, or remove it.";

thread_local! {
    static CHANGES: Noted<Change> = const { Noted::new() };
}

/// It stands for all rows that go from one scope to one path, so there are no more of these than of such pairs.
#[derive(Default, PartialEq, Eq, PartialOrd, Ord)]
struct Change {
    context: ContextId,
    /// As far down as `from` lies.
    to: Vec<String>,
    from: Origin,
    /// The levels at which a key may have changed, from the top.
    keys: Vec<(usize, Meaning)>,
}

/// The deepest scope on the path that a row had.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Origin {
    scope: Uuid,
    depth: usize,
    was_live: bool,
}

/// For the update of a row of any protected table.
pub fn note_update(oid: u32, table: &ProtectedTable, old: &Row, new: &Row) {
    if let (Address::Values(old), Address::Values(new)) = (&old.address, &new.address) {
        Relation::open(oid).iter().for_each(|relation| note(relation, table, old, new));
    }
}

/// For a row whose placeholders have gone from the old values to the new.
pub fn note(relation: &Relation, table: &ProtectedTable, old: &Values, new: &Values) {
    let Some(&PathPlace { context, ref template }) = table.place().path() else { return };
    let path_of = |values: &Values| match table.place().when_null() {
        WhenNull::Deny if values.contains(&None) => None,
        WhenNull::General if values.contains(&None) => Some(Vec::new()),
        _ => Some(template.segments(values).collect::<Vec<String>>()),
    };
    let (Some(old_path), Some(new_path)) = (path_of(old), path_of(new)) else { return };
    let update = Update { table: relation, template, columns: &table.columns.named, old, new };
    for from in origins(context, &old_path) {
        let to = new_path[..from.depth.min(new_path.len())].to_vec();
        let shared = old_path.iter().zip(&to).take_while(|(old, new)| old == new).count();
        let keys = changed_keys(&update, shared, from.depth);
        if !keys.is_empty() {
            CHANGES.with(|changes| changes.add(Change { context, to, from, keys }));
            commit::run_before(judge_all);
        }
    }
}

/// A row that an earlier change has brought to this path is still owed the restrictions of the path before. They need
/// not be here until the commit.
fn origins(context: ContextId, path: &[String]) -> BTreeSet<Origin> {
    let lineage = lineage_at(&latest(), context, path);
    let depth = lineage.levels();
    let own = lineage.scopes().first().map(|scope| Origin { scope: scope.id, depth, was_live: lineage.is_live() });
    let earlier = (depth + 1..=path.len()).flat_map(|length| {
        let first = Change { context, to: path[..length].to_vec(), ..Change::default() };
        let came_here = |change: &Change| (change.context == context && change.to == first.to).then_some(change.from);
        CHANGES.with(|changes| changes.run_from(&first, came_here))
    });
    own.into_iter().chain(earlier).collect()
}

/// It goes on below a deleted scope, whose restrictions count again once that is restored.
fn lineage_at(store: &dyn Store, context: ContextId, path: &[String]) -> Lineage {
    let scopes = path.iter().scan(Scope::root(context), |scope, name| {
        *scope = scope.has_children.then(|| store.child_named(scope, name))??;
        Some(scope.id)
    });
    Lineage::of(store, scopes.last().unwrap_or(context))
}

/// Between the levels that both paths share, and `depth`.
fn changed_keys(update: &Update, shared: usize, depth: usize) -> Vec<(usize, Meaning)> {
    let Update { template, new, .. } = update;
    let mut keys = Vec::new();
    for index in update.changed() {
        let Some((after_prefix, placeholder)) = template.placeholder_at(index) else { break };
        let level = template.prefix().count() + after_prefix + 1;
        let levels = level.max(shared + 1)..=if placeholder.split.is_some() { depth } else { level.min(depth) };
        let meaning = match (!levels.is_empty()).then(|| update.meaning_at(index)) {
            // NULL is no new name, but a place that `when_null` gives. A foreign key does not choose to go there.
            Some(Meaning::Unknown) if new.iter().take(index + 1).any(Option::is_none) => {
                if WriteOrigin::current().is_foreign_action { Meaning::NewKey } else { Meaning::Move }
            }
            meaning => meaning.unwrap_or(Meaning::Move),
        };
        keys.extend(levels.filter(|_| meaning != Meaning::Move).map(|level| (level, meaning.clone())));
        if meaning == Meaning::NewKey {
            break;
        }
    }
    keys
}

fn judge_all() -> Result<()> {
    let changes = CHANGES.with(Noted::take);
    let (store, before) = (latest(), before_transaction());
    let mut had_rows = BTreeMap::new();
    for Change { context, to, from, keys } in &changes {
        let (old, new) = (Lineage::of(&store, from.scope), lineage_at(&store, *context, to));
        // `SET NULL` may lift rows into a tenant that the same cascade goes on to delete.
        if to.len() < old.levels() && !new.is_live() && !has_rows(&store, *context, to) {
            continue;
        }
        for &(level, ref meaning) in keys.iter().filter(|(_, meaning)| !meaning.is_move(&store, &before)) {
            let (is_unknown, path) = (*meaning == Meaning::Unknown, &to[..level.min(to.len())]);
            if is_unknown && lineage_at(&before, *context, path).levels() == path.len() {
                continue;
            }
            // A scope that is deleted after its rows have left never closed them.
            let revived = restrictions::deletion_left_by_row(&old, &new, level).filter(|_| !from.was_live);
            let Some(scope) = revived.or_else(|| restrictions::left_by_row(&store, &old, &new, level)) else { break };
            if !(is_unknown && *had_rows.entry((context, path)).or_insert_with(|| has_rows(&before, *context, path))) {
                return Err(left_behind(&store, "a row's new key", scope).hint(HINT));
            }
        }
    }
    Ok(())
}

fn has_rows(store: &Tables, context: ContextId, path: &[String]) -> bool {
    let trees = catalogue::tree_tables().filter(|(_, table)| table.place().context() == Some(context));
    let mut tables = catalogue::path_tables(context).chain(trees);
    tables.any(|table| search::has_row_at(&table, store, path))
}
