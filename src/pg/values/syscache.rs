//! Rows of the system catalogues. What is read is copied out, so nothing stays pinned.

use std::ffi::CStr;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, HeapTuple, Oid, SysCacheIdentifier};

use super::tuple::Tuple;
use super::value::{FromValue, Value};
use crate::pg::sys::{lsyscache, report};

/// The struct of a catalogue's rows.
///
/// # Safety
/// The cache's only key is an OID, and each of its rows begins with this struct.
pub unsafe trait Form: Sized {
    const CACHE: SysCacheIdentifier::Type;
}

/// pgrx has no struct for `pg_range`, so its rows can only be read by [`column`].
pub struct PgRange;

macro_rules! forms {
    ($($form:ty: $cache:ident),+) => {$(
        // SAFETY: PostgreSQL's syscache.c lists this cache with that catalogue, and one column of type oid.
        unsafe impl Form for $form {
            const CACHE: SysCacheIdentifier::Type = SysCacheIdentifier::$cache;
        }
    )+};
}

forms!(pg_sys::FormData_pg_proc: PROCOID, pg_sys::FormData_pg_type: TYPEOID, PgRange: RANGETYPE);

fn with_row<F: Form, T>(object: Oid, read: impl FnOnce(HeapTuple) -> T) -> Option<T> {
    // SAFETY: the key fits the cache. The row is released here or by an abort.
    unsafe {
        let row = Some(pg_sys::SearchSysCache1(F::CACHE as _, object.into())).filter(|row| !row.is_null())?;
        let result = read(row);
        pg_sys::ReleaseSysCache(row);
        Some(result)
    }
}

pub fn find<F: Form>(object: Oid) -> Option<F> {
    // SAFETY: the row is held, and begins with this struct.
    with_row::<F, _>(object, |row| unsafe { pg_sys::heap_tuple_get_struct::<F>(row).read() })
}

/// For an object that a query has resolved.
pub fn get<F: Form>(object: Oid) -> F {
    find(object).expect("the object has been dropped")
}

/// For the columns that the struct lacks.
pub fn column<F: Form, T: FromValue>(object: Oid, name: &CStr) -> T {
    // SAFETY: the row is held. The number and the type are those of a column of its own catalogue, or the lookup raises.
    let read = |row: HeapTuple| unsafe {
        let (number, mut is_null) = (pg_sys::get_attnum((*row).t_tableOid, name.as_ptr()), true);
        let datum = pg_sys::SysCacheGetAttr(F::CACHE as _, row, number, &mut is_null);
        let type_oid = lsyscache::get_atttype((*row).t_tableOid, number);
        let type_oid = if type_oid == pg_sys::REGPROCOID { pg_sys::OIDOID } else { type_oid };
        Value::new((!is_null).then_some(datum), type_oid).get()
    };
    with_row::<F, _>(object, read).expect("the object has been dropped").unwrap_or_else(|error| report::raise(error))
}

/// Reads every row of a catalogue or, given an index and its first column, those where that holds an OID.
pub fn scan<T>(catalogue: Oid, by: Option<(Oid, &CStr, Oid)>, mut read: impl FnMut(&Tuple) -> Option<T>) -> Vec<T> {
    let (mut key, mut found, lock) = (pg_sys::ScanKeyData::default(), Vec::new(), pg_sys::AccessShareLock as _);
    // SAFETY: the catalogue is scanned under a lock and its own snapshot. The index and the key are checked to fit it.
    // A row lasts until the next is fetched, and an abort ends the scan.
    unsafe {
        let table = pg_sys::table_open(catalogue, lock);
        assert!(!(*table).rd_tableam.is_null(), "only a table can be scanned");
        let index = by.map_or(Oid::INVALID, |(index, name, object)| {
            let (column, equal) = (pg_sys::get_attnum(catalogue, name.as_ptr()), pg_sys::BTEqualStrategyNumber as _);
            assert_eq!(lsyscache::get_atttype(catalogue, column), pg_sys::OIDOID);
            assert_eq!(lsyscache::IndexGetRelation(index, false), catalogue);
            pg_sys::ScanKeyInit(&mut key, column, equal, pg_sys::F_OIDEQ.into(), object.into());
            index
        });
        let scan = pg_sys::systable_beginscan(table, index, by.is_some(), null_mut(), by.is_some().into(), &mut key);
        while let Some(row) = pg_sys::systable_getnext(scan).as_mut() {
            found.extend(read(&Tuple::new(row, (*table).rd_att)));
        }
        pg_sys::systable_endscan(scan);
        pg_sys::table_close(table, lock);
    }
    found
}
