//! Stands in front of every C function that a confined process calls through the function manager.
//!
//! PostgreSQL checks interrupts between rows, but not between the calls of one expression, nor inside many functions. So
//! each call first checks them here. One that is listed in `costs` is also refused if it could outlast the timeout.
//!
//! Queries and plans are left as they are, so no index is lost. And the same check meets a call from constant folding, a
//! selectivity estimate, an index's recheck, a view or a parallel worker.
//!
//! An extension's function is reached through `fmgr_hook`. That hook never sees a built-in one, so its entry in
//! `fmgr_builtins` is overwritten, in this process's own copy of the table.

use std::cell::{Cell, RefCell};
use std::ffi::{CStr, c_char, c_int};
use std::io::{BufRead, BufReader};
use std::sync::atomic::{AtomicPtr, AtomicUsize, Ordering::Relaxed};

use foldhash::HashMap;
use pgrx::pg_sys::{self, Datum, FmgrInfo, FormData_pg_proc, FunctionCallInfo, Oid};

use super::libraries;
use crate::model::confinement::costs::{self, Cost, GRACE_NANOS, Measure};
use crate::pg::confinement::deadline;
use crate::pg::is_ambits_function;
use crate::pg::sys::{backend, lsyscache, report, rethrow};
use crate::pg::values::syscache;

type Function = unsafe extern "C-unwind" fn(FunctionCallInfo) -> Datum;

/// `FmgrBuiltin`.
#[repr(C)]
struct BuiltIn {
    oid: Oid,
    argument_count: i16,
    is_strict: bool,
    returns_set: bool,
    symbol: *const c_char,
    function: Function,
}

unsafe extern "C-unwind" {
    static mut fmgr_builtins: [BuiltIn; 0];
    static fmgr_nbuiltins: c_int;
    // Without pgrx's wrappers, since they run outside any guard.
    fn ProcessInterrupts();
    fn toast_raw_datum_size(value: Datum) -> usize;
}

/// What one of the stand-ins calls.
struct Target {
    function: Function,
    cost: Option<Cost>,
    /// It takes the range's type as its second argument.
    reads_range: bool,
    /// A bit for each argument that has a length header. It is looked up at the first call.
    varlenas: Cell<Option<u32>>,
}

/// PostgreSQL 18 has about 3,400 built-in functions.
const SLOTS: usize = 16 * 16 * 18;
/// `ANALYZE` keeps no wider value.
const WIDEST_STATISTIC: f64 = 1028.0;

static TARGETS: [AtomicPtr<Target>; SLOTS] = [const { AtomicPtr::new(std::ptr::null_mut()) }; SLOTS];
static SLOTS_USED: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    /// Gets the type of each range that is about to be read. PostgreSQL has no hook there.
    pub static RANGE_INPUT_HOOK: Cell<Option<unsafe fn(u32)>> = const { Cell::new(None) };
    /// The stand-in of each function of an extension, by the address of either. It is not dropped when the backend exits.
    static ADDED: &'static RefCell<HashMap<usize, Function>> = Box::leak(Box::default());
}

/// A function's address is all that identifies it, since aliases have other OIDs. So each slot has its own stand-in.
unsafe extern "C-unwind" fn stand_in<const SLOT: usize>(fcinfo: FunctionCallInfo) -> Datum {
    // SAFETY: only the function manager calls this, and a stand-in is handed out only once its slot is filled.
    unsafe { call(fcinfo, SLOT) }
}

macro_rules! stand_ins {
    ($($high:literal)+) => { [$(stand_ins!($high * 16; 0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15)),+] };
    ($base:expr; $($middle:literal)+) => { [$(stand_ins!(@ ($base + $middle) * 16; 0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15)),+] };
    (@ $base:expr; $($low:literal)+) => { [$(stand_in::<{ $base + $low }> as Function),+] };
}

#[allow(clippy::identity_op, clippy::erasing_op, reason = "the macro counts from zero")]
static STAND_INS: [[[Function; 16]; 16]; SLOTS / 256] = stand_ins!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17);

