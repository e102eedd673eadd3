//! Row lists on a protected table: the policies' predicate, and what the planner derives from it.

use std::rc::Rc;

use crate::api::place::scope_sets::MAX_SEARCH_KEYS;
use crate::model::facts::error::Result;
use crate::model::facts::verbs::Action;
use crate::model::tables::row_lists::{EVERY_ROW, Memberships, Principals, RowLists};
use crate::pg::fmgr::call::{Call, FromCall, export};
use crate::pg::fmgr::call_site_cache::RowTest;
use crate::pg::fmgr::results::RowVerdict;
use crate::pg::session::view::CallerView;
use crate::pg::values::value::Value;

export!(list_keys, listed, row_listed, held_keys);

/// Four arguments: the owner, the readers, the writers and the policy.
impl FromCall<'_> for RowLists {
    fn from_call(call: &mut Call) -> Result<Self> {
        let mut list = || Principals::from_call(call);
        Ok(Self { owner: list()?, readers: list()?, writers: list()?, policy: String::from_call(call)? })
    }
}

fn list_keys(action: Action, lists: RowLists) -> Result<Vec<String>> {
    Ok(lists.keys(action))
}

/// The keys already depend on the action. It is an argument so that the planner can tell a read.
fn listed(view: CallerView, _action: Action, keys: Vec<String>) -> Result<bool> {
    Ok(view.logged_in().is_some_and(|caller| caller.memberships(&view.store).admit(&view.store, &keys)))
}

/// What the planner puts in the place of `listed` over `list_keys`.
fn row_listed(
    view: CallerView,
    action: Action,
    lists: RowLists,
) -> Result<RowVerdict<impl FnOnce() -> Option<RowTest>>> {
    let memberships = view.logged_in().map(|caller| Rc::clone(caller.memberships(&view.store)));
    let allowed = listed(view, action, lists.keys(action))?;
    Ok(RowVerdict { allowed, test: move || memberships.map(|memberships| test_by(memberships, action)) })
}

fn test_by(memberships: Rc<Memberships>, action: Action) -> RowTest {
    Box::new(move |columns| {
        let [owner, readers, writers, policy] = columns else { return None };
        let names_caller =
            |column: &Value| column.any_principal(|spelling, entry| memberships.includes(spelling, entry));
        let list = if action == Action::Read { readers } else { writers };
        memberships.admit_row(action, policy.inline_bytes()?, || names_caller(owner), || names_caller(list))
    })
}

/// The values of the index condition that the planner derives from `listed`.
fn held_keys(view: CallerView, action: Action) -> Result<Vec<String>> {
    let keys = view.logged_in().map_or(&[][..], |caller| caller.memberships(&view.store).reading_keys(&view.store));
    Ok(if action == Action::Read && keys.len() <= MAX_SEARCH_KEYS { keys.to_vec() } else { vec![EVERY_ROW.into()] })
}
