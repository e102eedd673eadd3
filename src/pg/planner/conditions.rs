//! Building the conditions that Ambit derives from its predicates.

use std::ffi::CStr;
use std::marker::PhantomData;

use pgrx::pg_sys::{self, Datum, Expr, NodeTag, Oid};

use super::functions::{exprCollation, make_ands_explicit};
use crate::model::facts::error::needs_update;
use crate::pg::fmgr::results::PLANNERS_MARK;
use crate::pg::schema;
use crate::pg::sys::nodes::{self, List, Ptr};
use crate::pg::sys::{backend, lsyscache, report};
use crate::pg::values::value::{TableId, ToValue};

pub(in crate::pg) const UUID_EQUALS: Oid = Oid::from_u32(2972);

/// Makes expressions that last for `'a`. It panics rather than hand a function a value of another type than it takes.
#[derive(Clone, Copy)]
pub(in crate::pg) struct Builder<'a>(PhantomData<Ptr<'a>>);

impl<'a, T: Copy> Ptr<'a, T> {
    /// For expressions that last as long as this tree.
    pub fn builder(self) -> Builder<'a> {
        Builder(PhantomData)
    }
}

impl<'a> Builder<'a> {
    /// # Safety
    /// The current memory context lasts for `'a`.
    pub unsafe fn new() -> Self {
        Self(PhantomData)
    }

