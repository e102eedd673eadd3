//! Makes plain Rust functions callable from SQL.
//!
//! `export!(f)` gives `f` the symbol `ambit_f`, which a declaration in `sql/` names, and `export!(f as g)` gives it
//! `ambit_g`. Arguments are converted by their actual SQL types, so overloads share one function, and NULL for anything
//! but an `Option` is an error.

use std::cell::RefCell;
use std::marker::PhantomData;
use std::rc::Rc;

use pgrx::PgMemoryContexts;
use pgrx::pg_sys::{self, Datum, FunctionCallInfo, Oid};

use super::call_site_cache::{Arguments, CallSite};
use crate::model::facts::error::{Error, Result, invalid, needs_update};
use crate::pg::session::cascades;
use crate::pg::session::view::CallerView;
use crate::pg::sys::{backend, report, rethrow};
use crate::pg::values::syscache;
use crate::pg::values::value::{FromValue, ToValue, Value, split_nulls};

macro_rules! export {
    ($($function:ident),+ $(,)?) => {
        $crate::pg::fmgr::call::export!($($function as $function),+);
    };
    ($($function:ident as $name:ident),+ $(,)?) => {$(
        #[allow(unsafe_code, reason = "the symbols that PostgreSQL looks up")]
        const _: () = {
            #[unsafe(export_name = concat!("pg_finfo_ambit_", stringify!($name)))]
            extern "C" fn calling_convention() -> &'static ::pgrx::pg_sys::Pg_finfo_record {
                &::pgrx::pg_sys::Pg_finfo_record { api_version: 1 }
            }

            #[unsafe(export_name = concat!("ambit_", stringify!($name)))]
            unsafe extern "C-unwind" fn entry(fcinfo: ::pgrx::pg_sys::FunctionCallInfo) -> ::pgrx::pg_sys::Datum {
                use $crate::pg::fmgr::call::{Function, dispatch};
                // SAFETY: only the function manager calls this, with its call information.
                unsafe { dispatch(fcinfo, |call| Function::call($function, call)) }
            }
        };
    )+};
}
pub(crate) use export;

/// A call in progress. What it lends for `'call` cannot be kept, since `dispatch` chooses that lifetime.
pub struct Call<'call> {
    fcinfo: FunctionCallInfo,
    site: *mut CallSite,
    pub(super) arguments: Arguments<'call>,
    next_argument: usize,
}

/// A pointer, so that the code around it is compiled once and not for each of 200 functions.
type Body = fn(&mut Call) -> Result<Option<Datum>>;

/// # Safety
/// `fcinfo` is the function manager's, for a call in progress. `body` gives a result of the declared type.
#[inline(never)]
pub unsafe fn dispatch(fcinfo: FunctionCallInfo, body: Body) -> Datum {
    // SAFETY: `fn_extra` is null or the site that `run` left there, and this frame has nothing to drop.
    unsafe {
        let site = (*(*fcinfo).flinfo).fn_extra.cast::<CallSite>().as_mut();
        let result = site.and_then(|site| site.cached_result(fcinfo)).unwrap_or_else(|| run(fcinfo, body));
        (*fcinfo).isnull = result.is_none();
        result.unwrap_or(Datum::null())
    }
}

/// # Safety
/// `fcinfo` is a call in progress, and no Rust frame between this and PostgreSQL has anything to drop.
#[inline(never)]
unsafe fn run(fcinfo: FunctionCallInfo, body: Body) -> Option<Datum> {
    // SAFETY: this is the outermost frame with anything to drop. The site lives in `fn_mcxt`, as long as the `flinfo`
    // that points to it, and is dropped with it.
    unsafe {
        rethrow::guard(|| {
            let flinfo = (*fcinfo).flinfo;
            if (*flinfo).fn_extra.is_null() {
                let site = PgMemoryContexts::For((*flinfo).fn_mcxt).leak_and_drop_on_delete(CallSite::new(fcinfo));
                (*flinfo).fn_extra = site.cast();
            }
            let site = (*flinfo).fn_extra.cast::<CallSite>();
            let mut call = Call { fcinfo, site, arguments: (*site).arguments(fcinfo), next_argument: 0 };
            body(&mut call).unwrap_or_else(|error| report::raise(cascades::without_values(error)))
        })
    }
}

