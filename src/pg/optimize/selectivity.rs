//! How much of a table a predicate lets the caller see, and by which values.

use pgrx::pg_sys::{self, Oid};

use super::statistics::{self, Distribution, Values};
use crate::model::caller::Caller;
use crate::model::facts::names;
use crate::model::facts::verbs::{Action, Verbs};
use crate::model::placement::{PathPlace, Place};
use crate::model::tables::protection::MAX_CHAIN;
use crate::pg::catalog::relation::Relation;
use crate::pg::catalog::table_settings::ProtectedTable;
use crate::pg::planner::conditions::Builder;
use crate::pg::planner::predicates::{Predicate, Test, value_of};
use crate::pg::session::view::CallerView;
use crate::pg::sys::nodes::Ptr;

/// A table's tenants need no scopes, so a small tree says little about their number. This is PostgreSQL's own guess.
const FEWEST_TENANTS: f64 = 200.0;
/// Of the rows that name a caller who is too rare for the statistics.
const LISTED_SHARE: f64 = 0.0005;
/// Under `via`, a caller that is expected to have more parents than this does not get them listed for an estimate.
const MAX_LISTED_PARENTS: f64 = 200.0;
const LEAST_SHARE: f64 = 1e-9;

/// What a caller sees of a table.
pub(super) struct Estimate {
    pub share: f64,
    /// About how many values the subject has in those rows, or none where an index is not asked for each.
    pub count: f64,
    /// Every value that the subject has in a row that it sees, where those are at hand and few enough.
    pub values: Option<Vec<String>>,
}

impl Predicate {
    /// The values that a parallel worker's leader has found to be few. They are listed whatever that takes.
    pub fn few_values(self, view: &CallerView, most_values: usize) -> Option<Vec<String>> {
        Estimation { view, caller: view.logged_in()?, most_values, is_thorough: true }.of(self).values
    }

    pub(super) fn estimate(self, view: &CallerView, most_values: usize) -> Estimate {
        let estimate = match view.logged_in() {
            Some(caller) => Estimation { view, caller, most_values, is_thorough: false }.of(self),
            None => (1.0 / view.scopes_in_tree().max(FEWEST_TENANTS)).into(),
        };
        Estimate { share: estimate.share.clamp(LEAST_SHARE, 1.0), ..estimate }
    }
}

impl From<f64> for Estimate {
    fn from(share: f64) -> Self {
        Self { share, count: 0.0, values: None }
    }
}

#[derive(Clone, Copy)]
struct Estimation<'a> {
    view: &'a CallerView,
    caller: &'a Caller,
    most_values: usize,
    is_thorough: bool,
}

