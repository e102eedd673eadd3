//! For a caller that sees one tenant, or a few, adds the condition that a hand-written policy would have.
//!
//! It follows from Ambit's predicate, which stays beside it.

use pgrx::pg_sys::{self, CmdType, FromExpr, IndexOptInfo, JoinExpr, NodeTag, Oid, Query, Var};

use super::plan_cache::{planning, slots};
use crate::pg::catalog::relation::is_exact;
use crate::pg::planner::functions::{contain_leaked_vars, estimate_expression_value, exprCollation};
use crate::pg::planner::predicates::{PredicateCall, Test};
use crate::pg::planner::scans::Scan;
use crate::pg::sys::lsyscache;
use crate::pg::sys::nodes::{List, Ptr};
use crate::pg::values::keys;

/// Each slot costs a little in each run.
pub(super) const MAX_SLOTS: usize = 8;

unsafe extern "C-unwind" {
    fn has_partition_attrs(table: pg_sys::Relation, columns: *mut pg_sys::Bitmapset, in_expression: *mut bool) -> bool;
}

/// A subject as it is compared with slots.
pub(super) struct Subject<'a> {
    expression: Ptr<'a>,
    type_oid: Oid,
    equals: Oid,
    collation: Oid,
}

impl<'a> Subject<'a> {
    /// `None` unless values of its type are equal only where their texts are, so that no row matches two slots.
    pub fn of(PredicateCall { predicate, subject, .. }: PredicateCall<'a>) -> Option<Self> {
        let ((type_oid, equals), collation) = (keys::key_type(subject.type_oid())?, exprCollation(subject));
        let expression = subject.builder().as_type(subject.copy(), type_oid)?;
        let suits = matches!(predicate.test, Test::Scope(_) | Test::Placed(..)) && is_exact(collation);
        suits.then_some(Self { expression, type_oid, equals, collation })
    }

    /// Whether the first column of a btree can serve `equals_slot`.
    pub fn leads(&self, index: Ptr<IndexOptInfo>) -> bool {
        let (family, collation) = index.first_key();
        (index.get().relam, index.key_types()[0], collation) == (pg_sys::BTREE_AM_OID, self.type_oid, self.collation)
            // SAFETY: it only compares the expression with the first column, which every index has.
            && unsafe { pg_sys::match_index_to_operand(self.expression.raw(), 0, index.raw()) }
            && lsyscache::op_in_opfamily(self.equals, family)
    }

    fn slot(&self, list: usize, place: usize) -> Ptr<'a> {
        slots::expression(self.expression.builder(), list, place, self.type_oid)
    }

    pub fn equals_slot(&self, list: usize, place: usize) -> Ptr<'a> {
        self.expression.builder().compared(self.expression, self.equals, self.collation, self.slot(list, place))
    }

    /// PostgreSQL prunes by an array whose elements are spelt out, and not by one that a function returns.
    fn is_in_slots(&self, list: usize, count: usize) -> Ptr<'a> {
        let array = pg_sys::ArrayExpr {
            xpr: pg_sys::Expr { type_: NodeTag::T_ArrayExpr },
            array_typeid: lsyscache::get_array_type(self.type_oid),
            element_typeid: self.type_oid,
            elements: List::from_iter((0..count).map(|place| self.slot(list, place))).raw(),
            location: -1,
            ..Default::default()
        };
        // SAFETY: each element has that type.
        let array = unsafe { Ptr::allocate(array) }.node();
        self.expression.builder().is_any_of(self.expression, self.equals, self.collation, array)
    }
}

/// To be called before the planner distributes the query's conditions.
pub(in crate::pg) fn add_condition(scan: Scan) {
    let mut levels = scan.security_quals();
    let Some(first) = levels.first_mut() else { return };
    let calls = first.iter().filter_map(|condition| PredicateCall::of(scan.root(), condition));
    let calls = calls.flat_map(|call| call.later_values().into_iter().chain([call]));
    let added: Vec<Ptr> = calls.filter_map(|call| condition_for(scan, call)).collect();
    if !added.is_empty() {
        *first = first.iter().chain(added).collect();
        scan.set_security_quals(levels);
    }
}

