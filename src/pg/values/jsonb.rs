//! Reading a scope set straight from the stored form of `jsonb`, which policies do for every row.

use pgrx::pg_sys;
use uuid::Uuid;

use super::inline::word;
use super::value::{FromValue, Value};
use crate::model::facts::error::Result;
use crate::model::facts::names;
use crate::model::place::scope_set::{self, END_OF_CLAUSE, ScopeSet};

/// `None` for NULL and for anything that is not a list of lists of ids.
pub struct StoredSet(pub Option<ScopeSet>);

impl FromValue for StoredSet {
    fn from_value(value: Value) -> Result<Self> {
        let mut flat = Vec::new();
        let is_set =
            value.with_bytes(&[pg_sys::JSONBOID], |stored| Ok(flatten(stored, &mut flat, |_| {}).is_some()))?;
        names::check_list_length(flat.len().saturating_sub(2))?;
        Ok(Self(ScopeSet::from_flat(flat).filter(|_| is_set)))
    }

    fn from_null() -> Option<Self> {
        Some(Self(None))
    }
}

/// Adds the flat form of a stored value to `flat`. `None` if it is not a list of lists of ids, or is far too long.
///
/// `on_first` gets the first id before the others are read.
#[inline]
pub fn flatten(stored: &[u8], flat: &mut Vec<Uuid>, on_first: impl Fn(&Uuid)) -> Option<()> {
    for_each_element(stored, pg_sys::JENTRY_ISCONTAINER, |clause| {
        for_each_element(clause, pg_sys::JENTRY_ISSTRING, |text| {
            let id = scope_set::stored_id(text)?;
            if flat.is_empty() {
                on_first(&id);
            }
            flat.push(id);
            (flat.len() <= names::MAX_LIST_LENGTH + 2).then_some(())
        })?;
        flat.push(END_OF_CLAUSE);
        (flat.len() <= names::MAX_LIST_LENGTH + 2).then_some(())
    })
}

/// `None` unless it is an array whose elements are all of that kind, and `visit` takes each.
///
/// An array is a header, an entry for each element, and then their bytes. An entry has the element's length, or where
/// it ends. An inner array is padded to begin at a multiple of four.
#[inline]
fn for_each_element(array: &[u8], kind: u32, mut visit: impl FnMut(&[u8]) -> Option<()>) -> Option<()> {
    let header = word(array, 0).filter(|header| header & !pg_sys::JB_CMASK == pg_sys::JB_FARRAY)?;
    let count = (header & pg_sys::JB_CMASK) as usize;
    let (bytes, mut start) = (array.get(4 * (count + 1)..)?, 0);
    for place in 1..=count {
        let entry = word(array, place).filter(|entry| entry & pg_sys::JENTRY_TYPEMASK == kind)?;
        let end =
            (entry & pg_sys::JENTRY_OFFLENMASK) as usize + if entry & pg_sys::JENTRY_HAS_OFF == 0 { start } else { 0 };
        visit(bytes.get(if kind == pg_sys::JENTRY_ISCONTAINER { start.next_multiple_of(4) } else { start }..end)?)?;
        start = end;
    }
    Some(())
}