/// `None` when the slots have run out.
fn stand_in_for(function: Function, cost: Option<Cost>, reads_range: bool) -> Option<Function> {
    let slot = SLOTS_USED.fetch_add(1, Relaxed);
    let target = Target { function, cost, reads_range, varlenas: Cell::new(None) };
    TARGETS.get(slot)?.store(Box::leak(Box::new(target)), Relaxed);
    Some(STAND_INS.as_flattened().as_flattened()[slot])
}

/// # Safety
/// The call is in progress, the slot is filled, and no Rust frame between this and PostgreSQL has anything to drop.
#[inline(never)]
unsafe fn call(fcinfo: FunctionCallInfo, slot: usize) -> Datum {
    // SAFETY: `fcinfo` is a running call's; targets are never freed. `ProcessInterrupts` does nothing while interrupts are held.
    unsafe {
        let target = &*TARGETS[slot].load(Relaxed);
        if backend::InterruptPending() != 0 {
            ProcessInterrupts();
        }
        if let Some(cost) = target.cost {
            check_cost(fcinfo, target, cost);
        }
        if target.reads_range
            && let Some(hook) = RANGE_INPUT_HOOK.get()
        {
            hook((*(*fcinfo).args.as_ptr().add(1)).value.value() as u32);
        }
        (target.function)(fcinfo)
    }
}

/// Nearly every call is cleared by its arguments' lengths, which their headers give.
///
/// # Safety
/// The call is in progress, and no Rust frame between this and PostgreSQL has anything to drop.
#[inline(never)]
unsafe fn check_cost(fcinfo: FunctionCallInfo, target: &Target, cost: Cost) {
    // SAFETY: `fcinfo` is a running call's. Only an argument that the function declares as a varlena is read as one.
    unsafe {
        let Some(flinfo) = (*fcinfo).flinfo.as_ref() else { return };
        let varlenas = target.varlenas.get().unwrap_or_else(|| rethrow::guard(|| varlenas_of(flinfo.fn_oid)));
        target.varlenas.set(Some(varlenas));
        let argument = |index: usize| {
            let is_varlena = index < (*fcinfo).nargs as usize && varlenas >> index & 1 == 1;
            let given = is_varlena.then(|| *(*fcinfo).args.as_ptr().add(index))?;
            (!given.isnull).then_some(given.value)
        };
        // An estimate, which has no expression, can pass a statistic from a hidden row. No refusal may tell its length.
        let least = if flinfo.fn_expr.is_null() { WIDEST_STATISTIC } else { 0.0 };
        let length = |value| (toast_raw_datum_size(value) as f64).max(least);
        if cost(&|index, measure| argument(index).map_or(0.0, |value| measure.at_most(length(value)))) > GRACE_NANOS {
            let size = |index, measure: Measure| match (argument(index), measure) {
                (None, _) => 0.0,
                // No statistic is a path.
                (Some(value), Measure::ComparesParts) => measure_value(value, measure),
                (Some(value), _) if measure == Measure::Bytes || length(value) == least => {
                    measure.at_most(length(value))
                }
                (Some(value), _) => measure_value(value, measure),
            };
            rethrow::guard(|| require_time(flinfo.fn_oid, cost(&size)));
        }
    }
}

fn require_time(function: Oid, nanos: f64) {
    if !deadline::has_time_for(nanos) {
        let name = lsyscache::get_func_name(function);
        report::raise(costs::too_long(&format!("{name}() on arguments of this size")).with("function", name));
    }
}

/// # Safety
/// The value is a varlena, and a `jsonpath` if the measure is for one.
pub unsafe fn measure_value(value: Datum, measure: Measure) -> f64 {
    // SAFETY: the datum is a varlena. A copy lasts as long as the call's memory context.
    unsafe {
        if measure == Measure::ComparesParts {
            let text = pg_sys::OidOutputFunctionCall(pg_sys::F_JSONPATH_OUT.into(), value);
            return measure.of(CStr::from_ptr(text).to_bytes());
        }
        measure.of(pgrx::varlena_to_byte_slice(pg_sys::pg_detoast_datum_packed(value.cast_mut_ptr())))
    }
}

