//! Under `on_denied => 'error'`, keeps a caller from locking rows that it can only read.
//!
//! There the policies for UPDATE and DELETE are `readable OR changeable`, so that a trigger meets a readable row and
//! raises. But PostgreSQL locks a row before any trigger fires, and keeps the lock where none then does: for FOR UPDATE
//! and its kin, for `ON CONFLICT … WHERE false`, and where a concurrent change makes the statement pass over the row.
//! So each of these gets the second half of the policy as a test of its own.

use pgrx::pg_sys::{self, BoolExpr, BoolExprType, CmdType, Oid, WCOKind};

use super::upsert;
use crate::model::facts::records::OnDenied;
use crate::model::rule::Command;
use crate::pg::catalog::relation::{Column, POLICIES, Relation};
use crate::pg::planner::conditions;
use crate::pg::planner::functions::{get_parse_rowmark, make_ands_explicit, make_orclause};
use crate::pg::planner::scans::{Root, Scan};
use crate::pg::sys::nodes::{List, Ptr};
use crate::pg::values::value::TableId;

/// A table of the query that has `on_denied => 'error'`.
struct RaisingTable<'a> {
    root: Root<'a>,
    index: u32,
    table: Relation,
}

impl<'a> RaisingTable<'a> {
    fn at(root: Root<'a>, index: u32) -> Option<Self> {
        let table = Relation::of_statement(root.at(index)?.entry.get().relid)?;
        (table.protected()?.protection.on_denied == OnDenied::Error).then_some(Self { root, index, table })
    }

    /// The conditions for a row that the caller may change. The policy's OR ends with an arm for each of the rules.
    fn changeable(&self, command: Command) -> Option<List<'a>> {
        let [_, _, update, delete, _] = POLICIES;
        let policy =
            self.root.policy(self.index, &self.table, if command == Command::Delete { delete } else { update })?;
        let parts = |node: Ptr<'a>, joined_by| {
            node.cast::<BoolExpr>().filter(|joined| joined.get().boolop == joined_by).map(|joined| joined.args())
        };
        let first = parts(policy, BoolExprType::AND_EXPR).and_then(|terms| terms.get(0)).unwrap_or(policy);
        let rules = self.table.protected()?.rules(command).len();
        let arms = parts(first, BoolExprType::OR_EXPR)?.iter().rev().take(rules);
        Some(self.root.preprocess(make_orclause(arms.collect())))
    }

    /// `changeable OR <the error that the trigger would raise>`. `None` leaves the refusal to the trigger.
    fn changeable_or_refusal(&self, command: Command) -> Option<Ptr<'a>> {
        let function = conditions::executable(c"_deny_row", &[pg_sys::TEXTOID, pg_sys::ANYOID])?;
        let (changeable, protected) = (self.changeable(command)?, self.table.protected()?);
        let (build, oid) = (self.root.builder(), self.table.oid());
        // SAFETY: the lookup gives the type of that column of the table at this index, or raises.
        let value_of = |column: &Column| unsafe {
            let (mut type_oid, mut modifier, mut collation) = Default::default();
            pg_sys::get_atttypetypmodcoll(oid.into(), column.number, &mut type_oid, &mut modifier, &mut collation);
            Ptr::new(pg_sys::makeVar(self.index as _, column.number, type_oid, modifier, collation, 0).cast())
        };
        let mut arguments = vec![build.constant(&command.action().name()), build.constant(&TableId(oid))];
        arguments.extend(protected.columns.in_order().map(value_of));
        Some(make_orclause(List::from_iter([make_ands_explicit(changeable), build.marked_call(function, &arguments)])))
    }
}

/// To be called before the planner distributes the query's conditions.
pub(in crate::pg) fn guard_scan(scan: Scan) {
    let (query, mut levels) = (scan.query(), scan.security_quals());
    if levels.is_empty() || !(scan.is_target() || get_parse_rowmark(query, scan.index()).is_some()) {
        return;
    }
    let Some(table) = RaisingTable::at(scan.root(), scan.index()).filter(|it| it.table.binds(role_for(scan))) else {
        return;
    };
    match query.get().commandType {
        _ if !scan.is_target() => {
            levels[0] = levels[0].iter().chain(table.changeable(Command::Update).unwrap_or(List::NIL).iter()).collect();
            scan.set_security_quals(levels);
        }
        CmdType::CMD_MERGE => {
            let kinds = [
                (WCOKind::WCO_RLS_MERGE_UPDATE_CHECK, Command::Update),
                (WCOKind::WCO_RLS_MERGE_DELETE_CHECK, Command::Delete),
            ];
            for (kind, command) in kinds {
                if let Some(last) = upsert::checks(query, kind).next_back()
                    && let Some(test) = table.changeable_or_refusal(command)
                {
                    last.set_qual(List::of_terms(last.qual()).iter().chain([test]).collect());
                }
            }
        }
        other => {
            let command = if other == CmdType::CMD_DELETE { Command::Delete } else { Command::Update };
            table.changeable_or_refusal(command).into_iter().for_each(|test| scan.add_junk_column(test));
        }
    }
}

/// The role whose policies apply: a view's owner, or invalid for the current one.
fn role_for(scan: Scan) -> Oid {
    #[cfg(feature = "pg15")]
    let permissions = scan.query().rteperminfos().get(scan.index() as usize - 1);
    #[cfg(not(feature = "pg15"))]
    let permissions = scan.query().rteperminfos().get((scan.entry().get().perminfoindex as usize).wrapping_sub(1));
    permissions.expect("a table that a query names has its permissions").get().checkAsUser
}

/// Makes the condition of `DO UPDATE` true for a row that the caller may not change, which is then refused.
pub(in crate::pg) fn guard_upsert(root: Root) {
    let query = root.parse();
    upsert::put_behind(query, || {
        upsert::checks(query, WCOKind::WCO_RLS_CONFLICT_CHECK).next()?;
        RaisingTable::at(root, query.get().resultRelation as u32)?.changeable(Command::Update)
    });
}
