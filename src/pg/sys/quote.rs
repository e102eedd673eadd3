//! Putting users' text into SQL, so that it stays text.

use std::ffi::CString;

use pgrx::pg_sys;

use crate::pg::owned_string;

pub fn identifier(name: &str) -> String {
    // SAFETY: it takes a C string and returns one, perhaps the same, which is copied at once.
    unsafe { owned_string(pg_sys::quote_identifier(c_string(name).as_ptr())) }
}

pub fn literal(text: &str) -> String {
    // SAFETY: it takes a C string and returns a new one.
    unsafe { owned_string(pg_sys::quote_literal_cstr(c_string(text).as_ptr())) }
}

pub(in crate::pg) fn c_string(text: &str) -> CString {
    CString::new(text).expect("SQL text has no NUL")
}
