//! A predicate's way of answering for a scan's further rows from their columns alone, with no lookup and no copy.

use pgrx::pg_sys::{FunctionCallInfo, Oid};

use crate::pg::sys::memory::{CACHE_LINE, prefetch};
use crate::pg::sys::optimizations::Optimization;
use crate::pg::values::value::Value;

const MAX_COLUMNS: usize = 4;

/// It takes the arguments after the first, and gives `None` for a row that needs the predicate itself. It must not
/// raise or panic.
pub type RowTest = Box<dyn FnMut(&[Value]) -> Option<bool>>;

/// The test at one place in one statement.
pub(super) struct KeptTest {
    test: RowTest,
    /// Of each column, without domains.
    types: Vec<Oid>,
}

impl KeptTest {
    pub fn new(test: RowTest, columns: &[Value]) -> Self {
        let types = columns.iter().take(MAX_COLUMNS).map(|value| value.type_oid).collect();
        Self { test, types }
    }

    /// # Safety
    /// `fcinfo` is a call in progress, from the place where this was kept.
    #[inline]
    pub unsafe fn answer(&mut self, fcinfo: FunctionCallInfo) -> Option<bool> {
        let mut columns = [Value::NULL; MAX_COLUMNS];
        for (place, (column, type_oid)) in columns.iter_mut().zip(&self.types).enumerate() {
            // SAFETY: after its first, the call has an argument of each of these types.
            unsafe {
                let argument = &*(*fcinfo).args.as_ptr().add(place + 1);
                if !argument.isnull {
                    *column = Value::of_base_type(argument.value, *type_oid);
                }
            }
        }
        // A scan's next row lies just below this one on its page.
        if let Some(datum) = columns[0].datum.filter(|_| Optimization::Prefetch.is_on()) {
            (0..7).for_each(|line| prefetch((datum.value() + 2 * CACHE_LINE).wrapping_sub(line * CACHE_LINE)));
        }
        (self.test)(&columns[..self.types.len()])
    }
}