fn condition_for<'a>(scan: Scan<'a>, call: PredicateCall<'a>) -> Option<Ptr<'a>> {
    let (query, prunes) = (scan.query(), is_partition_key(scan, call.subject));
    // Whoever reads a scope reads general knowledge too, so a scope column seldom has just one value.
    let most = match call.predicate.test {
        _ if prunes => MAX_SLOTS,
        Test::Placed(_, 0) => 1,
        Test::Placed(..) => MAX_SLOTS,
        _ => return None,
    };
    let join_tree = query.jointree()?.node();
    let is_settled = any_condition(join_tree, &|own| call.is_settled_by(scan.rel(), own) && !contain_leaked_vars(own));
    let subject = Subject::of(call).filter(|_| !is_settled)?;
    let (list, count) = planning::slots(call.predicate, most)?;
    // Whether the query's conditions, or the table's own policies, name a column of the subject.
    let is_in_other_condition = || {
        let (columns, others) = (call.subject.columns_of(scan.index()), scan.security_quals());
        let others = others[1..].iter().filter_map(|level| level.node()).chain([join_tree]);
        others.flat_map(|other| other.columns_of(scan.index())).any(|column| columns.contains(&column))
    };
    // An equality tells the planner that the column is constant, and so needs no sorting. Before PostgreSQL 18 it
    // believes that above grouping sets too, which put NULLs into the column.
    // It also replaces `subject = other` by `other = slot`, which a recheck takes for true whatever the row holds.
    let is_constant =
        count == 1 && query.get().groupingSets.is_null() && !(may_recheck(query) && is_in_other_condition());
    let condition = if is_constant { subject.equals_slot(list, 0) } else { subject.is_in_slots(list, count) };
    // With slots, every partition is planned and most are dropped as the statement starts. Constants spare that.
    // The subject is a column, so only the slots are folded.
    Some(if prunes && planning::fix_values(list) {
        estimate_expression_value(scan.root(), condition)
    } else {
        condition
    })
}

/// Whether a condition of the query can meet a row that is newer than the snapshot. It may be pushed into a subquery.
fn may_recheck(query: Ptr<Query>) -> bool {
    !matches!(query.get().commandType, CmdType::CMD_SELECT | CmdType::CMD_INSERT)
        || !query.get().rowMarks.is_null()
        || query.rtable().iter().filter_map(|entry| entry.subquery()).any(may_recheck)
}

fn is_partition_key(scan: Scan, subject: Ptr) -> bool {
    let column = subject.without_relabelling().cast::<Var>().map(|column| i32::from(column.get().varattno));
    // SAFETY: the table is open. The set holds column numbers, offset past the system columns.
    column.zip(scan.table().filter(|table| !table.holds_rows())).is_some_and(|(column, table)| unsafe {
        let columns = pg_sys::bms_make_singleton(column - pg_sys::FirstLowInvalidHeapAttributeNumber);
        pg_sys::ffi::pg_guard_ffi_boundary(|| has_partition_attrs(table.as_ptr(), columns, std::ptr::null_mut()))
    })
}

/// Whether a condition of a WHERE clause passes, in a join tree or in a subquery that has been pulled up into it.
fn any_condition(node: Ptr, passes: &dyn Fn(Ptr) -> bool) -> bool {
    if let Some(join) = node.cast::<JoinExpr>() {
        return any_condition(join.larg(), passes) || any_condition(join.rarg(), passes);
    }
    node.cast::<FromExpr>().is_some_and(|from| {
        List::of_terms(from.quals()).iter().any(passes)
            || from.fromlist().iter().any(|item| any_condition(item, passes))
    })
}
