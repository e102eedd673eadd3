//! The last stage of a scan's predicate: one hash probe for each row.

use std::ops::Range;
use std::rc::Rc;

use uuid::Uuid;

use crate::model::place::region::Region;
use crate::pg::memory::{CACHE_LINE, prefetch};

/// A smaller region stays in cache by being used, and a larger one does not fit.
const WORTH_KEEPING_WARM: Range<usize> = 8_000..200_000;

/// Finding the region in memory takes a pass over it, which a short scan would not earn back.
const ROWS_BEFORE_SWEEP: usize = 20_000;

pub struct Shortcut {
    region: Rc<Region>,
    /// The addresses of the region's entries, and how far the sweep over them has come.
    memory: Range<usize>,
    swept: usize,
    rows: usize,
}

impl Shortcut {
    pub fn new(region: Rc<Region>) -> Self {
        Self { swept: 0, memory: 0..0, rows: 0, region }
    }

    #[cold]
    fn begin_sweep(&mut self) {
        let addresses = || self.region.iter().map(|id| std::ptr::from_ref(id).addr());
        let bounds = WORTH_KEEPING_WARM.contains(&self.region.len()).then(|| addresses().min().zip(addresses().max()));
        self.memory = bounds.flatten().map_or(0..0, |(first, last)| first..last);
        self.swept = self.memory.start;
    }

    #[inline]
    pub fn allows(&mut self, scope: &Uuid) -> bool {
        self.rows += 1;
        if self.rows == ROWS_BEFORE_SWEEP {
            self.begin_sweep();
        }
        // The table's own rows would push the region out of the cache between two uses of an entry.
        if !self.memory.is_empty() {
            self.swept = if self.swept < self.memory.end { self.swept + CACHE_LINE } else { self.memory.start };
            prefetch(self.swept);
        }
        self.region.contains(scope)
    }
}
