//! What a caller can learn from the mere fact that one of its expressions was evaluated.
//!
//! PostgreSQL calls a condition leakproof if no function that could leak is handed a column. So
//! `CASE WHEN salary > 100 THEN (SELECT 1/0) END` is leakproof, though its error tells the salary.

use pgrx::pg_sys::{self, ArrayExpr, FormData_pg_proc, FuncExpr, NodeTag, Oid, Param};

use crate::pg::catalog::relation::is_exact;
use crate::pg::fmgr::results::PLANNERS_MARK;
use crate::pg::is_built_in;
use crate::pg::planner::functions::exprInputCollation;
use crate::pg::planner::scans::Root;
use crate::pg::sys::lsyscache::{self, C_LANGUAGE};
use crate::pg::sys::nodes::Ptr;
use crate::pg::values::syscache;

const TIME_TYPES: [Oid; 3] = [pg_sys::TIMESTAMPTZOID, pg_sys::TIMESTAMPOID, pg_sys::DATEOID];

/// From the least that an expression can tell to the most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Evaluation {
    /// It cannot fail, and has no effect.
    Silent,
    /// Only the first evaluation can be noticed. An InitPlan keeps its result, and an immutable function fails always or never.
    Repeatable,
    /// The same for as long as no setting changes, as with `now() - interval '1 day'` and the time zone.
    BySettings,
    /// It may run code of the caller's, which can count its calls.
    Arbitrary,
}

#[derive(Default)]
pub(super) struct Effects {
    can_fail: bool,
    reads_settings: bool,
    runs_code: bool,
    /// Its first evaluation may run a subquery, and so do anything.
    pub has_init_plan: bool,
}

impl Effects {
    /// Of a preprocessed expression of the root's query.
    pub fn of(root: Root, expression: Ptr) -> Self {
        let mut effects = Self::default();
        effects.add_node(root, expression);
        effects
    }

    pub fn evaluation(&self) -> Evaluation {
        match self {
            Self { runs_code: true, .. } | Self { reads_settings: true, has_init_plan: true, .. } => {
                Evaluation::Arbitrary
            }
            Self { can_fail: false, has_init_plan: false, .. } => Evaluation::Silent,
            Self { reads_settings: true, .. } => Evaluation::BySettings,
            _ => Evaluation::Repeatable,
        }
    }

    fn add_node(&mut self, root: Root, node: Ptr) {
        if node.cast::<FuncExpr>().is_some_and(|call| call.get().inputcollid == PLANNERS_MARK) {
            return;
        }
        // Even a leakproof comparison of texts fails for want of a collation, or on one that it does not support.
        if node.arguments().iter().any(|argument| lsyscache::type_is_collatable(argument.type_oid())) {
            let collation = exprInputCollation(node);
            self.can_fail |= collation == Oid::INVALID || !is_exact(collation);
        }
        match node.tag() {
            NodeTag::T_Param => self.has_init_plan |= node.cast().is_some_and(|it| is_of_init_plan(root, it.get())),
            NodeTag::T_ArrayExpr => self.can_fail |= node.cast::<ArrayExpr>().is_some_and(|it| it.get().multidims),
            NodeTag::T_SQLValueFunction => self.reads_settings = true,
            NodeTag::T_CoerceViaIO
            | NodeTag::T_FieldSelect
            | NodeTag::T_MinMaxExpr
            | NodeTag::T_RowCompareExpr
            | NodeTag::T_SubscriptingRef => self.can_fail = true,
            NodeTag::T_ArrayCoerceExpr
            | NodeTag::T_BoolExpr
            | NodeTag::T_BooleanTest
            | NodeTag::T_CaseExpr
            | NodeTag::T_CaseTestExpr
            | NodeTag::T_CoalesceExpr
            | NodeTag::T_Const
            | NodeTag::T_DistinctExpr
            | NodeTag::T_FuncExpr
            | NodeTag::T_List
            | NodeTag::T_NullIfExpr
            | NodeTag::T_NullTest
            | NodeTag::T_OpExpr
            | NodeTag::T_PlaceHolderVar
            | NodeTag::T_RelabelType
            | NodeTag::T_RowExpr
            | NodeTag::T_ScalarArrayOpExpr
            | NodeTag::T_Var => {}
            _ => self.runs_code = true,
        }
        node.functions().into_iter().for_each(|function| self.add_function(function));
        // Nothing worse can be found.
        if !self.runs_code {
            node.children().into_iter().for_each(|child| self.add_node(root, child));
        }
    }

    /// Anybody can label a function immutable, but only a superuser can write one in C or call it leakproof.
    fn add_function(&mut self, function: Oid) {
        let FormData_pg_proc { provolatile, proleakproof, prolang, prorettype, .. } = syscache::get(function);
        match provolatile as u8 {
            _ if u32::from(function) == pg_sys::F_NOW => {}
            pg_sys::PROVOLATILE_IMMUTABLE if proleakproof => {}
            pg_sys::PROVOLATILE_IMMUTABLE if is_built_in(function) || prolang == C_LANGUAGE => self.can_fail = true,
            pg_sys::PROVOLATILE_STABLE if is_built_in(function) && TIME_TYPES.contains(&prorettype) => {
                (self.can_fail, self.reads_settings) = (true, true);
            }
            _ => self.runs_code = true,
        }
    }
}

/// A statement's parameters, and the columns of an outer query, have their values before the scan begins.
fn is_of_init_plan(root: Root, parameter: Param) -> bool {
    let mut passed = root.and_parents().skip(1).flat_map(|outer| outer.plan_params().iter());
    parameter.paramkind != pg_sys::ParamKind::PARAM_EXTERN
        && !passed.any(|item| item.get().paramId == parameter.paramid)
}
