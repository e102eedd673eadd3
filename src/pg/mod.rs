//! Everything that touches PostgreSQL's internals, and so the only unsafe code.
//!
//! Each of these uses only the ones after it: `hooks`, `confinement`, `optimize`, `enforce`, `planner`, `event_triggers`,
//! `fmgr`, `session`, `exec`, `store`, `values`, `catalog`, `sys`.
//!
//! All of it runs on the backend's one thread. pgrx turns a PostgreSQL error into a Rust unwind, so the
//! guards here release nothing while unwinding: the aborting transaction does that. An unwind that is caught must go on.

#![allow(unsafe_code, reason = "this module is the boundary with C")]

pub mod catalog;
pub mod confinement;
mod enforce;
pub mod event_triggers;
pub mod exec;
pub mod fmgr;
mod hooks;
pub mod optimize;
mod planner;
pub mod session;
pub mod store;
pub mod sys;
pub mod values;

use pgrx::pg_sys;

use sys::{lsyscache, owned_string};

pub fn random_bytes() -> [u8; 32] {
    let mut bytes = [0; 32];
    // SAFETY: the length is the buffer's own.
    let filled = unsafe { pg_sys::pg_strong_random(bytes.as_mut_ptr().cast(), bytes.len()) };
    assert!(filled, "the system has no source of random numbers");
    bytes
}

/// Invalid in a database that does not have the extension, where the library may still be loaded.
fn schema() -> pg_sys::Oid {
    lsyscache::get_namespace_oid(c"ambit")
}

fn is_ambits_function(function: pg_sys::Oid) -> bool {
    !is_built_in(function) && lsyscache::get_func_namespace(function) == schema()
}

/// Whether an object came with PostgreSQL itself.
fn is_built_in(object: pg_sys::Oid) -> bool {
    u32::from(object) < pg_sys::FirstNormalObjectId
}