impl Estimation<'_> {
    fn of(self, Predicate { test, table }: Predicate) -> Estimate {
        match test {
            Test::Scope(need) => self.by_scopes(table, need),
            Test::Set(action) => self.by_scopes(table, action.verb()).share.into(),
            Test::Lists => self.by_lists(table).into(),
            Test::Placed(action, level) => {
                let Some(protected) = Relation::open(table.into()).and_then(|table| table.protected()) else {
                    return 1.0.into();
                };
                match &protected.protection.place {
                    _ if level == 0 => self.by_place(table, &protected, action, MAX_CHAIN),
                    // PostgreSQL estimates these for itself, from the slots.
                    Place::Path { path, .. } => {
                        Estimate { values: self.later_values(path, action.verb(), level), ..1.0.into() }
                    }
                    _ => 1.0.into(),
                }
            }
        }
    }

    fn reads_grants(self) -> bool {
        self.is_thorough || self.caller.reach(&self.view.store).has_few_grants(&self.view.store)
    }

    fn later_values(self, path: &PathPlace, need: Verbs, level: usize) -> Option<Vec<String>> {
        let (store, (_, placeholder)) = (&self.view.store, path.template.placeholder_at(level)?);
        let reach = self.caller.reach(store);
        let is_known = path.context == self.caller.context && placeholder.split.is_none() && self.reads_grants();
        let values = is_known.then(|| self.caller.finder.reached_values(store, reach, need, &path.template))?;
        values.get(level)?.as_ref().filter(|values| values.len() <= self.most_values).cloned()
    }

    fn by_scopes(self, table: Oid, need: Verbs) -> Estimate {
        let (store, distribution) = (&self.view.store, Distribution::of(table, Values::Place));
        let reach = self.caller.reach(store);
        let (count, scopes) = (reach.estimate_region(store, need), self.view.scopes_in_tree());
        let holds = |id: &str| names::as_id(id).is_some_and(|id| reach.allows(store, need, id));
        // The count takes in scopes that have no rows, and so the whole tree is its measure.
        let share = distribution.share(count, (scopes - distribution.common.len() as f64).max(1.0), holds);
        let region = if self.is_thorough { Some(reach.region(store, need)) } else { reach.loaded_region(need) };
        let few = region.filter(|region| region.len() <= self.most_values);
        Estimate { share, count, values: few.map(|region| region.iter().map(|id| id.to_string()).collect()) }
    }

    fn by_lists(self, table: Oid) -> f64 {
        let (store, distribution) = (&self.view.store, Distribution::of(table, Values::Lists));
        if self.caller.is_manager() {
            return 1.0;
        }
        let keys = self.caller.memberships(store).reading_keys(store);
        keys.iter().filter_map(|key| distribution.common.get(key)).sum::<f64>().max(LISTED_SHARE)
    }

    fn by_place(self, oid: Oid, table: &ProtectedTable, action: Action, tables_left: usize) -> Estimate {
        match &table.protection.place {
            Place::Context(_) => 1.0.into(),
            Place::Scope | Place::ScopeSet | Place::Tree { .. } => self.by_scopes(oid, action.verb()).share.into(),
            Place::Path { path, .. } => self.by_path(oid, path, action.verb()),
            Place::Via { .. } => self.by_parents(oid, table, action, tables_left).unwrap_or(1.0.into()),
        }
    }

    fn by_path(self, table: Oid, path: &PathPlace, need: Verbs) -> Estimate {
        let (store, finder) = (&self.view.store, &self.caller.finder);
        let reach = self.caller.reach(store);
        if path.context != self.caller.context {
            return 0.0.into();
        }
        if !self.reads_grants() {
            let top = finder.above_values(store, path.context, &path.template);
            let reaches_all = top.is_some_and(|top| reach.allowed_on(store, &top).contains(need));
            let count = if reaches_all { f64::INFINITY } else { reach.estimate_region(store, need) };
            return Estimate { share: count / self.view.scopes_in_tree().max(FEWEST_TENANTS), count, values: None };
        }
        let values = finder.reached_values(store, reach, need, &path.template);
        match (values.first().and_then(Option::as_deref), path.template.placeholders().next()) {
            // A value that is split also stands for those that continue it.
            (Some(values), Some(first)) if first.split.is_some() => self.by_values(table, values).share.into(),
            (Some(values), _) => self.by_values(table, values),
            (None, _) => 1.0.into(),
        }
    }

    fn by_parents(self, oid: Oid, table: &ProtectedTable, action: Action, tables_left: usize) -> Option<Estimate> {
        let relation = Relation::open(table.parent.as_ref().filter(|_| tables_left > 1)?.oid)?;
        let (parent, parent_oid) = (relation.protected()?, relation.oid().into());
        let by_lists = if parent.columns.lists.is_some() { self.by_lists(parent_oid) } else { 1.0 };
        let share = Self { most_values: 0, is_thorough: false, ..self }
            .by_place(parent_oid, &parent, action, tables_left - 1)
            .share
            * by_lists;
        // A table that has not been analysed could have any number of rows.
        let count = share * statistics::rows_of(&relation);
        let keys = (self.is_thorough || (count > 0.0 && count <= MAX_LISTED_PARENTS))
            .then(|| first_keys(oid, action))
            .flatten();
        Some(keys.map_or(Estimate { share, count, values: None }, |keys| self.by_values(oid, &keys)))
    }

    /// The values are in order.
    fn by_values(self, table: Oid, values: &[String]) -> Estimate {
        let distribution = Distribution::of(table, Values::Place);
        let others = distribution.others.unwrap_or_else(|| self.view.scopes_in_tree().max(FEWEST_TENANTS));
        let holds = |value: &str| values.binary_search_by(|held| held.as_str().cmp(value)).is_ok();
        let few = (values.len() <= self.most_values).then(|| values.to_vec());
        let count = values.len() as f64;
        Estimate { share: distribution.share(count, others, holds), count, values: few }
    }
}

/// What an index on a `via` table's key would be asked for, in order. The statement then finds it listed.
fn first_keys(table: Oid, action: Action) -> Option<Vec<String>> {
    // SAFETY: the nodes are used before this function returns. The call gives an array of text.
    let mut keys: Vec<String> = unsafe {
        let build = Builder::new();
        let call = build.listed_values(c"_placed_values", build.constant(&action.name()), table, pg_sys::TEXTOID)?;
        let listed = pg_sys::evaluate_expr(call.raw().cast(), pg_sys::TEXTARRAYOID, -1, pg_sys::DEFAULT_COLLATION_OID);
        value_of(Ptr::new(listed.cast()))?
    };
    keys.sort_unstable();
    keys.dedup();
    Some(keys)
}

/// About how many parents allow an action on the rows of a table that follows them by `via`.
pub fn expected_parents(view: &CallerView, table: u32, action: Action) -> usize {
    Predicate { test: Test::Placed(action, 0), table: table.into() }.estimate(view, 0).count as usize
}
