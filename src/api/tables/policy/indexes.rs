//! The indexes that let an agent that sees few of a table's rows find them.

use crate::model::facts::verbs::Action;
use crate::pg::catalog::relation::Column;
use crate::pg::catalog::table_settings::ProtectedTable;
use crate::pg::store::sql;
use crate::pg::values::value::ObjectId;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Index {
    /// A B-tree that starts with a column or a field of one. A value that is split is searched by its start.
    Value { sql: String, by_start: bool },
    /// A GIN index on a call of one of Ambit's functions.
    Call { function: &'static str, sql: String },
}

impl Index {
    pub fn on(column: &Column) -> Self {
        Self::Value { sql: column.quoted(), by_start: false }
    }

    pub fn create(&self, table: &str) -> String {
        match self {
            Self::Value { sql, by_start: false } => format!("CREATE INDEX ON {table} ({sql})"),
            Self::Value { sql, by_start: true } => format!("CREATE INDEX ON {table} ({sql} text_pattern_ops)"),
            Self::Call { sql, .. } => format!("CREATE INDEX ON {table} USING gin ({sql})"),
        }
    }

    /// The table's valid, whole indexes that serve as this one.
    pub fn served_by(&self, oid: u32) -> Vec<String> {
        let (value, by_start, function) = match self {
            Self::Value { sql, by_start } => (Some(sql.as_str()), *by_start, None),
            Self::Call { function, .. } => (None, false, Some(format!("ambit.{function}"))),
        };
        sql::query(
            "SELECT to_json(indexrelid::regclass::text)
             FROM pg_index JOIN pg_opclass o ON o.oid = indclass[0] JOIN pg_am am ON am.oid = opcmethod
             WHERE indrelid = $1 AND indisvalid AND indpred IS NULL AND CASE
                 WHEN $4 IS NULL THEN amname = 'btree' AND (NOT $3 OR opcname LIKE '%pattern_ops')
                     AND regexp_replace(pg_get_indexdef(indexrelid, 1, true), '[()]|::(text|jsonb)', '', 'g') = translate($2, '()', '')
                 ELSE amname = 'gin' AND indkey[0] = 0 AND EXISTS (
                     SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = indexrelid
                                             AND refclassid = 'pg_proc'::regclass AND refobjid = $4::regproc) END",
            &[&ObjectId(oid), &value, &by_start, &function],
        )
    }

    /// An index on a value stays: it may be the user's own, and is of use without Ambit.
    pub fn drop_from(&self, oid: u32) {
        if matches!(self, Self::Call { .. }) {
            // A partition's share of an index above belongs to the settings of the table above.
            let own: Vec<String> = sql::query(
                "SELECT to_json(oid::regclass) FROM pg_class WHERE oid = ANY ($1::regclass[]) AND NOT relispartition",
                &[&self.served_by(oid)],
            );
            own.iter().for_each(|name| sql::run_ddl(&format!("DROP INDEX {name}")));
        }
    }
}

impl ProtectedTable {
    pub fn indexes(&self) -> Vec<Index> {
        let by_place = self.placement().index();
        let by_lists = self.list_keys(Action::Read).map(|sql| Index::Call { function: "_list_keys", sql });
        let by_member = self.synced.as_ref().and_then(|synced| synced.columns.get(synced.membership.agent_column()?));
        let by_member = by_member.map(Index::on).filter(|index| by_place.as_ref() != Some(index));
        [by_place, self.columns.parent.as_ref().map(Index::on), by_lists, by_member].into_iter().flatten().collect()
    }

    pub fn missing_indexes(&self, oid: u32) -> Vec<Index> {
        self.indexes().into_iter().filter(|index| index.served_by(oid).is_empty()).collect()
    }

    /// Makes those that the table lacks. True if the planner estimates from the statistics of one of them.
    pub fn make_indexes(&self, oid: u32) -> bool {
        let missing = self.missing_indexes(oid);
        missing.iter().for_each(|index| sql::run_ddl(&index.create(&self.name)));
        missing.iter().any(|index| matches!(index, Index::Call { .. }))
    }
}
