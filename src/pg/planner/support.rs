//! Planner support: one predicate, and the right plan for a caller that sees little or much.
//!
//! The caller's identity steers estimates only. An index condition fetches its values when the statement
//! runs, and the predicate still checks each row, so a cached plan is right for the next caller too.

use pgrx::pg_guard;
use pgrx::pg_sys::{self, Datum, List, Node, NodeTag, Oid};

use super::{conditions, costs, own_tables};
use crate::model::facts::error::Result;
use crate::model::facts::verbs::{Action, Verbs};
use crate::pg::calls::call::{Call, FromCall, Returned, export};
use crate::pg::session::view::View;
use crate::pg::store::tables;
use crate::pg::values::value::Value;
use crate::pg::{nodes, owned_string};

const UUID_EQUALS: Oid = Oid::from_u32(2972);
const ARRAYS_OVERLAP: Oid = Oid::from_u32(2750);

/// Above this share of all scopes, a list of them is not worth offering to an index.
pub(super) const MAX_INDEXED_SHARE: f64 = 0.2;
/// Row lists have no cheap estimate. Most callers see few of a table's rows.
pub(super) const LISTED_SHARE: f64 = 0.005;
/// Loading a scope, sorting it and descending the index for it, in units of `cpu_operator_cost`.
const COST_PER_SCOPE: f64 = 100.0;

export!(scope_support, set_support, lists_support, constant_support, listing_support, loading_support, insert_support);

/// A question from the planner, and then the answer: null for none.
pub(super) struct Request(pub *mut Node);

impl FromCall for Request {
    fn from_call(call: &mut Call) -> Result<Self> {
        // SAFETY: support functions are strict and take `internal`, so only the planner can supply the argument.
        Ok(Self(unsafe { (*(*call.fcinfo).args.as_ptr()).value.cast_mut_ptr() }))
    }
}

impl Returned for Request {
    fn into_datum(self, _: &mut Call) -> Result<Datum> {
        Ok(self.0.into())
    }
}

/// The shapes of predicate that the planner is told about.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Predicate {
    /// `(need, scope)`, for a btree on the scope.
    Scope,
    /// `(action, flat scope set)`, for a GIN index on the flat set.
    Set,
    /// `(action, keys)`, for a GIN index on the keys for reading.
    Lists,
    /// The same for every row of a statement.
    Constant,
}

fn scope_support(request: Request) -> Result<Request> {
    Ok(Predicate::Scope.answer(request))
}

fn set_support(request: Request) -> Result<Request> {
    Ok(Predicate::Set.answer(request))
}

fn lists_support(request: Request) -> Result<Request> {
    Ok(Predicate::Lists.answer(request))
}

fn constant_support(request: Request) -> Result<Request> {
    Ok(Predicate::Constant.answer(request))
}

/// For the predicates of Ambit's own relations: the index is asked for the ids that the caller may see. So a
/// query meets no hidden agent, and no row of another context.
fn listing_support(Request(request): Request) -> Result<Request> {
    // SAFETY: tags are checked before each cast, and the new nodes live in the planner's memory context.
    unsafe {
        let question =
            nodes::downcast::<pg_sys::SupportRequestIndexCondition>(request, NodeTag::T_SupportRequestIndexCondition);
        let condition = question.and_then(|question| {
            let (call, index) =
                (nodes::downcast::<pg_sys::FuncExpr>(question.node, NodeTag::T_FuncExpr)?, &mut *question.index);
            let is_own_btree = index.relam == pg_sys::BTREE_AM_OID
                && own_tables::includes(pg_sys::IndexGetRelation(index.indexoid, false));
            let id = nodes::items::<Node>(call.args)
                .next()
                .filter(|_| is_own_btree && (question.indexarg, question.indexcol) == (0, 0))?;
            let list = match owned_string(pg_sys::get_func_name(call.funcid)).as_str() {
                "_sees_agent" => c"_visible_agents",
                "_manages" => c"_managed_scopes",
                _ => c"_own_ids",
            };
            (question.lossy, index.amcanparallel) = (true, false);
            Some(conditions::is_any_of(id, UUID_EQUALS, Oid::INVALID, conditions::call_of(list, &[], &[])))
        });
        Ok(Request(nodes::list_of(condition).cast()))
    }
}

/// Answers nothing. Being called loads the library, and with it the planner's hooks.
fn loading_support(_: Request) -> Result<Request> {
    Ok(Request(std::ptr::null_mut()))
}

