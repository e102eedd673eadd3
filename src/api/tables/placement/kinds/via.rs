//! `via`: a row is where the row that it refers to is.

use std::rc::Rc;

use super::interface::{ANY_VALUE, Placement, Question, placed_test};
use crate::api::tables::placement::via::parent_list;
use crate::api::tables::placement::via::parent_lookup::Following;
use crate::api::tables::policy::indexes::Index;
use crate::api::tables::protected_table::{Address, Lookup, Row, has_key, texts};
use crate::model::facts::error::Result;
use crate::model::facts::records::ContextId;
use crate::model::facts::verbs::Action;
use crate::model::placement::template::Values;
use crate::model::tables::protection::Columns;
use crate::model::tables::row::{RowAccess, RowPlace};
use crate::pg::catalog::relation::{Column, Relation};
use crate::pg::catalog::table_settings::{Parent, ProtectedTable};
use crate::pg::exec::index_probes::Probe;
use crate::pg::fmgr::call::Memo;
use crate::pg::fmgr::results::Answer;
use crate::pg::store::pages::RowMark;
use crate::pg::store::sql;
use crate::pg::store::tables::Tables;
use crate::pg::values::value::Value;

pub struct Via<'a> {
    pub table: &'a ProtectedTable,
    /// The context whose general knowledge a row with a NULL key is.
    pub general_in: Option<ContextId>,
}

struct ParentRow {
    table: Rc<ProtectedTable>,
    row: Row,
    mark: Option<RowMark>,
}

impl Via<'_> {
    fn parent_name(&self) -> Option<String> {
        Relation::open(self.table.parent.as_ref()?.oid).map(|parent| parent.name())
    }

    /// `None` unless there is exactly one, in a table that is protected.
    fn parent_row(&self, store: &Tables, key: Values) -> Result<Option<ParentRow>> {
        let Some((relation, columns)) = self.table.parent.as_ref().and_then(Parent::open) else { return Ok(None) };
        let Some(parent) = relation.protected() else { return Ok(None) };
        let (key, read) =
            (Vec::from_iter(key.into_iter().flatten()), |row: &[Value]| parent.row_of(row.iter().copied()));
        let found = match Probe::of(&relation, &columns, parent.columns.in_order()) {
            Some(probe) => probe.only_row(store, &key, read),
            None => {
                let deciding: Vec<String> = parent.columns.in_order().map(Column::quoted).collect();
                let query = format!(
                    "SELECT {} FROM {} WHERE {}",
                    deciding.join(", "),
                    relation.keyed_rows(),
                    has_key(&columns)
                );
                let mut rows = sql::scan_as_owner(&relation, store, &query, &[&key], read);
                rows.pop().filter(|_| rows.is_empty()).map(|row| (row, None))
            }
        };
        let Some((row, mark)) = found else { return Ok(None) };
        Ok(Some(ParentRow { table: parent, row: row?, mark }))
    }
}

impl Placement for Via<'_> {
    fn describe(&self) -> (&'static str, Option<String>) {
        let named: Vec<&str> = self.table.columns.named.iter().map(|column| column.name.as_str()).collect();
        ("via", self.parent_name().map(|parent| format!("{} -> {parent}", named.join(", "))))
    }

    fn test(&self, action: Action) -> String {
        placed_test(self.table, action, &self.values())
    }

    fn index(&self) -> Option<Index> {
        self.table.columns.named.first().map(Index::on)
    }

    fn address(&self, row: &Columns<Value>) -> Result<Address> {
        texts(&row.named).map(Address::Values)
    }

    fn wanted_value(&self) -> String {
        self.parent_name().map_or(ANY_VALUE.into(), |parent| format!("the key of a row of {parent} in one of"))
    }

    fn values(&self) -> Vec<String> {
        self.table.columns.named.iter().map(Column::quoted).collect()
    }

    fn look_up(&self, lookup: &mut Lookup, key: Values) -> Result<RowAccess> {
        if key.contains(&None) {
            return Ok(RowAccess::at(RowPlace::Scope(self.general_in)));
        }
        let found = self.parent_row(lookup.store, key)?.filter(|_| lookup.tables_left > 1);
        // No mark tells that a missing parent is still missing.
        match (lookup.marks.as_mut(), found.as_ref().and_then(|found| found.mark)) {
            (Some(marks), Some(mark)) => marks.push(mark),
            _ => lookup.marks = None,
        }
        let Some(ParentRow { table, row, .. }) = found else { return Ok(RowAccess::at(RowPlace::Scope(None))) };
        lookup.tables_left -= 1;
        table.look_up(lookup, row).map(RowAccess::of_follower)
    }

    fn answer(&self, question: Question, lookups: Memo<usize>, key: &[Value]) -> Result<Answer> {
        let Question { view, caller, opened: (relation, table), action } = question;
        if key.len() != table.columns.named.len() {
            return Ok(false.into());
        }
        Following { view, caller, relation, table, action }.answer(lookups, key)
    }

    fn first_values(&self, question: Question) -> Result<Vec<String>> {
        let Question { view, caller, opened: (relation, table), action } = question;
        let keys = parent_list::allowing(view, caller, relation.oid(), table, action)?;
        Ok(keys.iter().filter_map(|key| key.first()?.clone()).collect())
    }
}
