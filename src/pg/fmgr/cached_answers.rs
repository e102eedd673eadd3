//! The answers that one place in one statement goes by, under `scope_path` and `via`.

use std::cell::RefCell;
use std::rc::Rc;

use pgrx::pg_sys::{self, Datum, FunctionCallInfo, Oid};

use crate::pg::session::parent_answers::ParentAnswers;
use crate::pg::sys::rethrow;
use crate::pg::values::answers::Answers;
use crate::pg::values::value::Value;

/// Where the values begin among a predicate's arguments.
pub(super) const FIRST_VALUE: usize = 2;

pub(super) struct Answered {
    pub answers: Rc<RefCell<Answers>>,
    by_parents: Option<ParentAnswers>,
    /// Of each value, without domains.
    types: Vec<Oid>,
    /// Where the one value is an integer, the last row's and its answer. An index gives a tenant's rows together.
    last: Option<(Datum, bool)>,
}

impl Answered {
    pub fn new(values: &[Value]) -> Self {
        let types = values.iter().map(|value| value.type_oid).collect();
        Self { answers: Rc::default(), by_parents: None, types, last: None }
    }

    /// Each takes the place of the one before, where it is given.
    pub fn go_by(&mut self, answers: Option<Rc<RefCell<Answers>>>, by_parents: Option<ParentAnswers>) {
        if let Some(answers) = answers {
            self.answers = answers;
        }
        self.by_parents = by_parents.or(self.by_parents.take());
    }

    /// # Safety
    /// `fcinfo` is a call in progress, from the place where this was kept. No Rust frame between this and PostgreSQL
    /// has anything to drop.
    #[inline]
    pub unsafe fn answer(&mut self, fcinfo: FunctionCallInfo) -> Option<bool> {
        // SAFETY: the call has an argument of each of these types.
        let arguments =
            unsafe { std::slice::from_raw_parts((*fcinfo).args.as_ptr().add(FIRST_VALUE), self.types.len()) };
        if arguments.iter().any(|argument| argument.isnull) {
            return None;
        }
        let is_one_integer = matches!(self.types[..], [pg_sys::INT4OID | pg_sys::INT8OID]);
        let only = arguments.first().map(|argument| argument.value).filter(|_| is_one_integer);
        if let Some((_, allowed)) = self.last.filter(|(value, _)| Some(*value) == only) {
            return Some(allowed);
        }
        // SAFETY: as above.
        let value = |(argument, type_oid): (&pg_sys::NullableDatum, &Oid)| unsafe {
            Value::of_base_type(argument.value, *type_oid)
        };
        let values = arguments.iter().zip(&self.types).map(value);
        let known = self.answers.try_borrow_mut().ok()?.find(values.clone()).copied();
        // SAFETY: as the caller promises.
        let allowed =
            known.or_else(|| self.by_parents.as_ref().and_then(|kept| unsafe { rethrow::guard(|| kept.get(values)) }));
        self.last = only.zip(allowed);
        allowed
    }
}
