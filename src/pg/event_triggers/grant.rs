//! Lets GRANT and REVOKE name one of Ambit's functions as an earlier release declared it.
//!
//! A new argument goes last, so an earlier signature is the start of today's. Declaring both would make the bare name
//! ambiguous, which breaks other scripts. So an event trigger rewrites the names just before the command looks them up.

use pgrx::pg_sys::{self, NodeTag, ObjectType, ObjectWithArgs, Oid};

use super::command_end;
use crate::model::facts::error::Result;
use crate::pg::fmgr::call::{Call, FromCall, export};
use crate::pg::is_ambits_function;
use crate::pg::sys::nodes;

export!(resolve_grant);

/// The command, if it is about functions that it names. It lasts until the trigger returns.
struct OnFunctions(Option<*mut pg_sys::GrantStmt>);

impl FromCall for OnFunctions {
    fn from_call(call: &mut Call) -> Result<Self> {
        // SAFETY: the tag is checked before the cast.
        let grant =
            unsafe { nodes::downcast::<pg_sys::GrantStmt>(command_end::statement(call)?, NodeTag::T_GrantStmt) };
        let names_functions = |grant: &&mut pg_sys::GrantStmt| {
            grant.targtype == pg_sys::GrantTargetType::ACL_TARGET_OBJECT
                && matches!(grant.objtype, ObjectType::OBJECT_FUNCTION | ObjectType::OBJECT_ROUTINE)
        };
        Ok(Self(grant.filter(names_functions).map(std::ptr::from_mut)))
    }
}

fn resolve_grant(OnFunctions(grant): OnFunctions) -> Result<()> {
    let Some(grant) = grant else { return Ok(()) };
    // SAFETY: such a command lists `ObjectWithArgs`. PostgreSQL runs a private copy of a cached command, so it may be
    // changed, and a trigger's memory ends with the trigger, so the new nodes are made beside the command.
    unsafe {
        let outer = pg_sys::MemoryContextSwitchTo(pg_sys::GetMemoryChunkContext(grant.cast()));
        let resolved: Vec<_> = nodes::items((*grant).objects).flat_map(|named| meant_by(named)).collect();
        (*grant).objects = nodes::list_of(resolved);
        pg_sys::MemoryContextSwitchTo(outer);
    }
    Ok(())
}

/// A bare name stands for every overload, and types that no function has for those whose arguments begin with them.
///
/// # Safety
/// The name is the parser's.
unsafe fn meant_by(named: *mut ObjectWithArgs) -> Vec<*mut ObjectWithArgs> {
    // SAFETY: as the caller promises, so its arguments are type names.
    let (name, given): (_, Vec<Oid>) = unsafe {
        let type_of = |name: *mut pg_sys::TypeName| pg_sys::LookupTypeNameOid(std::ptr::null_mut(), name, true);
        ((*named).objname, nodes::items((*named).objargs).map(type_of).collect())
    };
    // SAFETY: the name is a list of strings.
    let (overloads, is_bare) = unsafe { (ambits_overloads(name), (*named).args_unspecified) };
    let is_declared = !is_bare && overloads.contains(&given);
    let spelt_out = |types: &Vec<Oid>| {
        // SAFETY: each type exists, and the nodes are made in the current memory context.
        let objargs = unsafe { nodes::list_of(types.iter().map(|oid| pg_sys::makeTypeNameFromOid(*oid, -1))) };
        nodes::allocate(ObjectWithArgs {
            type_: NodeTag::T_ObjectWithArgs,
            objname: name,
            objargs,
            ..Default::default()
        })
    };
    let continues = |types: &&Vec<Oid>| !is_declared && (is_bare || !given.is_empty()) && types.starts_with(&given);
    let meant: Vec<_> = overloads.iter().filter(continues).map(spelt_out).collect();
    if meant.is_empty() { vec![named] } else { meant }
}

/// The argument types of each function of that name. None if the search path has one that is not Ambit's.
///
/// # Safety
/// The name is a list of strings.
unsafe fn ambits_overloads(name: *mut pg_sys::List) -> Vec<Vec<Oid>> {
    // SAFETY: as the caller promises. Each candidate has as many types as it says.
    unsafe {
        let first = pg_sys::FuncnameGetCandidates(name, -1, std::ptr::null_mut(), false, false, false, true);
        let types_of = |function: &pg_sys::_FuncCandidateList| {
            is_ambits_function(function.oid).then(|| function.args.as_slice(function.nargs as usize).to_vec())
        };
        let candidates = std::iter::successors(first.as_ref(), |function| function.next.as_ref());
        candidates.map(types_of).collect::<Option<_>>().unwrap_or_default()
    }
}
