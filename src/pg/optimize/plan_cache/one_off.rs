//! Tells the plans that will most likely run just once, and so may name their caller's values.
//!
//! A wrong guess costs only time: `variants` plans again for a caller whose values differ.

use std::cell::Cell;
use std::ffi::CStr;

use pgrx::pg_sys::{self, Query, TimestampTz};

use crate::pg::sys::backend;
use crate::pg::sys::optimizations::Optimization;

/// The memory in which PostgreSQL analyses the protocol's unnamed statement.
const UNNAMED_STATEMENT: &CStr = c"unnamed prepared statement";

#[derive(Clone, Copy)]
enum Analysed {
    /// Drivers send a query this way that they do not mean to send again. It is planned in the next message.
    Unnamed,
    /// With the time of the client's message. A statement that is to be kept gets planned from a copy.
    At(*mut Query, TimestampTz),
}

thread_local! {
    static LAST: Cell<Option<Analysed>> = const { Cell::new(None) };
}

/// # Safety
/// The query has just been analysed.
pub(in crate::pg) unsafe fn note_analysis(query: *mut Query) {
    // SAFETY: every memory context has a name, and the query is in the current one or above it.
    unsafe {
        let is_unnamed = CStr::from_ptr((*pg_sys::CurrentMemoryContext).name) == UNNAMED_STATEMENT;
        let analysed = if is_unnamed { Analysed::Unnamed } else { Analysed::At(query, backend::message_time()) };
        // The next plan after a BEGIN is some other statement's.
        LAST.set(((*query).commandType != pg_sys::CmdType::CMD_UTILITY).then_some(analysed));
    }
}

/// To be asked once, as the planning of a query begins.
pub(in crate::pg) fn is_one_off(query: *mut Query) -> bool {
    LAST.take().filter(|_| Optimization::TenantConstants.is_on()).is_some_and(|last| match last {
        Analysed::Unnamed => true,
        Analysed::At(analysed, message) => analysed == query && message == backend::message_time(),
    })
}
