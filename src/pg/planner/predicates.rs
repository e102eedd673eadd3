//! Recognising Ambit's predicates in a query, and the conditions beside them that make an estimate needless.

use pgrx::pg_sys::{self, List, Node, NodeTag, Oid, PlannerInfo, RelOptInfo};

use crate::model::facts::verbs::{Action, Verbs};
use crate::pg::sys::nodes;
use crate::pg::values::value::{ObjectId, Value};
use crate::pg::{is_ambits_function, owned_string};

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
pub(in crate::pg) struct Called {
    pub predicate: Predicate,
    /// The first argument, which is a constant.
    pub constant: *mut Node,
    /// The argument that an index can serve, and its place.
    pub subject: *mut Node,
    pub position: usize,
    arguments: *mut List,
}

impl Called {
    /// # Safety
    /// `root` is null or the planner's, and `clause` is an expression of its query.
    pub unsafe fn of(root: *mut PlannerInfo, clause: *mut Node) -> Option<Self> {
        // SAFETY: as the caller promises; the tag is checked.
        unsafe {
            let call = nodes::downcast::<pg_sys::FuncExpr>(clause, NodeTag::T_FuncExpr)?;
            Self::of_function(root, call.funcid, call.args)
        }
    }

    /// # Safety
    /// As for `of`, and the list holds the function's argument expressions.
    pub unsafe fn of_function(root: *mut PlannerInfo, function: Oid, arguments: *mut List) -> Option<Self> {
        // SAFETY: as the caller promises; a constant's datum has the type that is stored with it.
        unsafe {
            let argument = |position| nodes::items::<Node>(arguments).nth(position);
            let constant = argument(0).filter(|_| is_ambits_function(function))?;
            let text: String = Value::of_constant(constant)?.get().ok()?;
            let (test, position) = match owned_string(pg_sys::get_func_name(function)).as_str() {
                "can" | "_holds" | "_reads_tree_row" if pg_sys::exprType(argument(1)?) == pg_sys::UUIDOID => {
                    (Test::Scope(Verbs::parse_need(&text).ok()?), 1)
                }
                "_allows_set" => (Test::Set(Action::parse(&text).ok()?), 1),
                "_listed" => (Test::Lists, 1),
                "_placed" => (Test::Placed(Action::parse(&text).ok()?, 0), 2),
                _ => return None,
            };
            let subject = argument(position)?;
            let table = match test {
                Test::Placed(..) => Value::of_constant(argument(1)?)?.get::<ObjectId>().ok()?.0.into(),
                _ => top_table(root, subject).unwrap_or(Oid::INVALID),
            };
            Some(Self { predicate: Predicate { test, table }, constant, subject, position, arguments })
        }
    }

    /// The same call, about each of the values that follow its first.
    ///
    /// # Safety
    /// The call is still in the planner's query.
    pub unsafe fn later_values(&self) -> Vec<Self> {
        let Predicate { test: Test::Placed(action, 0), table } = self.predicate else { return Vec::new() };
        let about = |(level, subject)| {
            let predicate = Predicate { test: Test::Placed(action, level), table };
            Self { predicate, subject, position: self.position + level, ..*self }
        };
        // SAFETY: as the caller promises.
        unsafe { nodes::items::<Node>(self.arguments) }.skip(self.position).enumerate().skip(1).map(about).collect()
    }

    /// Whether the query's own conditions already pick the rows, so that who is calling changes no plan.
    ///
    /// # Safety
    /// `root` is null or the planner's, and has distributed its conditions.
    pub unsafe fn is_settled(&self, root: *mut PlannerInfo) -> bool {
        // SAFETY: as the caller promises.
        unsafe {
            relation_of(root, self.subject).is_some_and(|rel| {
                let conditions = nodes::items::<pg_sys::RestrictInfo>((*rel).baserestrictinfo);
                let mut indexable = conditions.filter(|info| pg_sys::restriction_is_securely_promotable(*info, rel));
                indexable.any(|info| self.is_settled_by(rel, (*info).clause.cast()))
            })
        }
    }

