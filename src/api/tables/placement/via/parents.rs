//! Reading the rows that a table follows by `via`, past their policies.

use std::rc::Rc;
use std::slice;

use crate::api::tables::placement::interface::Question;
use crate::api::tables::protected_table::{Row, column_list, has_key, texts};
use crate::model::facts::error::Result;
use crate::model::facts::verbs::Action;
use crate::model::placement::template::Values;
use crate::pg::catalog::relation::{Column, Relation};
use crate::pg::catalog::table_settings::ProtectedTable;
use crate::pg::exec::index_probes::Probe;
use crate::pg::store::pages::RowMark;
use crate::pg::store::sql;
use crate::pg::store::tables::Tables;
use crate::pg::values::value::Value;

/// With more parents than this, one query is cheaper than probes.
const MAX_PROBED_ROWS: usize = 64;

pub struct Followed {
    pub relation: Relation,
    pub key: Vec<Column>,
    pub table: Rc<ProtectedTable>,
}

impl Followed {
    /// `None` if it is gone, or is not protected.
    pub fn by(follower: &ProtectedTable) -> Option<Self> {
        let (relation, key) = follower.parent.as_ref()?.open()?;
        Some(Self { table: relation.protected()?, relation, key })
    }

    /// `None` unless exactly one row has the key.
    pub fn only_row(&self, store: &Tables, key: Values) -> Result<Option<(Row, Option<RowMark>)>> {
        let key = Vec::from_iter(key.into_iter().flatten());
        let read = |row: &[Value]| self.table.row_of(row.iter().copied());
        let mut rows = match Probe::of(&self.relation, &self.key, self.table.columns.in_order()) {
            Some(probe) => probe.rows(store, [&key[..]], 2, |row, mark| (read(row), mark())),
            None => {
                let (deciding, from) = (column_list(self.table.columns.in_order()), self.relation.keyed_rows());
                let query = format!("SELECT {deciding} FROM {from} WHERE {}", has_key(&self.key));
                sql::scan_as_owner(&self.relation, store, &query, &[&key], |row| (read(row), None))
            }
        };
        rows.pop().filter(|_| rows.is_empty()).map(|(row, mark)| Ok((row?, mark))).transpose()
    }

    /// Reads the key of each row whose followers the caller may act on.
    pub fn query<T>(
        &self,
        store: &Tables,
        action: Action,
        limit: Option<i64>,
        read: impl FnMut(&[Value]) -> T,
    ) -> Vec<T> {
        // With the LIMIT in plain sight, the planner would hope for early matches and scan the table.
        let query = format!(
            "WITH allowing AS MATERIALIZED (SELECT {} FROM {} WHERE {}) TABLE allowing LIMIT $1",
            column_list(&self.key),
            self.relation.keyed_rows(),
            self.table.allows_follower(action)
        );
        sql::scan_as_owner(&self.relation, store, &query, &[&limit], read)
    }

    /// The same keys, if they are few, and in a few places that an index finds.
    pub fn probe(&self, question: Question) -> Option<Vec<Result<Values>>> {
        let (store, caller, table, placement) =
            (&question.view.store, question.caller, &self.table, self.table.placement());
        let (column, places) = placement.few_places(question)?;
        let probe =
            Probe::of(&self.relation, slice::from_ref(column), self.key.iter().chain(table.columns.in_order()))?;
        let read = |row: &[Value]| {
            let (key, deciding) = row.split_at(self.key.len());
            Ok((texts(key)?, table.row_of(deciding.iter().copied())?))
        };
        let rows = probe.rows(store, places.iter().map(slice::from_ref), MAX_PROBED_ROWS + 1, |row, _| read(row));
        let allowed = |(key, row)| {
            let access = table.access(store, &caller.finder, row)?.of_follower();
            Ok(caller.allows_row(store, question.action, &access).then_some(key))
        };
        (rows.len() <= MAX_PROBED_ROWS)
            .then(|| rows.into_iter().filter_map(|row| row.and_then(allowed).transpose()).collect())
    }
}