/// The name that version 0.1.0 knows it by.
fn insert_support(request: Request) -> Result<Request> {
    loading_support(request)
}

/// The arguments of a predicate whose first is a constant.
struct Arguments {
    constant: *mut Node,
    need: Verbs,
    subject: *mut Node,
}

impl Predicate {
    fn answer(self, Request(request): Request) -> Request {
        // SAFETY: tags are checked before each cast, and the planner's structures last for the call.
        unsafe {
            if let Some(question) =
                nodes::downcast::<pg_sys::SupportRequestSelectivity>(request, NodeTag::T_SupportRequestSelectivity)
                && let Some(share) = self.selectivity(question)
            {
                question.selectivity = share;
                return Request(request);
            }
            let question = nodes::downcast(request, NodeTag::T_SupportRequestIndexCondition);
            let condition = question.and_then(|question| self.index_condition(question));
            Request(nodes::list_of(condition).cast())
        }
    }

    /// # Safety
    /// `list` holds the argument expressions of a call.
    unsafe fn arguments(self, list: *mut List) -> Option<Arguments> {
        // SAFETY: as the caller promises; a constant's datum has the type that is stored with it.
        unsafe {
            let mut arguments = nodes::items::<Node>(list);
            let (constant, subject) = (arguments.next()?, arguments.next()?);
            let text: String = Value::of_constant(constant)?.get().ok()?;
            let need =
                if self == Self::Scope { Verbs::parse_need(&text) } else { Action::parse(&text).map(Action::verb) };
            Some(Arguments { constant, need: need.ok()?, subject })
        }
    }

    /// # Safety
    /// The question is the planner's.
    unsafe fn selectivity(self, question: &pg_sys::SupportRequestSelectivity) -> Option<f64> {
        if self == Self::Constant {
            return Some(1.0);
        }
        // SAFETY: as the caller promises.
        unsafe {
            let arguments = self.arguments(question.args)?;
            Some(if is_lookup(question.root, arguments.subject) { 1.0 } else { self.share(arguments.need) })
        }
    }

    /// The share of a table's rows that the caller sees, taking rows to be spread evenly over scopes.
    fn share(self, need: Verbs) -> f64 {
        // SAFETY: it only reads the backend's state.
        let view = unsafe { pg_sys::ActiveSnapshotSet() }.then(View::current);
        let reach = view.as_ref().and_then(|view| Some((view.logged_in()?.reach(&view.store), &view.store)));
        match (self, reach) {
            (Self::Lists, Some((reach, _))) if reach.is_manager() => 1.0,
            (Self::Lists, _) => LISTED_SHARE,
            _ => {
                let scopes = reach.map_or(1.0, |(reach, store)| reach.estimate_region(store, need));
                (scopes / tables::estimated_scopes()).min(1.0)
            }
        }
    }

    /// # Safety
    /// The question is the planner's.
    unsafe fn index_condition(self, question: &mut pg_sys::SupportRequestIndexCondition) -> Option<*mut Node> {
        let (method, operator, values) = match self {
            Self::Scope => (pg_sys::BTREE_AM_OID, UUID_EQUALS, c"_reachable"),
            Self::Set => (pg_sys::GIN_AM_OID, ARRAYS_OVERLAP, c"_reachable_sets"),
            Self::Lists => (pg_sys::GIN_AM_OID, ARRAYS_OVERLAP, c"_held_keys"),
            Self::Constant => return None,
        };
        // SAFETY: as the caller promises. The new nodes live in the planner's memory context.
        unsafe {
            let call = nodes::downcast::<pg_sys::FuncExpr>(question.node, NodeTag::T_FuncExpr)?;
            let Arguments { constant, need, subject } = self.arguments(call.args)?;
            let index = &mut *question.index;
            let suits = (question.indexarg, question.indexcol, index.relam) == (1, 0, method)
                && pg_sys::op_in_opfamily(operator, question.opfamily)
                && !is_lookup(question.root, subject)
                && self.share(need) <= MAX_INDEXED_SHARE;
            if !suits {
                return None;
            }
            // Each worker would fetch its own list, and a shared scan needs them all to be the same.
            index.amcanparallel = false;
            costs::replace_estimator(index, estimate_index_cost);
            question.lossy = true;

            let values = conditions::call_of(values, &[pg_sys::TEXTOID], &[constant]);
            if self == Self::Scope {
                return Some(conditions::is_any_of(subject, UUID_EQUALS, Oid::INVALID, values));
            }
            let overlap = pg_sys::OpExpr {
                xpr: pg_sys::Expr { type_: NodeTag::T_OpExpr },
                opno: operator,
                opfuncid: pg_sys::get_opcode(operator),
                opresulttype: pg_sys::BOOLOID,
                inputcollid: question.indexcollation,
                args: nodes::list_of([subject, values.cast()]),
                location: -1,
                ..Default::default()
            };
            Some(nodes::allocate(overlap).cast())
        }
    }
}

