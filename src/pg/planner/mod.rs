//! Reading and building the planner's structures, for both `enforce` and `optimize`.

pub(super) mod conditions;
pub(super) mod functions;
pub(super) mod indexes;
pub(super) mod plan_notes;
pub(super) mod predicates;
pub(super) mod scans;
pub(super) mod support_request;

use std::cell::RefCell;
use std::thread::LocalKey;

/// Gives a variable a value until `body` ends, also by an error. The planner's hooks have no other way to pass one on.
pub(super) fn with_value<T, R>(variable: &'static LocalKey<RefCell<T>>, value: T, body: impl FnOnce() -> R) -> R {
    struct Outer<T: 'static>(&'static LocalKey<RefCell<T>>, T);
    impl<T> Drop for Outer<T> {
        fn drop(&mut self) {
            self.0.with_borrow_mut(|value| std::mem::swap(value, &mut self.1));
        }
    }

    let _outer = Outer(variable, variable.replace(value));
    body()
}
