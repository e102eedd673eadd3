//! What a caller can learn from the mere fact that one of its expressions was evaluated.
//!
//! PostgreSQL calls a condition leakproof if no function that could leak is handed a column. So
//! `CASE WHEN salary > 100 THEN (SELECT 1/0) END` is leakproof, though its error tells the salary.

use std::ffi::c_void;

use pgrx::pg_guard;
use pgrx::pg_sys::{self, Node, NodeTag, Oid, PlannerInfo};

use crate::pg::catalog::relation::is_exact;
use crate::pg::fmgr::results::PLANNERS_MARK;
use crate::pg::is_built_in;
use crate::pg::sys::nodes;

const TIME_TYPES: [Oid; 3] = [pg_sys::TIMESTAMPTZOID, pg_sys::TIMESTAMPOID, pg_sys::DATEOID];
const C_LANGUAGE: Oid = Oid::from_u32(13);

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

pub(super) struct Traits {
    root: *mut PlannerInfo,
    can_fail: bool,
    reads_settings: bool,
    runs_code: bool,
    /// Its first evaluation may run a subquery, and so do anything.
    pub has_init_plan: bool,
}

impl Traits {
    /// # Safety
    /// The node is a prepared expression of the root's query, or a list of those.
    pub unsafe fn of(root: *mut PlannerInfo, expression: *mut Node) -> Self {
        let mut traits = Self { root, can_fail: false, reads_settings: false, runs_code: false, has_init_plan: false };
        // SAFETY: the walker gets an expression, and the context that it expects.
        unsafe { note_node(expression, (&raw mut traits).cast()) };
        traits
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
}

/// True ends the walk, once nothing worse can be found.
#[pg_guard]
unsafe extern "C-unwind" fn note_node(node: *mut Node, context: *mut c_void) -> bool {
    // SAFETY: the context is the `Traits` of the walk, which is borrowed only between calls of the walkers. The node is
    // null or a part of the expression, and each cast follows its tag.
    unsafe {
        let Some(tag) = node.as_ref().map(|node| node.type_) else { return false };
        let traits = context.cast::<Traits>();
        let arguments = match tag {
            NodeTag::T_FuncExpr if (*node.cast::<pg_sys::FuncExpr>()).inputcollid == PLANNERS_MARK => return false,
            NodeTag::T_FuncExpr => (*node.cast::<pg_sys::FuncExpr>()).args,
            NodeTag::T_OpExpr | NodeTag::T_DistinctExpr | NodeTag::T_NullIfExpr => {
                (*node.cast::<pg_sys::OpExpr>()).args
            }
            NodeTag::T_ScalarArrayOpExpr => (*node.cast::<pg_sys::ScalarArrayOpExpr>()).args,
            _ => std::ptr::null_mut(),
        };
        // Even a leakproof comparison of texts fails for want of a collation, or on one that it does not support.
        if nodes::items::<Node>(arguments).any(|argument| pg_sys::type_is_collatable(pg_sys::exprType(argument))) {
            let collation = pg_sys::exprInputCollation(node);
            (*traits).can_fail |= collation == Oid::INVALID || !is_exact(collation);
        }
        match tag {
            NodeTag::T_Param => (*traits).has_init_plan |= is_of_init_plan((*traits).root, &*node.cast()),
            NodeTag::T_ArrayExpr => (*traits).can_fail |= (*node.cast::<pg_sys::ArrayExpr>()).multidims,
            NodeTag::T_SQLValueFunction => (*traits).reads_settings = true,
            NodeTag::T_CoerceViaIO
            | NodeTag::T_FieldSelect
            | NodeTag::T_MinMaxExpr
            | NodeTag::T_RowCompareExpr
            | NodeTag::T_SubscriptingRef => (*traits).can_fail = true,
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
            _ => (*traits).runs_code = true,
        }
        pg_sys::check_functions_in_node(node, Some(note_function), context);
        (*traits).runs_code || pg_sys::expression_tree_walker(node, Some(note_node), context)
    }
}

/// Anybody can label a function immutable, but only a superuser can write one in C or call it leakproof.
#[pg_guard]
unsafe extern "C-unwind" fn note_function(function: Oid, traits: *mut c_void) -> bool {
    // SAFETY: the context is the `Traits` of the walk. The function is one of a planned query's, so it has a row in the
    // cache, which begins with that struct.
    let (traits, form) = unsafe {
        let row = pg_sys::SearchSysCache1(pg_sys::SysCacheIdentifier::PROCOID as _, function.into());
        assert!(!row.is_null(), "a function of the query has been dropped");
        let form = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_proc>(row);
        let form = (form.provolatile as u8, form.proleakproof, form.prolang, form.prorettype);
        pg_sys::ReleaseSysCache(row);
        (&mut *traits.cast::<Traits>(), form)
    };
    match form {
        _ if u32::from(function) == pg_sys::F_NOW => {}
        (pg_sys::PROVOLATILE_IMMUTABLE, true, ..) => {}
        (pg_sys::PROVOLATILE_IMMUTABLE, _, language, _) if is_built_in(function) || language == C_LANGUAGE => {
            traits.can_fail = true;
        }
        (pg_sys::PROVOLATILE_STABLE, _, _, result) if is_built_in(function) && TIME_TYPES.contains(&result) => {
            (traits.can_fail, traits.reads_settings) = (true, true);
        }
        _ => traits.runs_code = true,
    }
    false
}

/// A statement's parameters, and the columns of an outer query, have their values before the scan begins.
///
/// # Safety
/// The root is the planner's.
unsafe fn is_of_init_plan(root: *mut PlannerInfo, parameter: &pg_sys::Param) -> bool {
    // SAFETY: an outer query's root outlives the planning of its subquery, and lists what it passes to that.
    unsafe {
        let outer_roots = std::iter::successors((*root).parent_root.as_ref(), |outer| outer.parent_root.as_ref());
        let mut passed = outer_roots.flat_map(|outer| nodes::items::<pg_sys::PlannerParamItem>(outer.plan_params));
        parameter.paramkind != pg_sys::ParamKind::PARAM_EXTERN
            && !passed.any(|item| (*item).paramId == parameter.paramid)
    }
}