impl Call<'_> {
    pub(in crate::pg) fn as_ptr(&self) -> FunctionCallInfo {
        self.fcinfo
    }

    pub(in crate::pg) fn info(&self) -> &pg_sys::FunctionCallInfoBaseData {
        // SAFETY: the call is in progress, and only `dispatch` writes to this, once the `Call` is gone.
        unsafe { &*self.fcinfo }
    }

    pub(in crate::pg) fn function(&self) -> pg_sys::FmgrInfo {
        // SAFETY: a call through the function manager has its `flinfo`.
        unsafe { *self.info().flinfo }
    }

    pub(super) fn site(&mut self) -> &mut CallSite {
        // SAFETY: the site outlives the call, and PostgreSQL never re-enters an `flinfo`: SQL that the call runs has its own.
        unsafe { &mut *self.site }
    }
}

fn outdated(fault: &str) -> Error {
    needs_update(format!("the function's declaration {fault}"))
}

#[cold]
fn null_argument(call: &Call, index: usize) -> Error {
    let names = syscache::column::<pg_sys::FormData_pg_proc, _>(call.function().fn_oid, c"proargnames");
    let name = Option::<Vec<String>>::into_iter(names).flatten().nth(index).unwrap_or_default();
    invalid(format!("the argument {name} cannot be NULL"))
}

/// A parameter of an exported function: the next SQL argument, or something about the call.
pub trait FromCall<'call>: Sized {
    fn from_call(call: &mut Call<'call>) -> Result<Self>;
}

impl<T: FromValue> FromCall<'_> for T {
    fn from_call(call: &mut Call) -> Result<Self> {
        let index = call.next_argument;
        call.next_argument += 1;
        match call.arguments.starting_at(index).next().ok_or_else(|| outdated("has too few arguments"))? {
            value if !value.is_null() => value.get(),
            _ => T::from_null().ok_or_else(|| null_argument(call, index)),
        }
    }
}

impl FromCall<'_> for CallerView {
    fn from_call(call: &mut Call) -> Result<Self> {
        let (origin, site) = (call.site().origin(), call.site());
        Ok(if site.within_one_statement { site.pin.view(origin) } else { Self::for_row(origin) })
    }
}

/// A view for a function that only policies call, and that therefore never outlives a statement.
pub struct PolicyView(pub CallerView);

impl FromCall<'_> for PolicyView {
    fn from_call(call: &mut Call) -> Result<Self> {
        let origin = call.site().origin();
        Ok(Self(call.site().pin.view(origin)))
    }
}

/// A value that a policy's function or a trigger keeps from one row of a statement to the next.
pub struct Memo<T>(pub Rc<RefCell<Option<T>>>);

impl<T: 'static> FromCall<'_> for Memo<T> {
    fn from_call(call: &mut Call) -> Result<Self> {
        let kept = call.site().memo.get_or_insert_with(|| Rc::new(RefCell::new(None::<T>)));
        Ok(Self(Rc::clone(kept).downcast().expect("a function has one memo")))
    }
}

/// The SQL arguments that are left, of whatever types.
pub struct Rest<'call>(pub Vec<Value<'call>>);

impl<'call> FromCall<'call> for Rest<'call> {
    fn from_call(call: &mut Call<'call>) -> Result<Self> {
        Ok(Self(call.arguments.starting_at(call.next_argument).collect()))
    }
}

/// Only `pg` can implement it, since PostgreSQL takes the datum on trust.
pub(in crate::pg) trait Returned {
    fn into_datum(self, call: &mut Call) -> Result<Option<Datum>>;
}

impl<T: ToValue> Returned for T {
    fn into_datum(self, call: &mut Call) -> Result<Option<Datum>> {
        let fits = [call.site().return_type, pg_sys::VOIDOID].contains(&self.type_oid());
        if fits { Ok(self.to_datum()) } else { Err(outdated("has another return type")) }
    }
}

