//! The functions that PostgreSQL may call in an operator's place, or to sort and hash, though no query names them.

use pgrx::pg_sys::{self, Oid};

use super::types::BTORDER_PROC;
use crate::pg::is_built_in;

/// Those by which a type's default operator classes compare and hash its values. Some may be invalid.
pub(super) fn of_default_classes(type_oid: Oid) -> [Oid; 5] {
    let wanted = pg_sys::TYPECACHE_EQ_OPR
        | pg_sys::TYPECACHE_LT_OPR
        | pg_sys::TYPECACHE_CMP_PROC
        | pg_sys::TYPECACHE_HASH_PROC
        | pg_sys::TYPECACHE_HASH_EXTENDED_PROC;
    // SAFETY: the lookup raises or gives an entry, which is never freed. An invalid operator has no function.
    unsafe {
        let entry = *pg_sys::lookup_type_cache(type_oid, wanted as _);
        let [equal, less] = [entry.eq_opr, entry.lt_opr].map(|operator| pg_sys::get_opcode(operator));
        [equal, less, entry.cmp_proc, entry.hash_proc, entry.hash_extended_proc]
    }
}

/// An operator's own function, and those of its relatives and its families. Some may be invalid.
///
/// The planner turns `NOT a = b` into the negator and may swap the sides. A sort or a join uses a family's functions.
pub(super) fn of_operator(operator: Oid) -> Vec<Oid> {
    if is_built_in(operator) {
        return Vec::new();
    }
    let (mut related, mut found) = (vec![operator], Vec::new());
    let mut next = 0;
    while let Some(&operator) = related.get(next) {
        next += 1;
        let [mut left, mut right, mut left_hash, mut right_hash, mut sorting] = [Oid::INVALID; 5];
        // SAFETY: each call only reads the catalogue, about an operator that exists. The list holds OIDs.
        unsafe {
            for other in [pg_sys::get_commutator(operator), pg_sys::get_negator(operator)] {
                if !is_built_in(other) && !related.contains(&other) {
                    related.push(other);
                }
            }
            pg_sys::get_op_hash_functions(operator, &mut left_hash, &mut right_hash);
            found.extend([pg_sys::get_opcode(operator), left_hash, right_hash]);
            pg_sys::get_ordering_op_properties(operator, &mut sorting, &mut left, &mut Default::default());
            pg_sys::op_input_types(operator, &mut left, &mut right);
            for family in oids(pg_sys::get_mergejoin_opfamilies(operator)).chain([sorting]) {
                let sides = [(left, right), (left, left), (right, right)];
                found.extend(sides.map(|(left, right)| pg_sys::get_opfamily_proc(family, left, right, BTORDER_PROC)));
            }
        }
    }
    found.sort_by_key(|function| function.to_u32());
    found.dedup();
    found
}

/// # Safety
/// `list` is null or a list of OIDs, and does not change while the iterator is used.
pub(super) unsafe fn oids(list: *mut pg_sys::List) -> impl Iterator<Item = Oid> {
    // SAFETY: a list has as many cells as its length says, and a list of OIDs uses this member of each.
    unsafe {
        let length = list.as_ref().map_or(0, |list| list.length as usize);
        (0..length).map(move |index| (*(*list).elements.add(index)).oid_value)
    }
}
