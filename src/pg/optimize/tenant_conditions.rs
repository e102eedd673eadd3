//! For a caller that sees one tenant, or a few, adds the condition that a hand-written policy would have.
//!
//! It follows from Ambit's predicate, which stays beside it.

use pgrx::pg_sys::{self, CmdType, List, Node, NodeTag, Oid, PlannerInfo, RelOptInfo};

use super::plan_cache::{planning, slots};
use crate::pg::catalog::relation::{Relation, is_exact};
use crate::pg::planner::conditions;
use crate::pg::planner::predicates::{Called, Test, without_relabelling};
use crate::pg::sys::nodes;
use crate::pg::values::keys;

/// Each slot costs a little in each run.
pub(super) const MAX_SLOTS: usize = 8;

unsafe extern "C-unwind" {
    fn has_partition_attrs(table: pg_sys::Relation, columns: *mut pg_sys::Bitmapset, in_expression: *mut bool) -> bool;
}

/// A subject as it is compared with slots.
pub(super) struct Subject {
    pub expression: *mut Node,
    pub type_oid: Oid,
    equals: Oid,
    collation: Oid,
}

impl Subject {
    /// `None` unless values of its type are equal only where their texts are, so that no row matches two slots.
    ///
    /// # Safety
    /// The call is in the planner's query.
    pub unsafe fn of(called: &Called) -> Option<Self> {
        // SAFETY: as the caller promises.
        unsafe {
            let ((type_oid, equals), collation) =
                (keys::key_type(pg_sys::exprType(called.subject))?, pg_sys::exprCollation(called.subject));
            let expression = conditions::as_type(pg_sys::copyObjectImpl(called.subject.cast()).cast(), type_oid);
            let suits = matches!(called.predicate.test, Test::Scope(_) | Test::Placed(..)) && is_exact(collation);
            suits.then_some(Self { expression, type_oid, equals, collation })
        }
    }

    /// Whether an index column of that family and collation can serve `equals_slot`.
    pub fn suits_index(&self, family: Oid, collation: Oid) -> bool {
        // SAFETY: it only reads the catalogue.
        collation == self.collation && unsafe { pg_sys::op_in_opfamily(self.equals, family) }
    }

    pub fn equals_slot(&self, list: usize, place: usize) -> *mut Node {
        let slot = slots::expression(list, place, self.type_oid);
        // SAFETY: both sides have the operator's type.
        unsafe { conditions::compared(self.expression, self.equals, self.collation, slot) }
    }

    /// PostgreSQL prunes by an array whose elements are spelt out, and not by one that a function returns.
    fn is_in_slots(&self, list: usize, count: usize) -> *mut Node {
        // SAFETY: the elements have the operator's type.
        unsafe {
            let array = pg_sys::ArrayExpr {
                xpr: pg_sys::Expr { type_: NodeTag::T_ArrayExpr },
                array_typeid: pg_sys::get_array_type(self.type_oid),
                element_typeid: self.type_oid,
                elements: nodes::list_of((0..count).map(|place| slots::expression(list, place, self.type_oid))),
                location: -1,
                ..Default::default()
            };
            conditions::is_any_of(self.expression, self.equals, self.collation, nodes::allocate(array).cast())
        }
    }
}

/// # Safety
/// The planner has just filled in `rel`, and has prepared its conditions but not yet distributed them.
pub(in crate::pg) unsafe fn add_condition(root: *mut PlannerInfo, rel: *mut RelOptInfo) {
    // SAFETY: as the caller promises. Each security level is a list of conditions, and the planner may change its query.
    unsafe {
        let entry = &mut **(*root).simple_rte_array.add((*rel).relid as usize);
        let mut levels: Vec<*mut List> = nodes::items(entry.securityQuals).collect();
        let Some(first) = levels.first_mut() else { return };
        let predicates = nodes::items::<Node>(*first).filter_map(|condition| Called::of(root, condition));
        let predicates = predicates.flat_map(|called| called.later_values().into_iter().chain([called]));
        let added: Vec<*mut Node> =
            predicates.filter_map(|called| condition_for(root, rel, entry.relid, &called)).collect();
        if !added.is_empty() {
            *first = nodes::list_of(nodes::items::<Node>(*first).chain(added));
            entry.securityQuals = nodes::list_of(levels);
        }
    }
}

