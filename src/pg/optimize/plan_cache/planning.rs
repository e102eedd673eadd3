//! Lets the caller steer a plan, and writes into the plan what it then takes for granted.
//!
//! The plan also gets a copy of its query. So when a caller of another size runs it, `variants` can plan it again.

use std::cell::{Cell, RefCell};
use std::ffi::{c_char, c_int};
use std::rc::Rc;

use pgrx::pg_sys::{self, ParamListInfo, PlannedStmt, Query};

use super::assumptions::Assumption;
use super::plan_notes::{Steered, is_definers_trigger};
use super::slots::{self, Bound};
use super::{logins, one_off};
use crate::pg::planner::predicates::Predicate;
use crate::pg::session::view::View;
use crate::pg::store::sql;
use crate::pg::sys::{getters, nodes, rethrow};

/// The planning of one query.
struct Steering {
    /// As it was before the planner changed it.
    query: *mut Query,
    options: c_int,
    is_one_off: bool,
    assumptions: RefCell<Vec<Assumption>>,
    values: Rc<Bound>,
    for_trigger: Cell<Option<bool>>,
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
    // SAFETY: it only reads the backend's state.
    unsafe { getters::ActiveSnapshotSet() }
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

/// Whether a trigger is running with a role of its own, in another role's statement. The plan takes that for granted.
pub(in crate::pg) fn is_for_definers_trigger() -> bool {
    let answer = is_definers_trigger();
    CURRENT.with_borrow(|steering| steering.iter().for_each(|steering| steering.for_trigger.set(Some(answer))));
    answer
}

static mut PREVIOUS_HOOK: pg_sys::planner_hook_type = None;

unsafe extern "C-unwind" {
    /// Without pgrx's wrapper, so that a statement's errors pass through untouched.
    fn standard_planner(
        query: *mut Query,
        text: *const c_char,
        options: c_int,
        bound: ParamListInfo,
    ) -> *mut PlannedStmt;
}

pub(in crate::pg) fn install_hook() {
    // SAFETY: hooks are chained like this when a library loads, on the only thread. The rest only marks plans as stale.
    unsafe {
        PREVIOUS_HOOK = (&raw mut pg_sys::planner_hook).replace(Some(plan));
        // The library may be loading for a plan that is being made, too late for this hook.
        pg_sys::ResetPlanCache();
    }
}

unsafe extern "C-unwind" fn plan(
    query: *mut Query,
    text: *const c_char,
    options: c_int,
    bound: ParamListInfo,
) -> *mut PlannedStmt {
    struct Restore(Option<Rc<Steering>>);
    impl Drop for Restore {
        fn drop(&mut self) {
            CURRENT.set(self.0.take());
        }
    }

    // SAFETY: the arguments are the planner's, and the previous hook takes the same. This frame has nothing to drop.
    unsafe {
        let planner = PREVIOUS_HOOK.unwrap_or(standard_planner);
        let (is_steered, is_one_off) = (may_have_predicates(&*query), one_off::is_one_off(query));
        if !is_steered && CURRENT.with_borrow(Option::is_none) {
            return planner(query, text, options, bound);
        }
        rethrow::guard(|| {
            let steering = is_steered.then(|| {
                let query = pg_sys::copyObjectImpl(query.cast()).cast();
                Rc::new(Steering {
                    query,
                    options,
                    is_one_off,
                    assumptions: RefCell::default(),
                    values: Rc::default(),
                    for_trigger: Cell::default(),
                })
            });
            let _restore = Restore(CURRENT.replace(steering.clone()));
            let Some(steering) = steering else { return rethrow::faithfully(|| planner(query, text, options, bound)) };
            let _values = slots::bind_for_planning(Rc::clone(&steering.values));
            let statement = rethrow::faithfully(|| planner(query, text, options, bound));
            let Steering { query, for_trigger, assumptions, .. } = &*steering;
            Steered::attach(statement, *query, options, for_trigger.get(), &assumptions.borrow());
            statement
        })
    }
}

/// A function in FROM may be replaced by its body, and Ambit's own queries as a table's owner spell the predicates out.
///
/// # Safety
/// The query has been rewritten.
unsafe fn may_have_predicates(query: &Query) -> bool {
    // SAFETY: the list holds range table entries.
    let mut entries = unsafe { nodes::items::<pg_sys::RangeTblEntry>(query.rtable) };
    // SAFETY: as above.
    let is_function = |entry: *mut pg_sys::RangeTblEntry| unsafe { (*entry).rtekind == pg_sys::RTEKind::RTE_FUNCTION };
    query.hasRowSecurity || sql::reads_as_owner() || (!sql::is_internal() && entries.any(is_function))
}
