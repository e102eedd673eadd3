//! What one node of an analysed query calls, and which types it names and compares. Its children are not looked at.

use pgrx::pg_sys::{self, NodeTag::*, Oid};

use super::operators::of_operator;
use crate::pg::sys::nodes::Ptr;

/// The functions that come with its operators, its window's frame or its method of sampling.
pub(super) fn support_functions(node: Ptr) -> Vec<Oid> {
    if let Some((operator, _)) = node.operation() {
        of_operator(operator)
    } else if let Some(comparison) = node.cast::<pg_sys::RowCompareExpr>() {
        comparison.opnos().into_iter().flat_map(of_operator).collect()
    } else if let Some(clause) = node.cast::<pg_sys::SortGroupClause>() {
        [clause.get().eqop, clause.get().sortop].map(of_operator).concat()
    } else if let Some(window) = node.cast::<pg_sys::WindowClause>() {
        vec![window.get().startInRangeFunc, window.get().endInRangeFunc]
    } else {
        // Other methods than PostgreSQL's own count rows, hidden ones too.
        Vec::from_iter(node.cast::<pg_sys::TableSampleClause>().map(|sample| sample.get().tsmhandler))
    }
}

/// The types that it brings into the query. Each counts, since `jsonb_populate_record` and its like make values of any
/// type that they find inside a row.
pub(super) fn types(node: Ptr) -> Vec<Oid> {
    match node.tag() {
        T_Const | T_Param | T_FuncExpr | T_OpExpr | T_RelabelType | T_CoerceViaIO | T_CoerceToDomain
        | T_ArrayCoerceExpr | T_ConvertRowtypeExpr | T_ArrayExpr | T_RowExpr => vec![node.type_oid()],
        #[cfg(not(feature = "pg15"))]
        T_JsonConstructorExpr => vec![node.type_oid()],
        #[cfg(not(any(feature = "pg15", feature = "pg16")))]
        T_JsonExpr => vec![node.type_oid()],
        _ => {
            let of_function = node.cast::<pg_sys::RangeTblFunction>().map(|function| function.funccoltypes());
            of_function.or(node.cast::<pg_sys::TableFunc>().map(|table| table.coltypes())).unwrap_or_default()
        }
    }
}

/// The types that it sorts, groups or compares by their default operator classes.
pub(super) fn compared_types(node: Ptr) -> Vec<Oid> {
    if let Some(target) = node.cast::<pg_sys::TargetEntry>().filter(|target| target.get().ressortgroupref != 0) {
        vec![target.expr().type_oid()]
    } else if let Some(set) = node.cast::<pg_sys::SetOperationStmt>().filter(|set| !set.get().groupClauses.is_null()) {
        set.colTypes()
    } else if node.cast::<pg_sys::CommonTableExpr>().is_some_and(|with| !with.get().cycle_clause.is_null()) {
        // The rewriter turns CYCLE into a comparison of rows.
        vec![pg_sys::RECORDOID]
    } else {
        Vec::from_iter((node.tag() == T_MinMaxExpr).then(|| node.type_oid()))
    }
}

/// The types of what it passes to its functions.
pub(super) fn argument_types(node: Ptr) -> Vec<Oid> {
    if let Some(aggregate) = node.cast::<pg_sys::Aggref>() {
        return aggregate.aggargtypes();
    }
    let of_window = node.cast::<pg_sys::WindowFunc>().map(|call| call.args());
    let of_rows = node.cast::<pg_sys::RowCompareExpr>().map(|comparison| comparison.largs());
    of_window.or(of_rows).unwrap_or(node.arguments()).iter().map(Ptr::type_oid).collect()
}

/// How many conditions, aggregates, columns and subqueries it gives the planner to compare with each other.
pub(super) fn planners_items(node: Ptr) -> usize {
    let is_item = matches!(node.tag(), T_Aggref | T_WindowFunc | T_TargetEntry | T_Query);
    node.cast::<pg_sys::BoolExpr>().map_or(is_item.into(), |connective| connective.args().len())
}
