//! How long a caller is willing to wait.

use std::time::{Duration, Instant};

use crate::{Code, Error, clock};

/// When a wait gives up. The `try_x`, `x_timeout` and `x` forms of an operation are one routine
/// under these three values, and earlier deadlines sort first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Deadline {
    /// Do not wait at all.
    Now,
    /// Wait until this instant.
    At(Instant),
    /// Wait for as long as it takes.
    Never,
}

impl Deadline {
    /// The deadline `timeout` from now. One too far away to represent never comes.
    #[inline]
    pub fn after(timeout: impl Into<Option<Duration>>) -> Self {
        let instant = timeout.into().and_then(|timeout| clock::now().checked_add(timeout));
        instant.map_or(Self::Never, Self::At)
    }

    /// The time left, or `None` if there is no end to it.
    #[inline]
    pub fn remaining(self) -> Option<Duration> {
        match self {
            Self::Now => Some(Duration::ZERO),
            Self::At(instant) => Some(instant.saturating_duration_since(clock::now())),
            Self::Never => None,
        }
    }

    /// Whether no time is left.
    #[inline]
    pub fn has_passed(self) -> bool {
        self.remaining() == Some(Duration::ZERO)
    }

    /// The error for a wait that ran into this deadline.
    #[cold]
    pub fn missed(self) -> Error {
        match self {
            Self::Now => Error::new(Code::WouldBlock, "not ready yet"),
            _ => Error::new(Code::TimedOut, "timed out"),
        }
    }
}
