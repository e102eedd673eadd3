//! Reading a scope set straight from `jsonb`, which policies do for every row.

use pgrx::pg_sys::{self, JsonbIteratorToken as Token};

use super::value::{FromValue, Value};
use crate::model::facts::error::Result;
use crate::model::facts::names;
use crate::model::place::scope_set::{self, END_OF_CLAUSE, ScopeSet};

/// `None` for NULL and for anything that is not a list of lists of ids.
pub struct StoredSet(pub Option<ScopeSet>);

impl FromValue for StoredSet {
    fn from_value(value: Value) -> Result<Self> {
        let datum = value.datum_of(&[pg_sys::JSONBOID])?;
        // SAFETY: the datum is jsonb, and detoasting gives it the full header that `Jsonb` has.
        let mut iterator = unsafe {
            let jsonb = pg_sys::pg_detoast_datum(datum.cast_mut_ptr()).cast::<pg_sys::Jsonb>();
            pg_sys::JsonbIteratorInit(&raw mut (*jsonb).root)
        };
        let (mut flat, mut depth) = (Vec::new(), 0);
        let mut item = pg_sys::JsonbValue::default();
        loop {
            // SAFETY: the iterator is not used again after it is done.
            match (unsafe { pg_sys::JsonbIteratorNext(&mut iterator, &mut item, false) }, depth) {
                (Token::WJB_BEGIN_ARRAY, 0 | 1) => depth += 1,
                (Token::WJB_ELEM, 2) if item.type_ == pg_sys::jbvType::jbvString => {
                    // SAFETY: the tag says that the union holds a string of that length.
                    let text =
                        unsafe { std::slice::from_raw_parts(item.val.string.val.cast(), item.val.string.len as usize) };
                    let Some(id) = scope_set::stored_id(text) else { return Ok(Self(None)) };
                    names::check_list_length(flat.len())?;
                    flat.push(id);
                }
                (Token::WJB_END_ARRAY, 2) if flat.last().is_some_and(|last| *last != END_OF_CLAUSE) => {
                    flat.push(END_OF_CLAUSE);
                    depth = 1;
                }
                (Token::WJB_END_ARRAY, 1) => return Ok(Self(ScopeSet::from_flat(flat))),
                _ => return Ok(Self(None)),
            }
        }
    }

    fn from_null() -> Option<Self> {
        Some(Self(None))
    }
}
