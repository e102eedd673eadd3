//! A row whose path changes, under `scope_path` or a tree's `under`.

use std::collections::BTreeMap;

use uuid::Uuid;

use super::constraints::{Meaning, Update};
use super::noted::{Noted, before_transaction, left_behind};
use crate::api::act::latest;
use crate::api::tables::catalogue;
use crate::api::tables::path_search::{self, Writer};
use crate::api::tables::protected_table::{Address, Row};
use crate::model::facts::error::Result;
use crate::model::facts::records::{ContextId, WhenNull};
use crate::model::guards::restrictions;
use crate::model::place::tree::Lineage;
use crate::model::tables::path_rows::Finder;
use crate::model::tables::protection::{PathPlace, Place};
use crate::model::tables::template::Values;
use crate::pg::protected::ProtectedTable;
use crate::pg::relation::{Column, Relation};
use crate::pg::session::commit;
use crate::pg::store::sql;
use crate::pg::store::tables::Tables;

const HINT: &str = "In the same transaction, have a manager call ambit.rename_scope() or ambit.move_scope(), so that the \
                    scope has the new path. Or first repeat the restriction there, or remove it.";

thread_local! {
    static CHANGES: Noted<Change> = const { Noted::new() };
}

/// It stands for all rows that go from one scope to one path, so there are no more of these than of such pairs.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Change {
    context: ContextId,
    /// The scope that decided for the row.
    from: Uuid,
    was_deleted: bool,
    /// As far down as `from` lies.
    to: Vec<String>,
    /// The levels at which a key may have changed, from the top.
    keys: Vec<(usize, Meaning)>,
}

/// For the update of a row of any protected table.
pub fn note_update(oid: u32, table: &ProtectedTable, old: &Row, new: &Row) {
    if let (Place::Path { path, when_null, .. }, Address::Values(old), Address::Values(new)) =
        (&table.protection.place, &old.address, &new.address)
        && let Some(relation) = Relation::open(oid)
    {
        note(&relation, &table.columns.named, path, *when_null, old, new);
    }
}

/// For a row whose placeholders have gone from the old values to the new.
pub fn note(table: &Relation, columns: &[Column], place: &PathPlace, when_null: WhenNull, old: &Values, new: &Values) {
    let (store, template) = (latest(), &place.template);
    let Some(from) = Finder::default().place(&store, place, when_null, old).scope else { return };
    let depth = Lineage::of(&store, from.id).levels();
    let to: Vec<String> = match when_null {
        WhenNull::Deny if new.contains(&None) => return,
        WhenNull::General if new.contains(&None) => Vec::new(),
        _ => template.segments(new).take(depth).collect(),
    };
    let shared = template.segments(old).zip(&to).take_while(|(old, new)| old == *new).count();
    let update = Update { table, template, columns, old, new };
    let mut keys = Vec::new();
    for index in update.changed() {
        let Some((after_prefix, placeholder)) = template.placeholder_at(index) else { break };
        let level = template.prefix().count() + after_prefix + 1;
        let levels = level.max(shared + 1)..=if placeholder.split.is_some() { depth } else { level.min(depth) };
        let meaning =
            match (!levels.is_empty()).then(|| update.meaning_at(index)) {
                // NULL is no new name, but a place that `when_null` gives. A foreign key does not choose to go there.
                Some(Meaning::Unknown) if new.iter().take(index + 1).any(Option::is_none) => {
                    if sql::is_foreign_action() { Meaning::NewKey } else { Meaning::Move }
                }
                meaning => meaning.unwrap_or(Meaning::Move),
            };
        keys.extend(levels.filter(|_| meaning != Meaning::Move).map(|level| (level, meaning)));
        if meaning == Meaning::NewKey {
            break;
        }
    }
    if !keys.is_empty() {
        let change = Change { context: place.context, from: from.id, was_deleted: from.deleted, to, keys };
        CHANGES.with(|changes| changes.add(change));
        commit::run_before(judge_all);
    }
}

fn judge_all() -> Result<()> {
    let changes = CHANGES.with(Noted::take);
    let (store, before, finder) = (latest(), before_transaction(), Finder::default());
    let mut had_rows = BTreeMap::new();
    for Change { context, from, was_deleted, to, keys } in &changes {
        let scope_at = |store: &Tables, finder: &Finder, path: &[String]| {
            let deepest = finder.deepest(store, *context, path.iter().cloned()).scope;
            Lineage::of(store, deepest.map_or(*context, |scope| scope.id))
        };
        let (old, new) = (Lineage::of(&store, *from), scope_at(&store, &finder, to));
        // A scope that is deleted after its rows have left never closed them.
        let revived = (*was_deleted && !old.scopes().is_empty() && !old.is_live() && new.is_live()).then_some(*from);
        // `SET NULL` may lift rows into a tenant that the same cascade goes on to delete.
        if to.len() < old.levels() && !new.is_live() && !has_rows(&store, *context, to) {
            continue;
        }
        for &(level, meaning) in keys {
            let (is_unknown, path) = (meaning == Meaning::Unknown, &to[..level.min(to.len())]);
            if is_unknown && scope_at(&before, &Finder::default(), path).levels() == path.len() {
                continue;
            }
            let Some(scope) = revived.or_else(|| restrictions::left_by_row(&store, &old, &new, level)) else { break };
            if !(is_unknown && *had_rows.entry((context, path)).or_insert_with(|| has_rows(&before, *context, path))) {
                return Err(left_behind(&store, "a row's new key", scope).hint(HINT));
            }
        }
    }
    Ok(())
}

fn has_rows(store: &Tables, context: ContextId, path: &[String]) -> bool {
    let trees = catalogue::tree_tables().filter(|(_, table)| table.protection.place.context() == Some(context));
    catalogue::path_tables(context)
        .chain(trees)
        .any(|table| path_search::has_row_at(&table, store, path, Writer::Anybody))
}
