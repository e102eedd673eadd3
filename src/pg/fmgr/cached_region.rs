//! The last stage of a scan's predicate: one hash probe for each row.

use std::rc::Rc;

use uuid::Uuid;

use crate::model::place::reach::Region;
use crate::pg::sys::cpu_cache::Sweep;
use crate::pg::sys::memory::prefetch;
use crate::pg::sys::optimizations::Optimization;

pub struct Shortcut {
    region: Rc<Region>,
    sweep: Sweep,
}

impl Shortcut {
    pub fn new(region: Rc<Region>) -> Self {
        Self { region, sweep: Sweep::default() }
    }

    #[inline]
    pub fn allows(&mut self, scope: &Uuid) -> bool {
        self.sweep.advance(|| self.region.iter());
        self.region.contains(scope)
    }

    /// Starts to fetch the entry that [`Self::allows`] will read for the scope.
    #[inline]
    pub fn prefetch(&self, scope: &Uuid) {
        if Optimization::Prefetch.is_on()
            && let Some(entry) = self.region.get(&LikelyEntry(scope))
        {
            prefetch(std::ptr::from_ref(entry).addr());
        }
    }
}

/// Matches the first entry that the hash leads to, whichever scope that is. Only its address may be used.
#[derive(Hash)]
struct LikelyEntry<'a>(&'a Uuid);

impl hashbrown::Equivalent<Uuid> for LikelyEntry<'_> {
    #[inline]
    fn equivalent(&self, _: &Uuid) -> bool {
        true
    }
}
