//! The argument and the result of a planner support function.

use pgrx::pg_sys::{Datum, Node};

use crate::model::facts::error::Result;
use crate::pg::fmgr::call::{Call, FromCall, Returned};

/// A question from the planner, and then the answer: null for none.
pub(in crate::pg) struct Request(pub *mut Node);

impl FromCall for Request {
    fn from_call(call: &mut Call) -> Result<Self> {
        // SAFETY: support functions are strict and take `internal`, so only the planner can supply the argument.
        Ok(Self(unsafe { (*call.as_ptr()).args.as_slice(1)[0].value.cast_mut_ptr() }))
    }
}

impl Returned for Request {
    fn into_datum(self, _: &mut Call) -> Result<Option<Datum>> {
        Ok(Some(self.0.into()))
    }
}
