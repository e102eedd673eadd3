//! A row of a table, as PostgreSQL stores it.

use pgrx::PgTupleDesc;
use pgrx::pg_sys::{self, Datum, HeapTuple};

use super::value::{Value, from_text};

pub struct Tuple {
    pub(in crate::pg) raw: HeapTuple,
    pub(in crate::pg) descriptor: pg_sys::TupleDesc,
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

    /// The transaction that wrote it. It means nothing unless the row was read from its table.
    pub fn writer(&self) -> u32 {
        // SAFETY: the tuple is whole, so it has a header.
        unsafe { pg_sys::htup::HeapTupleHeaderGetXmin((*self.raw).t_data) }.into()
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
