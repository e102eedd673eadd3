//! Passes on the errors of users' own code exactly as they were raised.
//!
//! pgrx copies a few fields of a caught error, and raises a new one. That loses the names of the constraint,
//! table and column, and any SQLSTATE that pgrx does not know. So calls that can run a user's trigger or
//! domain check go through [`faithfully`], and the [`guard`] above them raises the original again.

use std::any::Any;
use std::ffi::{c_char, c_int, c_long, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, ErrorData, Oid, QueryDesc, SPIPlanPtr, ScanDirection, Snapshot};
use pgrx::{PgLogLevel, PgSqlErrorCode};

use super::frame::Frame;
use super::{memory, owned_string, report};

// PostgreSQL's own functions, without the wrappers in which pgrx catches their errors.
unsafe extern "C-unwind" {
    pub fn SPI_execute(statement: *const c_char, read_only: bool, limit: c_long) -> c_int;
    pub fn SPI_execute_snapshot(
        plan: SPIPlanPtr,
        values: *mut Datum,
        nulls: *const c_char,
        snapshot: Snapshot,
        crosscheck: Snapshot,
        read_only: bool,
        fire_triggers: bool,
        limit: c_long,
    ) -> c_int;
    pub fn OidInputFunctionCall(function: Oid, text: *mut c_char, parameter: Oid, modifier: i32) -> Datum;
    pub fn parse_analyze_fixedparams(
        statement: *mut pg_sys::RawStmt,
        text: *const c_char,
        types: *const Oid,
        count: c_int,
        environment: *mut pg_sys::QueryEnvironment,
    ) -> *mut pg_sys::Query;
    pub fn pg_rewrite_query(query: *mut pg_sys::Query) -> *mut pg_sys::List;
    pub fn pg_plan_queries(
        queries: *mut pg_sys::List,
        text: *const c_char,
        options: c_int,
        parameters: pg_sys::ParamListInfo,
    ) -> *mut pg_sys::List;
    fn geterrcode() -> c_int;
    fn ReThrowError(error: *mut ErrorData) -> !;
    pub fn ExecutorStart(query: *mut QueryDesc, flags: c_int);
    #[cfg(not(feature = "pg18"))]
    fn ExecutorRun(query: *mut QueryDesc, direction: ScanDirection::Type, limit: u64, once: bool);
    #[cfg(feature = "pg18")]
    fn ExecutorRun(query: *mut QueryDesc, direction: ScanDirection::Type, limit: u64);
    fn ExecutorFinish(query: *mut QueryDesc);
    fn ExecutorEnd(query: *mut QueryDesc);
}

/// Returns the number of rows found or changed.
///
/// # Safety
/// The query has been started, and its snapshot is the active one.
pub unsafe fn run_to_end(query: *mut QueryDesc) -> u64 {
    // SAFETY: a query that has been started is run, finished and ended in this order. Its state lasts until the last.
    unsafe {
        #[cfg(not(feature = "pg18"))]
        ExecutorRun(query, ScanDirection::ForwardScanDirection, 0, true);
        #[cfg(feature = "pg18")]
        ExecutorRun(query, ScanDirection::ForwardScanDirection, 0);
        ExecutorFinish(query);
        let rows = (*(*query).estate).es_processed;
        ExecutorEnd(query);
        rows
    }
}

/// What unwinds the Rust frames: the address of the error's copy.
struct Raised(usize);

/// Calls PostgreSQL, and turns its error into an unwind that carries all of it to the [`guard`] above.
///
/// # Safety
/// An error leaves `call` by a jump, so neither it nor a Rust function below it may hold anything to drop at that time.
/// Nor may it unwind: a panic, or a call through one of pgrx's wrappers, needs a [`guard`] of its own.
pub unsafe fn faithfully<T>(call: impl FnOnce() -> T) -> T {
    let mut result = None;
    // SAFETY: this is what PG_TRY and PG_CATCH do. The jump passes over no frame with anything to drop.
    // The copy lives in the caller's memory context, which nothing frees before the transaction aborts.
    unsafe {
        let saved = (pg_sys::CurrentMemoryContext, pg_sys::PG_exception_stack, pg_sys::error_context_stack);
        let jumped = cee_scape::call_with_sigsetjmp(false, |target| {
            pg_sys::PG_exception_stack = std::ptr::from_ref(target).cast_mut().cast();
            result = Some(call());
            0
        });
        (pg_sys::PG_exception_stack, pg_sys::error_context_stack) = (saved.1, saved.2);
        if jumped != 0 {
            pg_sys::CurrentMemoryContext = saved.0;
            let error = pg_sys::CopyErrorData();
            pg_sys::FlushErrorState();
            resume_unwind(Box::new(Raised(error.expose_provenance())));
        }
    }
    result.expect("the call has returned")
}

