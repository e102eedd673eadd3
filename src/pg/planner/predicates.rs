//! Recognising Ambit's predicates in a query, and the conditions beside them that make an estimate needless.

use pgrx::pg_sys::{self, FuncExpr, NodeTag, Oid, RelOptInfo, ScalarArrayOpExpr, Var};

use super::functions::{contain_var_clause, equal, has_unique_index, restriction_is_securely_promotable};
use super::scans::Root;
use crate::model::facts::verbs::{Action, Verbs};
use crate::pg::catalog::table_settings::CatalogueCache;
use crate::pg::sys::lsyscache;
use crate::pg::sys::nodes::{List, Ptr};
use crate::pg::values::value::{FromValue, ObjectId, Value};
use crate::pg::{is_ambits_function, is_built_in};

/// Ambit's functions, as far as the planner tells them apart.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::pg) enum Function {
    /// A verb or a mode on a scope.
    Can,
    Placed,
    AllowsSet,
    /// Makes the array that `AllowsSet` takes.
    FlatSet,
    Listed,
    /// Makes the array that `Listed` takes.
    ListKeys,
    SeesAgent,
    Manages,
    Other,
}

thread_local! {
    static FUNCTIONS: CatalogueCache<Oid, Option<Function>> = CatalogueCache::default();
}

impl Function {
    /// `None` for one that is not Ambit's.
    pub fn of(function: Oid) -> Option<Self> {
        let by_name = || match lsyscache::get_func_name(function).as_str() {
            "can" | "_holds" | "_reads_tree_row" => Self::Can,
            "_placed" => Self::Placed,
            "_allows_set" => Self::AllowsSet,
            "_flat_set" => Self::FlatSet,
            "_listed" => Self::Listed,
            "_list_keys" => Self::ListKeys,
            "_sees_agent" => Self::SeesAgent,
            "_manages" => Self::Manages,
            _ => Self::Other,
        };
        let read = || is_ambits_function(function).then(by_name);
        if is_built_in(function) { None } else { FUNCTIONS.with(|known| known.get_or_read(function, read)) }
    }

    pub fn called_by(call: Ptr<FuncExpr>) -> Option<Self> {
        Self::of(call.get().funcid)
    }
}

/// What a predicate tests.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(C, u8)]
pub(in crate::pg) enum Test {
    /// `(need, scope)`, for a btree on the scope.
    Scope(Verbs),
    /// `(action, flat scope set)`, for a GIN index on the flat set.
    Set(Action),
    /// `(action, keys)`, for a GIN index on the keys for reading.
    Lists,
    /// `(action, table, values…)` under `scope_path` and `via`, for a btree on a value. The number says which.
    Placed(Action, usize),
}

/// A predicate, apart from any query.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(C)]
pub(in crate::pg) struct Predicate {
    pub test: Test,
    /// At the top of its family, or invalid if the subject is no table's.
    pub table: Oid,
}

/// A predicate in a query.
#[derive(Clone, Copy)]
pub(in crate::pg) struct PredicateCall<'a> {
    pub predicate: Predicate,
    /// The first argument, which is a constant.
    pub constant: Ptr<'a>,
    /// The argument that an index can serve, and its place.
    pub subject: Ptr<'a>,
    pub position: usize,
    root: Root<'a>,
    arguments: List<'a>,
}

impl<'a> PredicateCall<'a> {
    pub fn of(root: Root<'a>, clause: Ptr<'a>) -> Option<Self> {
        let call = clause.cast::<FuncExpr>()?;
        Self::of_function(root, call.get().funcid, call.args())
    }

    pub fn of_function(root: Root<'a>, function: Oid, arguments: List<'a>) -> Option<Self> {
        let (function, constant) = (Function::of(function)?, arguments.get(0)?);
        let text: String = value_of(constant)?;
        let (test, position) = match function {
            Function::Can if arguments.get(1)?.type_oid() == pg_sys::UUIDOID => {
                (Test::Scope(Verbs::parse_need(&text).ok()?), 1)
            }
            Function::AllowsSet => (Test::Set(Action::parse(&text).ok()?), 1),
            Function::Listed => (Test::Lists, 1),
            Function::Placed => (Test::Placed(Action::parse(&text).ok()?, 0), 2),
            _ => return None,
        };
        let subject = arguments.get(position)?;
        let table = match test {
            Test::Placed(..) => value_of::<ObjectId>(arguments.get(1)?)?.0.into(),
            _ => top_table(root, subject).unwrap_or(Oid::INVALID),
        };
        Some(Self { predicate: Predicate { test, table }, constant, subject, position, root, arguments })
    }

    /// The same call, about each of the values that follow its first.
    pub fn later_values(self) -> Vec<Self> {
        let Predicate { test: Test::Placed(action, 0), table } = self.predicate else { return Vec::new() };
        let about = |(level, subject)| {
            let predicate = Predicate { test: Test::Placed(action, level), table };
            Self { predicate, subject, position: self.position + level, ..self }
        };
        self.arguments.iter().skip(self.position).enumerate().skip(1).map(about).collect()
    }

    /// Whether the query's own conditions already pick the rows, so that who is calling changes no plan. That is known
    /// once the planner has distributed them.
    pub fn is_settled(self) -> bool {
        index_of(self.subject).and_then(|index| self.root.at(index)?.rel).is_some_and(|rel| {
            let mut indexable =
                rel.baserestrictinfo().iter().filter(|info| restriction_is_securely_promotable(*info, rel));
            indexable.any(|info| self.is_settled_by(rel, info.clause()))
        })
    }

    /// Whether a condition fixes a unique column, or names the values of the subject.
    pub fn is_settled_by(self, rel: Ptr<RelOptInfo>, condition: Ptr) -> bool {
        let of_array = condition.cast::<ScalarArrayOpExpr>();
        let is_fixed = |side: Ptr, other: Ptr| {
            let side = side.without_relabelling();
            let is_unique = side.cast::<Var>().map(Ptr::get).is_some_and(|column| {
                of_array.is_none() && column.varno as u32 == rel.get().relid && has_unique_index(rel, column.varattno)
            });
            (is_unique || equal(side, self.subject.without_relabelling())) && !contain_var_clause(other)
        };
        is_equality(condition)
            && of_array.is_none_or(|test| test.get().useOr)
            && condition.arguments().exactly().is_some_and(|[a, b]| is_fixed(a, b) || is_fixed(b, a))
    }
}

/// Whether it compares by an operator that is estimated as `=` is.
pub(in crate::pg) fn is_equality(test: Ptr) -> bool {
    test.comparison().is_some_and(|(operator, _)| u32::from(lsyscache::get_oprrest(operator)) == pg_sys::F_EQSEL)
}

/// `None` unless the expression is a constant of that type.
pub(in crate::pg) fn value_of<T: FromValue>(expression: Ptr) -> Option<T> {
    Value::of_constant(expression)?.get().ok()
}

/// The index in the range table of a subject's first column.
fn index_of(subject: Ptr) -> Option<u32> {
    let subject = subject.without_relabelling();
    match subject.tag() {
        NodeTag::T_FuncExpr | NodeTag::T_OpExpr => subject.arguments().iter().find_map(index_of),
        _ => subject.cast::<Var>().map(|column| column.get().varno as u32),
    }
}

fn top_table(root: Root, subject: Ptr) -> Option<Oid> {
    let family = std::iter::successors(root.at(index_of(subject)?), |child| root.at(child.parent?));
    family.map(|member| member.entry.get().relid).take_while(|table| *table != Oid::INVALID).last()
}
