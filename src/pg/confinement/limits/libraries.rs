//! Ends the connection from inside a library that has run out of memory.
//!
//! libxml does not survive every failed `malloc`, and a `std::bad_alloc` that nobody catches aborts. No error can be
//! raised through such code. But from its allocator FATAL is safe: the call is synchronous, and never returns.

use std::ffi::{CStr, c_char, c_int, c_void};

use crate::pg::sys::report;

/// `None` if no library that is loaded has it.
///
/// # Safety
/// `F` is a pointer to a function with the symbol's signature.
unsafe fn find<F>(symbol: &CStr) -> Option<F> {
    // SAFETY: the name is a C string, and a null address is `None`.
    unsafe { std::mem::transmute_copy(&libc::dlsym(libc::RTLD_DEFAULT, symbol.as_ptr())) }
}

pub(super) fn watch_libxml() {
    type Setup = unsafe extern "C" fn(
        unsafe extern "C" fn(*mut c_void),
        unsafe extern "C" fn(usize) -> *mut c_void,
        unsafe extern "C" fn(*mut c_void, usize) -> *mut c_void,
        unsafe extern "C" fn(*const c_char) -> *mut c_char,
    ) -> c_int;
    // SAFETY: that is its signature. PostgreSQL leaves libxml with `malloc`, so earlier blocks are freed as before.
    unsafe { find::<Setup>(c"xmlMemSetup").map(|setup| setup(libc::free, allocate, reallocate, duplicate)) };
}

/// For when an extension's library has been loaded, which may have brought the C++ runtime with it.
pub(super) fn watch_cplusplus() {
    extern "C" fn give_up() {
        report::end_connection_for_memory()
    }
    type SetHandler = unsafe extern "C" fn(extern "C" fn()) -> *mut c_void;
    // SAFETY: that is the signature of `std::set_new_handler`, and a handler may end the process.
    unsafe { find::<SetHandler>(c"_ZSt15set_new_handlerPFvvE").map(|set_new_handler| set_new_handler(give_up)) };
}

unsafe extern "C" fn allocate(size: usize) -> *mut c_void {
    // SAFETY: any size will do.
    checked(unsafe { libc::malloc(size.max(1)) })
}

unsafe extern "C" fn reallocate(block: *mut c_void, size: usize) -> *mut c_void {
    // SAFETY: libxml passes null or a block that came from `malloc`.
    checked(unsafe { libc::realloc(block, size.max(1)) })
}

unsafe extern "C" fn duplicate(text: *const c_char) -> *mut c_char {
    // SAFETY: libxml passes a C string.
    checked(unsafe { libc::strdup(text) })
}

fn checked<T>(block: *mut T) -> *mut T {
    if block.is_null() {
        report::end_connection_for_memory();
    }
    block
}