    /// Whether a condition fixes a unique column, or names the values of the subject.
    ///
    /// # Safety
    /// Both are the planner's.
    pub unsafe fn is_settled_by(&self, rel: *mut RelOptInfo, condition: *mut Node) -> bool {
        // SAFETY: as the caller promises; tags are checked before each cast.
        unsafe {
            let of_one = nodes::downcast::<pg_sys::OpExpr>(condition, NodeTag::T_OpExpr);
            let of_any = nodes::downcast::<pg_sys::ScalarArrayOpExpr>(condition, NodeTag::T_ScalarArrayOpExpr);
            let (operator, sides, is_single) = match (of_one, of_any) {
                (Some(test), _) => (test.opno, test.args, true),
                (_, Some(test)) if test.useOr => (test.opno, test.args, false),
                _ => return false,
            };
            let [left, right] = nodes::items::<Node>(sides).collect::<Vec<_>>()[..] else { return false };
            let is_fixed = |side: *mut Node, other: *mut Node| {
                let side = without_relabelling(side);
                let is_unique = nodes::downcast::<pg_sys::Var>(side, NodeTag::T_Var).is_some_and(|column| {
                    is_single && column.varno as u32 == (*rel).relid && pg_sys::has_unique_index(rel, column.varattno)
                });
                (is_unique || pg_sys::equal(side.cast(), without_relabelling(self.subject).cast()))
                    && !pg_sys::contain_var_clause(other)
            };
            u32::from(pg_sys::get_oprrest(operator)) == pg_sys::F_EQSEL
                && (is_fixed(left, right) || is_fixed(right, left))
        }
    }
}

/// # Safety
/// It is an expression.
pub(in crate::pg) unsafe fn without_relabelling(expression: *mut Node) -> *mut Node {
    // SAFETY: the tag is checked.
    unsafe { nodes::downcast::<pg_sys::RelabelType>(expression, NodeTag::T_RelabelType) }
        .map_or(expression, |relabelled| relabelled.arg.cast())
}

/// The place in the range table of a subject's first column.
///
/// # Safety
/// `root` is null or the planner's, and the subject is an expression of its query.
unsafe fn place_of(root: *mut PlannerInfo, subject: *mut Node) -> Option<usize> {
    // SAFETY: as the caller promises; tags are checked before each cast.
    unsafe {
        let subject = without_relabelling(subject);
        let arguments = match (*subject).type_ {
            NodeTag::T_Var => {
                let place = (*subject.cast::<pg_sys::Var>()).varno;
                return (1..root.as_ref()?.simple_rel_array_size).contains(&place).then_some(place as usize);
            }
            NodeTag::T_FuncExpr => (*subject.cast::<pg_sys::FuncExpr>()).args,
            NodeTag::T_OpExpr => (*subject.cast::<pg_sys::OpExpr>()).args,
            _ => return None,
        };
        nodes::items::<Node>(arguments).find_map(|argument| place_of(root, argument))
    }
}

/// # Safety
/// As for `place_of`.
unsafe fn relation_of(root: *mut PlannerInfo, subject: *mut Node) -> Option<*mut RelOptInfo> {
    // SAFETY: the place is within the array.
    unsafe { place_of(root, subject).map(|place| *(*root).simple_rel_array.add(place)).filter(|rel| !rel.is_null()) }
}

/// # Safety
/// As for `place_of`.
unsafe fn top_table(root: *mut PlannerInfo, subject: *mut Node) -> Option<Oid> {
    // SAFETY: both arrays have an entry for each place, and the second exists once a table has been expanded.
    unsafe {
        let table = |place: usize| (**(*root).simple_rte_array.add(place)).relid;
        let parent = |place: &usize| {
            let links = Some((*root).append_rel_array).filter(|links| !links.is_null())?;
            Some((*links.add(*place)).as_ref()?.parent_relid as usize).filter(|parent| table(*parent) != Oid::INVALID)
        };
        std::iter::successors(place_of(root, subject), parent).last().map(table)
    }
}
