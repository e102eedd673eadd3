//! The last stage of a scan's predicate: one hash probe for each row.

use std::rc::Rc;

use uuid::Uuid;

use crate::model::place::region::Region;
use crate::pg::sweep::Sweep;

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
}
