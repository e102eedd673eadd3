//! `via`: a row is where the row that it refers to is.

mod answers;
pub mod foreign_keys;
mod orphans;
pub mod parents;

use self::parents::Followed;
use super::interface::{ANY_VALUE, Placement, Question, Subtree, placed_test};
use crate::api::tables::policy::indexes::Index;
use crate::api::tables::protected_table::{Address, Lookup, names, texts};
use crate::model::facts::error::Result;
use crate::model::facts::verbs::Action;
use crate::model::placement::template::Values;
use crate::model::rule::sql;
use crate::model::tables::protection::Columns;
use crate::model::tables::row::{RowAccess, RowPlace};
use crate::pg::catalog::relation::{Column, Relation};
use crate::pg::catalog::table_settings::ProtectedTable;
use crate::pg::fmgr::call::Memo;
use crate::pg::fmgr::results::Answer;
use crate::pg::values::value::Value;

pub struct Via<'a>(pub &'a ProtectedTable);

impl Via<'_> {
    fn parent_name(&self) -> Option<String> {
        Relation::open(self.0.parent.as_ref()?.oid).map(|parent| parent.name())
    }
}

impl Placement for Via<'_> {
    fn describe(&self) -> (&'static str, Option<String>) {
        ("via", self.parent_name().map(|parent| format!("{} -> {parent}", names(&self.0.columns.named).join(", "))))
    }

    fn test(&self, action: Action) -> String {
        placed_test(self.0, action, &self.values())
    }

    fn index(&self) -> Option<Index> {
        self.0.columns.named.first().map(Index::on)
    }

    fn address(&self, row: &Columns<Value>) -> Result<Address> {
        texts(&row.named).map(Address::Values)
    }

    fn wanted_value(&self) -> String {
        self.parent_name().map_or(ANY_VALUE.into(), |parent| format!("the key of a row of {parent} in one of"))
    }

    /// A row with a key is wherever its parent is.
    fn is_in_tables_context(&self, row: &str) -> String {
        sql::any(self.values().iter().map(|key| format!("{row}.{key} IS NULL")))
    }

    fn is_within(&self, _: &str, _: &mut Subtree) -> Option<String> {
        None
    }

    fn values(&self) -> Vec<String> {
        self.0.columns.named.iter().map(Column::quoted).collect()
    }

    fn look_up(&self, lookup: &mut Lookup, key: Values) -> Result<RowAccess> {
        if key.contains(&None) {
            return Ok(RowAccess::at(RowPlace::Scope(self.0.place().context())));
        }
        let parent = Followed::by(self.0);
        let found = parent.as_ref().map_or(Ok(None), |parent| parent.only_row(lookup.store, key))?;
        let found = found.filter(|_| lookup.tables_left > 1);
        // No mark tells that a missing parent is still missing.
        match (lookup.marks.as_mut(), found.as_ref().and_then(|(_, mark)| *mark)) {
            (Some(marks), Some(mark)) => marks.push(mark),
            _ => lookup.marks = None,
        }
        let Some((parent, (row, _))) = parent.zip(found) else { return Ok(RowAccess::at(RowPlace::Scope(None))) };
        lookup.tables_left -= 1;
        parent.table.look_up(lookup, row).map(RowAccess::of_follower)
    }

    fn answer(&self, question: Question, lookups: Memo<usize>, key: &[Value]) -> Result<Answer> {
        if key.len() == self.0.columns.named.len() {
            answers::for_key(question, lookups, key)
        } else {
            Ok(false.into())
        }
    }

    fn first_values(&self, question: Question) -> Result<Vec<String>> {
        Ok(answers::allowing_keys(question)?.iter().filter_map(|key| key.first()?.clone()).collect())
    }
}
