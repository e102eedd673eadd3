//! Building the conditions that Ambit derives from its predicates.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Datum, FuncExpr, Node, NodeTag, Oid};

use crate::model::facts::error::needs_update;
use crate::pg::fmgr::results::PLANNERS_MARK;
use crate::pg::schema;
use crate::pg::sys::{backend, nodes, report};
use crate::pg::values::keys::KEY_TYPES;
use crate::pg::values::value::{TableId, ToValue};

pub(in crate::pg) const UUID_EQUALS: Oid = Oid::from_u32(2972);

/// `subject = ANY (values)`.
///
/// # Safety
/// The operator takes the subject's type and that of the array's elements.
pub(in crate::pg) unsafe fn is_any_of(subject: *mut Node, opno: Oid, inputcollid: Oid, values: *mut Node) -> *mut Node {
    // SAFETY: the operator exists, and the list only stores the pointers.
    let (opfuncid, args) = unsafe { (pg_sys::get_opcode(opno), nodes::list_of([subject, values])) };
    let xpr = pg_sys::Expr { type_: NodeTag::T_ScalarArrayOpExpr };
    let test = pg_sys::ScalarArrayOpExpr {
        xpr,
        opno,
        opfuncid,
        useOr: true,
        inputcollid,
        args,
        location: -1,
        ..Default::default()
    };
    nodes::allocate(test).cast()
}

/// `left operator right`.
///
/// # Safety
/// The operator takes their types, and gives a boolean.
pub(in crate::pg) unsafe fn compared(left: *mut Node, opno: Oid, inputcollid: Oid, right: *mut Node) -> *mut Node {
    // SAFETY: the operator exists, and the list only stores the pointers.
    let (opfuncid, args) = unsafe { (pg_sys::get_opcode(opno), nodes::list_of([left, right])) };
    let (xpr, opresulttype) = (pg_sys::Expr { type_: NodeTag::T_OpExpr }, pg_sys::BOOLOID);
    nodes::allocate(pg_sys::OpExpr {
        xpr,
        opno,
        opfuncid,
        opresulttype,
        inputcollid,
        args,
        location: -1,
        ..Default::default()
    })
    .cast()
}

/// `CASE WHEN <all the guards> THEN <the condition> ELSE <otherwise> END`.
///
/// # Safety
/// All are boolean expressions.
pub(in crate::pg) unsafe fn guarded(
    guards: *mut pg_sys::List,
    condition: *mut pg_sys::Expr,
    otherwise: bool,
) -> *mut Node {
    // SAFETY: the guards are a list of expressions, which is copied.
    unsafe {
        let when = nodes::allocate(pg_sys::CaseWhen {
            xpr: pg_sys::Expr { type_: NodeTag::T_CaseWhen },
            expr: pg_sys::make_ands_explicit(pg_sys::copyObjectImpl(guards.cast()).cast()),
            result: condition,
            location: -1,
        });
        let case = pg_sys::CaseExpr {
            xpr: pg_sys::Expr { type_: NodeTag::T_CaseExpr },
            casetype: pg_sys::BOOLOID,
            args: nodes::list_of([when]),
            defresult: pg_sys::makeBoolConst(otherwise, false).cast(),
            location: -1,
            ..Default::default()
        };
        nodes::allocate(case).cast()
    }
}

/// A varchar or a domain is compared, and indexed, as its base type.
///
/// # Safety
/// The expression's values are values of that type.
pub(in crate::pg) unsafe fn as_type(expression: *mut Node, type_oid: Oid) -> *mut Node {
    // SAFETY: the node is an expression, whose values need no conversion.
    unsafe {
        if pg_sys::exprType(expression) == type_oid {
            return expression;
        }
        let (collation, form) = (pg_sys::exprCollation(expression), pg_sys::CoercionForm::COERCE_IMPLICIT_CAST);
        pg_sys::applyRelabelType(expression, type_oid, -1, collation, form, -1, false)
    }
}

