//! `--exit-when-idle`.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use ringport_endpoint::Server;
use ringport_wire::{Error, Result};
use signal_hook::iterator::Signals;

/// How many times the sessions are counted within the time of `--exit-when-idle`.
const CHECKS_PER_LIMIT: u32 = 4;
const SHORTEST_PAUSE: Duration = Duration::from_millis(10);

/// Waits for a signal, or until the server has had no session for `limit`.
pub(super) fn await_signal(
    server: &Server,
    signals: &mut Signals,
    limit: Option<Duration>,
) -> Result<()> {
    let Some(limit) = limit else {
        signals.forever().next();
        return Ok(());
    };
    let (watcher, (signalled, signal)) = (signals.handle(), mpsc::channel::<()>());
    let watch = move || {
        // The count of opened sessions reveals one that came and went between two checks.
        let (mut before, mut since) = ((0, 0), Instant::now());
        let pause = SHORTEST_PAUSE.max(limit / CHECKS_PER_LIMIT);
        while signal.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
            let stats = server.stats();
            let counts = (stats.sessions, stats.sessions_opened);
            if counts != before || stats.sessions > 0 {
                (before, since) = (counts, Instant::now());
            } else if since.elapsed() >= limit {
                tracing::info!(?limit, "exiting, since there has been no session");
                return watcher.close();
            }
        }
    };
    thread::scope(|scope| {
        let spawned = thread::Builder::new().spawn_scoped(scope, watch);
        spawned.map_err(|cause| Error::system("start a thread", cause))?;
        signals.forever().next();
        drop(signalled);
        Ok(())
    })
}
