//! The OIDs of Ambit's own tables and indexes, which are looked up by name once.

use std::cell::{Cell, RefCell};
use std::ffi::CStr;

use pgrx::pg_sys::{self, Oid};

use crate::model::facts::error::needs_update;
use crate::pg::schema;
use crate::pg::sys::{backend, report};

thread_local! {
    static KNOWN: RefCell<Vec<(&'static CStr, Oid)>> = const { RefCell::new(Vec::new()) };
    static GENERATION: Cell<u64> = const { Cell::new(0) };
}

pub(in crate::pg) fn find_relation(name: &'static CStr) -> Option<Oid> {
    let is_named = |known: &&(&CStr, Oid)| std::ptr::eq(known.0, name);
    KNOWN.with_borrow(|known| known.iter().find(is_named).map(|(_, oid)| *oid)).or_else(|| {
        // SAFETY: the name is a C string.
        let oid =
            Some(unsafe { pg_sys::get_relname_relid(name.as_ptr(), schema()) }).filter(|oid| *oid != Oid::INVALID)?;
        KNOWN.with_borrow_mut(|known| known.push((name, oid)));
        Some(oid)
    })
}

pub(in crate::pg) fn relation_oid(name: &'static CStr) -> Oid {
    let missing = || needs_update(format!("the relation ambit.{} is missing", name.to_string_lossy()));
    find_relation(name).unwrap_or_else(|| report::raise(missing()))
}

/// Changes whenever a role may have, or the definition of a relation that has been looked up here.
pub(in crate::pg) fn generation() -> u64 {
    GENERATION.get()
}

/// An invalid OID stands for every relation.
pub(in crate::pg) fn relation_changed(changed: Oid) {
    // A backend that is exiting aborts from wherever it was, perhaps with these borrowed.
    if backend::proc_exit_inprogress() {
        return;
    }
    if changed == Oid::INVALID || KNOWN.with_borrow(|known| known.iter().any(|(_, oid)| *oid == changed)) {
        KNOWN.with_borrow_mut(Vec::clear);
        GENERATION.set(generation() + 1);
    }
}

pub(in crate::pg) fn role_changed() {
    GENERATION.set(generation() + 1);
}
