//! Takes the values out of an error that may be about a hidden row.
//!
//! The SQLSTATE stays, and so do the names of the constraint, the table and the column. What is taken out goes to the
//! server's log alone.

use std::ffi::{CStr, c_char, c_int};

use pgrx::pg_sys::ErrorData;

use super::rethrow;

pub(in crate::pg) const MESSAGE: &CStr = c"the statement failed on a row that may be hidden from the caller";
pub(in crate::pg) const HINT: &CStr = c"The server's log has the whole error.";

/// The classes and codes whose messages hold only names: of violated constraints, of the state of the transaction or
/// the server, and of privileges. Any other can quote a value, as `invalid input syntax for type integer: "…"` does.
const WITHOUT_VALUES: [&[u8]; 13] =
    [b"22001", b"22012", b"23", b"25", b"27", b"28", b"40", b"42501", b"44", b"53", b"54001", b"55P03", b"57"];

/// Ambit's own errors, and those that a table's owner has worded with RAISE.
const DELIBERATE: [&CStr; 2] = [c"ambit", c"exec_stmt_raise"];

unsafe extern "C-unwind" {
    /// Without pgrx's wrapper, since it is called while an error is being raised.
    fn psprintf(format: *const c_char, ...) -> *mut c_char;
}

/// Whether a SQLSTATE is the given one, or of the given class.
pub(in crate::pg) fn is_state(state: c_int, start: &[u8]) -> bool {
    start.iter().enumerate().all(|(place, letter)| (state >> (6 * place)) & 0x3f == c_int::from(letter - b'0'))
}

/// Runs a statement that can meet hidden rows, through [`rethrow::faithfully`].
pub(in crate::pg) fn of_errors<T>(statement: impl FnOnce() -> T) -> T {
    // SAFETY: `inspecting_errors` shows a copy, from which PostgreSQL raises the error again.
    rethrow::inspecting_errors(statement, |error| unsafe { redact(&mut *error.as_ptr()) })
}

/// # Safety
/// The error is a copy that will be given to `ReThrowError`, which copies its texts, and so frees none of these.
pub(in crate::pg) unsafe fn redact(error: &mut ErrorData) {
    // SAFETY: each of an error's texts is null or a C string, and the format has a place for each argument.
    unsafe {
        let is = |text: *const c_char, other: &CStr| !text.is_null() && CStr::from_ptr(text) == other;
        if DELIBERATE.iter().any(|function| is(error.funcname, function)) || is(error.hint, HINT) {
            return;
        }
        let keeps_message = WITHOUT_VALUES.iter().any(|start| is_state(error.sqlerrcode, start));
        let detail = if error.detail_log.is_null() { error.detail } else { error.detail_log };
        let [message, detail, hint, context] = [error.message, detail, error.hint, error.context]
            .map(|text| if text.is_null() { c"-".as_ptr() } else { text });
        error.detail_log = psprintf(c"%s\nDetail: %s\nHint: %s\nContext: %s".as_ptr(), message, detail, hint, context);

        let nothing = std::ptr::null_mut();
        (error.detail, error.context, error.internalquery) = (nothing, nothing, nothing);
        (error.hint, error.internalpos, error.cursorpos) = (HINT.as_ptr().cast_mut(), 0, 0);
        if !keeps_message {
            (error.message, error.message_id) = (MESSAGE.as_ptr().cast_mut(), MESSAGE.as_ptr());
        }
    }
}
