//! Keeping the server reachable when its socket, or the folder that holds it, is removed.

use std::time::{Duration, Instant};

use mio::{Interest, Poll};
use ringport_ipc::socket::PathMonitor;

use super::{ACCEPTORS, Acceptor, PATHS, watch};

/// How long a removal has to finish. A folder that is made again too soon would fail `rm -r`.
const REMOVAL_TIME: Duration = Duration::from_millis(250);
/// How often to look while an address cannot be had, or cannot be watched.
const RETRY: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub(super) struct AddressRestorer {
    watch: Option<PathMonitor>,
    /// When to call [`AddressRestorer::restore`].
    pub(super) due: Option<Instant>,
    /// The errors of the last try, so that one which repeats is logged only once.
    failures: Vec<ringport_wire::Error>,
}

impl AddressRestorer {
    /// Schedules a restore, because something has happened to a watched path.
    pub(super) fn handle_path_event(&mut self, now: Instant) {
        if let Some(paths) = &self.watch {
            paths.clear();
        }
        self.due = Some(self.due.map_or(now + REMOVAL_TIME, |due| due.min(now + REMOVAL_TIME)));
    }

    /// Binds again whichever of `acceptors` has lost its path, and watches them all.
    pub(super) fn restore<'a>(
        &mut self,
        acceptors: impl Iterator<Item = &'a mut Acceptor>,
        poll: &Poll,
        now: Instant,
    ) {
        self.due = None;
        let logged = std::mem::take(&mut self.failures);
        for (address, listener) in acceptors.filter_map(Acceptor::as_unix) {
            if self.watch.is_none() {
                let is_polled =
                    |paths: &PathMonitor| watch(poll, paths, PATHS, Interest::READABLE).is_ok();
                self.watch = PathMonitor::new().ok().filter(is_polled);
            }
            // The watch comes first, so that no removal is missed between the check and the watch.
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
                if let Err(cause) = watch(poll, &*listener, ACCEPTORS, Interest::READABLE) {
                    tracing::error!(%address, %cause, "cannot watch the new socket");
                }
                self.due = Some(now + REMOVAL_TIME);
            }
        }
    }
}
