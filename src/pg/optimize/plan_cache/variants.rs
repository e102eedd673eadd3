//! Gives each caller a plan that suits it, whoever ran the prepared statement first.
//!
//! As a statement starts, its plan's assumptions are compared with the caller. If they do not suit, another plan of
//! the same query runs in its place. Those are kept, so a pool whose callers differ plans once for each size.

use std::cell::{Cell, RefCell};
use std::ffi::c_int;
use std::rc::Rc;

use pgrx::pg_sys::{self, MemoryContext, PlannedStmt, QueryDesc};

use super::assumptions::Fit;
use crate::pg::catalog::table_settings;
use crate::pg::enforce::definer_triggers::is_valid_here;
use crate::pg::planner::plan_notes::PlanNotes;
use crate::pg::sys::nodes::Ptr;

const MAX_BYTES: usize = 2 << 20;

pub(super) struct Variant {
    /// The number of the plan that it stands in for.
    of: u64,
    options: c_int,
    generation: u64,
    statement: *mut PlannedStmt,
    memory: MemoryContext,
    bytes: usize,
}

impl Drop for Variant {
    fn drop(&mut self) {
        // Another extension's hook may still look at the plan when its executor has ended, so it goes with the next.
        if let Some(earlier) = LAST_DROPPED.replace(Some(self.memory)) {
            // SAFETY: the context was a variant's own, and each run of the plan has held that variant.
            unsafe { pg_sys::MemoryContextDelete(earlier) }
        }
    }
}

thread_local! {
    static LAST_DROPPED: Cell<Option<MemoryContext>> = const { Cell::new(None) };
    /// The one used last is at the end. It is not dropped when the backend exits.
    static KEPT: &'static RefCell<Vec<Rc<Variant>>> = Box::leak(Box::default());
}

/// The plan to run, unless that is the statement's own, and the caller's values for it.
///
/// # Safety
/// The query is about to start, `own` is of its plan, and a `rethrow::guard` is further up the stack.
pub(super) unsafe fn choose(
    query: Ptr<QueryDesc>,
    own: &PlanNotes,
    flags: c_int,
) -> (Option<Rc<Variant>>, Vec<Vec<String>>) {
    let fit = Fit::of(Some(own));
    if fit.suits && is_valid_here(own) {
        return (None, fit.values);
    }

    // A cursor that did not ask for SCROLL has it if its own plan can go backwards, and its variant must then too.
    let scrolls = flags & pg_sys::EXEC_FLAG_BACKWARD as c_int != 0;
    let options = own.options | if scrolls { pg_sys::CURSOR_OPT_SCROLL as c_int } else { 0 };
    let is_candidate = |variant: &&Rc<Variant>| (variant.of, variant.options) == (own.number, options);
    let candidates: Vec<_> = KEPT.with(|kept| kept.borrow().iter().rev().filter(is_candidate).cloned().collect());
    for variant in candidates {
        let notes = PlanNotes::of(variant.statement());
        let fit = Fit::of(notes.as_ref());
        if fit.suits && notes.as_ref().is_none_or(is_valid_here) && variant.lock() {
            keep(&variant);
            return (Some(variant), fit.values);
        }
    }
    loop {
        let generation = table_settings::generation();
        // SAFETY: the text is the statement's, whose locks are held. The new context holds nothing but the plan.
        let variant = Rc::new(unsafe {
            let (statement, memory) = own.plan_again(query.get().sourceText, options);
            pg_sys::MemoryContextSetParent(memory, pg_sys::TopMemoryContext);
            let bytes = pg_sys::MemoryContextMemAllocated(memory, false);
            Variant { of: own.number, options, generation, statement, memory, bytes }
        });
        let fit = Fit::of(PlanNotes::of(variant.statement()).as_ref());
        if fit.serves {
            // A transient plan leaves out an index that later snapshots may use.
            if !variant.statement().get().transientPlan {
                keep(&variant);
            }
            return (Some(variant), fit.values);
        }
    }
}

fn keep(variant: &Rc<Variant>) {
    KEPT.with(|kept| {
        let (mut kept, now) = (kept.borrow_mut(), table_settings::generation());
        kept.retain(|other| other.generation == now && !Rc::ptr_eq(other, variant));
        let mut bytes = variant.bytes + kept.iter().map(|other| other.bytes).sum::<usize>();
        while bytes > MAX_BYTES && !kept.is_empty() {
            bytes -= kept.remove(0).bytes;
        }
        kept.push(Rc::clone(variant));
    });
}

impl Variant {
    pub fn statement(&self) -> Ptr<'_, PlannedStmt> {
        // SAFETY: the plan is in the variant's own memory context.
        unsafe { Ptr::new(self.statement) }
    }

    /// Takes the locks that the plan needs, as PostgreSQL does for a cached one. False if it is out of date.
    fn lock(&self) -> bool {
        let entries = self.statement().rtable().iter().map(Ptr::get);
        for table in entries.filter(|entry| entry.rtekind == pg_sys::RTEKind::RTE_RELATION) {
            // SAFETY: a table that is gone can still be locked.
            unsafe { pg_sys::LockRelationOid(table.relid, table.rellockmode) };
        }
        self.generation == table_settings::generation()
    }
}
