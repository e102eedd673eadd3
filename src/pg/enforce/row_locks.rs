//! Under `on_denied => 'error'`, keeps a caller from locking rows that it can only read.
//!
//! There the policies for UPDATE and DELETE are `readable OR changeable`, so that a trigger meets a readable row and
//! raises. But PostgreSQL locks a row before any trigger fires, and keeps the lock where none then does: for FOR UPDATE
//! and its kin, for `ON CONFLICT … WHERE false`, and where a concurrent change makes the statement pass over the row.
//! So each of these gets the second half of the policy as a test of its own.

use pgrx::pg_sys::{self, CmdType, List, Node, NodeTag, PlannerInfo, WCOKind};

use super::qual_order;
use crate::model::facts::records::OnDenied;
use crate::model::facts::verbs::Action;
use crate::pg::catalog::relation::{Column, POLICIES, Relation};
use crate::pg::fmgr::results::PLANNERS_MARK;
use crate::pg::planner::conditions;
use crate::pg::sys::nodes;
use crate::pg::values::value::TableId;

/// A table of the query whose policies bind the caller, and let readable rows through.
struct LoudTable<'a> {
    root: &'a mut PlannerInfo,
    index: u32,
    table: Relation,
}

impl<'a> LoudTable<'a> {
    /// # Safety
    /// `index` is in the query's range table.
    unsafe fn at(root: &'a mut PlannerInfo, index: u32) -> Option<Self> {
        // SAFETY: the planner has an entry for each place, and holds a lock on its table.
        let table = Relation::of_statement(unsafe { (**root.simple_rte_array.add(index as usize)).relid })?;
        (table.protected()?.protection.on_denied == OnDenied::Error).then_some(Self { root, index, table })
    }

    /// The conditions for a row that the caller may change.
    fn changeable(&mut self, action: Action) -> Option<*mut List> {
        let [_, _, update, delete, _] = POLICIES;
        // In a membership table a last arm lets an agent delete its own row.
        let arms = if action == Action::Delete && self.table.synced().is_some() { 2 } else { 1 };
        let policy = self.table.policy_condition(if action == Action::Delete { delete } else { update })?;
        // SAFETY: the policy is a private copy of a boolean expression, and tags are checked before each cast.
        unsafe {
            let parts = |node, joined_by| {
                let joined = nodes::downcast::<pg_sys::BoolExpr>(node, NodeTag::T_BoolExpr);
                joined.filter(|joined| joined.boolop == joined_by).map(|joined| joined.args)
            };
            let first = parts(policy, pg_sys::BoolExprType::AND_EXPR).and_then(|terms| nodes::items(terms).next());
            let all: Vec<*mut Node> =
                nodes::items(parts(first.unwrap_or(policy), pg_sys::BoolExprType::OR_EXPR)?).collect();
            let last = pg_sys::make_orclause(nodes::list_of(all.into_iter().rev().take(arms)));
            Some(qual_order::prepared(self.root, last.cast(), self.index))
        }
    }

    /// `changeable OR <the error that the trigger would raise>`. `None` leaves the refusal to the trigger.
    fn changeable_or_refusal(&mut self, action: Action) -> Option<*mut Node> {
        let function = conditions::executable(c"_deny_row", &[pg_sys::TEXTOID, pg_sys::ANYOID])?;
        let (changeable, protected) = (self.changeable(action)?, self.table.protected()?);
        let oid = self.table.oid();
        // SAFETY: the columns are the table's, and the function takes an action and then anything.
        unsafe {
            let value_of = |column: &Column| {
                let (mut type_oid, mut modifier, mut collation) = Default::default();
                pg_sys::get_atttypetypmodcoll(oid.into(), column.number, &mut type_oid, &mut modifier, &mut collation);
                pg_sys::makeVar(self.index as _, column.number, type_oid, modifier, collation, 0).cast()
            };
            let constants = [conditions::constant(&action.name()), conditions::constant(&TableId(oid))];
            let arguments: Vec<_> = constants.into_iter().chain(protected.columns.in_order().map(value_of)).collect();
            let refusal = conditions::call(function, &arguments);
            (*refusal).inputcollid = PLANNERS_MARK;
            Some(pg_sys::make_orclause(nodes::list_of([pg_sys::make_ands_explicit(changeable), refusal.cast()])).cast())
        }
    }
}

