//! Makes plain Rust functions callable from SQL.
//!
//! `export!(f)` gives `f` the symbol `ambit_f`, which a declaration in `sql/` names, and `export!(f as g)` gives it
//! `ambit_g`. Arguments are converted by their actual SQL types, so overloads share one function, and NULL for anything
//! but an `Option` is an error.

use std::any::Any;
use std::cell::RefCell;
use std::rc::Rc;

use pgrx::pg_sys::{self, Datum, FunctionCallInfo, Oid};

use super::call_site_cache::QuickWay;
use super::row_source::RowSource;
use crate::model::facts::error::{Error, Result, invalid, needs_update};
use crate::pg::owned_string;
use crate::pg::session::view::{Pin, RowOrigin, View};
use crate::pg::session::{cascades, settings};
use crate::pg::sys::optimizations::Optimization;
use crate::pg::sys::{nodes, report, rethrow};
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
                // SAFETY: only the function manager calls this, with its call information.
                unsafe { $crate::pg::fmgr::call::dispatch(fcinfo, $function) }
            }
        };
    )+};
}
pub(crate) use export;

/// What is kept about one place in one expression from which a function is called.
pub(super) struct Site {
    /// With the epoch that it is for, unless it outlasts a change of the login or the lens.
    quick_way: Option<(QuickWay, Option<u64>)>,
    /// Only where a row may be one that the statement's snapshot does not see.
    rows: Option<RowSource>,
    pin: Pin,
    memo: Option<Rc<dyn Any>>,
    pub argument_types: Vec<Oid>,
    return_type: Oid,
    /// An expression over a table's columns lives for one run of one statement. Others can outlive it.
    within_one_statement: bool,
}

impl Site {
    #[inline]
    fn quick_way(&mut self) -> Option<&mut QuickWay> {
        let (way, epoch) = self.quick_way.as_mut()?;
        epoch.is_none_or(|epoch| epoch == settings::epoch()).then_some(way)
    }

    fn origin(&self) -> RowOrigin {
        self.rows.as_ref().map_or(RowOrigin::Snapshot, RowSource::origin)
    }

    fn pinned_view(&mut self) -> View {
        let origin = self.origin();
        self.pin.view(origin)
    }
}

pub struct Call {
    pub(in crate::pg) fcinfo: FunctionCallInfo,
    site: *mut Site,
    next_argument: usize,
}

/// # Safety
/// `fcinfo` is the function manager's, for a call in progress.
#[inline]
pub unsafe fn dispatch<Arguments>(fcinfo: FunctionCallInfo, function: impl Function<Arguments>) -> Datum {
    // SAFETY: `fn_extra` is null or the `Site` that `Call::new` left there, and this frame has nothing to drop. A quick
    // way that can raise has a guard of its own.
    unsafe {
        let site = (*(*fcinfo).flinfo).fn_extra.cast::<Site>().as_mut();
        let way =
            site.filter(|site| !site.rows.as_ref().is_some_and(RowSource::may_be_concurrent)).and_then(Site::quick_way);
        way.and_then(|way| way.answer(fcinfo)).unwrap_or_else(|| dispatch_guarded(fcinfo, function))
    }
}

#[inline(never)]
unsafe fn dispatch_guarded<Arguments>(fcinfo: FunctionCallInfo, function: impl Function<Arguments>) -> Datum {
    // SAFETY: this is the outermost Rust frame with anything to drop, as the guard requires.
    unsafe {
        rethrow::guard(|| {
            function.call(&mut Call::new(fcinfo)).unwrap_or_else(|error| report::raise(cascades::without_values(error)))
        })
    }
}

