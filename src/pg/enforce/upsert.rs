//! Keeps the conditions of ON CONFLICT and MERGE away from hidden rows that no scan has filtered.
//!
//! Most PostgreSQL releases test the condition of `DO UPDATE … WHERE` on the existing row before its policies, so an
//! error or a function in it can show any row whose key is known.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Node};

use crate::pg::catalog::relation::UPDATE_POLICY;
use crate::pg::planner::conditions;
use crate::pg::sys::nodes;

/// Makes the condition `CASE WHEN <the policies> THEN <the condition> ELSE true END`, so that a hidden row goes
/// on to be refused.
///
/// # Safety
/// The query is the planner's, and its expressions have been prepared: each condition is a list of terms.
pub(in crate::pg) unsafe fn guard_condition(query: &pg_sys::Query) {
    // SAFETY: as the caller promises. The new nodes live in the planner's memory context.
    unsafe {
        let Some(conflict) = query.onConflict.as_mut().filter(|conflict| !conflict.onConflictWhere.is_null()) else {
            return;
        };
        if !has_check_of_policy(query, UPDATE_POLICY) {
            return;
        }
        let policies = nodes::items::<pg_sys::WithCheckOption>(query.withCheckOptions)
            .filter(|check| (**check).kind == pg_sys::WCOKind::WCO_RLS_CONFLICT_CHECK)
            .flat_map(|check| nodes::items::<Node>((*check).qual.cast()));
        let condition = pg_sys::make_ands_explicit(conflict.onConflictWhere.cast());
        conflict.onConflictWhere =
            nodes::list_of([conditions::guarded(nodes::list_of(policies), condition, true)]).cast();
    }
}

/// Adds the target's policies to each `WHEN NOT MATCHED BY SOURCE`. If another transaction has changed the row,
/// PostgreSQL tries these actions on its new version, which may be a hidden one.
///
/// # Safety
/// `index` is in the query's range table, whose expressions have been prepared but not yet distributed.
#[cfg(not(any(feature = "pg15", feature = "pg16")))]
pub(in crate::pg) unsafe fn guard_merge_actions(root: &pg_sys::PlannerInfo, index: u32) {
    // SAFETY: each security level and each action's condition is a list of terms, which are tested in their order.
    unsafe {
        let (query, entry) = (&*root.parse, &**root.simple_rte_array.add(index as usize));
        let is_protected = || {
            crate::pg::catalog::relation::Relation::of_statement(entry.relid).is_some_and(|table| table.is_protected())
        };
        for action in nodes::items::<pg_sys::MergeAction>(query.mergeActionList) {
            if (*action).matchKind == pg_sys::MergeMatchKind::MERGE_WHEN_NOT_MATCHED_BY_SOURCE
                && query.resultRelation as u32 == index
                && is_protected()
            {
                let levels = nodes::items::<pg_sys::List>(pg_sys::copyObjectImpl(entry.securityQuals.cast()).cast());
                let terms = levels.chain([(*action).qual.cast()]).flat_map(|terms| nodes::items::<Node>(terms));
                (*action).qual = nodes::list_of(terms).cast();
            }
        }
    }
}

/// Whether a query checks its rows against a restrictive policy of that name.
///
/// # Safety
/// The query has been rewritten.
unsafe fn has_check_of_policy(query: &pg_sys::Query, name: &str) -> bool {
    // SAFETY: the list holds check options, whose policy name is null or a C string.
    unsafe {
        nodes::items::<pg_sys::WithCheckOption>(query.withCheckOptions)
            .any(|check| !(*check).polname.is_null() && CStr::from_ptr((*check).polname).to_bytes() == name.as_bytes())
    }
}
