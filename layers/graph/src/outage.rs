//! Backing off from Redis or a peer that has failed, and saying so only once.

use std::sync::Mutex;
use std::time::Instant;

use ringport_common::sync::lock;

use crate::limits::{REMOTE_BACKOFF, TIMEOUT_BACKOFF};

/// Whether a remote service is down, and when to try it again.
#[derive(Default)]
pub(crate) struct Outage(Mutex<Option<Down>>);

struct Down {
    /// When it last failed.
    failed: Instant,
    /// When to try it again.
    due: Instant,
}

impl Outage {
    /// The time now, unless the service is to be left alone. During an outage, one caller now and
    /// then may find out whether it is over.
    pub(crate) fn attempt(&self) -> Option<Instant> {
        let (mut down, now) = (lock(&self.0), Instant::now());
        if let Some(Down { due, .. }) = &mut *down {
            (now >= *due).then(|| *due = now + REMOTE_BACKOFF)?;
        }
        Some(now)
    }

    /// Notes a failure, and returns whether it is the first of an outage.
    pub(crate) fn begin(&self, has_stalled: bool) -> bool {
        let (failed, rest) =
            (Instant::now(), if has_stalled { TIMEOUT_BACKOFF } else { REMOTE_BACKOFF });
        lock(&self.0).replace(Down { failed, due: failed + rest }).is_none()
    }

    /// Notes a success, and returns whether it ends an outage. One that was `attempted` before the
    /// last failure does not.
    pub(crate) fn end(&self, attempted: Instant) -> bool {
        lock(&self.0).take_if(|down| down.failed < attempted).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_success_from_before_an_outage_does_not_end_it() {
        let outage = Outage::default();
        let earlier = outage.attempt().unwrap();
        assert!(outage.begin(false));
        assert!(!outage.end(earlier) && !outage.begin(false));
        assert!(outage.end(Instant::now() + REMOTE_BACKOFF));
        assert!(outage.attempt().is_some() && outage.begin(false));
    }
}