impl Call {
    unsafe fn new(fcinfo: FunctionCallInfo) -> Self {
        // SAFETY: the site lives in `fn_mcxt`, as long as the `flinfo` that points to it, and is dropped with it.
        unsafe {
            let flinfo = (*fcinfo).flinfo;
            if (*flinfo).fn_extra.is_null() {
                let expression = (*flinfo).fn_expr;
                let site = Site {
                    quick_way: None,
                    rows: (!expression.is_null()).then(|| RowSource::find((*flinfo).fn_mcxt)).flatten(),
                    pin: Pin::default(),
                    memo: None,
                    argument_types: (0..(*fcinfo).nargs)
                        .map(|n| pg_sys::get_fn_expr_argtype(flinfo, n.into()))
                        .collect(),
                    return_type: pg_sys::get_fn_expr_rettype(flinfo),
                    within_one_statement: !expression.is_null() && pg_sys::contain_var_clause(expression),
                };
                (*flinfo).fn_extra =
                    pgrx::PgMemoryContexts::For((*flinfo).fn_mcxt).leak_and_drop_on_delete(site).cast();
            }
            Self { fcinfo, site: (*flinfo).fn_extra.cast(), next_argument: 0 }
        }
    }

    pub(super) fn site(&mut self) -> &mut Site {
        // SAFETY: the site outlives the call, and no borrow of it is held while other SQL runs.
        unsafe { &mut *self.site }
    }

    /// The value must not be kept past the call.
    fn argument(&mut self, index: usize) -> Result<Value<'static>> {
        let type_oid = self.site().argument_types.get(index).copied();
        let type_oid = type_oid.ok_or_else(|| outdated("has too few arguments"))?;
        // SAFETY: there is a type for each argument of the call, and arguments live until it returns.
        unsafe {
            let argument = &*(*self.fcinfo).args.as_ptr().add(index);
            Ok(Value::new((!argument.isnull).then_some(argument.value), type_oid))
        }
    }

    pub(super) fn arguments_from(&mut self, first: usize) -> Result<Vec<Value<'static>>> {
        (first..self.site().argument_types.len()).map(|index| self.argument(index)).collect()
    }

    /// Whether it is called for the rows of one statement, with that many constants as its first arguments.
    pub(super) fn repeats_for_rows(&mut self, constants: usize) -> bool {
        self.site().within_one_statement && self.begins_with_constants(constants)
    }

    pub(super) fn begins_with_constants(&self, count: usize) -> bool {
        // SAFETY: the tags are checked before each cast.
        unsafe {
            nodes::downcast::<pg_sys::FuncExpr>((*(*self.fcinfo).flinfo).fn_expr, pg_sys::NodeTag::T_FuncExpr)
                .is_some_and(|function| {
                    nodes::items::<pg_sys::Node>(function.args)
                        .take(count)
                        .all(|argument| (*argument).type_ == pg_sys::NodeTag::T_Const)
                })
        }
    }

    /// `None` once the login or the lens has changed, and for a concurrent row.
    pub(super) fn take_quick_way(&mut self) -> Option<QuickWay> {
        if self.site().origin() == RowOrigin::Concurrent {
            return None;
        }
        let is_current = self.site().quick_way().is_some();
        self.site().quick_way.take().filter(|_| is_current).map(|(way, _)| way)
    }

    /// What was worked out for a concurrent row holds under a snapshot of that row's alone.
    pub(super) fn leave_quick_way(&mut self, way: QuickWay) {
        if self.site().origin() != RowOrigin::Concurrent && Optimization::CallSiteCache.is_on() {
            self.site().quick_way = Some((way, Some(settings::epoch())));
        }
    }

    /// For a concurrent row: makes the comparison of which the call is the second side true, by returning the first.
    pub(super) fn match_concurrent_row(&mut self) -> Option<Datum> {
        let fcinfo = self.fcinfo;
        let rows = self.site().rows.as_ref().filter(|rows| rows.origin() == RowOrigin::Concurrent)?;
        // SAFETY: the call is in progress, from the site that found the source.
        unsafe {
            let datum = rows.value_compared_with((*(*fcinfo).flinfo).fn_expr)?;
            (*fcinfo).isnull = datum.is_none();
            Some(datum.unwrap_or(Datum::null()))
        }
    }

    /// Returns what `make` gives, now and for every later call from this place.
    pub(super) fn fix_result(&mut self, make: impl FnOnce() -> Option<Datum>) -> Datum {
        // SAFETY: the call is in progress. The datum is made in the memory of its site, so that it lasts as long.
        let datum = unsafe {
            let outer = pg_sys::MemoryContextSwitchTo((*(*self.fcinfo).flinfo).fn_mcxt);
            let datum = make();
            pg_sys::MemoryContextSwitchTo(outer);
            (*self.fcinfo).isnull = datum.is_none();
            datum
        };
        self.site().quick_way = Some((QuickWay::Fixed(datum), None));
        datum.unwrap_or(Datum::null())
    }

    pub(super) fn return_type(&mut self) -> Oid {
        self.site().return_type
    }

    fn argument_name(&self, index: usize) -> String {
        let (mut types, mut names, mut modes) = (std::ptr::null_mut(), std::ptr::null_mut(), std::ptr::null_mut());
        // SAFETY: the running function has a catalogue row, which has `count` names or none.
        unsafe {
            let function = (*(*self.fcinfo).flinfo).fn_oid;
            let row = pg_sys::SearchSysCache1(pg_sys::SysCacheIdentifier::PROCOID as _, function.into());
            if row.is_null() {
                return String::new();
            }
            let count = pg_sys::get_func_arg_info(row, &mut types, &mut names, &mut modes) as usize;
            pg_sys::ReleaseSysCache(row);
            if names.is_null() || index >= count { String::new() } else { owned_string(*names.add(index)) }
        }
    }
}

