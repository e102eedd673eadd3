//! A caller's caches for `scope_path` or `via`: one for each of the last few tables and actions that it has met.

use std::cell::RefCell;
use std::rc::Rc;

use pgrx::pg_sys::Oid;

use crate::model::facts::verbs::Action;
use crate::pg::catalog::relation::Relation;
use crate::pg::catalog::table_settings::edition_of;
use crate::pg::values::value::Value;

const MAX_CACHES: usize = 16;

struct CacheKey {
    table: u32,
    action: Action,
    /// Values of different types can have the same bytes.
    types: Vec<Oid>,
    /// The latest of the table and of its parents.
    edition: u64,
}

#[derive(Default)]
pub(super) struct TableCaches<T>(RefCell<Vec<(CacheKey, Rc<RefCell<T>>)>>);

impl<T: Default> TableCaches<T> {
    /// It starts afresh once the definition of the table, or of one that it follows, may have changed.
    pub fn get(&self, table: &Relation, parents: &[u32], action: Action, values: &[Value]) -> Rc<RefCell<T>> {
        let (mut all, table) = (self.0.borrow_mut(), table.oid());
        let edition = parents.iter().copied().map(edition_of).fold(edition_of(table), u64::max);
        let types = || values.iter().map(|value| value.type_oid());
        all.retain(|(known, _)| known.table != table || known.edition == edition);
        let is_wanted = |(known, _): &&(CacheKey, _)| {
            (known.table, known.action) == (table, action) && known.types.iter().copied().eq(types())
        };
        all.iter().find(is_wanted).map(|(_, cache)| Rc::clone(cache)).unwrap_or_else(|| {
            all.truncate(MAX_CACHES - 1);
            all.insert(0, (CacheKey { table, action, types: types().collect(), edition }, Rc::default()));
            Rc::clone(&all[0].1)
        })
    }
}
