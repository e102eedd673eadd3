//! The call of a trigger function.

use pgrx::PgTupleDesc;
use pgrx::pg_sys::{self, Datum, HeapTuple, NodeTag};

use super::call::{Call, FromCall, Returned};
use crate::model::facts::error::{Result, invalid};
use crate::pg::nodes;
use crate::pg::relation::Relation;
use crate::pg::values::value::{Value, from_text};

pub struct Trigger {
    pub table: Relation,
    pub old: Option<Tuple>,
    pub new: Option<Tuple>,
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

pub struct Tuple {
    raw: HeapTuple,
    descriptor: pg_sys::TupleDesc,
}

impl Tuple {
    /// # Safety
    /// The tuple has that descriptor, and both outlive the result.
    pub(in crate::pg) unsafe fn new(raw: HeapTuple, descriptor: pg_sys::TupleDesc) -> Self {
        Self { raw, descriptor }
    }

    /// Columns count from one.
    pub fn column(&self, number: i16) -> Value<'_> {
        let mut is_null = true;
        // SAFETY: the tuple has this descriptor, and a number that it lacks gives NULL.
        unsafe {
            let datum = pg_sys::SPI_getbinval(self.raw, self.descriptor, number.into(), &mut is_null);
            Value::new((!is_null).then_some(datum), pg_sys::SPI_gettypeid(self.descriptor, number.into()))
        }
    }

    pub fn forget_origin(&mut self) {
        // SAFETY: the copy is a whole tuple that nothing else points to.
        unsafe {
            self.raw = pg_sys::heap_copytuple(self.raw);
            pgrx::itemptr::item_pointer_set_all(&mut (*self.raw).t_self, pg_sys::InvalidBlockNumber, 0);
        }
    }

    /// Sets a column from text, which must fit the column's type and length.
    pub fn set(&mut self, number: i16, text: Option<&str>) {
        // SAFETY: the descriptor is valid, and this wrapper does not free it.
        let descriptor = unsafe { PgTupleDesc::from_pg_unchecked(self.descriptor) };
        let column = descriptor.get(number as usize - 1).expect("the table has the column");
        let datum = text.and_then(|text| from_text(text, column.atttypid, column.atttypmod).datum);
        let (mut number, mut is_null, mut datum) = (number.into(), datum.is_none(), datum.unwrap_or(Datum::null()));
        // SAFETY: the datum has the column's type, and the result is a new tuple with the same descriptor.
        self.raw = unsafe {
            pg_sys::heap_modify_tuple_by_cols(
                self.raw,
                self.descriptor,
                1,
                &raw mut number,
                &raw mut datum,
                &raw mut is_null,
            )
        };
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
        let tuple = |raw: HeapTuple| (!raw.is_null()).then_some(Tuple { raw, descriptor: table.rd_att });
        let (old, new) = match data.tg_event & pg_sys::TRIGGER_EVENT_OPMASK {
            pg_sys::TRIGGER_EVENT_INSERT => (None, tuple(data.tg_trigtuple)),
            _ => (tuple(data.tg_trigtuple), tuple(data.tg_newtuple)),
        };
        Ok(Self { table: Relation(data.tg_relation), old, new })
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
