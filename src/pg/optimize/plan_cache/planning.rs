//! Lets the caller steer a plan, and collects what the plan then takes for granted.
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
use crate::pg::session::view::View;
use crate::pg::sys::backend;
use crate::pg::sys::optimizations::Optimization;

/// The planning of one query.
struct Steering {
    /// As it was before the planner changed it.
    query: *mut Query,
    options: c_int,
    is_one_off: bool,
    assumptions: RefCell<Vec<Assumption>>,
    values: Rc<Bound>,
}

thread_local! {
    /// `None` while a query is planned of which no copy was made.
    static CURRENT: RefCell<Option<Rc<Steering>>> = const { RefCell::new(None) };
}

/// The place of the assumption among those of the plan, which is added if it is new.
fn assume(steering: &Steering, predicate: Predicate, most_slots: usize) -> (usize, Assumption) {
    let is_asked =
        |known: &Assumption| known.predicate == predicate && (most_slots == 0 || known.most_slots == most_slots);
    let known = steering.assumptions.borrow().iter().copied().enumerate().find(|(_, known)| is_asked(known));
    known.unwrap_or_else(|| {
        let (assumption, values) = Assumption::of(predicate, most_slots, &View::current());
        steering.values.borrow_mut().push(values);
        let mut assumptions = steering.assumptions.borrow_mut();
        assumptions.push(assumption);
        (assumptions.len() - 1, assumption)
    })
}

fn has_snapshot() -> bool {
    backend::ActiveSnapshotSet()
}

fn estimate(predicate: Predicate) -> Option<Assumption> {
    has_snapshot().then(|| match CURRENT.with_borrow(Clone::clone) {
        Some(steering) => assume(&steering, predicate, 0).1,
        None => Assumption::of(predicate, 0, &View::current()).0,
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
    let steering = CURRENT.with_borrow(Clone::clone).filter(|_| has_snapshot() && slots::are_available())?;
    // SAFETY: the copy of the query lasts while it is planned, and the statement has locked its tables.
    if unsafe { logins::may_happen_in(&*steering.query, steering.options) } {
        return None;
    }
    let (list, Assumption { slots, .. }) = assume(&steering, predicate, most);
    (slots > 0).then_some((list, slots))
}

/// Whether the plan may have the values of that list in place of its slots. It is then for those values alone.
pub(in crate::pg) fn fix_values(list: usize) -> bool {
    let Some(steering) = CURRENT.with_borrow(Clone::clone).filter(|steering| steering.is_one_off) else { return false };
    steering.assumptions.borrow_mut()[list].fix(&steering.values.borrow()[list]);
    true
}

/// Whether the plan is for a cursor that was declared with SCROLL.
pub(in crate::pg) fn scrolls() -> bool {
    CURRENT.with_borrow(|steering| {
        steering.iter().any(|steering| steering.options & pg_sys::CURSOR_OPT_SCROLL as c_int != 0)
    })
}

/// Whether a query is being planned for its caller. One that is planned meanwhile must not add to its assumptions.
pub(in crate::pg) fn is_under_way() -> bool {
    CURRENT.with_borrow(Option::is_some)
}

/// Makes a plan for the present caller, and gives what it takes for granted. Without a copy of the query that is nothing.
///
/// # Safety
/// `copy` is of the rewritten query that `plan` plans, and outlasts the call.
pub(in crate::pg) unsafe fn for_caller<T>(
    copy: Option<*mut Query>,
    options: c_int,
    is_one_off: bool,
    plan: impl FnOnce() -> T,
) -> (T, Vec<Assumption>) {
    struct Restore(Option<Rc<Steering>>);
    impl Drop for Restore {
        fn drop(&mut self) {
            CURRENT.set(self.0.take());
        }
    }

    let steering = copy.filter(|_| Optimization::PlanVariants.is_on()).map(|query| {
        Rc::new(Steering { query, options, is_one_off, assumptions: RefCell::default(), values: Rc::default() })
    });
    let _restore = Restore(CURRENT.replace(steering.clone()));
    let _values = steering.as_ref().map(|steering| slots::bind_for_planning(Rc::clone(&steering.values)));
    (plan(), steering.map(|steering| steering.assumptions.take()).unwrap_or_default())
}
