//! What is cached in `fn_extra`, for one place in an expression from which a function is called.
//!
//! A policy calls its predicate once for each row. The first call runs the function, whose result may leave a
//! [`Cached`] behind: see `results.rs`. Later calls ask that first, and so skip argument decoding and the session
//! lookup. The function runs again for a row that the cache cannot answer, for one that is newer than the statement's
//! snapshot, and once the login or the lens has changed.

use std::any::Any;
use std::cell::RefCell;
use std::rc::Rc;

use pgrx::pg_sys::{self, Datum, FunctionCallInfo, NodeTag, Oid};
use uuid::Uuid;

use super::row_source::RowSource;
use crate::model::place::reach::Region;
use crate::pg::session::parent_answers::ParentAnswers;
use crate::pg::session::settings;
use crate::pg::session::view::{Pin, RowOrigin};
use crate::pg::sys::cpu_cache::{CACHE_LINE, Sweep, prefetch};
use crate::pg::sys::frame::Frame;
use crate::pg::sys::nodes::Ptr;
use crate::pg::sys::optimizations::Optimization;
use crate::pg::sys::rethrow;
use crate::pg::values::answers::Answers;
use crate::pg::values::value::{Value, base_type};

/// The most that a [`RowTest`] is given.
const MAX_COLUMNS: usize = 4;
/// Where the values begin among the arguments `(action, table, values…)`.
pub(super) const FIRST_VALUE: usize = 2;

pub(super) struct CallSite {
    /// With the epoch that it is for, unless it outlasts a change of the login or the lens.
    pub cached: Option<(Cached, Option<u64>)>,
    /// Only where a row may be one that the statement's snapshot does not see.
    pub rows: Option<RowSource>,
    pub pin: Pin,
    pub memo: Option<Rc<dyn Any>>,
    /// Without domains.
    argument_types: Vec<Oid>,
    pub return_type: Oid,
    /// How many of the first arguments are constants, or `usize::MAX` if all are.
    pub constants: usize,
    /// An expression over a table's columns lives for one run of one statement. Others can outlive it.
    pub within_one_statement: bool,
}

pub(super) enum Cached {
    /// The result of every call.
    Result(Option<Datum>),
    /// For `(need, scope)`: every scope that is allowed.
    Region(CachedRegion),
    /// For `(action, columns…)`.
    Test(RowTest),
    /// For `(action, table, values…)`.
    Answers(Box<CachedAnswers>),
}

/// It gives `None` for a row that needs the function itself.
pub type RowTest = Box<dyn FnMut(&[Value]) -> Option<bool>>;

impl Drop for CallSite {
    /// Destructors are the function's own code, and run outside any call of it.
    fn drop(&mut self) {
        Frame::nested(|| (self.cached, self.memo) = (None, None));
    }
}

impl CallSite {
    /// # Safety
    /// `fcinfo` is a call in progress, and the result lasts no longer than its `fn_mcxt`.
    pub unsafe fn new(fcinfo: FunctionCallInfo) -> Self {
        // SAFETY: a call has its `flinfo`, whose expression is null or the node that makes the call.
        unsafe {
            let (flinfo, expression) = ((*fcinfo).flinfo, (*(*fcinfo).flinfo).fn_expr);
            let type_of = |index: i16| base_type(pg_sys::get_fn_expr_argtype(flinfo, index.into()));
            let call = Ptr::nullable(expression).and_then(Ptr::cast::<pg_sys::FuncExpr>);
            let first_other = |call: Ptr<pg_sys::FuncExpr>| {
                call.args().iter().position(|argument| argument.tag() != NodeTag::T_Const)
            };
            Self {
                cached: None,
                rows: (!expression.is_null()).then(|| RowSource::find((*flinfo).fn_mcxt)).flatten(),
                pin: Pin::default(),
                memo: None,
                argument_types: (0..(*fcinfo).nargs).map(type_of).collect(),
                return_type: pg_sys::get_fn_expr_rettype(flinfo),
                constants: call.map_or(0, |call| first_other(call).unwrap_or(usize::MAX)),
                within_one_statement: !expression.is_null() && pg_sys::contain_var_clause(expression),
            }
        }
    }

    /// # Safety
    /// `fcinfo` is a call from this site, which is in progress for `'call`.
    #[inline]
    pub unsafe fn arguments<'call>(&self, fcinfo: FunctionCallInfo) -> Arguments<'call> {
        let (types, count) = (self.argument_types.as_ptr(), self.argument_types.len());
        // SAFETY: the call has an argument for each type. The site outlasts the call, and never changes its types.
        unsafe { Arguments { datums: (*fcinfo).args.as_slice(count), types: std::slice::from_raw_parts(types, count) } }
    }

    pub fn origin(&self) -> RowOrigin {
        self.rows.as_ref().map_or(RowOrigin::Snapshot, RowSource::origin)
    }

    /// Whether it is called for the rows of one statement, with that many constants as its first arguments.
    pub fn repeats_for_rows(&self, constants: usize) -> bool {
        self.within_one_statement && constants <= self.constants
    }

    #[inline]
    fn current(&mut self) -> Option<&mut Cached> {
        let (cached, epoch) = self.cached.as_mut()?;
        epoch.is_none_or(|epoch| epoch == settings::epoch()).then_some(cached)
    }

