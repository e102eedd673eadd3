//! The predicate of tables with a `scope_path` or `via`, and the values of the index conditions derived from it.

use super::kinds::interface::Question;
use crate::api::tables::catalogue;
use crate::model::facts::error::Result;
use crate::model::facts::verbs::Action;
use crate::model::placement::segment;
use crate::pg::fmgr::call::{Memo, Rest, export};
use crate::pg::fmgr::results::{Answer, ForPlanner, IndexValues};
use crate::pg::session::view::View;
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
    let (Some(caller), Some(opened)) = (view.logged_in(), &catalogue::open_protected(oid)) else {
        return Ok(false.into());
    };
    opened.1.placement().answer(Question { view: &view, caller, opened, action }, lookups, &given)
}

/// Every value that the first placeholder or key column can have in a row that `placed` allows.
fn placed_values(_: ForPlanner, view: View, action: Action, ObjectId(oid): ObjectId) -> Result<IndexValues> {
    let (Some(caller), Some(opened)) = (view.logged_in(), &catalogue::open_protected(oid)) else {
        return Ok(IndexValues(Vec::new()));
    };
    opened.1.placement().first_values(Question { view: &view, caller, opened, action }).map(IndexValues)
}
