//! What one node of an analysed query calls, and which types it names and compares. Its children are not looked at.

use std::ffi::c_void;

use pgrx::pg_sys::{self, Node, NodeTag, Oid};

use super::operators::{self, oids};
use crate::pg::sys::nodes;

unsafe extern "C-unwind" fn note_function(function: Oid, found: *mut c_void) -> bool {
    // SAFETY: the context is the list that `functions` made.
    unsafe { &mut *found.cast::<Vec<Oid>>() }.push(function);
    false
}

/// A node of an analysed query.
#[derive(Clone, Copy)]
pub(super) struct Analysed(*mut Node);

impl Analysed {
    /// # Safety
    /// The node is part of an analysed query, and outlives the result.
    pub(super) unsafe fn new(node: *mut Node) -> Self {
        Self(node)
    }

    /// The functions that it names.
    pub(super) fn functions(self) -> Vec<Oid> {
        let mut found = Vec::new();
        // SAFETY: the node is analysed, and the callback gets the list that it expects.
        unsafe {
            // A cast through text is judged by its types, as a literal is.
            if (*self.0).type_ != NodeTag::T_CoerceViaIO {
                pg_sys::check_functions_in_node(self.0, Some(note_function), (&raw mut found).cast());
            }
        }
        found
    }

    /// The functions that come with its operators, its window's frame or its method of sampling.
    pub(super) fn support_functions(self) -> Vec<Oid> {
        let node = self.0;
        // SAFETY: each cast follows its tag. `DISTINCT` and `NULLIF` share the struct of an operator.
        let operators = unsafe {
            match (*node).type_ {
                NodeTag::T_OpExpr | NodeTag::T_DistinctExpr | NodeTag::T_NullIfExpr => {
                    vec![(*node.cast::<pg_sys::OpExpr>()).opno]
                }
                NodeTag::T_ScalarArrayOpExpr => vec![(*node.cast::<pg_sys::ScalarArrayOpExpr>()).opno],
                NodeTag::T_RowCompareExpr => oids((*node.cast::<pg_sys::RowCompareExpr>()).opnos).collect(),
                NodeTag::T_SortGroupClause => {
                    let clause = &*node.cast::<pg_sys::SortGroupClause>();
                    vec![clause.eqop, clause.sortop]
                }
                NodeTag::T_WindowClause => {
                    let window = &*node.cast::<pg_sys::WindowClause>();
                    return vec![window.startInRangeFunc, window.endInRangeFunc];
                }
                // Other methods than PostgreSQL's own count rows, hidden ones too.
                NodeTag::T_TableSampleClause => return vec![(*node.cast::<pg_sys::TableSampleClause>()).tsmhandler],
                _ => Vec::new(),
            }
        };
        operators.into_iter().flat_map(operators::of_operator).collect()
    }

    /// The types that it brings into the query. Each counts, since `jsonb_populate_record` and its like make values of
    /// any type that they find inside a row.
    pub(super) fn types(self) -> Vec<Oid> {
        let node = self.0;
        // SAFETY: each cast follows its tag, and `exprType` gets only expressions.
        unsafe {
            match (*node).type_ {
                NodeTag::T_Const
                | NodeTag::T_Param
                | NodeTag::T_FuncExpr
                | NodeTag::T_OpExpr
                | NodeTag::T_RelabelType
                | NodeTag::T_CoerceViaIO
                | NodeTag::T_CoerceToDomain
                | NodeTag::T_ArrayCoerceExpr
                | NodeTag::T_ConvertRowtypeExpr
                | NodeTag::T_ArrayExpr
                | NodeTag::T_RowExpr => vec![pg_sys::exprType(node)],
                #[cfg(not(feature = "pg15"))]
                NodeTag::T_JsonConstructorExpr => vec![pg_sys::exprType(node)],
                #[cfg(not(any(feature = "pg15", feature = "pg16")))]
                NodeTag::T_JsonExpr => vec![pg_sys::exprType(node)],
                NodeTag::T_RangeTblFunction => oids((*node.cast::<pg_sys::RangeTblFunction>()).funccoltypes).collect(),
                NodeTag::T_TableFunc => oids((*node.cast::<pg_sys::TableFunc>()).coltypes).collect(),
                _ => Vec::new(),
            }
        }
    }

    /// The type of the column that it reads.
    pub(super) fn column_type(self) -> Option<Oid> {
        // SAFETY: the cast follows its tag.
        unsafe { nodes::downcast::<pg_sys::Var>(self.0, NodeTag::T_Var) }.map(|column| column.vartype)
    }

    /// The types that it sorts, groups or compares by their default operator classes.
    pub(super) fn compared_types(self) -> Vec<Oid> {
        let node = self.0;
        // SAFETY: each cast follows its tag, and a target holds an expression.
        unsafe {
            match (*node).type_ {
                NodeTag::T_MinMaxExpr => vec![pg_sys::exprType(node)],
                NodeTag::T_TargetEntry => match &*node.cast::<pg_sys::TargetEntry>() {
                    target if target.ressortgroupref != 0 => vec![pg_sys::exprType(target.expr.cast())],
                    _ => Vec::new(),
                },
                NodeTag::T_SetOperationStmt => match &*node.cast::<pg_sys::SetOperationStmt>() {
                    operation if !operation.groupClauses.is_null() => oids(operation.colTypes).collect(),
                    _ => Vec::new(),
                },
                // The rewriter turns CYCLE into a comparison of rows.
                NodeTag::T_CommonTableExpr if !(*node.cast::<pg_sys::CommonTableExpr>()).cycle_clause.is_null() => {
                    vec![pg_sys::RECORDOID]
                }
                _ => Vec::new(),
            }
        }
    }

    /// The types of what it passes to its functions.
    pub(super) fn argument_types(self) -> Vec<Oid> {
        let node = self.0;
        // SAFETY: each cast follows its tag, and each list but the aggregate's holds expressions.
        unsafe {
            let arguments = match (*node).type_ {
                NodeTag::T_Aggref => return oids((*node.cast::<pg_sys::Aggref>()).aggargtypes).collect(),
                NodeTag::T_FuncExpr => (*node.cast::<pg_sys::FuncExpr>()).args,
                NodeTag::T_WindowFunc => (*node.cast::<pg_sys::WindowFunc>()).args,
                NodeTag::T_OpExpr | NodeTag::T_DistinctExpr | NodeTag::T_NullIfExpr => {
                    (*node.cast::<pg_sys::OpExpr>()).args
                }
                NodeTag::T_ScalarArrayOpExpr => (*node.cast::<pg_sys::ScalarArrayOpExpr>()).args,
                NodeTag::T_RowCompareExpr => (*node.cast::<pg_sys::RowCompareExpr>()).largs,
                _ => std::ptr::null_mut(),
            };
            nodes::items::<Node>(arguments).map(|argument| pg_sys::exprType(argument)).collect()
        }
    }
}
