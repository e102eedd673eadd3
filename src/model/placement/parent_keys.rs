//! The keys that a caller's rows of a `via` table can have, once they have been listed under its snapshot.

use std::cell::RefCell;
use std::rc::Rc;

use foldhash::{HashMap, HashSet};

use super::template::Values;
use crate::model::facts::verbs::Action;

type Keys = Rc<HashSet<Values>>;

/// By table and action.
#[derive(Default)]
pub struct ParentKeys(RefCell<HashMap<(u32, &'static str), Keys>>);

impl ParentKeys {
    pub fn get(&self, table: u32, action: Action) -> Option<Keys> {
        self.0.borrow().get(&(table, action.name())).cloned()
    }

    pub fn keep(&self, table: u32, action: Action, keys: HashSet<Values>) -> Keys {
        let keys = Rc::new(keys);
        self.0.borrow_mut().insert((table, action.name()), Rc::clone(&keys));
        keys
    }
}
