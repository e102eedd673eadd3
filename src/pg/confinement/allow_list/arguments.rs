//! The few closed functions that are open where constant arguments show what they will touch.

use pgrx::pg_sys::{self, FuncExpr, Oid};

use super::functions;
use crate::model::confinement::settings;
use crate::model::confinement::terms::Terms;
use crate::model::facts::error::Result;
use crate::pg::confinement::{options, state};
use crate::pg::planner::conditions;
use crate::pg::store::tables;
use crate::pg::sys::nodes::Ptr;
use crate::pg::values::value::{ObjectId, Value};

/// What must be open for the call to be.
pub(super) enum Needs {
    Nothing,
    TheFunction,
    Relation(Oid),
    #[cfg_attr(feature = "pg15", allow(dead_code, reason = "the functions that take a type's name came with 16"))]
    Type(Oid),
}

/// `is_the_clients` says that the call may be changed. One in a view is only a copy.
pub(super) fn check(terms: &Terms, call: Ptr<FuncExpr>, is_the_clients: bool) -> Result<Needs> {
    let value = |index| Value::of_constant(call.args().get(index)?);
    match u32::from(call.get().funcid) {
        pg_sys::F_CURRENT_SETTING_TEXT | pg_sys::F_CURRENT_SETTING_TEXT_BOOL => match value(0) {
            Some(name) => settings::check_show(&name.get::<Option<String>>()?.unwrap_or_default())?,
            // The name is checked when it is known, by a function of Ambit's with the same signature and result.
            None if is_the_clients && tables::announcer().is_some() => {
                let signature = &[pg_sys::TEXTOID, pg_sys::BOOLOID][..call.args().len()];
                // SAFETY: the call stays well formed, since the two functions take and give the same types.
                unsafe { (*call.raw()).funcid = conditions::function(c"_current_setting", signature) };
            }
            None => return Ok(Needs::TheFunction),
        },
        // Django sets the time zone like this.
        pg_sys::F_SET_CONFIG if is_the_clients => {
            let text = |index| value(index).and_then(|text| text.get::<String>().ok());
            let (Some(name), Some(is_local)) = (text(0), value(2).and_then(|flag| flag.get().ok())) else {
                return Ok(Needs::TheFunction);
            };
            let (text, by_agent) = (text(1), state::acts_for_agent());
            let is_local = settings::check_change(terms, &name, options::read(text.as_deref()), is_local, by_agent)?;
            if let Some(flag) = call.args().get(2).and_then(Ptr::cast::<pg_sys::Const>) {
                // SAFETY: the constant has just been read as a boolean.
                unsafe { (*flag.raw()).constvalue = is_local.into() };
            }
        }
        #[cfg(not(feature = "pg15"))]
        pg_sys::F_PG_INPUT_IS_VALID | pg_sys::F_PG_INPUT_ERROR_INFO => {
            let Some(name) = value(1) else { return Ok(Needs::TheFunction) };
            let Some(name) = name.get::<Option<String>>()? else { return Ok(Needs::Nothing) };
            let (name, mut type_oid) = (crate::pg::sys::quote::c_string(&name), Oid::INVALID);
            // SAFETY: the name is a C string. A bad one raises the error that the call itself would.
            unsafe { pg_sys::parseTypeString(name.as_ptr(), &mut type_oid, &mut 0, std::ptr::null_mut()) };
            return Ok(Needs::Type(type_oid));
        }
        _ if functions::is_readable(call.get().funcid) => {
            let table = value(0).and_then(|table| table.get().ok());
            return Ok(table.map_or(Needs::TheFunction, |ObjectId(table)| Needs::Relation(table.into())));
        }
        _ => return Ok(Needs::TheFunction),
    }
    Ok(Needs::Nothing)
}
