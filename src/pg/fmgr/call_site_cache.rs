//! How one place in one statement answers for further rows, without running its function again.

use pgrx::pg_sys::{Datum, FunctionCallInfo};
use uuid::Uuid;

use super::cached_answers::Answered;
use super::cached_region::Shortcut;
use super::cached_test::KeptTest;

pub(super) enum QuickWay {
    /// Only for a call whose second argument is a uuid.
    Region(Shortcut),
    Answers(Box<Answered>),
    Test(Box<KeptTest>),
    /// The result of every call.
    Fixed(Option<Datum>),
}

impl QuickWay {
    /// `None` for a row that needs the function itself.
    ///
    /// # Safety
    /// `fcinfo` is a call in progress, from the place where this was left. No Rust frame between this and PostgreSQL
    /// has anything to drop.
    #[inline]
    pub unsafe fn answer(&mut self, fcinfo: FunctionCallInfo) -> Option<Datum> {
        // SAFETY: as the caller promises.
        unsafe {
            match self {
                Self::Region(shortcut) => {
                    let scope = &*(*fcinfo).args.as_ptr().add(1);
                    Some((!scope.isnull && shortcut.allows(&*scope.value.cast_mut_ptr::<Uuid>())).into())
                }
                Self::Answers(kept) => kept.answer(fcinfo).map(Datum::from),
                Self::Test(test) => test.answer(fcinfo).map(Datum::from),
                Self::Fixed(result) => {
                    (*fcinfo).isnull = result.is_none();
                    Some(result.unwrap_or(Datum::null()))
                }
            }
        }
    }
}
