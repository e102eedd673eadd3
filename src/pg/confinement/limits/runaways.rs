//! Ends a connection whose call into a library checks neither interrupts nor the depth of the stack.
//!
//! No size tells how long an XPath expression or a geometry's buffer takes. So a timer looks at where the process is. A
//! signal handler may not do much in general, since it can interrupt `malloc` or PostgreSQL in the middle of a change.
//! But while the instruction is in one of [`LIBRARIES`], neither is, and FATAL is as safe as if the library had raised it.
//!
//! The timer counts the process's own time on a core, so it never wakes one that is idle.
//!
//! PostGIS reads nested geometries by recursion. An overflow of the stack would restart the cluster, so that is FATAL too.

use std::ffi::{CStr, c_int, c_void};
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};

use pgrx::PgSqlErrorCode;

use crate::model::confinement::costs::GRACE_NANOS;
use crate::pg::sys::{backend, report};

const TICK_MICROS: u32 = 20_000;
const SPARE_STACK: usize = 512 << 10;
/// How the names of their files start. They only compute, and hold no lock that the process needs as it exits.
const LIBRARIES: [&str; 12] = [
    "_int.",
    "fuzzystrmatch.",
    "hstore.",
    "libgeos",
    "libicui18n.",
    "libicuuc.",
    "libxml2.",
    "ltree.",
    "pg_trgm.",
    "pgcrypto.",
    "postgis-",
    "unaccent.",
];

static TICKS_SINCE_CANCEL: AtomicU32 = AtomicU32::new(0);
/// Near the end of the stack, give or take the frames that lay above `watch`.
static STACK_END: AtomicUsize = AtomicUsize::new(0);

unsafe extern "C-unwind" {
    // Without pgrx's wrapper, since it runs in a signal handler.
    fn set_stack_base() -> *mut c_void;
}

pub(super) fn watch() {
    let handle = |signal, handler: unsafe extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void), flags| {
        // SAFETY: zeroes are a valid `sigaction`, and the handler has the signature that `SA_SIGINFO` asks for.
        unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            (action.sa_sigaction, action.sa_flags) = (handler as usize, libc::SA_SIGINFO | flags);
            libc::sigaction(signal, &action, std::ptr::null_mut()) == 0
        }
    };
    let period = libc::timeval { tv_sec: 0, tv_usec: TICK_MICROS as _ };
    let timer = libc::itimerval { it_interval: period, it_value: period };
    let mut stack = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: each call reads or fills a struct of ours. PostgreSQL uses neither these signals, this timer, nor a second
    // stack, whose memory is never freed.
    unsafe {
        if handle(libc::SIGVTALRM, tick, libc::SA_RESTART) {
            libc::syscall(libc::SYS_setitimer, libc::ITIMER_VIRTUAL, &raw const timer, std::ptr::null_mut::<c_void>());
        }
        let spare = libc::stack_t { ss_sp: libc::malloc(SPARE_STACK), ss_flags: 0, ss_size: SPARE_STACK };
        if !spare.ss_sp.is_null()
            && libc::getrlimit(libc::RLIMIT_STACK, &mut stack) == 0
            && libc::sigaltstack(&spare, std::ptr::null_mut()) == 0
        {
            STACK_END.store((&raw const stack).addr().saturating_sub(stack.rlim_cur as usize), Relaxed);
            handle(libc::SIGSEGV, see_fault, libc::SA_ONSTACK | libc::SA_RESETHAND);
        }
    }
}

/// Whether shared memory is in order. Interrupts are held under every LWLock.
fn may_end() -> bool {
    backend::InterruptHoldoffCount() == 0 && backend::CritSectionCount() == 0
}

/// The stack runs out as a function is entered, which none is under a spinlock. Any other fault is a crash, as ever, and
/// so is a second one on the way out.
unsafe extern "C" fn see_fault(signal: c_int, fault: *mut libc::siginfo_t, _: *mut c_void) {
    // SAFETY: the kernel passes the fault's address. PostgreSQL measures its depth from the base, which is now this stack.
    unsafe {
        let end = STACK_END.load(Relaxed);
        if end > 0 && (*fault).si_addr().addr().abs_diff(end) < SPARE_STACK && may_end() {
            set_stack_base();
            let message = c"terminating connection because a function has run out of stack";
            report::end_connection(PgSqlErrorCode::ERRCODE_STATEMENT_TOO_COMPLEX, message);
        }
        libc::raise(signal);
    }
}

/// A call that ends within the grace is cancelled as usual afterwards, and keeps its connection.
unsafe extern "C" fn tick(_signal: c_int, _: *mut libc::siginfo_t, context: *mut c_void) {
    let is_cancelled = backend::QueryCancelPending() != 0 || backend::ProcDiePending() != 0;
    let ticks = if is_cancelled { TICKS_SINCE_CANCEL.load(Relaxed).saturating_add(1) } else { 0 };
    TICKS_SINCE_CANCEL.store(ticks, Relaxed);
    let is_overdue = f64::from(ticks) * f64::from(TICK_MICROS) * 1e3 > GRACE_NANOS;
    // SAFETY: the kernel passes a handler the context that it has interrupted.
    if is_overdue && may_end() && is_in_library(instruction(unsafe { &*context.cast() })) {
        let message = c"terminating connection because its statement cannot be canceled";
        report::end_connection(PgSqlErrorCode::ERRCODE_QUERY_CANCELED, message);
    }
}

fn instruction(_context: &libc::ucontext_t) -> usize {
    #[cfg(target_arch = "x86_64")]
    return _context.uc_mcontext.gregs[libc::REG_RIP as usize] as usize;
    #[cfg(target_arch = "aarch64")]
    return _context.uc_mcontext.pc as usize;
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    0
}

fn is_in_library(address: usize) -> bool {
    // SAFETY: `dladdr` allocates nothing, its lock is recursive, and PostgreSQL unloads no library. Where it succeeds, it
    // gives the file's name as a C string.
    let path = unsafe {
        let mut found: libc::Dl_info = std::mem::zeroed();
        if libc::dladdr(std::ptr::without_provenance(address), &mut found) == 0 {
            return false;
        }
        CStr::from_ptr(found.dli_fname).to_bytes()
    };
    let file = path.rsplit(|byte| *byte == b'/').next().unwrap_or_default();
    LIBRARIES.iter().any(|start| file.starts_with(start.as_bytes()))
}