/// # Safety
/// As for `add_condition`, and the call is one of the table's conditions.
unsafe fn condition_for(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    table: Oid,
    called: &Called,
) -> Option<*mut Node> {
    // SAFETY: as the caller promises.
    unsafe {
        let prunes = is_partition_key(table, called.subject);
        // Whoever reads a scope reads general knowledge too, so a scope column seldom has just one value.
        let most = match called.predicate.test {
            _ if prunes => MAX_SLOTS,
            Test::Placed(_, 0) => 1,
            Test::Placed(..) => MAX_SLOTS,
            _ => return None,
        };
        let is_settled = any_condition((*(*root).parse).jointree.cast(), &|own| {
            called.is_settled_by(rel, own) && !pg_sys::contain_leaked_vars(own)
        });
        let subject = Subject::of(called).filter(|_| !is_settled)?;
        let (list, count) = planning::slots(called.predicate, most)?;
        // An equality tells the planner that the column is constant, and so needs no sorting. Before PostgreSQL 18 it
        // believes that above grouping sets too, which put NULLs into the column.
        let query = &*(*root).parse;
        // It also replaces `subject = other` by `other = slot`, which a recheck takes for true whatever the row holds.
        let is_constant = count == 1
            && query.groupingSets.is_null()
            && !(may_recheck(query) && is_in_other_condition(&*root, (*rel).relid, called.subject));
        let condition = if is_constant { subject.equals_slot(list, 0) } else { subject.is_in_slots(list, count) };
        // With slots, every partition is planned and most are dropped as the statement starts. Constants spare that.
        // The subject is a column, so only the slots are folded.
        Some(if prunes && planning::fix_values(list) {
            pg_sys::estimate_expression_value(root, condition)
        } else {
            condition
        })
    }
}

/// Whether a condition of the query can meet a row that is newer than the snapshot. It may be pushed into a subquery.
///
/// # Safety
/// The query has been rewritten.
unsafe fn may_recheck(query: &pg_sys::Query) -> bool {
    // SAFETY: the list holds range table entries, whose subquery is null or a query.
    unsafe {
        let entries = nodes::items::<pg_sys::RangeTblEntry>(query.rtable);
        !matches!(query.commandType, CmdType::CMD_SELECT | CmdType::CMD_INSERT)
            || !query.rowMarks.is_null()
            || entries.filter_map(|entry| (*entry).subquery.as_ref()).any(|inner| may_recheck(inner))
    }
}

/// Whether the query's conditions, or the table's own policies, name a column of the subject.
///
/// # Safety
/// `index` is in the query's range table, whose expressions have been prepared. The subject is one over that table.
unsafe fn is_in_other_condition(root: &PlannerInfo, index: u32, subject: *mut Node) -> bool {
    // SAFETY: the planner's walker takes join trees and lists as well as expressions.
    unsafe {
        let columns_of = |node: *mut Node| {
            let mut columns = std::ptr::null_mut();
            pg_sys::pull_varattnos(node, index, &raw mut columns);
            columns
        };
        let policies = nodes::items::<Node>((**root.simple_rte_array.add(index as usize)).securityQuals).skip(1);
        let mut others = policies.chain([(*root.parse).jointree.cast()]);
        others.any(|other| pg_sys::bms_overlap(columns_of(subject), columns_of(other)))
    }
}

/// # Safety
/// The statement has locked the table, and the subject is an expression over it.
unsafe fn is_partition_key(table: Oid, subject: *mut Node) -> bool {
    // SAFETY: as the caller promises. The set holds column numbers, offset past the system columns.
    unsafe {
        let column = nodes::downcast::<pg_sys::Var>(without_relabelling(subject), NodeTag::T_Var);
        column.zip(Relation::of_statement(table).filter(|table| !table.holds_rows())).is_some_and(|(column, table)| {
            let columns =
                pg_sys::bms_make_singleton(i32::from(column.varattno) - pg_sys::FirstLowInvalidHeapAttributeNumber);
            pg_sys::ffi::pg_guard_ffi_boundary(|| has_partition_attrs(table.as_ptr(), columns, std::ptr::null_mut()))
        })
    }
}

/// Whether a condition of a WHERE clause passes, here or in a subquery that has been pulled up.
///
/// # Safety
/// The node is a part of a prepared join tree.
unsafe fn any_condition(node: *mut Node, passes: &dyn Fn(*mut Node) -> bool) -> bool {
    // SAFETY: as the caller promises; tags are checked before each cast. The planner has walked the same depth before.
    unsafe {
        if let Some(join) = nodes::downcast::<pg_sys::JoinExpr>(node, NodeTag::T_JoinExpr) {
            return any_condition(join.larg, passes) || any_condition(join.rarg, passes);
        }
        nodes::downcast::<pg_sys::FromExpr>(node, NodeTag::T_FromExpr).is_some_and(|from| {
            let is_list = from.quals.as_ref().is_some_and(|conditions| conditions.type_ == NodeTag::T_List);
            (is_list && nodes::items::<Node>(from.quals.cast()).any(passes))
                || nodes::items::<Node>(from.fromlist).any(|item| any_condition(item, passes))
        })
    }
}
