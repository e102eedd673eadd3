//! How a protected table's rows are spread over its tenants, from what `ANALYZE` has found.

use std::rc::Rc;

use foldhash::HashMap;
use pgrx::pg_sys::{self, Datum, Oid, STATISTIC_KIND_MCELEM as MCELEM, STATISTIC_KIND_MCV as MCV, SysCacheIdentifier};

use crate::model::placement::Place;
use crate::pg::catalog::relation::Relation;
use crate::pg::catalog::table_settings::CatalogueCache;
use crate::pg::planner::predicates::Function;
use crate::pg::sys::nodes::List;
use crate::pg::sys::optimizations::Optimization;
use crate::pg::values::value::Value;

/// A value in fewer rows than this is no big tenant, and may be among the most common by chance.
const LEAST_COMMON: f64 = 0.001;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Values {
    Place,
    Lists,
}

type Shares = HashMap<String, f64>;

/// With no statistics, it has no common value and no count.
#[derive(Default)]
pub(super) struct Distribution {
    /// The share of the rows that have each of the common values.
    pub common: Shares,
    /// How many other values there are.
    pub others: Option<f64>,
}

thread_local! {
    static KNOWN: CatalogueCache<(Oid, Values), Rc<Distribution>> = CatalogueCache::default();
}

impl Distribution {
    pub fn of(table: Oid, of: Values) -> Rc<Self> {
        KNOWN.with(|known| known.get_or_read((table, of), || Rc::new(Self::read(table, of).unwrap_or_default())))
    }

    fn read(table: Oid, of: Values) -> Option<Self> {
        let relation = Relation::open(table.into()).filter(|_| Optimization::ColumnStatistics.is_on())?;
        let protected = relation.protected()?;
        let column = match (of, &protected.protection.place) {
            (Values::Lists, _) => return Self::of_elements(&relation, Function::ListKeys, LEAST_COMMON / 2.0),
            (_, Place::ScopeSet) => return Self::of_elements(&relation, Function::FlatSet, LEAST_COMMON),
            (_, Place::Path { path, .. }) => {
                let first = path.template.placeholders().next().filter(|first| first.fields.is_empty())?;
                protected.columns.named.get(first.column).filter(|_| first.split.is_none())?
            }
            _ => protected.columns.scope.as_ref().or(protected.columns.named.first())?,
        };
        let (common, stored) = common_values(table, column.number, !relation.holds_rows(), MCV, LEAST_COMMON)?;
        // A negative number is a share of the rows.
        let distinct = if stored < 0.0 { -stored * rows_of(&relation) } else { stored };
        Some(Self { others: Some((distinct - common.len() as f64).max(1.0)), common })
    }

    /// Of the elements of the arrays that one of Ambit's functions makes for an index of the table.
    fn of_elements(table: &Relation, function: Function, least: f64) -> Option<Self> {
        let index = table.indexes().find(|index| {
            // SAFETY: the index is open, and the list is a copy of its expressions.
            let expressions: List = unsafe { List::new(pg_sys::RelationGetIndexExpressions(index.as_ptr())) };
            expressions.get(0).and_then(|first| Function::called_by(first.cast()?)) == Some(function)
        })?;
        Some(Self { common: common_values(index.oid().into(), 1, false, MCELEM, least)?.0, others: None })
    }

    /// The share of the rows that have one of `count` values. `holds` tells which of the common ones are among those,
    /// and the other rows are taken to be spread evenly over `others` values.
    pub fn share(&self, count: f64, others: f64, holds: impl Fn(&str) -> bool) -> f64 {
        let held: Vec<f64> = self.common.iter().filter(|(value, _)| holds(value)).map(|(_, share)| *share).collect();
        // Elements of arrays can add up to more than all rows.
        let rest = if self.others.is_some() { (1.0 - self.common.values().sum::<f64>()).max(0.0) } else { 1.0 };
        held.iter().sum::<f64>() + rest * ((count - held.len() as f64).max(0.0) / others).min(1.0)
    }
}

/// As of the last `ANALYZE`, and none before the first.
pub(super) fn rows_of(table: &Relation) -> f64 {
    f64::from(table.class().reltuples).max(0.0)
}

/// A copy of a column's row of `pg_statistic`, in the current memory context.
pub(super) fn row_of(relation: Oid, column: i16, with_children: bool) -> Option<pg_sys::HeapTuple> {
    let (cache, none) = (SysCacheIdentifier::STATRELATTINH as _, Datum::null());
    // SAFETY: these are the cache's keys.
    let row = unsafe { pg_sys::SearchSysCacheCopy(cache, relation.into(), column.into(), with_children.into(), none) };
    (!row.is_null()).then_some(row)
}

/// The values that have at least that share of the rows, from one kind of statistics, and the column's `stadistinct`.
fn common_values(relation: Oid, column: i16, with_children: bool, kind: u32, least: f64) -> Option<(Shares, f64)> {
    let (row, mut slot) = (row_of(relation, column, with_children)?, pg_sys::AttStatsSlot::default());
    let wanted = (pg_sys::ATTSTATSSLOT_VALUES | pg_sys::ATTSTATSSLOT_NUMBERS) as i32;
    // SAFETY: the row begins with that struct. A slot has that many values of its type, and begins its numbers with one
    // for each. One that is not found has none.
    unsafe {
        pg_sys::get_attstatsslot(&mut slot, row, kind as i32, Oid::INVALID, wanted);
        let entry = |index: usize| {
            let share = Some(f64::from(*slot.numbers.add(index))).filter(|share| *share >= least)?;
            Some((Value::new(Some(*slot.values.add(index)), slot.valuetype).field_text(&[]).ok()??, share))
        };
        let distinct = (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_statistic>(row)).stadistinct;
        Some(((0..slot.nvalues.min(slot.nnumbers) as usize).filter_map(entry).collect(), distinct.into()))
    }
}
