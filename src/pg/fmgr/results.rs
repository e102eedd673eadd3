//! The results of the functions that policies and plans call for row after row. Each caches what answers for later rows.

use std::cell::RefCell;
use std::rc::Rc;

use pgrx::PgMemoryContexts;
use pgrx::pg_sys::{self, Datum, Oid};

use super::call::{Call, FromCall, Returned};
use super::call_site_cache::{Cached, CachedRegion, FIRST_VALUE, RowTest};
use crate::model::facts::error::{Code, Result};
use crate::model::place::reach::Region;
use crate::pg::session::parent_answers::ParentAnswers;
use crate::pg::session::view::RowOrigin;
use crate::pg::sys::lsyscache;
use crate::pg::values::answers::{self, Answers};
use crate::pg::values::keys;

/// The answer of a predicate `(need, scope)`, and the region that gives the answer for any other scope.
pub struct Verdict {
    pub allowed: bool,
    pub region: Option<Rc<Region>>,
}

impl Returned for Verdict {
    fn into_datum(self, call: &mut Call) -> Result<Option<Datum>> {
        let is_by_id = call.arguments.starting_at(1).next().is_some_and(|scope| scope.type_oid() == pg_sys::UUIDOID);
        if let Some(region) = self.region.filter(|_| is_by_id && call.site().repeats_for_rows(1)) {
            call.site().update(|_| Some(Cached::Region(CachedRegion::new(region))));
        }
        self.allowed.into_datum(call)
    }
}

/// The answer of a policy's predicate that names no column. PostgreSQL still calls it for each row.
pub struct ForAllRows(pub bool);

impl Returned for ForAllRows {
    fn into_datum(self, call: &mut Call) -> Result<Option<Datum>> {
        let result = self.0.into_datum(call)?;
        if call.site().constants == usize::MAX {
            call.site().update(|_| Some(Cached::Result(result)));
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
    fn into_datum(self, call: &mut Call) -> Result<Option<Datum>> {
        if call.site().repeats_for_rows(1) {
            call.site().update(|before| before.or_else(|| (self.test)().map(Cached::Test)));
        }
        self.allowed.into_datum(call)
    }
}

/// The answer of the predicate behind `scope_path` and `via`, whose arguments are `(action, table, values…)`.
#[derive(Default)]
pub struct Answer {
    pub allowed: bool,
    /// How many of the values it depends on, if it is to be kept for the rest of the statement.
    pub keyed_by: Option<usize>,
    /// Where answers are kept from now on, in place of the call's own.
    pub kept_in: Option<Rc<RefCell<Answers>>>,
    /// Under `via`, those that outlast the statement.
    pub by_parents: Option<ParentAnswers>,
}

impl From<bool> for Answer {
    fn from(allowed: bool) -> Self {
        Self { allowed, ..Self::default() }
    }
}

impl Returned for Answer {
    fn into_datum(self, call: &mut Call) -> Result<Option<Datum>> {
        let values = Vec::from_iter(call.arguments.starting_at(FIRST_VALUE));
        let key = self.keyed_by.and_then(|count| values.get(..count));
        let key = key.filter(|key| !key.is_empty() && key.iter().all(|value| answers::can_key(value.type_oid())));
        let keeps_any = key.is_some() || self.kept_in.is_some() || self.by_parents.is_some();
        if keeps_any && call.site().repeats_for_rows(FIRST_VALUE) {
            call.site().update(|before| {
                let mut cached = if let Some(Cached::Answers(before)) = before { before } else { Box::default() };
                cached.answers = self.kept_in.unwrap_or(cached.answers);
                cached.by_parents = self.by_parents.or(cached.by_parents);
                if let Some(key) = key.filter(|_| !values.iter().any(|value| value.is_null())) {
                    cached.answers.borrow_mut().keep(key, self.allowed);
                }
                Some(Cached::Answers(cached))
            });
        }
        self.allowed.into_datum(call)
    }
}

/// The collation of a call that the planner has made. No collation has this OID, so SQL cannot make one.
pub(in crate::pg) const PLANNERS_MARK: Oid = Oid::from_u32(1);

/// As a parameter, refuses a call that the planner has not made.
pub struct ForPlanner;

impl FromCall<'_> for ForPlanner {
    fn from_call(call: &mut Call) -> Result<Self> {
        let is_marked = call.info().fncollation == PLANNERS_MARK;
        is_marked.then_some(Self).ok_or_else(|| Code::Forbidden.error("only the planner can call this function"))
    }
}

/// Values as text, to be returned as an array of whatever type an index holds. Those that are not of it are left out.
pub struct IndexValues(pub Vec<String>);

impl Returned for IndexValues {
    fn into_datum(self, call: &mut Call) -> Result<Option<Datum>> {
        Ok(Some(keys::array_of(&self.0, lsyscache::get_element_type(call.site().return_type))))
    }
}

/// One such value, or NULL. It is the answer to every later call from the same place.
///
/// The statement's snapshot has chosen it, so a row that is newer than that is left to the predicate. For such a row the
/// call returns the other side of the comparison that it is in, which makes that true.
pub struct IndexValue(pub Option<String>);

impl Returned for IndexValue {
    fn into_datum(self, call: &mut Call) -> Result<Option<Datum>> {
        let (&pg_sys::FmgrInfo { fn_expr, fn_mcxt, .. }, site) = (&call.function(), call.site());
        let concurrent = site.rows.as_ref().filter(|rows| rows.origin() == RowOrigin::Concurrent);
        // SAFETY: the call is in progress, from the site that found the source.
        if let Some(other_side) = concurrent.and_then(|rows| unsafe { rows.value_compared_with(fn_expr) }) {
            return Ok(other_side);
        }
        let make = |_: &mut _| keys::datum_of(self.0.as_deref()?, site.return_type);
        // SAFETY: the context is that of the site, so the datum lasts as long.
        let result = unsafe { PgMemoryContexts::For(fn_mcxt).switch_to(make) };
        site.cached = Some((Cached::Result(result), None));
        Ok(result)
    }
}
