//! Finds each statement, relation, function and type that a confined role's SQL can reach, and checks that it is open.

mod arguments;
pub(in crate::pg) mod conversions;
mod expressions;
pub mod functions;
#[cfg(not(any(feature = "pg15", feature = "pg16")))]
mod json_paths;
mod operators;
pub(super) mod queries;
mod relations;
pub(super) mod statements;
pub(in crate::pg) mod types;
mod views;

use crate::pg::sys::nodes::node_fields;

node_fields!(unsafe {
    Aggref = T_Aggref { aggargtypes: Oids }
    RangeTblFunction = T_RangeTblFunction { funccoltypes: Oids }
    RowCompareExpr { opnos: Oids }
    SetOperationStmt = T_SetOperationStmt { colTypes: Oids }
    SortGroupClause = T_SortGroupClause {}
    TableFunc = T_TableFunc { coltypes: Oids }
    TableSampleClause = T_TableSampleClause {}
    WindowClause = T_WindowClause {}
    WindowFunc = T_WindowFunc { args: List<Node> }

    A_Const = T_A_Const {}
    CopyStmt = T_CopyStmt { relation: Option<RangeVar> }
    DefElem = T_DefElem { defname: Text, arg: Option<Node> }
    PlannedStmt { utilityStmt: Option<Node> }
    TransactionStmt = T_TransactionStmt { options: List<Node> }
    VariableSetStmt = T_VariableSetStmt { name: String, args: List<Node> }
    VariableShowStmt = T_VariableShowStmt { name: String }

    MergeAction { targetList: List<TargetEntry> }
    OnConflictExpr { onConflictSet: List<TargetEntry> }
    RangeTblRef = T_RangeTblRef {}
    RewriteRule { actions: List<Node>, qual: Option<Node> }
});
