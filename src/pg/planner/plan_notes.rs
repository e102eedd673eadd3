//! What a plan carries: what it takes for granted, and a copy of its query, to plan again where that does not hold.
//!
//! They travel to parallel workers as the bytes of Rust structs. A worker loads the library anew, and after an upgrade
//! that is another than its leader's. So the bytes come with the version that wrote them, and no other reads them.

use std::cell::Cell;
use std::ffi::{CStr, c_char, c_int};

use pgrx::pg_sys::{self, List, MemoryContext, Node, NodeTag, PlannedStmt, Query};

use crate::pg::store::sql;
use crate::pg::sys::{nodes, rethrow};

const VERSION: &CStr = match CStr::from_bytes_with_nul(concat!("ambit ", env!("CARGO_PKG_VERSION"), "\0").as_bytes()) {
    Ok(version) => version,
    Err(_) => panic!("a version has no NUL"),
};

thread_local! {
    static PLANS_MADE: Cell<u64> = const { Cell::new(0) };
}

unsafe extern "C-unwind" {
    /// Without pgrx's wrapper, so that a statement's errors pass through untouched.
    fn planner(
        query: *mut Query,
        text: *const c_char,
        options: c_int,
        bound: pg_sys::ParamListInfo,
    ) -> *mut PlannedStmt;
}

/// Which library has written a plan's notes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::pg) enum Library {
    This,
    Another,
}

/// Like an assumption, it has C's layout, which stays the same when another compiler builds this version.
#[derive(Clone, Copy)]
#[repr(C)]
struct Header {
    number: u64,
    options: c_int,
    is_shaped_by_place: bool,
    for_trigger: bool,
}

pub(in crate::pg) struct PlanNotes {
    /// No other plan of this backend's has it, but a copy does.
    pub number: u64,
    pub options: c_int,
    pub query: *mut Query,
    /// Whether it was made in a definer's trigger, if that has shaped it.
    pub for_trigger: Option<bool>,
    /// The whole list, which ends with the assumptions.
    items: *mut List,
}

impl PlanNotes {
    /// It goes where every copy of the plan takes it along, and nothing else looks: the planner has emptied the
    /// security conditions of the plan's range table.
    ///
    /// # Safety
    /// The plan has just been made from a query of which `query` is a copy.
    pub unsafe fn attach<Assumption: Copy>(
        statement: *mut PlannedStmt,
        query: *mut Query,
        options: c_int,
        for_trigger: Option<bool>,
        assumptions: &[Assumption],
    ) {
        // SAFETY: the plan is finished, and the new nodes are in the memory in which it was made.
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

    /// `None` for a plan without notes.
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
            Some(Self { number, options, query, for_trigger, items: entry.securityQuals })
        }
    }

    /// # Safety
    /// They were attached as that type.
    pub unsafe fn assumptions<Assumption: Copy>(&self) -> Vec<Assumption> {
        // SAFETY: `attach` packed them after the version, the header and the query.
        unsafe { nodes::items::<Node>(self.items).skip(3).map(|item| unpacked(item)).collect() }
    }

    /// A new plan of the same query, in a memory context of its own below the current one.
    ///
    /// # Safety
    /// The plan's locks are held, `text` is its statement's, and a [`rethrow::guard`] is further up the stack.
    pub unsafe fn plan_again(&self, text: *const c_char, options: c_int) -> (*mut PlannedStmt, MemoryContext) {
        // SAFETY: the planner gets a copy of a rewritten query. After an error, both contexts go with the current one.
        unsafe {
            let outer = pg_sys::CurrentMemoryContext;
            let context = |name: &'static CStr| {
                let (first, largest) = (pg_sys::ALLOCSET_SMALL_INITSIZE, pg_sys::ALLOCSET_DEFAULT_MAXSIZE);
                pg_sys::AllocSetContextCreateInternal(outer, name.as_ptr(), 0, first as usize, largest as usize)
            };
            let (scratch, memory) = (context(c"Ambit's planning"), context(c"Ambit's plan"));
            pg_sys::CurrentMemoryContext = scratch;
            let copy = pg_sys::copyObjectImpl(self.query.cast()).cast();
            let planned = rethrow::faithfully(|| planner(copy, text, options, std::ptr::null_mut()));
            pg_sys::CurrentMemoryContext = memory;
            let statement = pg_sys::copyObjectImpl(planned.cast()).cast();
            pg_sys::CurrentMemoryContext = outer;
            pg_sys::MemoryContextDelete(scratch);
            (statement, memory)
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
    // SAFETY: the constant's datum points to the bytes of a `T`.
    unsafe { (*node.cast::<pg_sys::Const>()).constvalue.cast_mut_ptr::<T>().read_unaligned() }
}

/// A function in FROM may be replaced by its body, and Ambit's own queries as a table's owner spell the predicates out.
///
/// # Safety
/// The query has been rewritten.
pub(in crate::pg) unsafe fn may_have_predicates(query: &Query) -> bool {
    // SAFETY: the list holds range table entries.
    let mut kinds = unsafe { nodes::items::<pg_sys::RangeTblEntry>(query.rtable).map(|entry| (*entry).rtekind) };
    query.hasRowSecurity
        || sql::reads_as_owner()
        || (!sql::is_internal() && kinds.any(|kind| kind == pg_sys::RTEKind::RTE_FUNCTION))
}
