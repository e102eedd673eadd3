//! How a protected table's rows are spread over its tenants, from what `ANALYZE` has found.

use std::rc::Rc;

use foldhash::HashMap;
use pgrx::pg_sys::{self, Datum, Oid, SysCacheIdentifier};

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
pub(super) enum Of {
    Place,
    Lists,
}

/// With no statistics, it has no common value and no count.
#[derive(Default)]
pub(super) struct Distribution {
    /// The share of the rows that have each of the common values.
    pub common: HashMap<String, f64>,
    /// How many other values there are.
    pub others: Option<f64>,
}

thread_local! {
    static KNOWN: CatalogueCache<(Oid, Of), Rc<Distribution>> = CatalogueCache::default();
}

impl Distribution {
    pub fn of(table: Oid, of: Of) -> Rc<Self> {
        KNOWN.with(|known| known.get_or_read((table, of), || Rc::new(Self::read(table, of).unwrap_or_default())))
    }

    fn read(table: Oid, of: Of) -> Option<Self> {
        let relation = Relation::open(table.into()).filter(|_| Optimization::ColumnStatistics.is_on())?;
        let protected = relation.protected()?;
        let column = match (of, &protected.protection.place) {
            (Of::Lists, _) => return Self::of_elements(index_on(&relation, Function::ListKeys)?, LEAST_COMMON / 2.0),
            (_, Place::ScopeSet) => return Self::of_elements(index_on(&relation, Function::FlatSet)?, LEAST_COMMON),
            (_, Place::Path { path, .. }) => {
                let first = path.template.placeholders().next().filter(|first| first.fields.is_empty())?;
                protected.columns.named.get(first.column).filter(|_| first.split.is_none())?
            }
            _ => protected.columns.scope.as_ref().or(protected.columns.named.first())?,
        };
        let statistics = Statistics::of(table, column.number, !relation.holds_rows())?;
        let common = statistics.frequencies(pg_sys::STATISTIC_KIND_MCV, LEAST_COMMON);
        let others = (statistics.distinct(rows_of(&relation)) - common.len() as f64).max(1.0);
        Some(Self { common, others: Some(others) })
    }

    fn of_elements(index: Oid, least: f64) -> Option<Self> {
        Some(Self {
            common: Statistics::of(index, 1, false)?.frequencies(pg_sys::STATISTIC_KIND_MCELEM, least),
            others: None,
        })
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

/// A table's index on a call of one of Ambit's functions.
fn index_on(table: &Relation, function: Function) -> Option<Oid> {
    table.indexes().find_map(|index| {
        // SAFETY: the index is open, and the list is a copy of its expressions.
        let expressions: List = unsafe { List::new(pg_sys::RelationGetIndexExpressions(index.as_ptr())) };
        (Function::called_by(expressions.get(0)?.cast()?)? == function).then(|| index.oid().into())
    })
}

/// A row of `pg_statistic`.
pub(super) struct Statistics(pg_sys::HeapTuple);

impl Statistics {
    pub fn of(relation: Oid, column: i16, with_children: bool) -> Option<Self> {
        let cache = SysCacheIdentifier::STATRELATTINH as _;
        // SAFETY: these are the cache's keys. The copy lives in the current memory context.
        let row = unsafe {
            pg_sys::SearchSysCacheCopy(cache, relation.into(), column.into(), with_children.into(), Datum::null())
        };
        (!row.is_null()).then_some(Self(row))
    }

    pub fn row(&self) -> pg_sys::HeapTuple {
        self.0
    }

    fn distinct(&self, rows: f64) -> f64 {
        // SAFETY: the row begins with this struct.
        let stored =
            f64::from(unsafe { (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_statistic>(self.0)).stadistinct });
        // A negative number is a share of the rows.
        if stored < 0.0 { -stored * rows } else { stored }
    }

    fn frequencies(&self, kind: u32, least: f64) -> HashMap<String, f64> {
        let mut slot = pg_sys::AttStatsSlot::default();
        let wanted = (pg_sys::ATTSTATSSLOT_VALUES | pg_sys::ATTSTATSSLOT_NUMBERS) as i32;
        // SAFETY: a slot that is found has that many values of its type, and begins its numbers with one for each.
        unsafe {
            if !pg_sys::get_attstatsslot(&mut slot, self.0, kind as i32, Oid::INVALID, wanted) {
                return HashMap::default();
            }
            let entry = |index: usize| {
                let share = Some(f64::from(*slot.numbers.add(index))).filter(|share| *share >= least)?;
                Some((Value::new(Some(*slot.values.add(index)), slot.valuetype).field_text(&[]).ok()??, share))
            };
            (0..slot.nvalues.min(slot.nnumbers) as usize).filter_map(entry).collect()
        }
    }
}