pub(in crate::pg) fn constant(value: &dyn ToValue) -> *mut Node {
    let (mut length, mut is_by_value) = (0, false);
    // SAFETY: the type exists, and the datum is of it.
    unsafe {
        pg_sys::get_typlenbyval(value.type_oid(), &mut length, &mut is_by_value);
        let (collation, datum) = (pg_sys::get_typcollation(value.type_oid()), value.to_datum());
        let (is_null, datum) = (datum.is_none(), datum.unwrap_or(pg_sys::Datum::null()));
        pg_sys::makeConst(value.type_oid(), -1, collation, length.into(), datum, is_null, is_by_value).cast()
    }
}

pub(in crate::pg) fn null_of(type_oid: Oid) -> *mut Node {
    // SAFETY: it raises for a type that does not exist.
    unsafe { pg_sys::makeNullConst(type_oid, -1, Oid::INVALID).cast() }
}

/// The call that lists the first values of the rows that a caller sees under `scope_path` or `via`, as an array.
///
/// # Safety
/// `action` is an expression of type text.
pub(in crate::pg) unsafe fn placed_values(action: *mut Node, table: Oid, element: Oid) -> Option<*mut Node> {
    // SAFETY: `action` is the text that the function takes first.
    unsafe { listed_values(c"_placed_values", action, table, element) }
}

/// The same for any function of Ambit's that takes an action, a table and a sample of what it lists.
///
/// # Safety
/// `action` is an expression of type text.
pub(in crate::pg) unsafe fn listed_values(
    name: &CStr,
    action: *mut Node,
    table: Oid,
    element: Oid,
) -> Option<*mut Node> {
    let function = executable(name, &[pg_sys::TEXTOID, pg_sys::REGCLASSOID, pg_sys::ANYELEMENTOID])?;
    // SAFETY: the arguments fit the signature, whose result is an array of the last.
    unsafe {
        let call = call(function, &[action, constant(&TableId(table.into())), null_of(element)]);
        ((*call).funcresulttype, (*call).inputcollid) = (pg_sys::get_array_type(element), PLANNERS_MARK);
        Some(call.cast())
    }
}

/// For a btree whose first column is a tenant's or a member's key: its type, and its operator for equality.
///
/// # Safety
/// The index is the planner's.
pub(in crate::pg) unsafe fn key_equality(index: &pg_sys::IndexOptInfo) -> Option<(Oid, Oid)> {
    // SAFETY: each array has an entry for each column.
    unsafe {
        let held =
            Some(*index.opcintype).filter(|held| index.relam == pg_sys::BTREE_AM_OID && KEY_TYPES.contains(held))?;
        let equals = pg_sys::get_opfamily_member(*index.opfamily, held, held, pg_sys::BTEqualStrategyNumber as _);
        (equals != Oid::INVALID).then_some((held, equals))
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

/// A call of a [`function`].
///
/// # Safety
/// The arguments are expressions that fit the signature.
pub(in crate::pg) unsafe fn call_of(name: &CStr, signature: &[Oid], arguments: &[*mut Node]) -> *mut FuncExpr {
    // SAFETY: the function that is found has that signature.
    unsafe { call(function(name, signature), arguments) }
}

/// # Safety
/// The arguments are expressions that fit the function's signature.
pub(in crate::pg) unsafe fn call(function: Oid, arguments: &[*mut Node]) -> *mut FuncExpr {
    // SAFETY: everything is copied or newly allocated.
    unsafe {
        let arguments = nodes::list_of(arguments.iter().map(|argument| pg_sys::copyObjectImpl(argument.cast())));
        let (result, form) = (pg_sys::get_func_rettype(function), pg_sys::CoercionForm::COERCE_EXPLICIT_CALL);
        pg_sys::makeFuncExpr(function, result, arguments, Oid::INVALID, Oid::INVALID, form)
    }
}
