//! What a steered plan carries: its assumptions, and a copy of its query.
//!
//! They travel to parallel workers as the bytes of Rust structs. A worker loads the library anew, and after an upgrade
//! that is another than its leader's. So the bytes come with the version that wrote them, and no other reads them.

use std::cell::Cell;
use std::ffi::{CStr, c_int};

use pgrx::pg_sys::{self, Node, NodeTag, PlannedStmt, Query};

use super::assumptions::Assumption;
use crate::pg::sys::{getters, nodes};

const VERSION: &CStr = match CStr::from_bytes_with_nul(concat!("ambit ", env!("CARGO_PKG_VERSION"), "\0").as_bytes()) {
    Ok(version) => version,
    Err(_) => panic!("a version has no NUL"),
};

thread_local! {
    static PLANS_MADE: Cell<u64> = const { Cell::new(0) };
}

/// Which library has steered a plan.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Library {
    This,
    Another,
}

/// Like an [`Assumption`], it has C's layout, which stays the same when another compiler builds this version.
#[derive(Clone, Copy)]
#[repr(C)]
struct Header {
    number: u64,
    options: c_int,
    is_shaped_by_place: bool,
    for_trigger: bool,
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
                let (is_shaped_by_place, for_trigger) = (for_trigger.is_some(), for_trigger == Some(true));
                let header = Header { number: PLANS_MADE.get(), options, is_shaped_by_place, for_trigger };
                let version = pg_sys::makeString(pg_sys::pstrdup(VERSION.as_ptr()));
                // The query is not second, where 0.2.0 would take it as a sign that the rest is its own.
                let facts = [version.cast(), packed(header), query.cast()];
                entry.securityQuals = nodes::list_of(facts.into_iter().chain(assumptions.iter().copied().map(packed)));
            }
        }
    }

    /// `None` for a plan that is not steered.
    ///
    /// # Safety
    /// It is a finished plan.
    #[inline]
    pub unsafe fn library(statement: *mut PlannedStmt) -> Option<Library> {
        // SAFETY: the list holds nodes, and the tag is checked before the cast. Such a node holds a C string.
        unsafe {
            let mut items = nodes::items::<Node>(first_entry(statement)?.securityQuals);
            let version = nodes::downcast::<pg_sys::String>(items.next()?, NodeTag::T_String);
            if version.is_some_and(|version| CStr::from_ptr(version.sval) == VERSION) {
                return Some(Library::This);
            }
            items.any(|item| (*item).type_ == NodeTag::T_Query).then_some(Library::Another)
        }
    }

    /// # Safety
    /// It is a finished plan, which outlives the result.
    pub unsafe fn of(statement: *mut PlannedStmt) -> Option<Self> {
        // SAFETY: only this version's `attach` puts its name there, and it gave each item its type.
        unsafe {
            let entry = first_entry(statement).filter(|_| Self::library(statement) == Some(Library::This))?;
            let mut items = nodes::items::<Node>(entry.securityQuals).skip(1);
            let Header { number, options, is_shaped_by_place, for_trigger } = unpacked(items.next()?);
            let (query, for_trigger) = (items.next()?.cast(), is_shaped_by_place.then_some(for_trigger));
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
