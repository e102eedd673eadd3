//! Reading row lists and scope sets straight from the stored forms of arrays and `jsonb`, as policies do for every row.

use pgrx::pg_sys;
use uuid::Uuid;

use super::value::{FromValue, Value};
use crate::model::facts::error::Result;
use crate::model::facts::names;
use crate::model::place::scope_set::{self, END_OF_CLAUSE, ScopeSet};
use crate::model::tables::row_lists::Spelling;

/// After an array's length come its dimensions, the place of its NULLs, its type, and then a size and a lower bound.
const ELEMENTS_START: usize = 20;
const ID_BYTES: usize = 16;

impl Value<'_> {
    /// Whether an entry of an owner, readers or writers column passes: a name as its text, and an id as its 16 bytes.
    /// `None` if that cannot be told without a call into PostgreSQL.
    #[inline]
    pub fn any_principal(self, passes: impl Fn(Spelling, &[u8]) -> bool) -> Option<bool> {
        match self.type_oid() {
            _ if self.is_null() => Some(false),
            pg_sys::UUIDOID => Some(passes(Spelling::Id, self.as_uuid()?.as_bytes())),
            pg_sys::TEXTOID | pg_sys::VARCHAROID => Some(passes(Spelling::Name, self.inline_bytes()?)),
            pg_sys::UUIDARRAYOID => {
                Some(elements(self.inline_bytes()?)?.chunks_exact(ID_BYTES).any(|id| passes(Spelling::Id, id)))
            }
            pg_sys::TEXTARRAYOID | pg_sys::VARCHARARRAYOID => {
                let mut rest = elements(self.inline_bytes()?)?;
                while !rest.is_empty() {
                    let length = plain_length(word(rest, 0)?)?;
                    if passes(Spelling::Name, rest.get(4..length)?) {
                        return Some(true);
                    }
                    rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
                }
                Some(false)
            }
            _ => None,
        }
    }
}

#[inline]
fn word(bytes: &[u8], place: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(place * 4..)?.first_chunk()?))
}

/// The bytes of the elements of an array that is empty, or has one dimension and no NULL.
#[inline]
fn elements(array: &[u8]) -> Option<&[u8]> {
    match (word(array, 0)?, word(array, 1)?) {
        (0, _) => Some(&[]),
        (1, 0) => array.get(ELEMENTS_START..),
        _ => None,
    }
}

/// The length, its own included, that a header of four bytes gives. `None` for any other header.
#[inline]
fn plain_length(header: u32) -> Option<usize> {
    let (flags, length) =
        if cfg!(target_endian = "little") { (header & 3, header >> 2) } else { (header >> 30, header) };
    (flags == 0).then_some(length as usize)
}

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
