//! The types of tenants' keys that Ambit looks up in an index, from the text that it keeps them as.

use pgrx::pg_sys::{self, Datum, Oid};

use super::value::{ToValue, array, base_type};
use crate::model::facts::names;
use crate::pg::sys::lsyscache;

pub(in crate::pg) const KEY_TYPES: [Oid; 5] =
    [pg_sys::INT2OID, pg_sys::INT4OID, pg_sys::INT8OID, pg_sys::UUIDOID, pg_sys::TEXTOID];

/// The one of those that values of a type are compared as, with its operator for equality.
pub(in crate::pg) fn key_type(type_oid: Oid) -> Option<(Oid, Oid)> {
    let base = base_type(type_oid);
    let base = if base == pg_sys::VARCHAROID { pg_sys::TEXTOID } else { base };
    KEY_TYPES.contains(&base).then(|| (base, lsyscache::lookup_type_cache(base, pg_sys::TYPECACHE_EQ_OPR).eq_opr))
}

/// `None` unless a value of that type is printed as this very text.
pub(in crate::pg) fn datum_of(text: &str, type_oid: Oid) -> Option<Datum> {
    let integer = || text.parse::<i64>().ok().filter(|number| number.to_string() == text);
    match type_oid {
        pg_sys::INT2OID => i16::try_from(integer()?).ok().map(Datum::from),
        pg_sys::INT4OID => i32::try_from(integer()?).ok().map(Datum::from),
        pg_sys::INT8OID => integer().map(Datum::from),
        pg_sys::UUIDOID => names::as_id(text).filter(|id| id.to_string() == text)?.to_datum(),
        pg_sys::TEXTOID => text.to_datum(),
        _ => None,
    }
}

/// Those of the texts that are values of the type.
pub(in crate::pg) fn array_of(texts: &[String], element: Oid) -> Datum {
    // SAFETY: `datum_of` makes datums of the type that it is given.
    unsafe { array(texts.iter().filter_map(|text| datum_of(text, element)), element) }
}
