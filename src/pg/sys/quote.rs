//! Putting users' text into SQL, so that it stays text.

use std::ffi::CString;

pub fn identifier(name: &str) -> String {
    pgrx::spi::quote_identifier(name)
}

pub fn literal(text: &str) -> String {
    pgrx::spi::quote_literal(text)
}

pub(in crate::pg) fn c_string(text: &str) -> CString {
    CString::new(text).expect("SQL text has no NUL")
}
