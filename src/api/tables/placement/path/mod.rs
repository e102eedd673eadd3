//! `scope_path`: the deepest scope on a path that is made from the row's values.

pub mod creator;
pub mod reserved_houses;
pub mod search;

use super::interface::{FEW_PLACES, Placement, Question, Subtree, placed_test};
use crate::api::tables::policy::indexes::Index;
use crate::api::tables::protected_table::{Address, Lookup, names, placeholder_sql, placeholder_values, texts};
use crate::model::facts::error::Result;
use crate::model::facts::records::WhenNull;
use crate::model::facts::verbs::Action;
use crate::model::placement::PathPlace;
use crate::model::placement::template::Values;
use crate::model::rule::Command;
use crate::model::tables::protection::Columns;
use crate::model::tables::row::{RowAccess, RowPlace};
use crate::pg::catalog::relation::Column;
use crate::pg::catalog::table_settings::ProtectedTable;
use crate::pg::fmgr::call::Memo;
use crate::pg::fmgr::results::Answer;
use crate::pg::session::view::RowOrigin;
use crate::pg::values::value::Value;

pub struct ByPath<'a> {
    pub table: &'a ProtectedTable,
    pub path: &'a PathPlace,
    pub when_null: WhenNull,
}

impl Placement for ByPath<'_> {
    fn describe(&self) -> (&'static str, Option<String>) {
        ("scope_path", Some(self.path.template.show(&names(&self.table.columns.named), "/")))
    }

    fn test(&self, action: Action) -> String {
        placed_test(self.table, action, &self.values())
    }

    fn test_of_new_row(&self, command: Command, second_look: String) -> String {
        // Whoever inserts the first row at a path gets its scope, and only the second look makes that.
        match command == Command::Insert && self.table.place().creator().is_some() {
            true => second_look,
            false => format!("{} OR {second_look}", self.test(Action::Write)),
        }
    }

    fn index(&self) -> Option<Index> {
        let first = self.path.template.placeholders().next()?;
        Some(Index::Value { sql: placeholder_sql(first, &self.table.columns.named), by_start: first.split.is_some() })
    }

    fn address(&self, row: &Columns<Value>) -> Result<Address> {
        placeholder_values(&self.path.template, &row.named).map(Address::Values)
    }

    fn few_places(&self, Question { view, caller, action, .. }: Question) -> Option<(&Column, Vec<String>)> {
        let (store, reach, template) = (&view.store, caller.reach(&view.store), &self.path.template);
        if self.when_null != WhenNull::Deny || self.path.context != caller.context || !reach.has_few_grants(store) {
            return None;
        }
        let first = template.placeholders().next().filter(|first| first.is_whole())?;
        let values = caller.finder.reached_values(store, reach, action.verb(), template)[0].clone();
        Some((self.table.columns.named.get(first.column)?, values.filter(|values| values.len() <= FEW_PLACES)?))
    }

    fn is_within(&self, _: &str, subtree: &mut Subtree) -> Option<String> {
        let path = Some(self.path).filter(|path| path.context == subtree.context)?;
        let spelled = search::spells_subtree(&path.template, &self.table.columns.named, subtree)?;
        // Under `'general'` a row with any NULL is at the root.
        let required = self.values().into_iter().filter(|_| self.when_null == WhenNull::General);
        Some(required.fold(spelled, |test, value| format!("{test} AND {value} IS NOT NULL")))
    }

    fn values(&self) -> Vec<String> {
        self.path.template.placeholders().map(|value| placeholder_sql(value, &self.table.columns.named)).collect()
    }

    fn look_up(&self, lookup: &mut Lookup, values: Values) -> Result<RowAccess> {
        let found = lookup.finder.place(lookup.store, self.path, self.when_null, &values);
        Ok(RowAccess::at(RowPlace::Scope(found.scope.map(|scope| scope.id))))
    }

    fn answer(&self, question: Question, _: Memo<usize>, given: &[Value]) -> Result<Answer> {
        let Question { view, caller, opened: (relation, _), action } = question;
        let Self { path, when_null, .. } = *self;
        let mut values = texts(given)?;
        values.truncate(path.template.placeholders().count());
        if view.origin != RowOrigin::Snapshot
            && let Some(allowed) = creator::allows_claimed(view, path, &values, action)?
        {
            return Ok(allowed.into());
        }
        let answers = view.answers(relation, action, given);
        let known = answers.borrow_mut().find(given.iter().copied()).copied().filter(|_| !values.contains(&None));
        if let Some(allowed) = known {
            return Ok(Answer { kept_in: Some(answers), ..allowed.into() });
        }
        let found = caller.finder.place(&view.store, path, when_null, &values);
        let verbs = found.scope.map(|scope| caller.reach(&view.store).allowed_on(&view.store, &scope));
        let allowed = verbs.is_some_and(|verbs| verbs.contains(action.verb()));
        let keyed_by = path.template.values_in(found.segments_read).max(1);
        Ok(Answer { keyed_by: Some(keyed_by), kept_in: Some(answers), ..allowed.into() })
    }

    fn first_values(&self, question @ Question { view, caller, action, .. }: Question) -> Result<Vec<String>> {
        let (store, template) = (&view.store, &self.path.template);
        let Some(first) = template.placeholders().next().filter(|_| self.path.context == caller.context) else {
            return Ok(Vec::new());
        };
        match caller.finder.reached_values(store, caller.reach(store), action.verb(), template)[0].as_deref() {
            Some(values) if first.split.is_none() => Ok(values.to_vec()),
            starts => search::first_values_in(question, first, starts),
        }
    }
}
