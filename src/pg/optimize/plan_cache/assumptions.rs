//! What a plan takes for granted about its caller, and whether that holds for another.

use sha2::{Digest, Sha256};

use crate::pg::optimize::selectivity::Estimate;
use crate::pg::planner::plan_notes::PlanNotes;
use crate::pg::planner::predicates::Predicate;
use crate::pg::session::view::CallerView;

/// A plan suits a caller that sees up to this many times more, or less, than the one that it was made for.
const TOLERANCE: f64 = 2.0;

/// What a plan takes for granted about one predicate.
#[derive(Clone, Copy)]
#[repr(C)]
pub(in crate::pg) struct Assumption {
    pub predicate: Predicate,
    pub share: f64,
    pub count: f64,
    /// The most values that the plan would have taken one by one, and how many it does take.
    pub most_slots: usize,
    pub slots: usize,
    /// A digest of the values, if the plan names them.
    fixed: Option<[u8; 32]>,
}

impl Assumption {
    pub fn of(predicate: Predicate, most_slots: usize, view: &CallerView) -> (Self, Vec<String>) {
        let Estimate { share, count, values } = predicate.estimate(view, most_slots);
        let values = values.unwrap_or_default();
        let slots = if values.is_empty() { 0 } else { values.len().next_power_of_two() };
        (Self { predicate, share, count, most_slots, slots, fixed: None }, values)
    }

    pub fn all_in(notes: &PlanNotes) -> Vec<Self> {
        // SAFETY: the planner's hook attaches no other type, and only this version's notes are read.
        unsafe { notes.assumptions() }
    }

    pub fn fix(&mut self, values: &[String]) {
        self.fixed = Some(digest(values));
    }

    /// Whether a plan that assumes this finds all the rows of a caller of whom `present` holds, with those values.
    fn serves(&self, present: &Self, values: &[String]) -> bool {
        (self.slots == 0 || (1..=self.slots).contains(&present.slots))
            && self.fixed.is_none_or(|it| it == digest(values))
    }

    fn suits(&self, present: &Self) -> bool {
        self.slots == present.slots && (1.0 / TOLERANCE..=TOLERANCE).contains(&(self.share / present.share))
    }
}

/// Of the values in any order. No text has a NUL.
fn digest(values: &[String]) -> [u8; 32] {
    let mut sorted: Vec<&str> = values.iter().map(String::as_str).collect();
    sorted.sort_unstable();
    Sha256::digest(sorted.join("\0")).into()
}

/// How well a plan fits the present caller.
pub(super) struct Fit {
    /// It finds all of this caller's rows.
    pub serves: bool,
    /// It is also about as quick as one that is made for this caller.
    pub suits: bool,
    pub values: Vec<Vec<String>>,
}

impl Fit {
    pub fn of(notes: Option<&PlanNotes>) -> Self {
        let (view, mut fit) = (CallerView::current(), Self { serves: true, suits: true, values: Vec::new() });
        for assumed in notes.map(Assumption::all_in).unwrap_or_default() {
            let (present, values) = Assumption::of(assumed.predicate, assumed.most_slots, &view);
            fit.serves &= assumed.serves(&present, &values);
            fit.suits &= fit.serves && assumed.suits(&present);
            fit.values.push(values);
        }
        fit
    }
}

/// The present caller's values, for a plan that can no longer be exchanged for another. `None` if they do not fit its slots.
pub(super) fn values_for(notes: &PlanNotes) -> Option<Vec<Vec<String>>> {
    let view = CallerView::current();
    let values = |assumed: Assumption| match assumed.slots {
        0 => Some(Vec::new()),
        slots => assumed.predicate.few_values(&view, slots),
    };
    Assumption::all_in(notes).into_iter().map(values).collect()
}