/// The rows of a set-returning function, which takes this as a parameter and returns it.
pub struct Table<'call> {
    store: *mut pg_sys::Tuplestorestate,
    descriptor: pg_sys::TupleDesc,
    types: Vec<Oid>,
    call: PhantomData<&'call ()>,
}

impl<'call> FromCall<'call> for Table<'call> {
    fn from_call(call: &mut Call<'call>) -> Result<Self> {
        // SAFETY: it raises unless the caller accepts a set. The store and the descriptor that it makes outlast the call.
        unsafe {
            pg_sys::InitMaterializedSRF(call.fcinfo, pg_sys::MAT_SRF_USE_EXPECTED_DESC);
            let result = &*call.info().resultinfo.cast::<pg_sys::ReturnSetInfo>();
            let types = (1..=(*result.setDesc).natts).map(|n| pg_sys::SPI_gettypeid(result.setDesc, n)).collect();
            Ok(Self { store: result.setResult, descriptor: result.setDesc, types, call: PhantomData })
        }
    }
}

impl Table<'_> {
    pub fn push(&mut self, row: &[&dyn ToValue]) {
        pg_sys::check_for_interrupts!();
        if !row.iter().map(|cell| cell.type_oid()).eq(self.types.iter().copied()) {
            report::raise(outdated("has other columns"));
        }
        let (mut datums, mut nulls) = split_nulls(row);
        // SAFETY: the row has the descriptor's types, and the store copies it.
        unsafe { pg_sys::tuplestore_putvalues(self.store, self.descriptor, datums.as_mut_ptr(), nulls.as_mut_ptr()) }
    }

    pub fn with_column(mut self, cells: impl IntoIterator<Item: ToValue>) -> Self {
        cells.into_iter().for_each(|cell| self.push(&[&cell]));
        self
    }
}

impl Returned for Table<'_> {
    fn into_datum(self, _: &mut Call) -> Result<Option<Datum>> {
        Ok(Some(Datum::null()))
    }
}

pub trait Function<'call, Parameters> {
    fn call(self, call: &mut Call<'call>) -> Result<Option<Datum>>;
}

macro_rules! functions_of {
    ($(($($argument:ident)*))+) => {$(
        impl<'call, Exported, Output, $($argument),*> Function<'call, ($($argument,)*)> for Exported
        where
            Exported: FnOnce($($argument),*) -> Result<Output>,
            Output: Returned,
            $($argument: FromCall<'call>),*
        {
            fn call(self, call: &mut Call<'call>) -> Result<Option<Datum>> {
                self($($argument::from_call(call)?),*)?.into_datum(call)
            }
        }
    )+};
}

functions_of!(() (A) (A B) (A B C) (A B C D) (A B C D E) (A B C D E F) (A B C D E F G) (A B C D E F G H));

/// Defines a struct whose fields are consecutive SQL arguments.
macro_rules! arguments {
    ($(#[$doc:meta])* $visibility:vis struct $name:ident { $($field:ident: $type:ty),+ $(,)? }) => {
        $(#[$doc])*
        $visibility struct $name { $($field: $type),+ }

        impl $crate::pg::fmgr::call::FromCall<'_> for $name {
            fn from_call(call: &mut $crate::pg::fmgr::call::Call) -> $crate::model::facts::error::Result<Self> {
                Ok(Self { $($field: <$type as $crate::pg::fmgr::call::FromCall>::from_call(call)?),+ })
            }
        }
    };
}
pub(crate) use arguments;

/// As a function's first parameter, keeps the statement out of the log if the function fails.
pub struct HandlesSecret<'call>(*const std::ffi::c_char, PhantomData<&'call ()>);

impl<'call> FromCall<'call> for HandlesSecret<'call> {
    fn from_call(_: &mut Call<'call>) -> Result<Self> {
        let statement = backend::debug_query_string();
        report::hide_statement();
        Ok(Self(statement, PhantomData))
    }
}

impl HandlesSecret<'_> {
    /// Ends the function without an error, so that later errors of the statement are logged as usual.
    pub fn done<T>(self, result: T) -> Result<T> {
        // SAFETY: the call is still in progress, and so is the statement whose text this is.
        unsafe { pg_sys::debug_query_string = self.0 };
        Ok(result)
    }
}
