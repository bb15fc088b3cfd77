//! When to dial one place again.

use std::time::{Duration, Instant};

use ringport_wire::{Code, Error};

/// The pause after finding no server. It bounds how late a client is back.
const RETRY: Duration = Duration::from_millis(25);
/// The pause after a server has turned the client away for want of room.
const RETRY_FULL: Duration = Duration::from_millis(250);
/// The pause after repeated refusals, and in a long outage of another machine while no call waits.
const RETRY_SLOWLY: Duration = Duration::from_secs(1);
const LONG_OUTAGE: Duration = Duration::from_secs(10);
/// The pause after reaching a server that was just leaving. Another member is probably there.
const RETRY_AT_ONCE: Duration = Duration::from_millis(1);
/// How many dials in a row may reach a server that is leaving before that counts as a failure.
const MAX_QUICK_RETRIES: u32 = 3;

/// How the dials of one socket or port have gone, and so when the next may start.
#[derive(Debug, Default)]
pub(super) struct Backoff {
    pub(super) is_dialing: bool,
    /// When the latest dial started.
    pub(super) dial_start: Option<Instant>,
    /// The last dial's error, and when the current run of failures began.
    failure: Option<(Error, Instant)>,
    /// When the dial that gave `failure` started.
    failed_dial_start: Option<Instant>,
    /// Dials in a row that a server has refused for a reason that will not pass by itself.
    refusals: u32,
    quick_retries: u32,
    /// When the last dial ended, and the pause that it asks for.
    pause: Option<(Instant, Duration)>,
}

impl Backoff {
    /// When the next dial may start, unless that is now. A dial `is_cheap` if it stays on this machine
    /// or a call waits for it.
    pub(super) fn paused_until(&self, now: Instant, is_cheap: bool) -> Option<Instant> {
        let is_long = self.failure.as_ref().is_some_and(|(_, since)| now - *since >= LONG_OUTAGE);
        let (ended, pause) = self.pause?;
        Some(ended + if is_long && !is_cheap { RETRY_SLOWLY } else { pause })
            .filter(|until| *until > now)
    }

    pub(super) fn succeed(&mut self, now: Instant, pause: Duration) {
        *self = Self { pause: Some((now, pause)), ..Self::default() };
    }

    pub(super) fn fail(&mut self, error: Error, now: Instant) {
        self.is_dialing = false;
        let was_leaving = matches!(error.code(), Code::SessionClosed | Code::ConnectionLost);
        if was_leaving && self.failure.is_none() && self.quick_retries < MAX_QUICK_RETRIES {
            (self.quick_retries, self.pause) = (self.quick_retries + 1, Some((now, RETRY_AT_ONCE)));
            return;
        }
        self.refusals = if is_permanent(&error) { self.refusals.saturating_add(1) } else { 0 };
        let pause = match error.code() {
            _ if self.is_refused() => RETRY_SLOWLY,
            Code::Busy | Code::System => RETRY_FULL,
            _ => RETRY,
        };
        self.failed_dial_start = self.dial_start;
        let since = self.failure.take().map_or(now, |(_, since)| since);
        (self.failure, self.pause) = (Some((error, since)), Some((now, pause)));
    }

    pub(super) fn failure(&self) -> Option<&Error> {
        self.failure.as_ref().map(|(error, _)| error)
    }

    /// Whether the last dial to end has failed, and started at `start` or later.
    pub(super) fn has_failed_since(&self, start: Instant) -> bool {
        self.failure.is_some() && self.failed_dial_start.is_some_and(|it| it >= start)
    }

    /// Forgets the last failure, so that the place is tried afresh. A timeout is kept, so that
    /// later entries do not wait for a silent host again.
    pub(super) fn reset(&mut self) {
        if self.failure().is_some_and(|error| error.code() != Code::TimedOut) {
            *self = Self { is_dialing: self.is_dialing, ..Self::default() };
        }
    }

    /// Whether waiting is of no use. One refusal is not enough: it may be that of a fallback which the
    /// client reaches only in the moment when its server stops or starts.
    pub(super) fn is_refused(&self) -> bool {
        self.refusals > 1
    }

    /// Whether the server has refused exactly once, so that the next dial decides
    /// [`Backoff::is_refused`].
    pub(super) fn was_refused_once(&self) -> bool {
        self.refusals == 1
    }
}

fn is_permanent(error: &Error) -> bool {
    matches!(error.code(), Code::Denied | Code::Invalid | Code::Protocol | Code::Version)
}
