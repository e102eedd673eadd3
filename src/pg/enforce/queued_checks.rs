//! Reaches the errors of unique and exclusion constraints that are checked after a foreign key's action.
//!
//! `cascades` renews its callback as each statement starts, which a foreign key's check is too. These checks run no
//! statement. So the callback is also renewed for SET CONSTRAINTS, where a PL/pgSQL handler may be waiting. With no
//! function running there is no place for a callback, and the DETAIL is taken out of the message to the client.

use std::ffi::{c_char, c_int};

use crate::pg::session::cascades;

const ERROR_RESPONSE: c_char = b'E' as c_char;

/// `PQcommMethods` of `libpq.h`.
#[repr(C)]
#[derive(Clone, Copy)]
pub(in crate::pg) struct Methods {
    others: [usize; 4],
    put_message: unsafe extern "C-unwind" fn(c_char, *const c_char, usize) -> c_int,
    put_message_without_blocking: usize,
}

static mut PREVIOUS_METHODS: *const Methods = std::ptr::null();

/// The methods to use in the place of `previous`.
///
/// # Safety
/// `previous` is the connection's methods, which are never freed.
pub(in crate::pg) unsafe fn wrap(previous: *const Methods) -> *const Methods {
    // SAFETY: the backend has one thread, and `previous` points to a whole struct.
    unsafe {
        PREVIOUS_METHODS = previous;
        Box::leak(Box::new(Methods { put_message, ..*previous }))
    }
}

unsafe extern "C-unwind" fn put_message(kind: c_char, body: *const c_char, length: usize) -> c_int {
    // SAFETY: the body has that length. The previous method reports a failure by its result, and so jumps over no drop.
    unsafe {
        let put = (*PREVIOUS_METHODS).put_message;
        if kind != ERROR_RESPONSE {
            return put(kind, body, length);
        }
        // Each field is a letter and a C string. PostgreSQL sends an error before it aborts and resets the role.
        let fields = std::slice::from_raw_parts(body.cast::<u8>(), length).split_inclusive(|byte| *byte == 0);
        if !fields.clone().any(|field| field.starts_with(b"C23")) || !cascades::may_be_in_queued_check() {
            return put(kind, body, length);
        }
        // Ambit's own DETAIL is JSON, and holds no value of a row.
        let has_values = |field: &&[u8]| field.starts_with(b"D") && !field.starts_with(b"D{");
        let kept: Vec<u8> = fields.filter(|field| !has_values(field)).flatten().copied().collect();
        put(kind, kept.as_ptr().cast(), kept.len())
    }
}
