//! Keeps a large hash table in the processor's cache while a scan probes it.
//!
//! The scan's own rows would push an entry out between two of its uses, and each probe would then wait for memory.

use std::ops::Range;

use crate::pg::sys::optimizations::Optimization;

pub(in crate::pg) const CACHE_LINE: usize = 64;

/// In entries. A smaller table stays in cache by being used, and a larger one does not fit.
const WORTH_KEEPING_WARM: Range<usize> = 8_000..200_000;

/// Finding the table in memory takes a pass over it, which a short scan would not earn back.
const PROBES_BEFORE_SWEEP: usize = 20_000;

/// With fewer, other work on the machine evicts a line before the sweep comes round to it again.
const LINES_PER_PROBE: usize = 4;

#[derive(Default)]
pub(in crate::pg) struct Sweep {
    /// The addresses of the table's entries. They are only hints, so it does no harm if the table has moved.
    memory: Range<usize>,
    next: usize,
    probes: usize,
}

impl Sweep {
    /// To be called for each probe.
    #[inline]
    pub fn advance<'a, T: 'a, Entries: ExactSizeIterator<Item = &'a T>>(&mut self, entries: impl Fn() -> Entries) {
        self.probes += 1;
        if self.probes == PROBES_BEFORE_SWEEP {
            self.locate(entries);
        }
        if !self.memory.is_empty() {
            self.next = if self.memory.contains(&self.next) { self.next } else { self.memory.start };
            (0..LINES_PER_PROBE).for_each(|line| prefetch(self.next + line * CACHE_LINE));
            self.next += LINES_PER_PROBE * CACHE_LINE;
        }
    }

    #[cold]
    fn locate<'a, T: 'a, Entries: ExactSizeIterator<Item = &'a T>>(&mut self, entries: impl Fn() -> Entries) {
        if WORTH_KEEPING_WARM.contains(&entries().len()) && Optimization::CacheSweep.is_on() {
            let addresses = || entries().map(|entry| std::ptr::from_ref(entry).addr());
            self.memory = addresses().min().unwrap_or(0)..addresses().max().unwrap_or(0);
        }
    }
}

#[inline]
pub(in crate::pg) fn prefetch(_address: usize) {
    // SAFETY: a prefetch is only a hint, and reads nothing at any address.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T1>(std::ptr::without_provenance(_address));
    }
}
