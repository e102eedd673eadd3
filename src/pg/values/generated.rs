//! Stored generated columns, which PostgreSQL computes only after the BEFORE triggers have run.

use std::ffi::c_int;
use std::rc::Rc;

use pgrx::pg_sys::{self, Datum};

use super::tuple::Tuple;
use crate::pg::catalog::relation::{Column, Generated, Relation};
use crate::pg::catalog::table_settings::CatalogueCache;
use crate::pg::sys::rethrow;

unsafe extern "C-unwind" {
    fn datum_image_eq(left: Datum, right: Datum, by_value: bool, length: c_int) -> bool;
}

thread_local! {
    static SOURCES: CatalogueCache<(u32, i16), Rc<[i16]>> = CatalogueCache::default();
}

impl Relation {
    /// The numbers of the columns that a column is generated from, or else its own.
    fn sources_of(&self, column: &Column) -> Rc<[i16]> {
        let read = || {
            let (mut used, offset) = (std::ptr::null_mut(), pg_sys::FirstLowInvalidHeapAttributeNumber);
            if !self.column_at(column.number).is_some_and(|own| own.generated == Generated::Stored) {
                return [column.number].into();
            }
            // SAFETY: the table has this column, whose expression calls the table's row number 1.
            unsafe { pg_sys::pull_varattnos(pg_sys::build_column_default(self.0, column.number.into()), 1, &mut used) };
            // SAFETY: the set is null or holds column numbers, offset past the system columns.
            let is_used = |number: &i16| unsafe { pg_sys::bms_is_member(i32::from(*number) - offset, used) };
            self.columns().map(|other| other.number).filter(is_used).collect()
        };
        SOURCES.with(|known| known.get_or_read((self.oid(), column.number), read))
    }

    /// Whether an update changes a column or, for a generated one, anything that it is generated from.
    pub fn changes_source_of(&self, column: &Column, old: &Tuple, new: &Tuple) -> bool {
        let differs = |number: &i16| {
            let [old, new] = [old, new].map(|row| row.column(*number));
            let (Some(before), Some(after), true) = (old.datum, new.datum, old.type_oid == new.type_oid) else {
                return !(old.is_null() && new.is_null());
            };
            let (mut length, mut by_value) = (0, false);
            // SAFETY: both datums are of this type, and their rows are still there.
            unsafe {
                pg_sys::get_typlenbyval(old.type_oid, &mut length, &mut by_value);
                !pg_sys::ffi::pg_guard_ffi_boundary(|| datum_image_eq(before, after, by_value, length.into()))
            }
        };
        self.sources_of(column).iter().any(differs)
    }

    /// A copy of one of the table's rows, in which the generated ones of these columns have their values.
    pub fn with_generated<'a>(&self, row: &Tuple, columns: impl Iterator<Item = &'a Column>) -> Tuple {
        let generated = columns.filter_map(|column| self.column_at(column.number));
        // SAFETY: the table is open, and the row is checked to have its descriptor. This is what the executor does in
        // `ExecComputeStoredGenerated`. The copy is made in the caller's memory, before the executor's is freed.
        unsafe {
            let descriptor = (*self.0).rd_att;
            assert!(row.descriptor == descriptor, "the row is of another table");
            let (executor, mut copy) = (pg_sys::CreateExecutorState(), row.raw);
            let (context, slot) = (
                pg_sys::MakePerTupleExprContext(executor),
                pg_sys::MakeSingleTupleTableSlot(descriptor, &raw const pg_sys::TTSOpsHeapTuple),
            );
            (*context).ecxt_scantuple = pg_sys::ExecStoreHeapTuple(row.raw, slot, false);
            (*slot).tts_tableOid = self.oid().into();
            for column in generated.filter(|column| column.generated == Generated::Stored) {
                let (mut number, mut is_null) = (c_int::from(column.number), false);
                let state = pg_sys::ExecPrepareExpr(pg_sys::build_column_default(self.0, number).cast(), executor);
                let evaluate = (*state).evalfunc.expect("a prepared expression can be evaluated");
                let mut datum = rethrow::faithfully(|| evaluate(state, context, &raw mut is_null));
                copy = pg_sys::heap_modify_tuple_by_cols(
                    copy,
                    descriptor,
                    1,
                    &raw mut number,
                    &raw mut datum,
                    &raw mut is_null,
                );
            }
            pg_sys::ExecDropSingleTupleTableSlot(slot);
            pg_sys::FreeExecutorState(executor);
            Tuple::new(copy, descriptor)
        }
    }
}
