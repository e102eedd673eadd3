//! Slots: places in a plan for the few values that a caller sees, such as its one tenant.
//!
//! PostgreSQL treats a slot as it does a setting in a hand-written policy. It looks the value up in its statistics,
//! prunes partitions by it, and keeps an index's order. The values are bound when the statement starts.

use std::cell::{Cell, RefCell};
use std::ffi::CStr;
use std::rc::Rc;

use pgrx::pg_sys::{self, MemoryContext, Oid, QueryDesc};

use crate::model::facts::error::{Code, Error, Result};
use crate::pg::fmgr::call::{Call, FromCall, export};
use crate::pg::fmgr::results::{ForPlanner, IndexValue};
use crate::pg::planner::conditions::{self, Builder};
use crate::pg::session::settings;
use crate::pg::sys::backend;
use crate::pg::sys::nodes::Ptr;

export!(slot);

const FUNCTION: &CStr = c"_slot";
const SIGNATURE: [Oid; 3] = [pg_sys::INT4OID, pg_sys::INT4OID, pg_sys::ANYELEMENTOID];

/// A list of values for each assumption of a plan.
pub(super) type Bound = RefCell<Vec<Vec<String>>>;

/// Whose expressions some values are for: those that live in a memory context, or below it.
#[derive(Clone, Copy)]
enum Owner {
    Memory(MemoryContext),
    /// Its context is still to be made.
    Starting(*mut QueryDesc),
}

/// It is in force until it is dropped.
pub(super) struct Binding(Rc<Entry>);

struct Entry {
    owner: Cell<Owner>,
    values: Rc<Bound>,
    /// [`settings::changes`] when they were bound, until the statement has first run.
    changes: Cell<Option<u64>>,
}

thread_local! {
    /// The newest is at the end. It is not dropped when the backend exits.
    static BINDINGS: &'static RefCell<Vec<Rc<Entry>>> = Box::leak(Box::default());
}

impl Binding {
    fn new(owner: Owner, values: Rc<Bound>) -> Self {
        let binding = Rc::new(Entry { owner: Cell::new(owner), values, changes: Cell::new(Some(settings::changes())) });
        BINDINGS.with(|all| all.borrow_mut().push(Rc::clone(&binding)));
        Self(binding)
    }
}

impl Drop for Binding {
    fn drop(&mut self) {
        // A backend that is exiting aborts from wherever it was, perhaps with these borrowed.
        _ = BINDINGS.with(|all| all.try_borrow_mut().map(|mut all| all.retain(|other| !Rc::ptr_eq(other, &self.0))));
    }
}

/// The planner reads slots for its estimates.
pub(super) fn bind_for_planning(values: Rc<Bound>) -> Binding {
    Binding::new(Owner::Memory(backend::CurrentMemoryContext()), values)
}

/// Binds the values, and holds on to `plan`, from `start` until the statement's executor is gone.
pub(super) fn bind_for_run<Plan: 'static>(
    query: Ptr<QueryDesc>,
    values: Vec<Vec<String>>,
    plan: Plan,
    start: impl FnOnce(),
) {
    let binding = Binding::new(Owner::Starting(query.raw()), Rc::new(RefCell::new(values)));
    start();
    let memory = memory_of(query).expect("the query has been started");
    binding.0.owner.set(Owner::Memory(memory));
    pgrx::PgMemoryContexts::For(memory).leak_and_drop_on_delete((binding, plan));
}

fn memory_of(query: Ptr<QueryDesc>) -> Option<MemoryContext> {
    query.estate().map(|state| state.get().es_query_cxt)
}

/// The newest binding for the expressions of that very context.
fn binding_in(memory: MemoryContext) -> Option<Rc<Entry>> {
    let memory_of = |owner| match owner {
        Owner::Memory(memory) => Some(memory),
        // SAFETY: a query is this owner only while `bind_for_run` is starting it, further up the stack.
        Owner::Starting(query) => memory_of(unsafe { Ptr::new(query) }),
    };
    BINDINGS.with(|all| all.borrow().iter().rfind(|binding| memory_of(binding.owner.get()) == Some(memory)).cloned())
}

/// A statement's values, if the login or the lens has been set since they were bound. It answers only once.
pub(super) fn bound_before_a_login(query: Ptr<QueryDesc>) -> Option<Rc<Bound>> {
    let binding = binding_in(memory_of(query)?)?;
    (binding.changes.take()? != settings::changes()).then(|| Rc::clone(&binding.values))
}

/// The values of the statement that a call is a part of.
struct OfStatement(Rc<Bound>);

impl FromCall<'_> for OfStatement {
    fn from_call(call: &mut Call) -> Result<Self> {
        // SAFETY: the call is in progress, so its memory context and those above it exist.
        let binding = unsafe {
            let above = |memory: &MemoryContext| Some((**memory).parent).filter(|parent| !parent.is_null());
            std::iter::successors(Some(call.function().fn_mcxt), above).find_map(binding_in)
        };
        binding.map(|binding| Self(Rc::clone(&binding.values))).ok_or_else(unbound)
    }
}

fn unbound() -> Error {
    if backend::is_parallel_worker() {
        let fault = "this connection has another version of Ambit's library than its parallel workers";
        return Code::Forbidden.error(fault).hint("Reconnect, and run the statement again.");
    }
    Code::Forbidden.error("the statement was started without Ambit's values")
}

/// NULL, which matches no row, for a slot that the caller has no value for.
fn slot(_: ForPlanner, OfStatement(values): OfStatement, list: i32, place: i32) -> Result<IndexValue> {
    Ok(IndexValue(values.borrow().get(list as usize).and_then(|list| list.get(place as usize)).cloned()))
}

/// Whether the role's plans can have slots.
pub(super) fn are_available() -> bool {
    conditions::executable(FUNCTION, &SIGNATURE).is_some()
}

/// The expression for one slot.
pub(in crate::pg) fn expression(build: Builder, list: usize, place: usize, type_oid: Oid) -> Ptr {
    let [list, place] = [list, place].map(|number| build.constant(&(number as i32)));
    build.marked_call(conditions::function(FUNCTION, &SIGNATURE), &[list, place, build.null(type_oid)])
}
