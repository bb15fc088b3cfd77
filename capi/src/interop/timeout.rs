//! Lengths of time, which C always gives in nanoseconds.

use std::time::Duration;

use ringport::Result;

use super::invalid;

/// A length of time. Negative values other than `RINGPORT_FOREVER` are `RINGPORT_INVALID`.
pub type Nanoseconds = i64;

/// Do not wait: give `RINGPORT_WOULD_BLOCK` instead.
pub const NO_WAIT: Nanoseconds = 0;
/// Wait for as long as it takes.
pub const FOREVER: Nanoseconds = -1;

/// Which of an operation's forms a timeout picks: `try_x`, `x_timeout` or `x`.
#[derive(Clone, Copy)]
pub enum Wait {
    No,
    For(Duration),
    Forever,
}

impl Wait {
    #[inline]
    pub fn new(time: Nanoseconds, name: &str) -> Result<Self> {
        match time {
            NO_WAIT => Ok(Self::No),
            FOREVER => Ok(Self::Forever),
            1.. => Ok(Self::For(Duration::from_nanos(time.unsigned_abs()))),
            _ => Err(invalid(name, "is negative, and is not RINGPORT_FOREVER")),
        }
    }
}

/// A time in an option struct, or `None` if it was left zero.
pub fn optional_duration(time: Nanoseconds, name: &str) -> Result<Option<Duration>> {
    Ok(match Wait::new(time, name)? {
        Wait::No => None,
        Wait::For(time) => Some(time),
        Wait::Forever => Some(Duration::MAX),
    })
}
