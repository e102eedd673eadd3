//! What an index holds, as far as that decides whether a search under row-level security may use it.

use pgrx::pg_sys::{self, Node, Oid};

use super::relation::Relation;
use crate::pg::sys::nodes;

/// Those of full text and trigrams, and those of the tenant columns that `btree_gist` puts beside them.
const GIST_TYPES: [Oid; 6] =
    [pg_sys::TSVECTOROID, pg_sys::TEXTOID, pg_sys::UUIDOID, pg_sys::INT2OID, pg_sys::INT4OID, pg_sys::INT8OID];

/// Whether an index compares its entries without an error that depends on them. Records raise one at the first pair of
/// fields that differ in type, and geometric types when a number overflows.
pub(in crate::pg) fn is_fit(method: Oid, key_types: &[Oid]) -> bool {
    match method {
        pg_sys::BTREE_AM_OID | pg_sys::HASH_AM_OID | pg_sys::GIN_AM_OID => !key_types.contains(&pg_sys::RECORDOID),
        pg_sys::GIST_AM_OID => key_types.iter().all(|held| GIST_TYPES.contains(held)),
        _ => false,
    }
}

pub struct IndexKey {
    /// The numbers of the table's columns that it is made from.
    pub columns: Vec<i16>,
    /// It is an expression that passes them to a function that is not leakproof.
    pub leaks: bool,
}

/// The keys of an index, or none if `searchable` would not let a search use it.
pub fn of_fit_index(oid: u32) -> Vec<IndexKey> {
    let Some(index) = Relation::open(oid) else { return Vec::new() };
    // SAFETY: an open index has a type and a column number for each key, and an expression for each number that is 0.
    // The numbers are copied before the catalogue is read. A set of columns is offset past the system columns.
    unsafe {
        let Some(form) = (*index.0).rd_index.as_ref() else { return Vec::new() };
        let count = form.indnkeyatts as usize;
        if !is_fit((*(*index.0).rd_rel).relam, std::slice::from_raw_parts((*index.0).rd_opcintype, count)) {
            return Vec::new();
        }
        let numbers = form.indkey.values.as_slice(count).to_vec();
        let mut expressions = nodes::items::<Node>(pg_sys::RelationGetIndexExpressions(index.0));
        let key = |number: i16| {
            let Some(expression) = (number == 0).then(|| expressions.next()).flatten() else {
                return IndexKey { columns: vec![number], leaks: false };
            };
            let mut named = std::ptr::null_mut();
            pg_sys::pull_varattnos(expression, 1, &mut named);
            let after = |member: &i32| Some(pg_sys::bms_next_member(named, *member)).filter(|next| *next >= 0);
            let columns = std::iter::successors(after(&-1), after)
                .map(|member| (member + pg_sys::FirstLowInvalidHeapAttributeNumber) as i16);
            IndexKey { columns: columns.collect(), leaks: pg_sys::contain_leaked_vars(expression) }
        };
        numbers.into_iter().map(key).collect()
    }
}
