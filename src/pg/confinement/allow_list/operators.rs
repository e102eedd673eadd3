//! The functions that PostgreSQL may call in an operator's place, or to sort and hash, though no query names them.

use pgrx::pg_sys::{self, Oid};

use crate::pg::is_built_in;
use crate::pg::sys::lsyscache::{self, get_commutator, get_negator, get_opcode};
use crate::pg::sys::nodes;

/// The function by which a btree family compares values of two types.
pub(super) fn comparison(family: Oid, left: Oid, right: Oid) -> Oid {
    const BTORDER_PROC: i16 = 1;
    lsyscache::get_opfamily_proc(family, left, right, BTORDER_PROC)
}

/// Those by which a type's default operator classes compare and hash its values. Some may be invalid.
pub(super) fn of_default_classes(type_oid: Oid) -> [Oid; 5] {
    let to_compare = pg_sys::TYPECACHE_EQ_OPR | pg_sys::TYPECACHE_LT_OPR | pg_sys::TYPECACHE_CMP_PROC;
    let to_hash = pg_sys::TYPECACHE_HASH_PROC | pg_sys::TYPECACHE_HASH_EXTENDED_PROC;
    let entry = lsyscache::lookup_type_cache(type_oid, to_compare | to_hash);
    [get_opcode(entry.eq_opr), get_opcode(entry.lt_opr), entry.cmp_proc, entry.hash_proc, entry.hash_extended_proc]
}

/// An operator's own function, and those of its relatives and its families. Some may be invalid.
///
/// The planner turns `NOT a = b` into the negator and may swap the sides. A sort or a join uses a family's functions.
pub(super) fn of_operator(operator: Oid) -> Vec<Oid> {
    if is_built_in(operator) {
        return Vec::new();
    }
    let (mut pending, mut seen, mut found) = (vec![operator], Vec::new(), Vec::new());
    while let Some(operator) = pending.pop() {
        seen.push(operator);
        let relatives = [get_commutator(operator), get_negator(operator)];
        pending.extend(relatives.into_iter().filter(|other| !is_built_in(*other) && !seen.contains(other)));
        let [mut left, mut right, mut left_hash, mut right_hash, mut sorting] = [Oid::INVALID; 5];
        // SAFETY: each call only reads the catalogue, and fills in the variables that it is given. The list holds OIDs.
        let merging = unsafe {
            pg_sys::get_op_hash_functions(operator, &mut left_hash, &mut right_hash);
            pg_sys::get_ordering_op_properties(operator, &mut sorting, &mut left, &mut Default::default());
            pg_sys::op_input_types(operator, &mut left, &mut right);
            nodes::oids(pg_sys::get_mergejoin_opfamilies(operator))
        };
        found.extend([get_opcode(operator), left_hash, right_hash]);
        for family in merging.into_iter().chain([sorting]) {
            found.extend([(left, right), (left, left), (right, right)].map(|(a, b)| comparison(family, a, b)));
        }
    }
    found.sort_by_key(|function| function.to_u32());
    found.dedup();
    found
}
