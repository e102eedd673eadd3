//! Questions to the catalogue that take only OIDs and numbers, under PostgreSQL's own names.
//!
//! Any value is safe to pass. For an object that does not exist, each raises or gives an invalid OID, false or no name.

#![allow(non_snake_case, reason = "the names are PostgreSQL's")]

use std::ffi::{CStr, c_char, c_int, c_void};

use pgrx::pg_sys::{self, AclMode, AclResult, AttrNumber, Oid};

use super::nodes::Ptr;
use super::{backend, owned_string};

pub const C_LANGUAGE: Oid = Oid::from_u32(13);

#[inline]
fn require_transaction() {
    assert!(backend::IsTransactionState(), "the catalogue can only be read in a transaction");
}

/// Makes a safe function of each. `as` names the function that copies a result which is a pointer.
macro_rules! lookups {
    ($(fn $name:ident($($argument:ident: $type:ty),+) -> $result:ty $(as $copy:ident)?;)+) => {$(
        #[inline]
        pub fn $name($($argument: $type),+) -> $result {
            require_transaction();
            // SAFETY: a transaction is all that these need. A name that comes back is null or a C string.
            unsafe { $($copy)?(pg_sys::$name($($argument),+)) }
        }
    )+};
}

lookups! {
    fn format_procedure_qualified(function: Oid) -> String as owned_string;
    fn get_func_leakproof(function: Oid) -> bool;
    fn get_func_name(function: Oid) -> String as owned_string;
    fn get_func_namespace(function: Oid) -> Oid;
    fn get_func_rettype(function: Oid) -> Oid;

    fn get_commutator(operator: Oid) -> Oid;
    fn get_negator(operator: Oid) -> Oid;
    fn get_opclass_family(class: Oid) -> Oid;
    fn get_opclass_input_type(class: Oid) -> Oid;
    fn get_opcode(operator: Oid) -> Oid;
    fn get_opfamily_member(family: Oid, left: Oid, right: Oid, strategy: i16) -> Oid;
    fn get_opfamily_proc(family: Oid, left: Oid, right: Oid, number: i16) -> Oid;
    fn get_opname(operator: Oid) -> String as owned_string;
    fn get_oprrest(operator: Oid) -> Oid;
    fn op_in_opfamily(operator: Oid, family: Oid) -> bool;

    fn format_type_extended(type_oid: Oid, modifier: i32, flags: u16) -> String as owned_string;
    fn get_array_type(type_oid: Oid) -> Oid;
    fn get_collation_isdeterministic(collation: Oid) -> bool;
    fn get_element_type(type_oid: Oid) -> Oid;
    fn get_multirange_range(multirange: Oid) -> Oid;
    fn get_range_subtype(range: Oid) -> Oid;
    fn get_typbyval(type_oid: Oid) -> bool;
    fn get_typcollation(type_oid: Oid) -> Oid;
    fn get_typlen(type_oid: Oid) -> i16;
    fn get_typtype(type_oid: Oid) -> c_char;
    fn getBaseType(type_oid: Oid) -> Oid;
    fn IsBinaryCoercible(source: Oid, target: Oid) -> bool;
    fn type_is_collatable(type_oid: Oid) -> bool;
    fn type_is_enum(type_oid: Oid) -> bool;

    fn get_atttype(relation: Oid, column: AttrNumber) -> Oid;
    fn get_extension_name(extension: Oid) -> String as owned_string;
    fn get_namespace_name(schema: Oid) -> String as owned_string;
    fn get_rel_namespace(relation: Oid) -> Oid;
    fn getExtensionOfObject(catalogue: Oid, object: Oid) -> Oid;
    fn IndexGetRelation(index: Oid, may_be_missing: bool) -> Oid;

    fn check_enable_rls(relation: Oid, role: Oid, is_quiet: bool) -> c_int;
    fn GetUserNameFromId(role: Oid, may_be_missing: bool) -> String as owned_string;
    fn has_bypassrls_privilege(role: Oid) -> bool;
    fn has_privs_of_role(member: Oid, role: Oid) -> bool;
    fn pg_attribute_aclcheck(relation: Oid, column: AttrNumber, role: Oid, mode: AclMode) -> AclResult::Type;
    fn pg_attribute_aclcheck_all(relation: Oid, role: Oid, mode: AclMode, how: pg_sys::AclMaskHow::Type) -> AclResult::Type;
    fn pg_class_aclcheck(relation: Oid, role: Oid, mode: AclMode) -> AclResult::Type;
    fn superuser_arg(role: Oid) -> bool;
}

pub fn get_namespace_oid(name: &CStr) -> Oid {
    require_transaction();
    // SAFETY: the name is a C string.
    unsafe { pg_sys::get_namespace_oid(name.as_ptr(), true) }
}

/// A copy of a type's entry in the type cache, with the fields that the `TYPECACHE_` flags ask for.
pub fn lookup_type_cache(type_oid: Oid, flags: u32) -> pg_sys::TypeCacheEntry {
    require_transaction();
    // SAFETY: the lookup raises or gives an entry, which is never freed.
    unsafe { *pg_sys::lookup_type_cache(type_oid, flags as c_int) }
}

/// Locks the relation. With `must_own` it first raises for one that the role does not own, as DDL does.
pub fn RangeVarGetRelid(name: Ptr<pg_sys::RangeVar>, lock: pg_sys::LOCKMODE, flags: u32, must_own: bool) -> Oid {
    unsafe extern "C-unwind" {
        /// Without pgrx's wrapper, since PostgreSQL calls it.
        fn RangeVarCallbackOwnsRelation(name: *const pg_sys::RangeVar, found: Oid, before: Oid, argument: *mut c_void);
    }
    require_transaction();
    let check: pg_sys::RangeVarGetRelidCallback = must_own.then_some(RangeVarCallbackOwnsRelation);
    // SAFETY: the name is well formed, and the callback takes no argument.
    unsafe { pg_sys::RangeVarGetRelidExtended(name.raw(), lock, flags, check, std::ptr::null_mut()) }
}

pub fn argument_types(function: Oid) -> Vec<Oid> {
    require_transaction();
    let (mut types, mut count) = (std::ptr::null_mut(), 0);
    // SAFETY: it raises for a function that does not exist. The array that comes back has that many types.
    unsafe {
        pg_sys::get_func_signature(function, &mut types, &mut count);
        std::slice::from_raw_parts(types, count as usize).to_vec()
    }
}
