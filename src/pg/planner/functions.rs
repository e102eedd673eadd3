//! Safe forms of the planner's functions, under PostgreSQL's names, and of the changes that Ambit makes to its structs.

#![allow(non_snake_case, reason = "the names are PostgreSQL's")]

use pgrx::pg_sys::{self, IndexOptInfo, Oid, Path, PlannerInfo, Query, RelOptInfo, RestrictInfo, RowMarkClause};

use crate::pg::sys::nodes::{List, Ptr};

/// What C takes for a value.
trait IntoC<C> {
    fn into_c(self) -> C;
}

impl<T> IntoC<T> for T {
    fn into_c(self) -> T {
        self
    }
}

macro_rules! pointers {
    ($($wrapper:ident as $pointer:ty),+) => {$(
        impl<T: Copy, C> IntoC<$pointer> for $wrapper<'_, T> {
            fn into_c(self) -> $pointer {
                self.raw().cast()
            }
        }
    )+};
}
pointers!(Ptr as *mut C, Ptr as *const C, List as *mut C);

macro_rules! functions {
    ($(fn $name:ident($($argument:ident: $type:ty),+) -> $result:ty $(as $wrap:path)?;)+) => {$(
        #[allow(clippy::extra_unused_lifetimes, reason = "only some give a node")]
        pub fn $name<'a>($($argument: $type),+) -> $result {
            // SAFETY: each takes any well-formed nodes of these types, and raises for a kind that it does not know. It
            // frees nothing, and what it gives is new or a part of its arguments.
            unsafe {
                let result = pg_sys::$name($($argument.into_c()),+);
                $(let result = $wrap(result.cast());)?
                result
            }
        }
    )+};
}

functions! {
    fn contain_leaked_vars(expression: Ptr) -> bool;
    fn contain_var_clause(expression: Ptr) -> bool;
    fn equal(one: Ptr, other: Ptr) -> bool;
    fn exprCollation(expression: Ptr) -> Oid;
    fn exprInputCollation(expression: Ptr) -> Oid;
    fn get_parse_rowmark(query: Ptr<'a, Query>, index: u32) -> Option<Ptr<'a, RowMarkClause>> as Ptr::nullable;
    fn has_unique_index(rel: Ptr<RelOptInfo>, column: i16) -> bool;
    fn restriction_is_securely_promotable(condition: Ptr<RestrictInfo>, rel: Ptr<RelOptInfo>) -> bool;

    fn canonicalize_qual(condition: Ptr<'a>, is_check: bool) -> Ptr<'a> as Ptr::new;
    fn estimate_expression_value(root: Ptr<PlannerInfo>, expression: Ptr<'a>) -> Ptr<'a> as Ptr::new;
    fn eval_const_expressions(root: Ptr<PlannerInfo>, expression: Ptr<'a>) -> Ptr<'a> as Ptr::new;
    fn make_ands_explicit(terms: List<'a>) -> Ptr<'a> as Ptr::new;
    fn make_ands_implicit(condition: Ptr<'a>) -> List<'a> as List::new;
    fn make_orclause(arms: List<'a>) -> Ptr<'a> as Ptr::new;
}

macro_rules! setters {
    ($($node:ty: $($name:ident($type:ty) = $($field:ident).+),+;)+) => {$(
        #[allow(clippy::needless_lifetimes, reason = "only some take a node")]
        impl<'a> Ptr<'a, $node> {$(
            pub fn $name(self, value: $type) {
                // SAFETY: a number or a flag here only ranks paths or conditions. A pointer leads to what the field holds
                // once the query has been preprocessed, and lasts as long as the node.
                unsafe { (*self.raw()).$($field).+ = value.into_c() }
            }
        )+}
    )+};
}

setters! {
    PlannerInfo: set_security_levels(u32) = qual_security_level;
    RestrictInfo: set_security_level(u32) = security_level, set_cost(f64) = eval_cost.per_tuple;
    IndexOptInfo: set_can_parallel(bool) = amcanparallel;
    pg_sys::IndexPath: set_total_cost(f64) = path.total_cost;
    pg_sys::BitmapHeapPath: set_bitmapqual(Ptr<'a, Path>) = bitmapqual;
    pg_sys::OnConflictExpr: set_where(List<'a>) = onConflictWhere;
    pg_sys::WithCheckOption: set_qual(List<'a>) = qual;
    pg_sys::SupportRequestSelectivity: set_selectivity(f64) = selectivity;
    pg_sys::SupportRequestIndexCondition: set_lossy(bool) = lossy;
}
