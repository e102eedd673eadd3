//! What a plan carries: what it takes for granted, and a copy of its query, to plan again where that does not hold.
//!
//! They travel to parallel workers as the bytes of Rust structs. A worker loads the library anew, and after an upgrade
//! that is another than its leader's. So the bytes come with the version that wrote them, and no other reads them.

use std::cell::Cell;
use std::ffi::{CStr, c_char, c_int};

use pgrx::pg_sys::{self, Const, MemoryContext, Node, NodeTag, PlannedStmt, Query};

use crate::pg::store::sql;
use crate::pg::sys::nodes::{self, List, Ptr};
use crate::pg::sys::rethrow;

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
    depends_on_trigger: bool,
    for_trigger: bool,
}

pub(in crate::pg) struct PlanNotes<'a> {
    /// No other plan of this backend's has it, but a copy does.
    pub number: u64,
    pub options: c_int,
    /// Whether it was made in a definer's trigger, if that has shaped it.
    pub for_trigger: Option<bool>,
    /// The version, the header, the query, and then the assumptions.
    items: List<'a>,
}

impl<'a> PlanNotes<'a> {
    /// It goes where every copy of the plan takes it along, and nothing else looks: the planner has emptied the
    /// security conditions of the plan's range table.
    ///
    /// # Safety
    /// The plan has just been made from a query of which `query` is a copy. All plans get assumptions of one type.
    pub unsafe fn attach<Assumption: Copy>(
        statement: Ptr<'a, PlannedStmt>,
        query: Ptr<'a, Query>,
        options: c_int,
        for_trigger: Option<bool>,
        assumptions: &[Assumption],
    ) {
        let is_needed = !assumptions.is_empty() || for_trigger.is_some();
        let Some(entry) = statement.rtable().get(0).filter(|_| is_needed) else { return };
        PLANS_MADE.set(PLANS_MADE.get() + 1);
        let (depends_on_trigger, for_trigger) = (for_trigger.is_some(), for_trigger == Some(true));
        let header = Header { number: PLANS_MADE.get(), options, depends_on_trigger, for_trigger };
        // SAFETY: the new nodes are in the memory in which the plan was made.
        unsafe {
            let version = pg_sys::makeString(pg_sys::pstrdup(VERSION.as_ptr()));
            // The query is not second, where 0.2.0 would take it as a sign that the rest is its own.
            let first = [version.cast(), packed(header), query.raw().cast()];
            let items = first.into_iter().chain(assumptions.iter().copied().map(packed));
            (*entry.raw()).securityQuals = nodes::list_of(items);
        }
    }

    /// `None` for a plan without notes.
    #[inline]
    pub fn library(statement: Ptr<PlannedStmt>) -> Option<Library> {
        let mut items = statement.rtable().get(0)?.securityQuals().iter();
        if items.next()?.cast::<pg_sys::String>().is_some_and(|version| version.sval() == Some(VERSION)) {
            return Some(Library::This);
        }
        items.any(|item| item.tag() == NodeTag::T_Query).then_some(Library::Another)
    }

    pub fn of(statement: Ptr<'a, PlannedStmt>) -> Option<Self> {
        (Self::library(statement)? == Library::This).then_some(())?;
        let items = statement.rtable().get(0)?.securityQuals();
        // SAFETY: only this version's `attach` puts its name there, and the header after it.
        let Header { number, options, depends_on_trigger, for_trigger } = unsafe { unpacked(items.get(1)?) };
        Some(Self { number, options, for_trigger: depends_on_trigger.then_some(for_trigger), items })
    }

    /// # Safety
    /// They were attached as that type.
    pub unsafe fn assumptions<Assumption: Copy>(&self) -> Vec<Assumption> {
        // SAFETY: `attach` packed them after the version, the header and the query.
        self.items.iter().skip(3).map(|item| unsafe { unpacked(item) }).collect()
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
            let copy = self.items.get(2).expect("the notes have the query").copy().raw().cast();
            let planned = rethrow::faithfully(|| planner(copy, text, options, std::ptr::null_mut()));
            pg_sys::CurrentMemoryContext = memory;
            let statement = pg_sys::copyObjectImpl(planned.cast()).cast();
            pg_sys::CurrentMemoryContext = outer;
            pg_sys::MemoryContextDelete(scratch);
            (statement, memory)
        }
    }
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
unsafe fn unpacked<T: Copy>(node: Ptr) -> T {
    let bytes = node.cast::<Const>().expect("a packed value is a constant").get().constvalue;
    // SAFETY: the constant's datum points to the bytes of a `T`.
    unsafe { bytes.cast_mut_ptr::<T>().read_unaligned() }
}

/// A function in FROM may be replaced by its body, and Ambit's own queries as a table's owner spell the predicates out.
pub(in crate::pg) fn may_have_predicates(query: Ptr<Query>) -> bool {
    let mut kinds = query.rtable().iter().map(|entry| entry.get().rtekind);
    query.get().hasRowSecurity
        || sql::reads_as_owner()
        || (!sql::is_internal() && kinds.any(|kind| kind == pg_sys::RTEKind::RTE_FUNCTION))
}
