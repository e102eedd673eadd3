//! What a steered plan carries: its assumptions, and a copy of its query.

use std::cell::Cell;
use std::ffi::c_int;

use pgrx::pg_sys::{self, Node, NodeTag, PlannedStmt, Query};

use super::assumptions::Assumption;
use crate::pg::{getters, nodes};

thread_local! {
    static PLANS_MADE: Cell<u64> = const { Cell::new(0) };
}

pub(super) struct Steered {
    /// No other plan of this backend's has it, but a copy does.
    pub number: u64,
    pub options: c_int,
    pub query: *mut Query,
    pub assumptions: Vec<Assumption>,
    /// Whether it was made in a definer's trigger, if that has shaped it.
    for_trigger: Option<bool>,
}

impl Steered {
    /// A function's statement keeps its plan, and may be reached both from a trigger and from outside.
    pub fn fits_its_place(&self) -> bool {
        self.for_trigger.is_none_or(|for_trigger| for_trigger == is_definers_trigger())
    }

    /// It goes where every copy of the plan takes it along, and nothing else looks: the planner has emptied the
    /// security conditions of the plan's range table.
    ///
    /// # Safety
    /// The plan has just been made from a query of which `query` is a copy.
    pub unsafe fn attach(
        statement: *mut PlannedStmt,
        query: *mut Query,
        options: c_int,
        for_trigger: Option<bool>,
        assumptions: &[Assumption],
    ) {
        // SAFETY: as the caller promises.
        unsafe {
            if let Some(entry) = first_entry(statement).filter(|_| !assumptions.is_empty() || for_trigger.is_some()) {
                PLANS_MADE.set(PLANS_MADE.get() + 1);
                let facts = [packed((PLANS_MADE.get(), options, for_trigger)), query.cast()];
                entry.securityQuals = nodes::list_of(facts.into_iter().chain(assumptions.iter().copied().map(packed)));
            }
        }
    }

    /// # Safety
    /// It is a finished plan.
    #[inline]
    pub unsafe fn is_attached_to(statement: *mut PlannedStmt) -> bool {
        // SAFETY: as the caller promises; the list holds nodes.
        unsafe {
            let second = first_entry(statement).and_then(|entry| nodes::items::<Node>(entry.securityQuals).nth(1));
            second.is_some_and(|node| (*node).type_ == NodeTag::T_Query)
        }
    }

    /// # Safety
    /// It is a finished plan, which outlives the result.
    pub unsafe fn of(statement: *mut PlannedStmt) -> Option<Self> {
        // SAFETY: only `attach` puts a query there, and it gave each item its type.
        unsafe {
            let mut items =
                nodes::items::<Node>(first_entry(statement).filter(|_| Self::is_attached_to(statement))?.securityQuals);
            let (number, options, for_trigger) = unpacked::<(u64, c_int, Option<bool>)>(items.next()?);
            let query = items.next()?.cast();
            Some(Self { number, options, query, for_trigger, assumptions: items.map(|item| unpacked(item)).collect() })
        }
    }
}

/// # Safety
/// It is a finished plan.
unsafe fn first_entry<'a>(statement: *mut PlannedStmt) -> Option<&'a mut pg_sys::RangeTblEntry> {
    // SAFETY: the list holds range table entries.
    unsafe { nodes::items::<pg_sys::RangeTblEntry>((*statement).rtable).next()?.as_mut() }
}

/// A value that points to nothing, as a constant of its size.
fn packed<T: Copy>(value: T) -> *mut Node {
    let (bytes, none) = (nodes::allocate(value), pg_sys::Oid::INVALID);
    // SAFETY: the datum points to that many bytes.
    unsafe {
        pg_sys::makeConst(pg_sys::INTERNALOID, -1, none, size_of::<T>() as c_int, bytes.into(), false, false).cast()
    }
}

/// # Safety
/// The node is from `packed::<T>`, or is a copy of such a one.
unsafe fn unpacked<T: Copy>(node: *mut Node) -> T {
    // SAFETY: as the caller promises.
    unsafe { (*node.cast::<pg_sys::Const>()).constvalue.cast_mut_ptr::<T>().read_unaligned() }
}

pub(super) fn is_definers_trigger() -> bool {
    // SAFETY: both only read the backend's state.
    getters::is_in_trigger() && unsafe { getters::GetUserId() != getters::GetOuterUserId() }
}
