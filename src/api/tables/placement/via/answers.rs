//! The answer for one row under `via`, by whichever way is cheapest: a kept answer, a lookup, or a list of all parents.

use std::cell::RefCell;
use std::rc::Rc;

use foldhash::HashSet;

use super::parents::Followed;
use crate::api::tables::placement::interface::Question;
use crate::api::tables::protected_table::{Address, Row, texts};
use crate::model::facts::error::Result;
use crate::model::placement::template::Values;
use crate::model::tables::protection::MAX_CHAIN;
use crate::pg::fmgr::call::Memo;
use crate::pg::fmgr::results::Answer;
use crate::pg::optimize::selectivity::expected_parents;
use crate::pg::sys::optimizations::Optimization;
use crate::pg::values::answers::{Answers, Key, MAX_KEPT};
use crate::pg::values::value::Value;

/// Parents looked up one by one before listing all that allow is first considered. It is again at each doubling.
const FIRST_LOOKUPS: usize = 32;
/// A lookup costs about as much as listing eight, and a scan that has needed many will need more.
const LISTED_PER_LOOKUP: usize = 32;

pub fn for_key(question: Question, lookups: Memo<usize>, key: &[Value]) -> Result<Answer> {
    let Question { view, caller, opened: (relation, table), action } = question;
    let is_complete = !key.iter().any(|value| value.is_null());
    let for_statement = |allowed| Answer { keyed_by: Some(key.len()), ..Answer::from(allowed) };
    if let Some(listed) = view.parent_keys().get(relation.oid(), action).filter(|_| is_complete) {
        return Ok(for_statement(listed.contains(&texts(key)?)));
    }
    let kept = is_complete.then(|| view.parent_answers(relation, table, action, key)).flatten();
    if let Some(allowed) = kept.as_ref().and_then(|kept| kept.get(key.iter().copied())) {
        return Ok(Answer { by_parents: kept, ..allowed.into() });
    }

    let row = Row { address: Address::Values(texts(key)?), lists: None };
    let (access, marks) = table.access_and_marks(&view.store, &caller.finder, row)?;
    let allowed = caller.allows_row(&view.store, action, &access);
    let kept_as = kept.as_ref().zip(marks).and_then(|(kept, marks)| kept.keep(key, allowed, &marks));
    // A list lasts for one statement. Lookups last longer, so they go on for as long as earlier ones have paid.
    let is_paid_for = kept_as == Some(Key::New) && kept.as_ref().is_some_and(|kept| kept.spend_savings());
    let whole = if is_paid_for { None } else { listed_if_cheaper(question, lookups) };
    let answer = if kept_as.is_some() { allowed.into() } else { for_statement(allowed) };
    Ok(Answer { kept_in: whole.map(RefCell::new).map(Rc::new), by_parents: kept, ..answer })
}

fn listed_if_cheaper(question: Question, Memo(memo): Memo<usize>) -> Option<Answers> {
    let Question { view, opened: (relation, _), action, .. } = question;
    let lookups = memo.take().unwrap_or_default() + 1;
    memo.replace(Some(lookups));
    let due = lookups * LISTED_PER_LOOKUP;
    if lookups < FIRST_LOOKUPS
        || !Optimization::ParentLists.is_on()
        || !lookups.is_power_of_two()
        || due > MAX_KEPT * 2
        || expected_parents(view, relation.oid(), action) > due
    {
        return None;
    }
    // The budget bounds what a wrong estimate can waste.
    let (budget, mut answers) = ((due * 4).min(MAX_KEPT), Answers::whole());
    let keep = |key: &[Value]| key.iter().any(|value| value.is_null()) || answers.keep(key, true).is_some();
    let kept =
        followed(question).map_or(Vec::new(), |parent| parent.query(&view.store, action, Some(budget as i64), keep));
    (kept.len() < budget && !kept.contains(&false)).then_some(answers)
}

/// The keys of the parents whose followers the caller may act on. They are kept for the snapshot.
pub fn allowing_keys(question: Question) -> Result<Rc<HashSet<Values>>> {
    let Question { view, opened: (relation, _), action, .. } = question;
    if let Some(keys) = view.parent_keys().get(relation.oid(), action) {
        return Ok(keys);
    }
    let list =
        |parent: Followed| parent.probe(question).unwrap_or_else(|| parent.query(&view.store, action, None, texts));
    let keys = followed(question).into_iter().flat_map(list).collect::<Result<_>>()?;
    Ok(view.parent_keys().keep(relation.oid(), action, keys))
}

/// A chain that is too long denies, and a list of parents could not tell.
fn followed(Question { opened: (_, table), .. }: Question) -> Option<Followed> {
    Followed::by(table).filter(|_| table.chain().count() <= MAX_CHAIN)
}
