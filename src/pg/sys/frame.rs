//! Ties what PostgreSQL lends for the length of a call, such as a snapshot or an open scan, to that call.
//!
//! A lifetime cannot do that where there is no argument to borrow from, and safe code could keep the value in a static.
//! So it carries its [`Frame`], and refuses to be used in another.
//! `rethrow::guard` starts one. Code that PostgreSQL calls without that would take values in a frame that outlasts them.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

static CURRENT: AtomicU64 = AtomicU64::new(0);
static BEGUN: AtomicU64 = AtomicU64::new(0);

/// One call from PostgreSQL into Rust, or a part of one that has a snapshot or memory of its own.
#[derive(Clone, Copy)]
pub struct Frame(u64);

impl Frame {
    pub fn current() -> Self {
        Self(CURRENT.load(Relaxed))
    }

    /// Runs `body` in a new frame. It cannot use what the outer one has taken, nor the outer one what it takes.
    #[inline]
    pub fn nested<T>(body: impl FnOnce() -> T) -> T {
        struct Outer(Frame);
        impl Drop for Outer {
            fn drop(&mut self) {
                CURRENT.store(self.0.0, Relaxed);
            }
        }

        let (_outer, number) = (Outer(Self::current()), BEGUN.load(Relaxed) + 1);
        BEGUN.store(number, Relaxed);
        CURRENT.store(number, Relaxed);
        body()
    }

    #[inline]
    pub fn assert_is_current(self) {
        assert!(self.0 == Self::current().0, "a value was used outside of the call that it belongs to");
    }

    /// False if what was taken in it may be gone already, or is about to be released by an abort.
    pub fn may_release(self) -> bool {
        self.0 == Self::current().0 && !std::thread::panicking()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_usable_only_in_its_own_frame() {
        let is_usable = |frame: Frame| std::panic::catch_unwind(|| frame.assert_is_current()).is_ok();
        let (outer, ended) = (Frame::current(), Frame::nested(Frame::current));
        assert!(!is_usable(ended) && !ended.may_release());
        assert!(Frame::nested(|| !is_usable(outer) && !is_usable(ended)));
        assert!(std::panic::catch_unwind(|| Frame::nested(|| panic!("an error"))).is_err());
        assert!(is_usable(outer) && outer.may_release());
    }
}
