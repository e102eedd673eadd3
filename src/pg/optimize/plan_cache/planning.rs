//! Fits a plan to its caller, and collects what the plan then takes for granted.
//!
//! That goes into the plan's notes. So when a caller of another size runs it, `variants` can plan it again.

use std::cell::RefCell;
use std::ffi::c_int;
use std::rc::Rc;

use pgrx::pg_sys::{self, Query};

use super::assumptions::Assumption;
use super::logins;
use super::slots::{self, Bound};
use crate::pg::planner::predicates::Predicate;
use crate::pg::planner::with_value;
use crate::pg::session::view::CallerView;
use crate::pg::sys::backend;
use crate::pg::sys::nodes::Ptr;
use crate::pg::sys::optimizations::Optimization;

/// The planning of one query.
struct Planning {
    /// As it was before the planner changed it.
    query: *mut Query,
    options: c_int,
    is_one_shot: bool,
    assumptions: RefCell<Vec<Assumption>>,
    values: Rc<Bound>,
}

thread_local! {
    /// `None` while a query is planned of which no copy was made.
    static CURRENT: RefCell<Option<Rc<Planning>>> = const { RefCell::new(None) };
}

/// The current one, if its plan may take anything for granted.
fn assuming() -> Option<Rc<Planning>> {
    CURRENT.with_borrow(Clone::clone).filter(|_| Optimization::PlanVariants.is_on())
}

/// The place of the assumption among those of the plan, which is added if it is new.
fn assume(planning: &Planning, predicate: Predicate, most_slots: usize) -> (usize, Assumption) {
    let is_asked =
        |known: &Assumption| known.predicate == predicate && (most_slots == 0 || known.most_slots == most_slots);
    let known = planning.assumptions.borrow().iter().copied().enumerate().find(|(_, known)| is_asked(known));
    known.unwrap_or_else(|| {
        let (assumption, values) = Assumption::of(predicate, most_slots, &CallerView::current());
        planning.values.borrow_mut().push(values);
        let mut assumptions = planning.assumptions.borrow_mut();
        assumptions.push(assumption);
        (assumptions.len() - 1, assumption)
    })
}

fn estimate(predicate: Predicate) -> Option<Assumption> {
    backend::ActiveSnapshotSet().then(|| match assuming() {
        Some(planning) => assume(&planning, predicate, 0).1,
        None => Assumption::of(predicate, 0, &CallerView::current()).0,
    })
}

/// The share of a table's rows that the caller sees.
pub(in crate::pg) fn share(predicate: Predicate) -> f64 {
    estimate(predicate).map_or(1.0, |estimate| estimate.share)
}

/// How many values an index would be asked for.
pub(in crate::pg) fn count(predicate: Predicate) -> f64 {
    estimate(predicate).map_or(0.0, |estimate| estimate.count)
}

/// If the caller sees at most that many values: the number of their list, and how many slots the plan must give them.
pub(in crate::pg) fn slots(predicate: Predicate, most: usize) -> Option<(usize, usize)> {
    let planning = assuming().filter(|_| backend::ActiveSnapshotSet() && slots::are_available())?;
    // SAFETY: a planning is current only during `for_caller`, which the copy of the query outlasts.
    if logins::may_happen_in(unsafe { Ptr::new(planning.query) }, planning.options) {
        return None;
    }
    let (list, Assumption { slots, .. }) = assume(&planning, predicate, most);
    (slots > 0).then_some((list, slots))
}

/// Whether the plan may have the values of that list in place of its slots. It is then for those values alone.
pub(in crate::pg) fn fix_values(list: usize) -> bool {
    let Some(planning) = assuming().filter(|planning| planning.is_one_shot) else {
        return false;
    };
    planning.assumptions.borrow_mut()[list].fix(&planning.values.borrow()[list]);
    true
}

/// Whether the plan is for a cursor that was declared with SCROLL.
pub(in crate::pg) fn scrolls() -> bool {
    CURRENT.with_borrow(|planning| {
        planning.iter().any(|planning| planning.options & pg_sys::CURSOR_OPT_SCROLL as c_int != 0)
    })
}

/// Whether a query is being planned for its caller. One that is planned meanwhile must not add to its assumptions.
pub(in crate::pg) fn is_under_way() -> bool {
    CURRENT.with_borrow(Option::is_some)
}

/// Makes a plan for the present caller, and gives what it takes for granted. Without a copy of the query that is nothing.
pub(in crate::pg) fn for_caller<T>(
    copy: Option<Ptr<Query>>,
    options: c_int,
    is_one_shot: bool,
    plan: impl FnOnce() -> T,
) -> (T, Vec<Assumption>) {
    let planning = copy.map(Ptr::raw).map(|query| {
        Rc::new(Planning { query, options, is_one_shot, assumptions: RefCell::default(), values: Rc::default() })
    });
    let _values = planning.as_ref().map(|planning| slots::bind_for_planning(Rc::clone(&planning.values)));
    (
        with_value(&CURRENT, planning.clone(), plan),
        planning.map(|planning| planning.assumptions.take()).unwrap_or_default(),
    )
}
