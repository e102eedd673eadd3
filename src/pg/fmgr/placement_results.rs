//! The results of the functions behind `scope_path` and `via`, whose arguments are `(action, table, values…)`.

use std::cell::RefCell;
use std::rc::Rc;

use pgrx::pg_sys::{self, Datum, Oid};

use super::cached_answers::{Answered, FIRST_VALUE};
use super::call::{Call, FromCall, Returned};
use super::call_site_cache::QuickWay;
use crate::model::facts::error::{Code, Result};
use crate::pg::session::parent_answers::ParentAnswers;
use crate::pg::values::answers::{self, Answers};
use crate::pg::values::{keys, value};

/// The collation of a call that the planner has made. No collation has this OID, so SQL cannot make one.
pub(in crate::pg) const PLANNERS_MARK: Oid = Oid::from_u32(1);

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
        Self { allowed, keyed_by: None, kept_in: None, by_parents: None }
    }
}

impl Returned for Answer {
    fn into_datum(self, call: &mut Call) -> Result<Datum> {
        let values = call.arguments_from(FIRST_VALUE)?;
        let is_keyed = |count: &usize| {
            (1..=values.len()).contains(count)
                && values.iter().take(*count).all(|value| answers::can_key(value.type_oid))
        };
        let keyed_by = self.keyed_by.filter(is_keyed);
        let keeps_any = keyed_by.is_some() || self.kept_in.is_some() || self.by_parents.is_some();
        if keeps_any && call.repeats_for_rows(FIRST_VALUE) {
            let mut kept = match call.take_quick_way() {
                Some(QuickWay::Answers(earlier)) => earlier,
                _ => Box::new(Answered::new(&values)),
            };
            kept.go_by(self.kept_in, self.by_parents);
            if let Some(count) = keyed_by.filter(|_| !values.iter().any(|value| value.is_null())) {
                kept.answers.borrow_mut().keep(&values[..count], self.allowed);
            }
            call.leave_quick_way(QuickWay::Answers(kept));
        }
        self.allowed.into_datum(call)
    }
}

/// As a parameter, refuses a call that the planner has not made.
pub struct ForPlanner;

impl FromCall for ForPlanner {
    fn from_call(call: &mut Call) -> Result<Self> {
        // SAFETY: the call is in progress.
        let is_marked = unsafe { (*call.fcinfo).fncollation } == PLANNERS_MARK;
        is_marked.then_some(Self).ok_or_else(|| Code::Forbidden.error("only the planner can call this function"))
    }
}

/// Values as text, to be returned as an array of whatever type an index holds. Those that are not of it are left out.
pub struct IndexValues(pub Vec<String>);

impl Returned for IndexValues {
    fn into_datum(self, call: &mut Call) -> Result<Datum> {
        // SAFETY: it only reads the catalogue.
        let element = unsafe { pg_sys::get_element_type(call.return_type()) };
        Ok(value::array(self.0.iter().filter_map(|text| keys::datum_of(text, element)), element))
    }
}

/// One such value, or NULL. It is the answer to every later call from the same place.
///
/// The statement's snapshot has chosen it, so a row that is newer than that is left to the predicate.
pub struct IndexValue(pub Option<String>);

impl Returned for IndexValue {
    fn into_datum(self, call: &mut Call) -> Result<Datum> {
        let type_oid = call.return_type();
        Ok(call
            .match_concurrent_row()
            .unwrap_or_else(|| call.fix_result(|| keys::datum_of(self.0.as_deref()?, type_oid))))
    }
}
