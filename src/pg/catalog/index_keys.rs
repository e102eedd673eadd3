//! What an index holds, as far as that decides whether a search under row-level security may use it.

use std::ptr::null_mut;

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

/// What the relation cache says of an index.
pub(in crate::pg) struct Index {
    /// It has every row. One that must check its snapshot's age may lack some.
    pub is_whole: bool,
    /// At once, and not only by the end of a statement.
    pub is_unique: bool,
    pub keys: Vec<KeyColumn>,
}

pub(in crate::pg) struct KeyColumn {
    /// That of the table's column, or 0 for an expression.
    pub number: i16,
    /// What its operator class takes.
    pub type_oid: Oid,
    pub family: Oid,
    pub collation: Oid,
}

impl Relation {
    pub(in crate::pg) fn as_index(&self) -> Option<Index> {
        let entry = self.entry();
        // SAFETY: each of an index's arrays has an entry for each key, and the catalogue is not read meanwhile.
        unsafe {
            let form = entry.rd_index.as_ref()?;
            let column = |(place, &number)| KeyColumn {
                number,
                type_oid: *entry.rd_opcintype.add(place),
                family: *entry.rd_opfamily.add(place),
                collation: *entry.rd_indcollation.add(place),
            };
            let is_partial =
                !pg_sys::heap_attisnull(entry.rd_indextuple, pg_sys::Anum_pg_index_indpred as _, null_mut());
            Some(Index {
                is_whole: form.indisvalid && !form.indcheckxmin && !is_partial,
                is_unique: form.indisunique && form.indimmediate,
                keys: form.indkey.values.as_slice(form.indnkeyatts as usize).iter().enumerate().map(column).collect(),
            })
        }
    }
}

/// The keys of an index, or none if `searchable` would not let a search use it.
pub fn of_fit_index(oid: u32) -> Vec<IndexKey> {
    let Some(index) = Relation::open(oid) else { return Vec::new() };
    let keys = index.as_index().map(|index| index.keys).unwrap_or_default();
    if !is_fit(index.class().relam, &Vec::from_iter(keys.iter().map(|key| key.type_oid))) {
        return Vec::new();
    }
    // SAFETY: the list is a copy, with an expression over the table for each number that is 0.
    unsafe {
        let mut expressions = nodes::items::<Node>(pg_sys::RelationGetIndexExpressions(index.as_ptr()));
        let key = |key: &KeyColumn| match (key.number == 0).then(|| expressions.next()).flatten() {
            Some(made) => {
                IndexKey { columns: nodes::Ptr::new(made).columns_of(1), leaks: pg_sys::contain_leaked_vars(made) }
            }
            None => IndexKey { columns: vec![key.number], leaks: false },
        };
        keys.iter().map(key).collect()
    }
}