    /// Caches what `make` gives for what was cached before. It leaves out a concurrent row, since what was worked out
    /// for that holds under a snapshot of that row's alone.
    pub fn update(&mut self, make: impl FnOnce(Option<Cached>) -> Option<Cached>) {
        if self.origin() != RowOrigin::Concurrent && Optimization::CallSiteCache.is_on() {
            let is_current = self.current().is_some();
            let before = self.cached.take().filter(|_| is_current).map(|(cached, _)| cached);
            self.cached = make(before).map(|cached| (cached, Some(settings::epoch())));
        }
    }

    /// The call's result, or `None` if it needs the function itself.
    ///
    /// # Safety
    /// `fcinfo` is a call in progress from this site. No Rust frame between this and PostgreSQL has anything to drop.
    #[inline]
    pub unsafe fn cached_result(&mut self, fcinfo: FunctionCallInfo) -> Option<Option<Datum>> {
        if self.rows.as_ref().is_some_and(RowSource::may_be_concurrent) {
            return None;
        }
        // SAFETY: the call is this site's, and the arguments are not used after it.
        let arguments = unsafe { self.arguments(fcinfo) };
        let allowed = match self.current()? {
            Cached::Result(result) => return Some(*result),
            Cached::Region(region) => arguments.starting_at(1).next()?.as_uuid().is_some_and(|id| region.allows(id)),
            Cached::Test(test) => {
                let (mut columns, given) = ([Value::NULL; MAX_COLUMNS], arguments.starting_at(1));
                let count = given.len().min(MAX_COLUMNS);
                columns.iter_mut().zip(given).for_each(|(column, value)| *column = value);
                // A scan's next row lies just below this one on its page.
                if let Some(datum) = columns[0].datum().filter(|_| Optimization::Prefetch.is_on()) {
                    (0..7).for_each(|line| prefetch((datum.value() + 2 * CACHE_LINE).wrapping_sub(line * CACHE_LINE)));
                }
                // SAFETY: this frame has nothing to drop.
                unsafe { rethrow::guard(|| test(&columns[..count])) }?
            }
            Cached::Answers(cached) => {
                let key = arguments.starting_at(FIRST_VALUE);
                // SAFETY: neither this frame nor those of `find` have anything to drop while it runs.
                cached.find(key.clone(), |parents| unsafe { rethrow::guard(|| parents.get(key)) })?
            }
        };
        Some(Some(allowed.into()))
    }
}

#[derive(Clone, Copy)]
pub(super) struct Arguments<'call> {
    datums: &'call [pg_sys::NullableDatum],
    types: &'call [Oid],
}

impl<'call> Arguments<'call> {
    #[inline]
    pub fn starting_at(self, first: usize) -> impl ExactSizeIterator<Item = Value<'call>> + Clone {
        let (datums, types) = (self.datums.get(first..), self.types.get(first..));
        std::iter::zip(datums.unwrap_or_default(), types.unwrap_or_default()).map(|(argument, type_oid)| {
            // SAFETY: an argument has the type of its expression, and lives until the call returns.
            unsafe { Value::of_base_type((!argument.isnull).then_some(argument.value), *type_oid) }
        })
    }
}

/// A region that a scan probes once for each row.
pub struct CachedRegion {
    region: Rc<Region>,
    sweep: Sweep,
}

impl CachedRegion {
    pub fn new(region: Rc<Region>) -> Self {
        Self { region, sweep: Sweep::default() }
    }

    #[inline]
    pub fn allows(&mut self, scope: &Uuid) -> bool {
        self.sweep.advance(|| self.region.iter());
        self.region.contains(scope)
    }

    /// Starts to fetch the entry that [`Self::allows`] will read for the scope.
    #[inline]
    pub fn prefetch(&self, scope: &Uuid) {
        if Optimization::Prefetch.is_on()
            && let Some(entry) = self.region.get(&LikelyEntry(scope))
        {
            prefetch(std::ptr::from_ref(entry).addr());
        }
    }
}

/// Matches the first entry that the hash leads to, whichever scope that is. Only its address may be used.
#[derive(Hash)]
struct LikelyEntry<'a>(&'a Uuid);

impl hashbrown::Equivalent<Uuid> for LikelyEntry<'_> {
    #[inline]
    fn equivalent(&self, _: &Uuid) -> bool {
        true
    }
}

/// The answers so far under `scope_path` or `via`.
#[derive(Default)]
pub(super) struct CachedAnswers {
    pub answers: Rc<RefCell<Answers>>,
    pub by_parents: Option<ParentAnswers>,
    /// Where the key is one integer, the last row's and its answer. An index gives a tenant's rows together.
    last: Option<(i64, bool)>,
}

impl CachedAnswers {
    #[inline]
    fn find<'a>(
        &mut self,
        key: impl ExactSizeIterator<Item = Value<'a>> + Clone,
        ask_parents: impl FnOnce(&ParentAnswers) -> Option<bool>,
    ) -> Option<bool> {
        if key.clone().any(Value::is_null) {
            return None;
        }
        let integer = key.clone().next().filter(|_| key.len() == 1).and_then(Value::integer);
        if let Some((_, allowed)) = self.last.filter(|(last, _)| Some(*last) == integer) {
            return Some(allowed);
        }
        let known = self.answers.try_borrow_mut().ok()?.find(key).copied();
        let allowed = known.or_else(|| self.by_parents.as_ref().and_then(ask_parents));
        self.last = integer.zip(allowed);
        allowed
    }
}
