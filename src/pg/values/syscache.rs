//! One row of a system cache.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Oid, SysCacheIdentifier};

use crate::pg::sys::report;
use crate::pg::values::value::{FromValue, Value};

/// Held until it is dropped.
pub(in crate::pg) struct CachedRow {
    cache: SysCacheIdentifier::Type,
    tuple: pg_sys::HeapTuple,
}

impl CachedRow {
    /// For an object that a query has resolved.
    pub(in crate::pg) fn of(cache: SysCacheIdentifier::Type, object: Oid) -> Self {
        let by_oid = [SysCacheIdentifier::PROCOID, SysCacheIdentifier::TYPEOID, SysCacheIdentifier::RANGETYPE];
        assert!(by_oid.contains(&cache), "the cache has another key");
        // SAFETY: the cache's only key is an OID, and `drop` or an abort releases the row.
        let tuple = unsafe { pg_sys::SearchSysCache1(cache as _, object.into()) };
        assert!(!tuple.is_null(), "the object has been dropped");
        Self { cache, tuple }
    }

    /// # Safety
    /// `T` is the struct of the cache's catalogue.
    pub(in crate::pg) unsafe fn form<T>(&self) -> &T {
        // SAFETY: a catalogue's row starts with its struct, and is held while `self` lives.
        unsafe { &*pg_sys::heap_tuple_get_struct::<T>(self.tuple) }
    }

    /// For the columns that pgrx's structs lack.
    pub(in crate::pg) fn column<T: FromValue>(&self, name: &CStr) -> T {
        let mut is_null = true;
        // SAFETY: the number and the type are those of a column of the row's own catalogue, or the lookup raises.
        let value = unsafe {
            let catalogue = (*self.tuple).t_tableOid;
            let number = pg_sys::get_attnum(catalogue, name.as_ptr());
            let datum = pg_sys::SysCacheGetAttr(self.cache as _, self.tuple, number, &mut is_null);
            let type_oid = match pg_sys::get_atttype(catalogue, number) {
                pg_sys::REGPROCOID => pg_sys::OIDOID,
                other => other,
            };
            Value::new((!is_null).then_some(datum), type_oid)
        };
        value.get().unwrap_or_else(|error| report::raise(error))
    }
}

impl Drop for CachedRow {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: this value holds one reference to the row.
            unsafe { pg_sys::ReleaseSysCache(self.tuple) }
        }
    }
}
