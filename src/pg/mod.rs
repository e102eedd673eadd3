//! Everything that touches PostgreSQL's internals, and so the only unsafe code.
//!
//! Each of these uses only the ones after it: `load`, `confinement`, `hooks`, `planner`, `calls`, `session`, `store`,
//! `values`, and the files beside this one.
//!
//! All of it runs on the backend's one thread. pgrx turns a PostgreSQL error into a Rust unwind, so the
//! guards here release nothing while unwinding: the aborting transaction does that.

#![allow(unsafe_code, reason = "this module is the boundary with C")]

pub mod calls;
pub mod confinement;
mod getters;
mod hooks;
pub mod index_keys;
mod load;
mod memory;
mod nodes;
pub mod planner;
pub mod protected;
pub mod quote;
mod redaction;
pub mod relation;
pub mod report;
mod reserve;
mod rethrow;
pub mod session;
pub mod store;
mod sweep;
pub mod values;
pub mod variables;

use std::ffi::{CStr, c_char};

use pgrx::pg_sys;

use crate::model::facts::time::Instant;

/// The wall clock. A statement's own timestamp would stand still for a whole PL/pgSQL loop.
pub fn now() -> Instant {
    // SAFETY: it only reads the system clock.
    Instant(unsafe { getters::GetCurrentTimestamp() })
}

pub fn random_bytes() -> [u8; 32] {
    let mut bytes = [0; 32];
    // SAFETY: the length is the buffer's own.
    let filled = unsafe { pg_sys::pg_strong_random(bytes.as_mut_ptr().cast(), bytes.len()) };
    assert!(filled, "the system has no source of random numbers");
    bytes
}

/// Invalid in a database that does not have the extension, where the library may still be loaded.
fn schema() -> pg_sys::Oid {
    // SAFETY: the name is a C string.
    unsafe { pg_sys::get_namespace_oid(c"ambit".as_ptr(), true) }
}

/// # Safety
/// `text` is null or a C string.
unsafe fn owned_string(text: *const c_char) -> String {
    if text.is_null() {
        return String::new();
    }
    // SAFETY: as the caller promises.
    unsafe { CStr::from_ptr(text) }.to_string_lossy().into_owned()
}

fn is_ambits_function(function: pg_sys::Oid) -> bool {
    // SAFETY: it only reads the catalogue.
    !is_built_in(function) && unsafe { pg_sys::get_func_namespace(function) } == schema()
}

/// Whether an object came with PostgreSQL itself.
fn is_built_in(object: pg_sys::Oid) -> bool {
    u32::from(object) < pg_sys::FirstNormalObjectId
}
