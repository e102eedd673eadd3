//! The answer for one row under `via`, by whichever way is cheapest: a kept answer, a lookup, or a list of all parents.

use std::cell::RefCell;
use std::rc::Rc;

use super::parent_list;
use crate::api::tables::protected_table::{Address, Row, texts};
use crate::model::caller::Caller;
use crate::model::facts::error::Result;
use crate::model::facts::verbs::Action;
use crate::pg::catalog::relation::Relation;
use crate::pg::catalog::table_settings::ProtectedTable;
use crate::pg::fmgr::call::Memo;
use crate::pg::fmgr::results::Answer;
use crate::pg::optimize::selectivity::expected_parents;
use crate::pg::session::view::View;
use crate::pg::sys::optimizations::Optimization;
use crate::pg::values::answers::{Answers, Key, MAX_KEPT};
use crate::pg::values::value::Value;

/// Parents looked up one by one before listing all that allow is first considered. It is again at each doubling.
const FIRST_LOOKUPS: usize = 32;
/// A lookup costs about as much as listing eight, and a scan that has needed many will need more.
const LISTED_PER_LOOKUP: usize = 32;

/// What one place in one statement asks about a table.
pub struct Following<'a> {
    pub view: &'a View,
    pub caller: &'a Caller,
    pub relation: &'a Relation,
    pub table: &'a Rc<ProtectedTable>,
    pub action: Action,
}

impl Following<'_> {
    pub fn answer(&self, lookups: Memo<usize>, key: &[Value]) -> Result<Answer> {
        let Self { view, caller, relation, table, action } = *self;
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
        let whole = if is_paid_for { None } else { self.listed_if_cheaper(lookups) };
        let answer = if kept_as.is_some() { allowed.into() } else { for_statement(allowed) };
        Ok(Answer { kept_in: whole.map(RefCell::new).map(Rc::new), by_parents: kept, ..answer })
    }

    fn listed_if_cheaper(&self, Memo(memo): Memo<usize>) -> Option<Answers> {
        let lookups = memo.take().unwrap_or_default() + 1;
        memo.replace(Some(lookups));
        let due = lookups * LISTED_PER_LOOKUP;
        if lookups < FIRST_LOOKUPS
            || !Optimization::ParentLists.is_on()
            || !lookups.is_power_of_two()
            || due > MAX_KEPT * 2
            || expected_parents(self.view, self.relation.oid(), self.action) > due
        {
            return None;
        }
        // The budget bounds what a wrong estimate can waste.
        let (budget, mut answers) = ((due * 4).min(MAX_KEPT), Answers::whole());
        let kept = parent_list::by_query(self.view, self.table, self.action, Some(budget), |key| {
            key.iter().any(|value| value.is_null()) || answers.keep(key, true).is_some()
        });
        (kept.len() < budget && !kept.contains(&false)).then_some(answers)
    }
}
