//! Which functions a confined role may call.

use pgrx::pg_sys::{self, FormData_pg_proc, Oid};

use crate::model::confinement::lists::{self, Class};
use crate::model::confinement::terms::{HOW_TO_OPEN, confined};
use crate::model::facts::error::Result;
use crate::pg::catalog::relation::name_text;
use crate::pg::confinement::state;
use crate::pg::store::tables;
use crate::pg::sys::lsyscache::{self, C_LANGUAGE, get_func_name};
use crate::pg::values::syscache;
use crate::pg::{is_ambits_function, is_built_in};

const READABLE: &str = "readable";
const INTERNAL_LANGUAGE: Oid = Oid::from_u32(12);
/// PostgreSQL declares these again for each range type.
const RANGE_CONSTRUCTORS: [&str; 5] = [
    "range_constructor2",
    "range_constructor3",
    "multirange_constructor0",
    "multirange_constructor1",
    "multirange_constructor2",
];

/// `ambit.readable` queries whichever table it is given.
pub(super) fn is_readable(function: Oid) -> bool {
    is_ambits_function(function) && get_func_name(function) == READABLE && extension_of(function) == "ambit"
}

pub(in crate::pg) fn check(function: Oid) -> Result<()> {
    let name = get_func_name(function);
    let class = if is_built_in(function) {
        lists::function(&name, || argument_types(function))
    } else {
        class_of_added(function, &name)
    };
    let Some(reason) = class.err().filter(|_| !is_allowed(function)) else { return Ok(()) };
    Err(confined("function", &signature_of(function.into()), reason).hint(HOW_TO_OPEN))
}

pub(super) fn is_allowed(function: Oid) -> bool {
    let signature = Some(signature_of(function.into()));
    tables::allowances(state::role()).iter().any(|allowance| allowance.function == signature)
}

/// With its schema and argument types, as `ambit.allow_confined` stores it.
pub fn signature_of(function: u32) -> String {
    lsyscache::format_procedure_qualified(function.into())
}

/// For the functions that a type or an operator brings along. PostgreSQL's own are safe where it calls them itself.
pub(super) fn check_support(functions: impl IntoIterator<Item = Oid>) -> Result<()> {
    functions.into_iter().filter(|function| !is_built_in(*function)).try_for_each(check)
}

pub(super) fn compares_elements(function: Oid) -> bool {
    is_built_in(function) && lists::compares_elements(&get_func_name(function))
}

fn class_of_added(function: Oid, name: &str) -> Class {
    let extension = extension_of(function);
    if extension == "ambit" {
        return match name {
            READABLE => Err("its table must be given as a constant"),
            _ if name.starts_with('_') => Err("it is private"),
            _ => Ok(()),
        };
    }
    let form: FormData_pg_proc = syscache::get(function);
    let source = || syscache::column::<FormData_pg_proc, String>(function, c"prosrc");
    if form.prolang == INTERNAL_LANGUAGE && RANGE_CONSTRUCTORS.contains(&source().as_str()) {
        return Ok(());
    }
    // Whoever installs a trusted extension can add functions of its own to it, though none in C. The real members
    // belong to a superuser.
    let is_superusers =
        [INTERNAL_LANGUAGE, C_LANGUAGE].contains(&form.prolang) || tables::is_superuser(form.proowner.into());
    if extension.is_empty() || !is_superusers || form.prosecdef {
        return Err("it is not known to compute only on its arguments");
    }
    lists::added_function(&extension, name, &argument_types(function))
}

/// Empty for a function of the user's own.
fn extension_of(function: Oid) -> String {
    lsyscache::get_extension_name(lsyscache::getExtensionOfObject(pg_sys::ProcedureRelationId, function))
}

/// As `pg_type` names them, whatever the `search_path`.
fn argument_types(function: Oid) -> Vec<String> {
    let name_of = |type_oid| name_text(&syscache::get::<pg_sys::FormData_pg_type>(type_oid).typname);
    lsyscache::argument_types(function).into_iter().map(name_of).collect()
}