    pub fn constant(self, value: &dyn ToValue) -> Ptr<'a> {
        let (type_oid, datum) = (value.type_oid(), value.to_datum());
        let (length, is_by_value) = (lsyscache::get_typlen(type_oid).into(), lsyscache::get_typbyval(type_oid));
        let (collation, is_null) = (lsyscache::get_typcollation(type_oid), datum.is_none());
        let datum = datum.unwrap_or(Datum::null());
        // SAFETY: the datum is of that type, and in the current memory context.
        unsafe { Ptr::new(pg_sys::makeConst(type_oid, -1, collation, length, datum, is_null, is_by_value).cast()) }
    }

    pub fn null(self, type_oid: Oid) -> Ptr<'a> {
        // SAFETY: it raises for a type that does not exist.
        unsafe { Ptr::new(pg_sys::makeNullConst(type_oid, -1, Oid::INVALID).cast()) }
    }

    pub fn is_null(self, subject: Ptr<'a>) -> Ptr<'a> {
        let (xpr, arg) = (Expr { type_: NodeTag::T_NullTest }, subject.raw().cast());
        // SAFETY: a value of any type can be tested so.
        unsafe { Ptr::allocate(pg_sys::NullTest { xpr, arg, location: -1, ..Default::default() }) }.node()
    }

    /// `CASE WHEN <a test> THEN <its result> … ELSE <otherwise> END`.
    pub fn case(self, arms: impl IntoIterator<Item = (Ptr<'a>, Ptr<'a>)>, otherwise: Ptr<'a>) -> Ptr<'a> {
        let (casetype, casecollid) = (otherwise.type_oid(), exprCollation(otherwise));
        let arms = arms.into_iter().map(|(test, result)| {
            assert!(fits(result.type_oid(), casetype), "the results of a CASE have one type");
            let (xpr, expr, result) = (Expr { type_: NodeTag::T_CaseWhen }, test.raw().cast(), result.raw().cast());
            nodes::allocate(pg_sys::CaseWhen { xpr, expr, result, location: -1 })
        });
        let (xpr, arg, defresult) = (Expr { type_: NodeTag::T_CaseExpr }, std::ptr::null_mut(), otherwise.raw().cast());
        // SAFETY: each result has the type of the whole.
        unsafe {
            let args = nodes::list_of(arms);
            Ptr::allocate(pg_sys::CaseExpr { xpr, casetype, casecollid, arg, args, defresult, location: -1 }).node()
        }
    }

    /// `CASE WHEN <copies of all the guards> THEN <the condition> ELSE <otherwise> END`.
    pub fn guarded(self, guards: impl IntoIterator<Item = Ptr<'a>>, condition: Ptr<'a>, otherwise: bool) -> Ptr<'a> {
        self.case(
            [(make_ands_explicit(guards.into_iter().map(Ptr::copy).collect()), condition)],
            self.constant(&otherwise),
        )
    }

    /// `left operator right`.
    pub fn compared(self, left: Ptr<'a>, opno: Oid, inputcollid: Oid, right: Ptr<'a>) -> Ptr<'a> {
        let (opfuncid, args) = (lsyscache::get_opcode(opno), List::from_iter([left, right]).raw());
        let opresulttype = result_type(opfuncid, &[left.type_oid(), right.type_oid()]);
        let blank = pg_sys::OpExpr { xpr: Expr { type_: NodeTag::T_OpExpr }, location: -1, ..Default::default() };
        // SAFETY: the operator takes these types.
        unsafe { Ptr::allocate(pg_sys::OpExpr { opno, opfuncid, opresulttype, inputcollid, args, ..blank }) }.node()
    }

    /// `subject operator ANY (values)`.
    pub fn is_any_of(self, subject: Ptr<'a>, opno: Oid, inputcollid: Oid, values: Ptr<'a>) -> Ptr<'a> {
        let (opfuncid, args) = (lsyscache::get_opcode(opno), List::from_iter([subject, values]).raw());
        result_type(opfuncid, &[subject.type_oid(), lsyscache::get_element_type(values.type_oid())]);
        let xpr = Expr { type_: NodeTag::T_ScalarArrayOpExpr };
        let blank = pg_sys::ScalarArrayOpExpr { xpr, useOr: true, location: -1, ..Default::default() };
        // SAFETY: the operator takes the subject and the array's elements.
        unsafe { Ptr::allocate(pg_sys::ScalarArrayOpExpr { opno, opfuncid, inputcollid, args, ..blank }) }.node()
    }

    /// A varchar or a domain is compared, and indexed, as its base type. `None` if that would take a conversion.
    pub fn as_type(self, expression: Ptr<'a>, type_oid: Oid) -> Option<Ptr<'a>> {
        if expression.type_oid() == type_oid {
            return Some(expression);
        }
        let (collation, form) = (exprCollation(expression), pg_sys::CoercionForm::COERCE_IMPLICIT_CAST);
        // SAFETY: the expression's values are values of that type.
        fits(expression.type_oid(), type_oid).then(|| unsafe {
            Ptr::new(pg_sys::applyRelabelType(expression.raw(), type_oid, -1, collation, form, -1, false))
        })
    }

    /// The arguments are copied.
    pub fn call(self, function: Oid, arguments: &[Ptr<'a>]) -> Ptr<'a> {
        self.call_with_collation(function, arguments, Oid::INVALID)
    }

    /// For the functions that answer only the planner, and refuse a call that SQL has made.
    pub fn marked_call(self, function: Oid, arguments: &[Ptr<'a>]) -> Ptr<'a> {
        self.call_with_collation(function, arguments, PLANNERS_MARK)
    }

    fn call_with_collation(self, function: Oid, arguments: &[Ptr<'a>], collation: Oid) -> Ptr<'a> {
        let result = result_type(function, &Vec::from_iter(arguments.iter().map(|argument| argument.type_oid())));
        let copies = List::from_iter(arguments.iter().map(|argument| argument.copy())).raw();
        let form = pg_sys::CoercionForm::COERCE_EXPLICIT_CALL;
        // SAFETY: the function takes these types, and gives that one.
        unsafe { Ptr::new(pg_sys::makeFuncExpr(function, result, copies, Oid::INVALID, collation, form).cast()) }
    }

    /// A call of a function that lists, as an array of `element`, the values by which a caller's rows can be found.
    pub fn listed_values(self, name: &CStr, action: Ptr<'a>, table: Oid, element: Oid) -> Option<Ptr<'a>> {
        let function = executable(name, &[pg_sys::TEXTOID, pg_sys::REGCLASSOID, pg_sys::ANYELEMENTOID])?;
        Some(self.marked_call(function, &[action, self.constant(&TableId(table.into())), self.null(element)]))
    }
}

/// Whether values of one type can be passed as they are where another is wanted.
fn fits(given: Oid, wanted: Oid) -> bool {
    given == wanted || lsyscache::IsBinaryCoercible(given, wanted)
}

/// Panics unless the function takes such arguments. A polymorphic result goes by the last.
fn result_type(function: Oid, given: &[Oid]) -> Oid {
    let declared = lsyscache::argument_types(function);
    let variadic = declared.last().filter(|last| **last == pg_sys::ANYOID);
    let is_taken = |(place, given): (usize, &Oid)| declared.get(place).or(variadic).is_some_and(|to| fits(*given, *to));
    assert!(given.len() >= declared.len() && given.iter().enumerate().all(is_taken), "the arguments fit the function");
    match (lsyscache::get_func_rettype(function), given.last()) {
        (pg_sys::ANYELEMENTOID, Some(last)) => *last,
        (pg_sys::ANYARRAYOID, Some(last)) => lsyscache::get_array_type(*last),
        (result, _) => result,
    }
}

/// A lookup by name would need `USAGE` on the schema, which a stored policy does not.
fn find(name: &CStr, signature: &[Oid]) -> Option<Oid> {
    let (cache, column) = (pg_sys::SysCacheIdentifier::PROCNAMEARGSNSP as _, pg_sys::Anum_pg_proc_oid as _);
    // SAFETY: a name, a vector of that many types and a schema are the cache's keys.
    let function = unsafe {
        let types = pg_sys::buildoidvector(signature.as_ptr(), signature.len() as i32);
        pg_sys::GetSysCacheOid(cache, column, name.as_ptr().into(), types.into(), schema().into(), Datum::null())
    };
    (function != Oid::INVALID).then_some(function)
}

/// One of Ambit's functions that a statement cannot do without.
pub(in crate::pg) fn function(name: &CStr, signature: &[Oid]) -> Oid {
    find(name, signature)
        .unwrap_or_else(|| report::raise(needs_update(format!("ambit.{} is missing", name.to_string_lossy()))))
}

/// One that only makes a statement faster. `None` if it is not installed or the role may not execute it, so that no plan
/// needs more privileges than the policies do.
pub(in crate::pg) fn executable(name: &CStr, signature: &[Oid]) -> Option<Oid> {
    // SAFETY: these only read the catalogue and the backend's state.
    find(name, signature).filter(|function| unsafe {
        let (role, privilege) = (backend::GetUserId(), pg_sys::ACL_EXECUTE as _);
        #[cfg(feature = "pg15")]
        let result = pg_sys::pg_proc_aclcheck(*function, role, privilege);
        #[cfg(not(feature = "pg15"))]
        let result = pg_sys::object_aclcheck(pg_sys::ProcedureRelationId, *function, role, privilege);
        result == pg_sys::AclResult::ACLCHECK_OK
    })
}
