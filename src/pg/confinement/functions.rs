//! Which functions a confined role may call.

use pgrx::pg_sys::{self, Oid};

use super::state;
use crate::model::confinement::built_ins::{self, Class};
use crate::model::confinement::terms::confined;
use crate::model::facts::error::Result;
use crate::pg::store::tables;
use crate::pg::{is_ambits_function, is_built_in, owned_string};

const READABLE: &str = "readable";
const INTERNAL_LANGUAGE: u32 = 12;

fn name_of(function: Oid) -> String {
    // SAFETY: it returns null or a C string.
    unsafe { owned_string(pg_sys::get_func_name(function)) }
}

/// `ambit.readable` queries whichever table it is given.
pub(super) fn is_readable(function: Oid) -> bool {
    is_ambits_function(function) && name_of(function) == READABLE && extension_of(function) == "ambit"
}

pub(super) fn check(function: Oid) -> Result<()> {
    let name = name_of(function);
    let class = if is_built_in(function) {
        built_ins::function(&name, || argument_types(function))
    } else {
        class_of_added(function, &name)
    };
    class.or_else(|reason| {
        let signature = signature_of(function.into());
        if tables::allowances(state::role()).iter().any(|allowance| allowance.function.as_ref() == Some(&signature)) {
            return Ok(());
        }
        Err(confined("function", &signature, reason).hint("A superuser can open it with ambit.allow_confined()."))
    })
}

/// With its schema and argument types, as `ambit.allow_confined` stores it.
pub fn signature_of(function: u32) -> String {
    // SAFETY: it returns a C string, for an unknown function too.
    unsafe { owned_string(pg_sys::format_procedure_qualified(function.into())) }
}

/// Anybody can label a function IMMUTABLE, so the label counts only for an extension's.
fn class_of_added(function: Oid, name: &str) -> Class {
    let extension = extension_of(function);
    if extension == "ambit" {
        return match name {
            READABLE => Err("its table must be given as a constant"),
            _ if name.starts_with('_') => Err("it is private"),
            _ => Ok(()),
        };
    }
    // SAFETY: the row is read while it is held, and the function exists because the query has resolved it.
    let (is_pure, constructs_range) = unsafe {
        let row = pg_sys::SearchSysCache1(pg_sys::SysCacheIdentifier::PROCOID as _, function.into());
        assert!(!row.is_null(), "the function has been dropped");
        let form = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_proc>(row);
        let (is_pure, is_internal, result) = (
            form.provolatile as u8 == pg_sys::PROVOLATILE_IMMUTABLE && !form.prosecdef,
            u32::from(form.prolang) == INTERNAL_LANGUAGE,
            form.prorettype,
        );
        pg_sys::ReleaseSysCache(row);
        (is_pure, is_internal && (pg_sys::type_is_range(result) || pg_sys::type_is_multirange(result)))
    };
    let is_pure = is_pure && !built_ins::is_mislabelled_in(&extension, name);
    if (is_pure && (!extension.is_empty() || constructs_range)) || built_ins::is_harmless_in(&extension, name) {
        Ok(())
    } else {
        Err("it is not known to compute only on its arguments")
    }
}

/// Empty for a function of the user's own.
fn extension_of(function: Oid) -> String {
    // SAFETY: both only read the catalogue, and an invalid OID has no name.
    unsafe {
        owned_string(pg_sys::get_extension_name(pg_sys::getExtensionOfObject(pg_sys::ProcedureRelationId, function)))
    }
}

fn argument_types(function: Oid) -> Vec<String> {
    let (mut types, mut count) = (std::ptr::null_mut(), 0);
    // SAFETY: the array that comes back has that many types, each of which exists.
    unsafe {
        pg_sys::get_func_signature(function, &mut types, &mut count);
        (0..count as usize).map(|index| owned_string(pg_sys::format_type_be(*types.add(index)))).collect()
    }
}