fn varlenas_of(function: Oid) -> u32 {
    let types = lsyscache::argument_types(function).into_iter();
    types.rev().fold(0, |bits, type_oid| bits << 1 | u32::from(lsyscache::get_typlen(type_oid) == -1))
}

/// `None` if it cannot be done for all of them.
pub(super) fn intercept_built_ins() -> Option<()> {
    // SAFETY: the table has that many entries, and lies in one mapping, which is private to this process. Its pages are
    // writable while it is changed, and no signal handler reads it. Each stand-in behaves as the function that it replaces.
    unsafe {
        let (table, count) = ((&raw mut fmgr_builtins).cast::<BuiltIn>(), fmgr_nbuiltins as usize);
        let access = access_to(table.addr())?;
        let first_page = table.map_addr(|address| address - address % libc::sysconf(libc::_SC_PAGESIZE) as usize);
        let protect =
            |access| libc::mprotect(first_page.cast(), table.add(count).addr() - first_page.addr(), access) == 0;
        protect(access | libc::PROT_WRITE).then_some(())?;
        let replaced = (0..count).map(|index| table.add(index)).try_for_each(|entry| {
            let symbol = CStr::from_ptr((*entry).symbol).to_str().unwrap_or_default();
            stand_in_for((*entry).function, costs::of_built_in(symbol), matches!(symbol, "range_in" | "range_recv"))
                .map(|function| (&raw mut (*entry).function).write_volatile(function))
        });
        protect(access);
        replaced
    }
}

/// The protection of the mapping that holds an address, which depends on how the server was linked.
fn access_to(address: usize) -> Option<c_int> {
    BufReader::new(std::fs::File::open("/proc/self/maps").ok()?).lines().map_while(|line| line.ok()).find_map(|line| {
        let mut fields = line.split(['-', ' ']).map(|field| usize::from_str_radix(field, 16).ok());
        let (range, letters) = (fields.next()??..fields.next()??, line.split(' ').nth(1)?);
        let flag = |letter, flag| if letters.contains(letter) { flag } else { 0 };
        let access = flag('r', libc::PROT_READ) | flag('w', libc::PROT_WRITE) | flag('x', libc::PROT_EXEC);
        range.contains(&address).then_some(access)
    })
}

/// The C function of an extension, unless it is Ambit's, which checks interrupts itself, or a part of an index method.
fn added_symbol(function: Oid) -> Option<String> {
    syscache::find::<FormData_pg_proc>(function).filter(|form| form.prolang == lsyscache::C_LANGUAGE)?;
    let is_exempt = is_ambits_function(function) || lsyscache::argument_types(function).contains(&pg_sys::INTERNALOID);
    (!is_exempt).then(|| syscache::column::<FormData_pg_proc, _>(function, c"prosrc"))
}

pub(in crate::pg) fn needs_stand_in(function: Oid) -> bool {
    added_symbol(function).is_some()
}

/// `fmgr_hook` sees no arguments, so it puts a stand-in in the function's place.
///
/// # Safety
/// No Rust frame between this and PostgreSQL has anything to drop.
pub(in crate::pg) unsafe fn use_stand_in(flinfo: &mut FmgrInfo) {
    let Some(function) = flinfo.fn_addr else { return };
    let known = ADDED.with(|added| added.borrow().get(&(function as usize)).copied());
    // SAFETY: this frame has nothing to drop either.
    flinfo.fn_addr = known.or_else(|| Some(unsafe { rethrow::guard(|| choose_stand_in(flinfo.fn_oid, function)) }));
}

/// What to call in the place of a function that has not been seen before.
fn choose_stand_in(oid: Oid, function: Function) -> Function {
    libraries::watch_cplusplus();
    let replacement = added_symbol(oid)
        .and_then(|symbol| stand_in_for(function, costs::of_added(&symbol), false))
        .unwrap_or(function);
    ADDED.with(|added| added.borrow_mut().extend([function, replacement].map(|seen| (seen as usize, replacement))));
    replacement
}