/// Whether the query fixes a unique column of the table that `column` is in. An estimate then changes no plan.
///
/// # Safety
/// Both are the planner's.
pub(super) unsafe fn is_lookup(root: *mut pg_sys::PlannerInfo, column: *mut Node) -> bool {
    // SAFETY: as the caller promises; tags are checked, and so is the index into the array of tables.
    unsafe {
        let (Some(root), Some(column)) = (root.as_ref(), nodes::downcast::<pg_sys::Var>(column, NodeTag::T_Var)) else {
            return false;
        };
        let known = (1..root.simple_rel_array_size).contains(&column.varno);
        let Some(table) = known.then(|| *root.simple_rel_array.add(column.varno as usize)).filter(|t| !t.is_null())
        else {
            return false;
        };
        nodes::items::<pg_sys::RestrictInfo>((*table).baserestrictinfo).any(|restriction| {
            nodes::downcast::<pg_sys::OpExpr>((*restriction).clause.cast(), NodeTag::T_OpExpr).is_some_and(
                |comparison| {
                    u32::from(pg_sys::get_oprrest(comparison.opno)) == pg_sys::F_EQSEL
                        && nodes::items::<Node>(comparison.args)
                            .filter_map(|side| nodes::downcast::<pg_sys::Var>(side, NodeTag::T_Var))
                            .any(|side| pg_sys::has_unique_index(table, side.varattno))
                },
            )
        })
    }
}

/// The index's own estimate, corrected: left alone, the planner takes any list that it cannot see for ten values.
#[pg_guard]
#[expect(clippy::too_many_arguments, reason = "PostgreSQL fixes the signature")]
pub(super) unsafe extern "C-unwind" fn estimate_index_cost(
    root: *mut pg_sys::PlannerInfo,
    path: *mut pg_sys::IndexPath,
    loops: f64,
    startup_cost: *mut f64,
    total_cost: *mut f64,
    selectivity: *mut f64,
    correlation: *mut f64,
    pages: *mut f64,
) {
    // SAFETY: the arguments are the planner's. Ambit's clauses are lossy, so one that is dropped from the
    // path stays in the scan's filter.
    unsafe {
        let clauses: Vec<_> = nodes::items::<pg_sys::IndexClause>((*path).indexclauses).collect();
        let (mut ours, others): (Vec<_>, Vec<_>) = clauses.into_iter().partition(|clause| costs::is_derived(*clause));
        // The query names the scope itself, perhaps anew for each row of a join: listing all of them would only cost.
        let names_scope = |clause: &*mut pg_sys::IndexClause| {
            (**clause).indexcol == 0 && (*(*(**clause).rinfo).clause).type_ != NodeTag::T_NullTest
        };
        if others.iter().any(names_scope) {
            (*path).indexclauses = nodes::list_of(others);
            ours.clear();
        }

        let mut listed_scopes = 0.0;
        for clause in ours {
            let (inner, no_join) = (pg_sys::JoinType::JOIN_INNER, std::ptr::null_mut());
            let share = pg_sys::clause_selectivity(root, (*clause).rinfo.cast(), 0, inner, no_join);
            nodes::items::<pg_sys::RestrictInfo>((*clause).indexquals)
                .for_each(|derived| (*derived).norm_selec = share);
            if (*(*path).indexinfo).relam == pg_sys::BTREE_AM_OID {
                listed_scopes += share * tables::estimated_scopes();
            }
        }

        let estimate = costs::own_estimator((*path).indexinfo);
        pg_sys::ffi::pg_guard_ffi_boundary(|| {
            estimate(root, path, loops, startup_cost, total_cost, selectivity, correlation, pages)
        });
        let listing_cost = listed_scopes * COST_PER_SCOPE * pg_sys::cpu_operator_cost;
        *startup_cost += listing_cost;
        *total_cost += listing_cost;
    }
}
