//! A row of a table, as PostgreSQL stores it.
//!
//! Stored generated columns get their values only after the BEFORE triggers have run, so some methods here look ahead.

use std::ffi::c_int;
use std::marker::PhantomData;
use std::rc::Rc;

use pgrx::PgTupleDesc;
use pgrx::pg_sys::{self, Datum, ExprContext, ExprState, HeapTuple};

use super::value::{Value, from_text};
use crate::pg::catalog::relation::{Column, Generated, Relation};
use crate::pg::catalog::table_settings::CatalogueCache;
use crate::pg::sys::frame::Frame;
use crate::pg::sys::nodes::Ptr;
use crate::pg::sys::{lsyscache, rethrow};

unsafe extern "C-unwind" {
    fn datum_image_eq(left: Datum, right: Datum, by_value: bool, length: c_int) -> bool;
}

thread_local! {
    static SOURCES: CatalogueCache<(u32, i16), Rc<[i16]>> = CatalogueCache::default();
}

/// A change makes a new tuple, and leaves the old one as it is.
#[derive(Clone)]
pub struct Tuple<'a> {
    raw: HeapTuple,
    descriptor: pg_sys::TupleDesc,
    /// A change is made in the current memory context, which in another frame could end sooner, as SPI's does.
    frame: Frame,
    lifetime: PhantomData<&'a ()>,
}

impl Tuple<'_> {
    /// # Safety
    /// The tuple has that descriptor. Both outlive the result, and so does the current memory context.
    pub(in crate::pg) unsafe fn new(raw: HeapTuple, descriptor: pg_sys::TupleDesc) -> Self {
        Self { raw, descriptor, frame: Frame::current(), lifetime: PhantomData }
    }

    pub(in crate::pg) fn as_ptr(&self) -> HeapTuple {
        self.raw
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
        self.frame.assert_is_current();
        // SAFETY: the copy is a whole tuple that nothing else points to.
        unsafe {
            self.raw = pg_sys::heap_copytuple(self.raw);
            pgrx::itemptr::item_pointer_set_all(&mut (*self.raw).t_self, pg_sys::InvalidBlockNumber, 0);
        }
    }

    /// Sets a column from text, which must fit the column's type and length.
    pub fn set(&mut self, number: i16, text: Option<&str>) {
        // SAFETY: the descriptor outlives the tuple, and the input function makes a datum of the column's type.
        unsafe {
            let descriptor = PgTupleDesc::from_pg_unchecked(self.descriptor);
            let column = descriptor.get(number as usize - 1).expect("the table has the column");
            self.replace(number, text.map(|text| from_text(text, column.atttypid, column.atttypmod)));
        }
    }

    /// # Safety
    /// The datum has the column's type.
    unsafe fn replace(&mut self, number: i16, datum: Option<Datum>) {
        let (mut number, mut is_null, mut datum) = (number.into(), datum.is_none(), datum.unwrap_or(Datum::null()));
        self.frame.assert_is_current();
        let (numbers, datums, nulls) = (&raw mut number, &raw mut datum, &raw mut is_null);
        // SAFETY: each list has one entry, and the result is a new tuple with the same descriptor.
        self.raw = unsafe { pg_sys::heap_modify_tuple_by_cols(self.raw, self.descriptor, 1, numbers, datums, nulls) };
    }
}

impl Relation {
    /// The expression of a stored generated column, which calls the table's row number 1.
    fn generation_of(&self, column: &Column) -> Option<*mut pg_sys::Node> {
        let column = self.column_at(column.number).filter(|own| own.generated == Generated::Stored)?;
        // SAFETY: the table is open, and has this column.
        Some(unsafe { pg_sys::build_column_default(self.as_ptr(), column.number.into()) })
    }

    /// Whether an update changes a column or, for a generated one, anything that it is generated from.
    pub fn changes_source_of(&self, column: &Column, old: &Tuple, new: &Tuple) -> bool {
        let sources = || {
            // SAFETY: it is an expression over the table.
            let used = self.generation_of(column).map(|expression| unsafe { Ptr::new(expression) }.columns_of(1));
            used.unwrap_or(vec![column.number]).into_iter().filter(|number| *number > 0).collect()
        };
        SOURCES.with(|known| known.get_or_read((self.oid(), column.number), sources)).iter().any(|number| {
            let [old, new] = [old, new].map(|row| row.column(*number));
            let (Some(before), Some(after), true) = (old.datum(), new.datum(), old.type_oid() == new.type_oid()) else {
                return !(old.is_null() && new.is_null());
            };
            let (by_value, length) = (lsyscache::get_typbyval(old.type_oid()), lsyscache::get_typlen(old.type_oid()));
            // SAFETY: both datums are of this type, and their rows are still there.
            !unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| datum_image_eq(before, after, by_value, length.into())) }
        })
    }

    /// A copy of one of the table's rows, in which the generated ones of these columns have their values.
    pub fn with_generated<'a, 'c>(&self, row: &Tuple<'a>, columns: impl Iterator<Item = &'c Column>) -> Tuple<'a> {
        let mut copy = row.clone();
        // SAFETY: the table is open, and the row is checked to have its descriptor. This is what the executor does in
        // `ExecComputeStoredGenerated`. Each datum is copied into the row before the executor's memory is freed.
        unsafe {
            assert!(row.descriptor == (*self.as_ptr()).rd_att, "the row is of another table");
            let executor = pg_sys::CreateExecutorState();
            let context = pg_sys::MakePerTupleExprContext(executor);
            let slot = pg_sys::MakeSingleTupleTableSlot(row.descriptor, &raw const pg_sys::TTSOpsHeapTuple);
            (*context).ecxt_scantuple = pg_sys::ExecStoreHeapTuple(row.raw, slot, false);
            (*slot).tts_tableOid = self.oid().into();
            for (number, expression) in columns.filter_map(|column| Some((column.number, self.generation_of(column)?)))
            {
                copy.replace(number, evaluate(pg_sys::ExecPrepareExpr(expression.cast(), executor), context));
            }
            pg_sys::ExecDropSingleTupleTableSlot(slot);
            pg_sys::FreeExecutorState(executor);
        }
        copy
    }
}

/// PostgreSQL's `ExecEvalExpr`.
///
/// # Safety
/// The expression is ready to run, and the context holds the rows that it refers to.
pub(in crate::pg) unsafe fn evaluate(state: *mut ExprState, context: *mut ExprContext) -> Option<Datum> {
    let mut is_null = false;
    // SAFETY: the function is the expression's own, and the closure holds nothing to drop.
    let datum = unsafe {
        let function = (*state).evalfunc.expect("a prepared expression can be evaluated");
        rethrow::faithfully(|| function(state, context, &raw mut is_null))
    };
    (!is_null).then_some(datum)
}
