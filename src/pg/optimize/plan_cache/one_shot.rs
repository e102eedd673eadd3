//! Tells the plans that will most likely run just once, and so may name their caller's values.
//!
//! A wrong guess costs only time: `variants` plans again for a caller whose values differ.

use std::cell::Cell;
use std::ffi::CStr;

use pgrx::pg_sys::{self, Query, TimestampTz};

use crate::pg::sys::backend;
use crate::pg::sys::nodes::Ptr;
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

pub(in crate::pg) fn note_analysis(query: Ptr<Query>) {
    // SAFETY: there is always a current memory context, and each has a name.
    let is_unnamed = unsafe { CStr::from_ptr((*pg_sys::CurrentMemoryContext).name) } == UNNAMED_STATEMENT;
    let analysed = if is_unnamed { Analysed::Unnamed } else { Analysed::At(query.raw(), backend::message_time()) };
    // The next plan after a BEGIN is some other statement's.
    LAST.set((query.get().commandType != pg_sys::CmdType::CMD_UTILITY).then_some(analysed));
}

/// To be asked once, as the planning of a query begins.
pub(in crate::pg) fn is_one_shot(query: Ptr<Query>) -> bool {
    LAST.take().filter(|_| Optimization::TenantConstants.is_on()).is_some_and(|last| match last {
        Analysed::Unnamed => true,
        Analysed::At(analysed, message) => analysed == query.raw() && message == backend::message_time(),
    })
}
