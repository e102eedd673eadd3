//! What `via` has answered one caller for each key, kept from one statement to the next.
//!
//! An answer rests on the parent rows that were read for it. It is used again only under a snapshot for which those
//! have been found unchanged. That takes one look at each page, and none at an index.

use std::cell::RefCell;
use std::rc::Rc;

use foldhash::HashMap;

use crate::pg::store::pages::{MarkedPage, PageId, RowMark, Version};
use crate::pg::store::snapshot::{Horizon, Snapshot};
use crate::pg::sys::memory;
use crate::pg::values::answers::{Answers, Key};
use crate::pg::values::value::Value;

/// For each answer, what the table of them takes when it next doubles, and a little to spare.
const ROOM_TO_GROW: usize = 128;

#[derive(Default)]
pub(super) struct ParentCache {
    answers: Answers<Answer>,
    pages: Vec<MarkedPage>,
    page_numbers: HashMap<PageId, u32>,
    /// The lookups that later statements have been spared, less those that have been made on the strength of that.
    savings: usize,
}

struct Answer {
    allowed: bool,
    /// The low bits of its horizon's number.
    found_under: u16,
    parent: Source,
}

/// A row that an answer rests on, and those further up the chain.
struct Source {
    page: u32,
    version: Version,
    above: Option<Box<Source>>,
}

impl ParentCache {
    fn source(&mut self, marks: &[RowMark]) -> Option<Source> {
        let (mark, above) = marks.split_first()?;
        let number = *self.page_numbers.entry(mark.page).or_insert_with(|| {
            self.pages.push(MarkedPage::of(mark));
            self.pages.len() as u32 - 1
        });
        self.pages[number as usize].add(mark);
        Some(Source { page: number, version: mark.version, above: self.source(above).map(Box::new) })
    }
}

/// The kept answers, as one snapshot may use them.
#[derive(Clone)]
pub struct ParentAnswers {
    cache: Rc<RefCell<ParentCache>>,
    horizon: u64,
    start: u64,
}

impl ParentAnswers {
    pub(super) fn new(cache: Rc<RefCell<ParentCache>>, horizon: &Horizon, snapshot: &Snapshot) -> Self {
        Self { cache, horizon: horizon.number, start: snapshot.start() }
    }

    /// It may call into PostgreSQL.
    #[inline]
    pub fn get<'a>(&self, key: impl ExactSizeIterator<Item = Value<'a>> + Clone) -> Option<bool> {
        let ParentCache { answers, pages, savings, .. } = &mut *self.cache.borrow_mut();
        let known = answers.find(key)?;
        let mut sources = std::iter::successors(Some(&known.parent), |source| source.above.as_deref());
        sources.all(|source| pages[source.page as usize].has(source.version, self.horizon, self.start)).then(|| {
            *savings += usize::from(known.found_under != self.horizon as u16);
            known.allowed
        })
    }

    /// Takes the marks of the parent and of the rows above it. `None` if the answer could not be kept.
    pub fn keep(&self, key: &[Value], allowed: bool, marks: &[RowMark]) -> Option<Key> {
        let mut cache = self.cache.borrow_mut();
        // Past the bound, the whole caller would be dropped as the transaction ends.
        let is_full = memory::in_use() + cache.answers.weight() * ROOM_TO_GROW >= memory::MAX_KEPT_BYTES;
        if is_full && cache.answers.find(key.iter().copied()).is_none() {
            return None;
        }
        let parent = cache.source(marks)?;
        cache.answers.keep(key, Answer { allowed, found_under: self.horizon as u16, parent })
    }

    /// Whether what has been saved so far pays for one more lookup.
    pub fn spend_savings(&self) -> bool {
        let savings = &mut self.cache.borrow_mut().savings;
        savings.checked_sub(1).map(|left| *savings = left).is_some()
    }
}
