//! `scope_column`, of type `uuid`: a row names its scope.

use uuid::Uuid;

use super::interface::{FEW_PLACES, Placement, Question, Subtree, is_one_of};
use crate::api::tables::policy::indexes::Index;
use crate::model::caller::Caller;
use crate::model::facts::store::Store;
use crate::model::facts::verbs::{Action, Verbs};
use crate::model::place::reach::Reach;
use crate::model::tables::row::RowPlace;
use crate::pg::catalog::relation::Column;

pub struct ByScope<'a>(pub &'a Column);

impl Placement for ByScope<'_> {
    fn describe(&self) -> (&'static str, Option<String>) {
        ("scope_column", Some(self.0.name.clone()))
    }

    fn test(&self, action: Action) -> String {
        format!("ambit.can('{}', {})", action.verb(), self.0.quoted())
    }

    fn filter(&self, store: &dyn Store, caller: &Caller) -> Option<String> {
        Some(is_one_of(&self.0.quoted(), &sorted_region(store, caller.reach(store), Action::Read.verb())))
    }

    fn index(&self) -> Option<Index> {
        Some(Index::on(self.0))
    }

    fn place_at(&self, scope: Option<Uuid>) -> Option<RowPlace> {
        Some(RowPlace::Scope(scope))
    }

    fn wanted_value(&self) -> String {
        "the id of one of".into()
    }

    fn few_places(&self, Question { view, caller, action, .. }: Question) -> Option<(&Column, Vec<String>)> {
        let (reach, need) = (caller.reach(&view.store), action.verb());
        let is_small = reach.estimate_region(&view.store, need) <= FEW_PLACES as f64;
        let region = reach.loaded_region(need).filter(|region| is_small && region.len() <= FEW_PLACES)?;
        Some((self.0, region.iter().map(Uuid::to_string).collect()))
    }

    fn scopes(&self, row: &str) -> Option<String> {
        Some(format!("ARRAY[{row}.{}::uuid]", self.0.quoted()))
    }

    fn is_within(&self, row: &str, _: &mut Subtree) -> Option<String> {
        Some(format!("{row}.{} = ANY ($2)", self.0.quoted()))
    }
}

pub fn sorted_region(store: &dyn Store, reach: &Reach, need: Verbs) -> Vec<Uuid> {
    let mut scopes: Vec<Uuid> = reach.region(store, need).iter().copied().collect();
    scopes.sort_unstable();
    scopes
}
