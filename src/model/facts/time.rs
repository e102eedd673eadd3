//! Points in time, and how long an answer that depends on them stays true.

use std::cell::Cell;

pub const MICROS_PER_SECOND: i64 = 1_000_000;
const UNIX_SECONDS_AT_2000: i64 = 946_684_800;

/// Microseconds since 2000-01-01 UTC, like a `timestamptz`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
pub struct Instant(pub i64);

impl Instant {
    pub const NEVER: Self = Self(i64::MAX);

    pub fn from_unix(seconds: f64) -> Self {
        Self(((seconds - UNIX_SECONDS_AT_2000 as f64) * MICROS_PER_SECOND as f64) as i64)
    }

    pub fn unix_seconds(self) -> i64 {
        self.0.div_euclid(MICROS_PER_SECOND) + UNIX_SECONDS_AT_2000
    }

    pub fn after(self, span: Span) -> Self {
        Self(self.0.saturating_add(span.0))
    }

    /// `None` for never.
    pub fn finite(self) -> Option<Self> {
        (self != Self::NEVER).then_some(self)
    }
}

/// A length of time in microseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span(pub i64);

impl Span {
    pub const fn seconds(seconds: i64) -> Self {
        Self(seconds.saturating_mul(MICROS_PER_SECOND))
    }
}

/// The present, and the earliest expiry that any remembered answer has relied on.
pub struct Clock {
    now: Cell<Instant>,
    first_expiry: Cell<Instant>,
}

impl Clock {
    pub fn new(now: Instant) -> Self {
        Self { now: Cell::new(now), first_expiry: Cell::new(Instant::NEVER) }
    }

    pub fn now(&self) -> Instant {
        self.now.get()
    }

    pub fn is_future(&self, expiry: Instant) -> bool {
        let future = expiry > self.now();
        if future {
            self.first_expiry.set(self.first_expiry.get().min(expiry));
        }
        future
    }

    /// Moves the present on, unless that would outdate an answer.
    pub fn try_advance(&self, now: Instant) -> bool {
        let still_true = now < self.first_expiry.get();
        if still_true {
            self.now.set(now);
        }
        still_true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_clock_stops_at_the_first_expiry_it_relied_on() {
        let clock = Clock::new(Instant(10));
        assert!(!clock.is_future(Instant(10)));
        assert!(clock.is_future(Instant(30)) && clock.is_future(Instant(20)));
        assert!(clock.try_advance(Instant(19)));
        assert!(!clock.is_future(Instant(15)));
        assert!(!clock.try_advance(Instant(20)));
    }
}
