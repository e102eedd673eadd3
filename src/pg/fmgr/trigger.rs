//! The call of a trigger function.

use pgrx::pg_sys::{self, Datum, HeapTuple};

use super::call::{Call, FromCall, Returned};
use crate::model::facts::error::{Result, invalid};
use crate::pg::catalog::relation::Relation;
use crate::pg::sys::nodes::{Ptr, node_fields};
use crate::pg::values::tuple::Tuple;

node_fields!(unsafe { TriggerData = T_TriggerData {} });

pub struct Trigger<'call> {
    pub table: Relation,
    pub old: Option<Tuple<'call>>,
    pub new: Option<Tuple<'call>>,
    pub is_truncate: bool,
}

impl Trigger<'_> {
    pub fn operation(&self) -> &'static str {
        match (&self.old, &self.new) {
            (None, Some(_)) => "insert",
            (Some(_), Some(_)) => "update",
            (Some(_), None) => "delete",
            (None, None) => "truncate",
        }
    }
}

impl<'call> FromCall<'call> for Trigger<'call> {
    fn from_call(call: &mut Call<'call>) -> Result<Self> {
        // SAFETY: the tag is checked. The table is open and the tuples are its rows, until the trigger returns.
        unsafe {
            let data = Ptr::nullable(call.info().context).and_then(Ptr::cast::<pg_sys::TriggerData>);
            let data = data.ok_or_else(|| invalid("this function can only be called as a trigger"))?.get();
            let tuple = |raw: HeapTuple| (!raw.is_null()).then(|| Tuple::new(raw, (*data.tg_relation).rd_att));
            let event = data.tg_event & pg_sys::TRIGGER_EVENT_OPMASK;
            let (old, new) = match event {
                pg_sys::TRIGGER_EVENT_INSERT => (None, tuple(data.tg_trigtuple)),
                _ => (tuple(data.tg_trigtuple), tuple(data.tg_newtuple)),
            };
            let is_truncate = event == pg_sys::TRIGGER_EVENT_TRUNCATE;
            let table = Relation::of_statement((*data.tg_relation).rd_id).expect("the table is open");
            Ok(Self { table, old, new, is_truncate })
        }
    }
}

/// Lets the operation go ahead, with the new row as it now is.
impl Returned for Trigger<'_> {
    fn into_datum(self, call: &mut Call) -> Result<Option<Datum>> {
        Some(self).into_datum(call)
    }
}

/// With `None`, a BEFORE trigger passes over the row.
impl Returned for Option<Trigger<'_>> {
    fn into_datum(self, _: &mut Call) -> Result<Option<Datum>> {
        let row = self.and_then(|trigger| trigger.new.or(trigger.old));
        Ok(Some(row.map_or(Datum::null(), |row| row.as_ptr().into())))
    }
}
