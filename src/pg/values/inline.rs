//! Reading values where they lie, without calling into PostgreSQL. Nothing here can raise.

use pgrx::pg_sys;

use super::value::Value;
use crate::model::tables::row_lists::Spelling;

/// After an array's length come its dimensions, the place of its NULLs, its type, and then a size and a lower bound.
const ELEMENTS_START: usize = 20;
const ID_BYTES: usize = 16;

impl Value<'_> {
    /// Whether an entry of an owner, readers or writers column passes: a name as its text, and an id as its 16 bytes.
    /// `None` if that cannot be told here.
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
pub(super) fn word(bytes: &[u8], place: usize) -> Option<u32> {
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
