//! The predicate of tables with a `scope_path` or `via`, and the values of the index conditions derived from it.

use super::path::{creator, path_search};
use super::via::parent_list;
use super::via::parent_lookup::Following;
use crate::api::tables::catalogue;
use crate::api::tables::protected_table::texts;
use crate::model::facts::error::Result;
use crate::model::facts::verbs::Action;
use crate::model::placement::Place;
use crate::model::placement::segment;
use crate::pg::fmgr::call::{Memo, Rest, export};
use crate::pg::fmgr::placement_results::{Answer, ForPlanner, IndexValues};
use crate::pg::session::view::{RowOrigin, View};
use crate::pg::values::value::{ObjectId, Printed};

export!(placed, placed_values, segment);

fn segment(value: Option<Printed>) -> Result<Option<String>> {
    Ok(value.map(|Printed(text)| segment::encode(&text)))
}

/// The values are those of the template's placeholders, or of the key of `via`.
fn placed(
    lookups: Memo<usize>,
    view: View,
    action: Action,
    ObjectId(oid): ObjectId,
    Rest(given): Rest,
) -> Result<Answer> {
    let (Some(caller), Some((relation, table))) = (view.logged_in(), catalogue::open_protected(oid)) else {
        return Ok(false.into());
    };
    match &table.protection.place {
        Place::Path { path, when_null, .. } => {
            let mut values = texts(&given)?;
            values.truncate(path.template.placeholders().count());
            if view.origin != RowOrigin::Snapshot
                && let Some(allowed) = creator::allows_claimed(&view, path, &values, action)?
            {
                return Ok(allowed.into());
            }
            let answers = view.answers(&relation, action, &given);
            let known = answers.borrow_mut().find(given.iter().copied()).copied().filter(|_| !values.contains(&None));
            if let Some(allowed) = known {
                return Ok(Answer { kept_in: Some(answers), ..allowed.into() });
            }
            let found = caller.finder.place(&view.store, path, *when_null, &values);
            let verbs = found.scope.map(|scope| caller.reach(&view.store).allowed_on(&view.store, &scope));
            let allowed = verbs.is_some_and(|verbs| verbs.contains(action.verb()));
            let keyed_by = path.template.values_in(found.segments_read).max(1);
            Ok(Answer { keyed_by: Some(keyed_by), kept_in: Some(answers), ..allowed.into() })
        }
        Place::Via { columns, .. } if *columns == given.len() => {
            Following { view: &view, caller, relation: &relation, table: &table, action }.answer(lookups, &given)
        }
        _ => Ok(false.into()),
    }
}

/// Every value that the first placeholder or key column can have in a row that `placed` allows.
fn placed_values(_: ForPlanner, view: View, action: Action, ObjectId(oid): ObjectId) -> Result<IndexValues> {
    let (Some(caller), Some(opened)) = (view.logged_in(), catalogue::open_protected(oid)) else {
        return Ok(IndexValues(Vec::new()));
    };
    let (store, table) = (&view.store, &opened.1);
    let Some(path) = table.protection.place.path() else {
        let keys = parent_list::allowing(&view, caller, oid, table, action)?;
        return Ok(IndexValues(keys.iter().filter_map(|key| key.first()?.clone()).collect()));
    };
    let Some(first) = path.template.placeholders().next().filter(|_| path.context == caller.context) else {
        return Ok(IndexValues(Vec::new()));
    };
    match caller.finder.reached_values(store, caller.reach(store), action.verb(), &path.template)[0].as_deref() {
        Some(values) if first.split.is_none() => Ok(IndexValues(values.to_vec())),
        starts => path_search::first_values_in(&opened, store, first, starts).map(IndexValues),
    }
}
