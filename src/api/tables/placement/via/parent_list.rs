//! Listing the parents whose followers a caller may act on, under `via`.

use std::rc::Rc;

use foldhash::HashSet;

use crate::api::tables::protected_table::texts;
use crate::model::caller::Caller;
use crate::model::facts::error::Result;
use crate::model::facts::verbs::Action;
use crate::model::placement::template::Values;
use crate::model::tables::protection::MAX_CHAIN;
use crate::pg::catalog::relation::{Column, Relation};
use crate::pg::catalog::table_settings::{Parent, ProtectedTable};
use crate::pg::exec::index_probes::Probe;
use crate::pg::session::view::View;
use crate::pg::store::sql;
use crate::pg::values::value::Value;

/// With more places than this, or more parents, one query is cheaper than probes.
const MAX_PROBES: usize = 16;
const MAX_PROBED_ROWS: usize = 64;

struct Followed {
    relation: Relation,
    key: Vec<Column>,
    table: Rc<ProtectedTable>,
}

fn followed_by(table: &Rc<ProtectedTable>) -> Option<Followed> {
    let (relation, key) =
        table.parent.as_ref().and_then(Parent::open).filter(|_| table.chain().count() <= MAX_CHAIN)?;
    Some(Followed { table: relation.protected()?, relation, key })
}

/// Their keys, which are kept for the snapshot.
pub fn allowing(
    view: &View,
    caller: &Caller,
    oid: u32,
    table: &Rc<ProtectedTable>,
    action: Action,
) -> Result<Rc<HashSet<Values>>> {
    if let Some(keys) = view.parent_keys().get(oid, action) {
        return Ok(keys);
    }
    let probed = followed_by(table).and_then(|parent| by_probes(view, caller, &parent, action));
    let keys = probed.unwrap_or_else(|| by_query(view, table, action, None, texts));
    Ok(view.parent_keys().keep(oid, action, keys.into_iter().collect::<Result<_>>()?))
}

/// Reads the key of each.
pub fn by_query<T>(
    view: &View,
    table: &Rc<ProtectedTable>,
    action: Action,
    limit: Option<usize>,
    read: impl FnMut(&[Value]) -> T,
) -> Vec<T> {
    let Some(parent) = followed_by(table) else { return Vec::new() };
    let key: Vec<String> = parent.key.iter().map(Column::quoted).collect();
    // With the LIMIT in plain sight, the planner would hope for early matches and scan the table.
    let query = format!(
        "WITH allowing AS MATERIALIZED (SELECT {} FROM {} WHERE {}) TABLE allowing LIMIT $1",
        key.join(", "),
        parent.relation.keyed_rows(),
        parent.table.allows_follower(action)
    );
    sql::scan_as_owner(&parent.relation, &view.store, &query, &[&limit.map(|limit| limit as i64)], read)
}

/// `None` unless they are few, in a few places that an index finds.
fn by_probes(view: &View, caller: &Caller, parent: &Followed, action: Action) -> Option<Vec<Result<Values>>> {
    let (store, table) = (&view.store, &parent.table);
    let (column, places) = table.placement().few_places(store, caller, action.verb(), MAX_PROBES)?;
    let probe = Probe::of(&parent.relation, &[column], parent.key.iter().chain(table.columns.in_order()))?;
    let read = |row: &[Value]| {
        let (key, deciding) = row.split_at(parent.key.len());
        Ok((texts(key)?, table.row_of(deciding.iter().copied())?))
    };
    let rows = probe.rows(store, places.iter().map(std::slice::from_ref), MAX_PROBED_ROWS + 1, read);
    if rows.len() > MAX_PROBED_ROWS {
        return None;
    }
    let allowed = |(key, row)| {
        Ok(caller.allows_row(store, action, &table.access(store, &caller.finder, row)?.of_follower()).then_some(key))
    };
    Some(rows.into_iter().filter_map(|row| row.and_then(allowed).transpose()).collect())
}
