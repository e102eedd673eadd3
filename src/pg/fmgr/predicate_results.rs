//! The results of predicates, each of which leaves a quicker way to answer for the rows that follow.

use std::rc::Rc;

use pgrx::pg_sys::{self, Datum};

use super::cached_region::Shortcut;
use super::cached_test::{KeptTest, RowTest};
use super::call::{Call, Returned};
use super::call_site_cache::QuickWay;
use crate::model::facts::error::Result;
use crate::model::place::reach::Region;

/// The answer of a predicate `(need, scope)`, and the region that gives the answer for any other scope.
///
/// With a constant `need`, later rows of the statement then cost one hash probe and nothing else.
pub struct Verdict {
    pub allowed: bool,
    pub region: Option<Rc<Region>>,
}

impl Returned for Verdict {
    fn into_datum(self, call: &mut Call) -> Result<Datum> {
        let is_by_scope =
            |call: &mut Call| call.repeats_for_rows(1) && call.site().argument_types.get(1) == Some(&pg_sys::UUIDOID);
        if let Some(region) = self.region.filter(|_| is_by_scope(call)) {
            call.leave_quick_way(QuickWay::Region(Shortcut::new(region)));
        }
        self.allowed.into_datum(call)
    }
}

/// The answer of a policy's predicate that names no column. PostgreSQL still calls it for each row.
pub struct ForAllRows(pub bool);

impl Returned for ForAllRows {
    fn into_datum(self, call: &mut Call) -> Result<Datum> {
        let result = self.0.into_datum(call)?;
        if call.begins_with_constants(usize::MAX) {
            call.leave_quick_way(QuickWay::Fixed(Some(result)));
        }
        Ok(result)
    }
}

/// The answer of a predicate `(action, columns…)`, and how to make the test for a statement's further rows.
pub struct RowVerdict<Make> {
    pub allowed: bool,
    pub test: Make,
}

impl<Make: FnOnce() -> Option<RowTest>> Returned for RowVerdict<Make> {
    fn into_datum(self, call: &mut Call) -> Result<Datum> {
        if call.repeats_for_rows(1) {
            let columns = call.arguments_from(1)?;
            let made = || (self.test)().map(|test| QuickWay::Test(Box::new(KeptTest::new(test, &columns))));
            if let Some(way) = call.take_quick_way().or_else(made) {
                call.leave_quick_way(way);
            }
        }
        self.allowed.into_datum(call)
    }
}
