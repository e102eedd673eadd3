//! `protect_tree`: a row is a scope, so it needs a whole bundle of verbs. To its followers it is a scope column.

pub mod catch_up;
pub mod rows;
pub mod rows_to_scopes;
mod scopes_to_rows;

use uuid::Uuid;

use super::interface::{Placement, Question, Subtree, is_one_of};
use super::scope_column::{ByScope, sorted_region};
use crate::api::tables::policy::indexes::Index;
use crate::model::caller::Caller;
use crate::model::facts::store::Store;
use crate::model::facts::verbs::Action;
use crate::model::rule::Command;
use crate::model::tables::row::RowPlace;
use crate::pg::catalog::relation::Column;

pub struct Tree<'a> {
    pub id: ByScope<'a>,
    /// A flat table has none.
    pub parent: Option<&'a Column>,
}

impl Placement for Tree<'_> {
    fn describe(&self) -> (&'static str, Option<String>) {
        ("tree", self.id.describe().1)
    }

    fn test(&self, action: Action) -> String {
        let (need, id, parent) =
            (action.bundle(), self.id.0.quoted(), self.parent.map_or("NULL".into(), Column::quoted));
        match action {
            Action::Read => format!("ambit._reads_tree_row('{need}', {id}, {parent}, ctid)"),
            Action::Write | Action::Delete => format!("ambit._holds('{need}', {id})"),
        }
    }

    fn test_for_followers(&self, action: Action) -> String {
        self.id.test(action)
    }

    fn test_of_new_row(&self, command: Command, _: String) -> String {
        // Its trigger checks the parent, which may be a row of the same statement.
        if command == Command::Insert { "ambit.agent_id() IS NOT NULL".into() } else { self.test(Action::Write) }
    }

    fn filter(&self, store: &dyn Store, caller: &Caller) -> Option<String> {
        Some(is_one_of(&self.id.0.quoted(), &sorted_region(store, caller.reach(store), Action::Read.bundle())))
    }

    fn index(&self) -> Option<Index> {
        self.id.index()
    }

    fn place_at(&self, scope: Option<Uuid>) -> Option<RowPlace> {
        Some(RowPlace::Tree(scope))
    }

    fn few_places(&self, question: Question) -> Option<(&Column, Vec<String>)> {
        self.id.few_places(question)
    }

    fn scopes(&self, row: &str) -> Option<String> {
        self.id.scopes(row)
    }

    fn is_within(&self, row: &str, subtree: &mut Subtree) -> Option<String> {
        self.id.is_within(row, subtree)
    }
}