fn outdated(fault: &str) -> Error {
    needs_update(format!("the function's declaration {fault}"))
}

/// A parameter of an exported function: the next SQL argument, or something about the call.
pub trait FromCall: Sized {
    fn from_call(call: &mut Call) -> Result<Self>;
}

impl<T: FromValue> FromCall for T {
    fn from_call(call: &mut Call) -> Result<Self> {
        let index = call.next_argument;
        call.next_argument += 1;
        match call.argument(index)? {
            value if !value.is_null() => value.get(),
            _ => T::from_null()
                .ok_or_else(|| invalid(format!("the argument {} cannot be NULL", call.argument_name(index)))),
        }
    }
}

impl FromCall for View {
    fn from_call(call: &mut Call) -> Result<Self> {
        let site = call.site();
        Ok(if site.within_one_statement { site.pinned_view() } else { Self::for_row(site.origin()) })
    }
}

/// A view for a function that only policies call, and that therefore never outlives a statement.
pub struct PolicyView(pub View);

impl FromCall for PolicyView {
    fn from_call(call: &mut Call) -> Result<Self> {
        Ok(Self(call.site().pinned_view()))
    }
}

/// A value that a policy's function or a trigger keeps from one row of a statement to the next.
pub struct Memo<T>(pub Rc<RefCell<Option<T>>>);

impl<T: 'static> FromCall for Memo<T> {
    fn from_call(call: &mut Call) -> Result<Self> {
        let kept = call.site().memo.get_or_insert_with(|| Rc::new(RefCell::new(None::<T>)));
        Ok(Self(Rc::clone(kept).downcast().expect("a function has one memo")))
    }
}

