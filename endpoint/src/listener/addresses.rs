//! Keeping the server reachable when its socket, or the folder of that, is removed.

use std::time::{Duration, Instant};

use mio::{Interest, Poll};
use ringport_ipc::socket::PathWatch;

use super::{DOORS, Door, PATHS, watch};

/// How long a removal has to finish. A folder that is made again too soon would fail `rm -r`.
const SETTLING: Duration = Duration::from_millis(250);
/// How often to look while an address cannot be had, or cannot be watched.
const RETRY: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub(super) struct AddressKeeper {
    watch: Option<PathWatch>,
    /// When to call [`AddressKeeper::restore`].
    pub(super) due: Option<Instant>,
    /// Why the last try failed. It is logged only once.
    failures: Vec<ringport_wire::Error>,
}

impl AddressKeeper {
    /// The watch is readable.
    pub(super) fn notice(&mut self, now: Instant) {
        self.watch.iter().for_each(PathWatch::clear);
        self.due = Some(self.due.map_or(now + SETTLING, |due| due.min(now + SETTLING)));
    }

    /// Binds again whichever of `doors` has lost its path, and watches them all.
    pub(super) fn restore<'a>(
        &mut self,
        doors: impl Iterator<Item = &'a mut Door>,
        poll: &Poll,
        now: Instant,
    ) {
        self.due = None;
        let logged = std::mem::take(&mut self.failures);
        for (address, listener) in doors.filter_map(Door::as_unix) {
            if self.watch.is_none() {
                let is_polled =
                    |paths: &PathWatch| watch(poll, paths, PATHS, Interest::READABLE).is_ok();
                self.watch = PathWatch::new().ok().filter(is_polled);
            }
            // The watch comes first, so that no removal falls between it and the look.
            if self.watch.as_ref().is_none_or(|paths| paths.add(listener).is_err()) {
                self.due = Some(now + RETRY);
            }
            let is_new = listener.restore().unwrap_or_else(|error| {
                if !logged.contains(&error) {
                    tracing::error!(%address, %error, "the server has lost its socket, and keeps trying to bind again");
                }
                self.failures.push(error);
                self.due = Some(now + RETRY);
                false
            });
            if is_new {
                tracing::warn!(%address, "the server's socket was removed, and it has bound it again");
                if let Err(cause) = watch(poll, &*listener, DOORS, Interest::READABLE) {
                    tracing::error!(%address, %cause, "cannot watch the new socket");
                }
                self.due = Some(now + SETTLING);
            }
        }
    }
}
