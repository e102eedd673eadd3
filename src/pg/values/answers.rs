//! What a predicate has answered for each key so far, so that a scan's further rows cost one hash probe.

use foldhash::HashMap;
use pgrx::pg_sys::{self, Oid};

use super::value::Value;
use crate::pg::sys::cpu_cache::Sweep;
use crate::pg::sys::lsyscache;

/// About 13 MB of plain answers.
pub const MAX_KEPT: usize = 400_000;
/// A key of bytes takes this many times the room of a number.
const BYTES_WEIGHT: usize = 4;

/// An answer may depend on only the first few of a row's values, and is then kept by those.
pub struct Answers<T = bool> {
    /// For keys of one value, of two, and so on.
    by_length: Vec<Keys<T>>,
    scratch: Vec<u8>,
    weight: usize,
    /// The answer for every key that is not here, if that is known.
    for_the_rest: Option<T>,
}

impl<T> Default for Answers<T> {
    fn default() -> Self {
        Self { by_length: Vec::new(), scratch: Vec::new(), weight: 0, for_the_rest: None }
    }
}

/// Keys are compared by their bytes, and integers by their value whatever their width.
struct Keys<T> {
    /// For a key of one integer or uuid.
    by_number: HashMap<Halves, T>,
    by_bytes: HashMap<Box<[u8]>, T>,
    /// Over `by_number`. It starts afresh when that has grown, and so moved.
    sweep: Sweep,
}

/// A `u128` would pad each entry to a multiple of 16 bytes.
type Halves = (u64, u64);

/// Whether a key had an answer before.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Key {
    New,
    Known,
}

enum Form<'a> {
    Number(Halves),
    Bytes(&'a [u8]),
}

impl<'a> Form<'a> {
    /// `None` if a value is NULL, or cannot be read without calling into PostgreSQL. Nothing here can raise.
    #[inline]
    fn of<'v>(values: impl ExactSizeIterator<Item = Value<'v>>, scratch: &'a mut Vec<u8>) -> Option<Self> {
        let is_single = values.len() == 1;
        scratch.clear();
        for value in values {
            let number = match value.type_oid() {
                pg_sys::UUIDOID => u128::from_ne_bytes(*value.as_uuid()?.as_bytes()),
                pg_sys::TEXTOID | pg_sys::VARCHAROID => {
                    scratch.extend(value.inline_bytes()?);
                    scratch.push(0);
                    continue;
                }
                _ => value.integer().unwrap_or(value.datum()?.value() as i64) as u128,
            };
            if is_single {
                return Some(Self::Number((number as u64, (number >> 64) as u64)));
            }
            scratch.extend(number.to_ne_bytes());
        }
        Some(Self::Bytes(scratch))
    }
}

impl Answers {
    /// To be filled with every key that allows.
    pub fn whole() -> Self {
        Self { for_the_rest: Some(false), ..Self::default() }
    }
}

impl<T> Answers<T> {
    /// How many there are, with long keys counted several times.
    pub fn weight(&self) -> usize {
        self.weight
    }

    #[inline]
    pub fn find<'a>(&mut self, values: impl ExactSizeIterator<Item = Value<'a>> + Clone) -> Option<&T> {
        for (place, keys) in self.by_length.iter_mut().enumerate() {
            if keys.by_number.is_empty() && keys.by_bytes.is_empty() {
                continue;
            }
            let known = match Form::of(values.clone().take(place + 1), &mut self.scratch)? {
                Form::Number(number) => {
                    keys.sweep.advance(|| keys.by_number.values());
                    keys.by_number.get(&number)
                }
                Form::Bytes(bytes) => keys.by_bytes.get(bytes),
            };
            if known.is_some() {
                return known;
            }
        }
        self.for_the_rest.as_ref()
    }

    /// `None` if it could not be kept, and then the answers are no longer whole.
    pub fn keep(&mut self, values: &[Value], answer: T) -> Option<Key> {
        let form = Form::of(values.iter().copied(), &mut self.scratch);
        let Some(form) = form.filter(|_| self.weight < MAX_KEPT && !values.is_empty()) else {
            self.for_the_rest = None;
            return None;
        };
        let no_keys = || Keys { by_number: HashMap::default(), by_bytes: HashMap::default(), sweep: Sweep::default() };
        self.by_length.resize_with(self.by_length.len().max(values.len()), no_keys);
        let keys = &mut self.by_length[values.len() - 1];
        let room = keys.by_number.capacity();
        let (before, weight) = match form {
            Form::Number(number) => (keys.by_number.insert(number, answer), 1),
            Form::Bytes(bytes) => (keys.by_bytes.insert(bytes.into(), answer), BYTES_WEIGHT + bytes.len() / 32),
        };
        if keys.by_number.capacity() != room {
            keys.sweep = Sweep::default();
        }
        self.weight += if before.is_none() { weight } else { 0 };
        Some(if before.is_none() { Key::New } else { Key::Known })
    }
}

/// Whether values of a type can be keys.
pub(in crate::pg) fn can_key(type_oid: Oid) -> bool {
    [pg_sys::UUIDOID, pg_sys::TEXTOID, pg_sys::VARCHAROID].contains(&type_oid) || lsyscache::get_typbyval(type_oid)
}