/// The SQL arguments that are left, of whatever types.
pub struct Rest(pub Vec<Value<'static>>);

impl FromCall for Rest {
    fn from_call(call: &mut Call) -> Result<Self> {
        call.arguments_from(call.next_argument).map(Self)
    }
}

pub trait Returned {
    fn into_datum(self, call: &mut Call) -> Result<Datum>;
}

impl<T: ToValue> Returned for T {
    fn into_datum(self, call: &mut Call) -> Result<Datum> {
        if call.site().return_type != T::sql_type() && T::sql_type() != pg_sys::VOIDOID {
            return Err(outdated("has another return type"));
        }
        let datum = self.to_value().datum;
        // SAFETY: the call is still in progress.
        unsafe { (*call.fcinfo).isnull = datum.is_none() };
        Ok(datum.unwrap_or(Datum::null()))
    }
}

/// The rows of a set-returning function.
#[derive(Default)]
pub struct Table(Vec<Vec<Value<'static>>>);

impl Table {
    pub fn push(&mut self, row: &[&dyn ToValue]) {
        self.0.push(row.iter().map(|cell| cell.to_value()).collect());
    }

    pub fn of_column<T: ToValue>(cells: impl IntoIterator<Item = T>) -> Self {
        Self(cells.into_iter().map(|cell| vec![cell.to_value()]).collect())
    }
}

impl Returned for Table {
    fn into_datum(self, call: &mut Call) -> Result<Datum> {
        // SAFETY: `InitMaterializedSRF` raises unless the caller accepts a set, and then fills in the
        // store and its descriptor. Each row is checked against that descriptor before it is stored.
        unsafe {
            pg_sys::InitMaterializedSRF(call.fcinfo, pg_sys::MAT_SRF_USE_EXPECTED_DESC);
            let result = &*(*call.fcinfo).resultinfo.cast::<pg_sys::ReturnSetInfo>();
            let types: Vec<Oid> =
                (1..=(*result.setDesc).natts).map(|n| pg_sys::SPI_gettypeid(result.setDesc, n)).collect();
            for row in self.0 {
                pg_sys::check_for_interrupts!();
                if !row.iter().map(|cell| &cell.type_oid).eq(&types) {
                    return Err(outdated("has other columns"));
                }
                let (mut datums, mut nulls) = split_nulls(&row);
                pg_sys::tuplestore_putvalues(result.setResult, result.setDesc, datums.as_mut_ptr(), nulls.as_mut_ptr());
            }
        }
        Ok(Datum::null())
    }
}

pub trait Function<Arguments> {
    fn call(self, call: &mut Call) -> Result<Datum>;
}

macro_rules! functions_of_up_to {
    () => { functions_of_up_to!(@exactly); };
    ($first:ident $($rest:ident)*) => {
        functions_of_up_to!(@exactly $first $($rest)*);
        functions_of_up_to!($($rest)*);
    };
    (@exactly $($argument:ident)*) => {
        impl<Body, Output, $($argument),*> Function<($($argument,)*)> for Body
        where
            Body: FnOnce($($argument),*) -> Result<Output>,
            Output: Returned,
            $($argument: FromCall),*
        {
            fn call(self, call: &mut Call) -> Result<Datum> {
                self($($argument::from_call(call)?),*)?.into_datum(call)
            }
        }
    };
}

functions_of_up_to!(A B C D E F G H);

/// Defines a struct whose fields are consecutive SQL arguments.
macro_rules! arguments {
    ($(#[$doc:meta])* $visibility:vis struct $name:ident { $($field:ident: $type:ty),+ $(,)? }) => {
        $(#[$doc])*
        $visibility struct $name { $($field: $type),+ }

        impl $crate::pg::fmgr::call::FromCall for $name {
            fn from_call(call: &mut $crate::pg::fmgr::call::Call) -> $crate::model::facts::error::Result<Self> {
                Ok(Self { $($field: <$type as $crate::pg::fmgr::call::FromCall>::from_call(call)?),+ })
            }
        }
    };
}
pub(crate) use arguments;

/// As a function's first parameter, keeps the statement out of the log if the function fails.
pub struct HandlesSecret {
    statement: *const std::ffi::c_char,
}

impl FromCall for HandlesSecret {
    fn from_call(_: &mut Call) -> Result<Self> {
        // SAFETY: a plain read of a global of this thread.
        let statement = unsafe { pg_sys::debug_query_string };
        report::hide_statement();
        Ok(Self { statement })
    }
}

impl HandlesSecret {
    /// Ends the function without an error, so that later errors of the statement are logged as usual.
    pub fn done<T>(self, result: T) -> Result<T> {
        // SAFETY: the statement that was running when this was saved still is.
        unsafe { pg_sys::debug_query_string = self.statement };
        Ok(result)
    }
}