/// An error that [`faithfully`] has copied. PostgreSQL will read its pointers, so safe code can only clear them.
pub struct Caught<'a>(&'a mut ErrorData);

impl Caught<'_> {
    pub fn sqlstate(&self) -> c_int {
        self.0.sqlerrcode
    }

    pub fn message(&self) -> String {
        // SAFETY: an error's message is null or a C string.
        unsafe { owned_string(self.0.message) }
    }

    /// Drops every text but the message and the names of objects.
    pub fn drop_details(&mut self) {
        [self.0.detail, self.0.hint, self.0.context, self.0.internalquery] = [null_mut(); 4];
    }

    pub(super) fn as_ptr(&mut self) -> *mut ErrorData {
        self.0
    }
}

/// Shows `inspect` an error that [`faithfully`] has caught in `body`. It may edit the error, or raise another instead.
pub fn inspecting_errors<T>(body: impl FnOnce() -> T, inspect: impl FnOnce(&mut Caught)) -> T {
    catch_unwind(AssertUnwindSafe(body)).unwrap_or_else(|payload| {
        if let Some(Raised(address)) = payload.downcast_ref() {
            // SAFETY: the address is that of the copy which `faithfully` made, and nothing else uses it meanwhile.
            inspect(&mut Caught(unsafe { &mut *std::ptr::with_exposed_provenance_mut(*address) }));
        }
        resume_unwind(payload)
    })
}

/// Runs the Rust body of a function that PostgreSQL has called, and turns an unwind into an error.
///
/// Use it instead of `#[pg_guard]` for a body that calls back into PostgreSQL. pgrx allocates both as it catches an error
/// and as it raises one. If the first fails the server panics, and if the second fails the process aborts.
///
/// # Safety
/// No Rust frame between this and PostgreSQL has anything to drop.
pub unsafe fn guard<T>(body: impl FnOnce() -> T) -> T {
    // It goes on without the reserve, since the body may be the check of a `ROLLBACK`.
    memory::has_room(0);
    // SAFETY: the callback is off the stack before this frame ends. The jump passes only frames with nothing to drop.
    unsafe {
        let (handler, previous) = (pg_sys::PG_exception_stack, pg_sys::error_context_stack);
        let mut watch = pg_sys::ErrorContextCallback { previous, callback: Some(see_error), arg: null_mut() };
        pg_sys::error_context_stack = &raw mut watch;
        let outcome = catch_unwind(AssertUnwindSafe(|| Frame::nested(body)));
        (pg_sys::PG_exception_stack, pg_sys::error_context_stack) = (handler, previous);
        outcome.unwrap_or_else(|payload| raise_in_postgres(payload))
    }
}

/// Whether an entry of `error_context_stack` is a [`guard`]'s.
pub fn is_guards(entry: &pg_sys::ErrorContextCallback) -> bool {
    entry.callback.is_some_and(|callback| std::ptr::fn_addr_eq(callback, see_error as unsafe extern "C-unwind" fn(_)))
}

/// Runs code inside a [`guard`] with no other entry on `error_context_stack`.
pub fn without_error_context<T>(body: impl FnOnce() -> T) -> T {
    static mut ENTRY: pg_sys::ErrorContextCallback =
        pg_sys::ErrorContextCallback { previous: null_mut(), callback: Some(see_error), arg: null_mut() };
    // SAFETY: the entry is static, and the stack is put back as it was. After an error the guard puts back its own.
    unsafe {
        let stack = (&raw mut pg_sys::error_context_stack).replace(&raw mut ENTRY);
        let result = body();
        pg_sys::error_context_stack = stack;
        result
    }
}

/// Runs as PostgreSQL raises an error, before it is caught and copied.
#[inline(never)]
unsafe extern "C-unwind" fn see_error(_: *mut c_void) {
    // SAFETY: an error context callback may ask for the error's code.
    if unsafe { geterrcode() } == PgSqlErrorCode::ERRCODE_OUT_OF_MEMORY as c_int && !memory::make_room_for_error() {
        report::end_connection_for_memory();
    }
}

/// # Safety
/// No Rust frame between this and PostgreSQL has anything to drop.
#[cold]
unsafe fn raise_in_postgres(payload: Box<dyn Any + Send>) -> ! {
    // SAFETY: the payload is dropped or moved before each jump, and the address is the one that `faithfully` exposed.
    unsafe {
        if let Some(&Raised(address)) = payload.downcast_ref() {
            drop(payload);
            ReThrowError(std::ptr::with_exposed_provenance_mut(address))
        }
        if !memory::make_room_for_error() {
            drop(payload);
            report::report_directly(PgLogLevel::ERROR, PgSqlErrorCode::ERRCODE_OUT_OF_MEMORY, c"out of memory")
        }
        pg_sys::panic::pgrx_extern_c_guard(|| resume_unwind(payload))
    }
}
