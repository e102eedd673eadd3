//! The call of a trigger function.

use pgrx::pg_sys::{self, Datum, HeapTuple, NodeTag};

use super::call::{Call, FromCall, Returned};
use crate::model::facts::error::{Result, invalid};
use crate::pg::catalog::relation::Relation;
use crate::pg::sys::nodes;
use crate::pg::values::tuple::Tuple;

pub struct Trigger {
    pub table: Relation,
    pub old: Option<Tuple>,
    pub new: Option<Tuple>,
    pub is_truncate: bool,
}

impl Trigger {
    pub fn operation(&self) -> &'static str {
        match (&self.old, &self.new) {
            (None, Some(_)) => "insert",
            (Some(_), Some(_)) => "update",
            (Some(_), None) => "delete",
            (None, None) => "truncate",
        }
    }
}

impl FromCall for Trigger {
    fn from_call(call: &mut Call) -> Result<Self> {
        // SAFETY: the tag is checked. The tuples and the table last until the trigger returns.
        let (data, table) = unsafe {
            let data = nodes::downcast::<pg_sys::TriggerData>((*call.fcinfo).context, NodeTag::T_TriggerData);
            let data = data.ok_or_else(|| invalid("this function can only be called as a trigger"))?;
            pg_sys::RelationIncrementReferenceCount(data.tg_relation);
            (&*data, &*data.tg_relation)
        };
        // SAFETY: as above.
        let tuple = |raw: HeapTuple| (!raw.is_null()).then(|| unsafe { Tuple::new(raw, table.rd_att) });
        let event = data.tg_event & pg_sys::TRIGGER_EVENT_OPMASK;
        let (old, new) = match event {
            pg_sys::TRIGGER_EVENT_INSERT => (None, tuple(data.tg_trigtuple)),
            _ => (tuple(data.tg_trigtuple), tuple(data.tg_newtuple)),
        };
        Ok(Self { table: Relation(data.tg_relation), old, new, is_truncate: event == pg_sys::TRIGGER_EVENT_TRUNCATE })
    }
}

/// Lets the operation go ahead, with the new row as it now is.
impl Returned for Trigger {
    fn into_datum(self, _: &mut Call) -> Result<Datum> {
        Ok(self.new.or(self.old).map_or(Datum::null(), |tuple| tuple.raw.into()))
    }
}

/// With `None`, a BEFORE trigger passes over the row.
impl Returned for Option<Trigger> {
    fn into_datum(self, call: &mut Call) -> Result<Datum> {
        self.map_or(Ok(Datum::null()), |trigger| trigger.into_datum(call))
    }
}
