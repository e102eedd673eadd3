//! No place of its own: the whole table is in one context.

use uuid::Uuid;

use super::interface::{Placement, Subtree};
use crate::api::tables::policy::indexes::Index;
use crate::model::caller::Caller;
use crate::model::facts::records::ContextId;
use crate::model::facts::store::Store;
use crate::model::facts::verbs::Action;
use crate::model::rule::Command;
use crate::model::tables::row::RowPlace;

pub struct InContext(pub ContextId);

impl Placement for InContext {
    fn describe(&self) -> (&'static str, Option<String>) {
        ("context", None)
    }

    fn test(&self, action: Action) -> String {
        format!("ambit._in_context('{}', '{}')", action.name(), self.0)
    }

    fn test_of_new_row(&self, _: Command, _: String) -> String {
        self.test(Action::Write)
    }

    fn filter(&self, store: &dyn Store, caller: &Caller) -> Option<String> {
        caller.allows_unscoped(store, Action::Read, self.0).then(|| "true".into())
    }

    fn index(&self) -> Option<Index> {
        None
    }

    fn place_at(&self, _: Option<Uuid>) -> Option<RowPlace> {
        Some(RowPlace::Context(self.0))
    }

    fn is_within(&self, _: &str, _: &mut Subtree) -> Option<String> {
        None
    }
}