/// # Safety
/// `index` is in the query's range table, whose expressions have been prepared but not yet distributed.
pub(in crate::pg) unsafe fn guard_scan(root: &mut PlannerInfo, index: u32) {
    // SAFETY: the planner may change its query. Each security level and each check option's test is a list of
    // conditions. A junk column is computed for each row that reaches the change, before its lock, and is not stored.
    unsafe {
        let (query, entry) = (&mut *root.parse, &mut **root.simple_rte_array.add(index as usize));
        let is_target = query.resultRelation as u32 == index;
        if entry.securityQuals.is_null() || (!is_target && pg_sys::get_parse_rowmark(query, index).is_null()) {
            return;
        }
        let Some(mut loud) = LoudTable::at(root, index).filter(|loud| loud.table.binds(role_for(query, entry))) else {
            return;
        };
        if !is_target {
            let mut levels: Vec<*mut List> = nodes::items(entry.securityQuals).collect();
            levels[0] = pg_sys::list_concat_copy(levels[0], loud.changeable(Action::Write).unwrap_or_default());
            entry.securityQuals = nodes::list_of(levels);
        } else if query.commandType == CmdType::CMD_MERGE {
            let kinds = [
                (WCOKind::WCO_RLS_MERGE_UPDATE_CHECK, Action::Write),
                (WCOKind::WCO_RLS_MERGE_DELETE_CHECK, Action::Delete),
            ];
            for (kind, action) in kinds {
                let checks = nodes::items::<pg_sys::WithCheckOption>(query.withCheckOptions);
                if let Some(last) = checks.filter(|check| (**check).kind == kind).last()
                    && let Some(test) = loud.changeable_or_refusal(action)
                {
                    (*last).qual = pg_sys::lappend((*last).qual.cast(), test.cast()).cast();
                }
            }
        } else {
            let action = if query.commandType == CmdType::CMD_DELETE { Action::Delete } else { Action::Write };
            if let Some(test) = loud.changeable_or_refusal(action) {
                let number = nodes::items::<pg_sys::TargetEntry>(root.processed_tlist).count() + 1;
                let column = pg_sys::makeTargetEntry(test.cast(), number as i16, std::ptr::null_mut(), true);
                root.processed_tlist = pg_sys::lappend(root.processed_tlist, column.cast());
            }
        }
    }
}

/// The role whose policies apply to an entry: a view's owner, or invalid for the current one.
///
/// # Safety
/// The entry is a table in the query's range table.
#[cfg_attr(feature = "pg15", expect(unused_variables, reason = "PostgreSQL 15 keeps the role in the entry"))]
unsafe fn role_for(query: &pg_sys::Query, entry: &mut pg_sys::RangeTblEntry) -> pg_sys::Oid {
    #[cfg(feature = "pg15")]
    return entry.checkAsUser;
    // SAFETY: a table that a query names has its permissions in that query's list.
    #[cfg(not(feature = "pg15"))]
    return unsafe { (*pg_sys::getRTEPermissionInfo(query.rteperminfos, entry)).checkAsUser };
}

/// Makes the condition of `DO UPDATE` true for a row that the caller may not change, which is then refused.
///
/// # Safety
/// The query's expressions have been prepared: each condition is a list of terms.
pub(in crate::pg) unsafe fn guard_upsert(root: &mut PlannerInfo) {
    // SAFETY: a query with ON CONFLICT has a target, and its list holds check options.
    unsafe {
        let query = &*root.parse;
        let Some(conflict) = query.onConflict.as_mut().filter(|conflict| !conflict.onConflictWhere.is_null()) else {
            return;
        };
        let is_bound = nodes::items::<pg_sys::WithCheckOption>(query.withCheckOptions)
            .any(|check| (*check).kind == WCOKind::WCO_RLS_CONFLICT_CHECK);
        let loud = LoudTable::at(root, query.resultRelation as u32).filter(|_| is_bound);
        if let Some(changeable) = loud.and_then(|mut loud| loud.changeable(Action::Write)) {
            let condition = pg_sys::make_ands_explicit(conflict.onConflictWhere.cast());
            conflict.onConflictWhere = nodes::list_of([conditions::guarded(changeable, condition, true)]).cast();
        }
    }
}
