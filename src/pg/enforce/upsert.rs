//! Keeps the conditions of ON CONFLICT and MERGE away from hidden rows that no scan has filtered.
//!
//! Most PostgreSQL releases test the condition of `DO UPDATE … WHERE` on the existing row before its policies, so an
//! error or a function in it can show any row whose key is known.

use pgrx::pg_sys::{Query, WCOKind, WithCheckOption};

use crate::pg::catalog::relation::UPDATE_POLICY;
use crate::pg::planner::functions::make_ands_explicit;
use crate::pg::sys::nodes::{List, Ptr};

/// The query's checks of rows that are of one kind.
pub(super) fn checks(query: Ptr<Query>, kind: WCOKind::Type) -> impl DoubleEndedIterator<Item = Ptr<WithCheckOption>> {
    query.withCheckOptions().iter().filter(move |check| check.get().kind == kind)
}

/// Makes the condition of `DO UPDATE`, if there is one, `CASE WHEN <the guards> THEN <the condition> ELSE true END`.
/// So a row that fails them goes on to be refused. To be called once the query's expressions have been preprocessed.
pub(super) fn put_behind<'a>(query: Ptr<'a, Query>, guards: impl FnOnce() -> Option<List<'a>>) {
    if let Some(conflict) = query.onConflict()
        && let condition @ Some(_) = conflict.onConflictWhere()
        && let Some(guards) = guards()
    {
        let guarded = query.builder().guarded(guards.iter(), make_ands_explicit(List::of_terms(condition)), true);
        conflict.set_where(List::from_iter([guarded]));
    }
}

/// Puts the policies before the condition of `DO UPDATE`.
pub(in crate::pg) fn guard_condition(query: Ptr<Query>) {
    put_behind(query, || {
        let mut names = query.withCheckOptions().iter().filter_map(|check| check.polname());
        let policies =
            checks(query, WCOKind::WCO_RLS_CONFLICT_CHECK).flat_map(|check| List::of_terms(check.qual()).iter());
        names.any(|name| name.to_bytes() == UPDATE_POLICY.as_bytes()).then(|| policies.collect())
    });
}

/// Adds the target's policies to each `WHEN NOT MATCHED BY SOURCE`. If another transaction has changed the row,
/// PostgreSQL tries these actions on its new version, which may be a hidden one.
#[cfg(not(any(feature = "pg15", feature = "pg16")))]
pub(in crate::pg) fn guard_merge_actions(scan: crate::pg::planner::scans::Scan) {
    for action in scan.query().mergeActionList().iter() {
        if action.get().matchKind == pgrx::pg_sys::MergeMatchKind::MERGE_WHEN_NOT_MATCHED_BY_SOURCE
            && scan.is_target()
            && scan.table().is_some_and(|table| table.is_protected())
        {
            let policies = scan.security_quals().into_iter().flat_map(List::iter).map(Ptr::copy);
            // SAFETY: after preprocessing, an action's condition is a list of terms, which are tested in their order.
            unsafe {
                let own = List::new(action.get().qual.cast());
                (*action.raw()).qual = List::from_iter(policies.chain(own.iter())).raw().cast();
            }
        }
    }
}
