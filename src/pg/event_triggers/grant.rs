//! Lets GRANT and REVOKE name one of Ambit's functions as an earlier release declared it.
//!
//! A new argument goes last, so an earlier signature is the start of today's. Declaring both would make the bare name
//! ambiguous, which breaks other scripts. So an event trigger rewrites the names just before the command looks them up.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, ObjectType, ObjectWithArgs, Oid};

use super::Statement;
use crate::model::facts::error::Result;
use crate::pg::fmgr::call::export;
use crate::pg::is_ambits_function;
use crate::pg::sys::nodes::{self, Ptr};

export!(resolve_grant);

fn resolve_grant(Statement(statement): Statement) -> Result<()> {
    if let Some(grant) = statement.cast::<pg_sys::GrantStmt>()
        && grant.get().targtype == pg_sys::GrantTargetType::ACL_TARGET_OBJECT
        && matches!(grant.get().objtype, ObjectType::OBJECT_FUNCTION | ObjectType::OBJECT_ROUTINE)
    {
        // SAFETY: PostgreSQL runs a private copy of a cached command, so it may be changed. A trigger's memory ends with
        // the trigger, so the new nodes are made beside the command.
        unsafe {
            let outer = pg_sys::MemoryContextSwitchTo(pg_sys::GetMemoryChunkContext(grant.raw().cast()));
            (*grant.raw()).objects = nodes::list_of(grant.objects().iter().filter_map(Ptr::cast).flat_map(meant_by));
            pg_sys::MemoryContextSwitchTo(outer);
        }
    }
    Ok(())
}

/// A bare name stands for every overload, and types that no function has for those whose arguments begin with them.
fn meant_by(named: Ptr<ObjectWithArgs>) -> Vec<*mut ObjectWithArgs> {
    // SAFETY: it takes any type's name, and needs no parser's state.
    let type_of = |name: Ptr<_>| unsafe { pg_sys::LookupTypeNameOid(null_mut(), name.raw(), true) };
    let given = Vec::from_iter(named.objargs().iter().map(type_of));
    let (overloads, ObjectWithArgs { type_, objname, args_unspecified: is_bare, .. }) =
        (ambits_overloads(named), named.get());
    let spelt_out = |types: &Vec<Oid>| {
        // SAFETY: the nodes are made in the current memory context.
        let objargs = unsafe { nodes::list_of(types.iter().map(|oid| pg_sys::makeTypeNameFromOid(*oid, -1))) };
        nodes::allocate(ObjectWithArgs { type_, objname, objargs, ..Default::default() })
    };
    let is_incomplete = is_bare || !(given.is_empty() || overloads.contains(&given));
    let meant =
        Vec::from_iter(overloads.iter().filter(|types| is_incomplete && types.starts_with(&given)).map(spelt_out));
    if meant.is_empty() { vec![named.raw()] } else { meant }
}

/// The argument types of each function of that name. None if the search path has one that is not Ambit's.
fn ambits_overloads(named: Ptr<ObjectWithArgs>) -> Vec<Vec<Oid>> {
    // SAFETY: the name is a list of strings. Each candidate has as many types as it says.
    unsafe {
        let first = pg_sys::FuncnameGetCandidates(named.get().objname, -1, null_mut(), false, false, false, true);
        let types_of = |function: &pg_sys::_FuncCandidateList| {
            is_ambits_function(function.oid).then(|| function.args.as_slice(function.nargs as usize).to_vec())
        };
        let candidates = std::iter::successors(first.as_ref(), |function| function.next.as_ref());
        candidates.map(types_of).collect::<Option<_>>().unwrap_or_default()
    }
}
