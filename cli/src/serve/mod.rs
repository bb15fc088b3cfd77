//! `ringport serve`: a server, from its ready line to its last session.

mod options;
pub(crate) mod services;

use std::time::Duration;
use std::{io, thread};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use ringport_endpoint::Server;
use ringport_wire::frame::Shutdown;
use ringport_wire::text::printable;
use ringport_wire::{Code, Error};
use signal_hook::iterator::Signals;
use tracing::Level;

pub(crate) use self::options::Options;
use crate::failure::{Failure, Outcome};
use crate::{interrupt, output};

/// The ready line is this and the address.
pub(crate) const READY: &str = "listening on ";

pub(crate) fn run(options: &Options) -> Outcome {
    start_log(options.log_level());
    raise_descriptor_limit();
    let mut signals = interrupt::catch()?;
    let server = services::add(options.builder()?).listen(options.address()).map_err(refusal)?;
    match output::line(format_args!("{READY}{}", printable(server.address()))) {
        Ok(()) | Err(Failure::OutputClosed) => {}
        Err(failure) => return Err(failure),
    }
    signals.forever().next();
    drain(&server, signals, options.drain_timeout());
    Ok(())
}

fn start_log(level: Level) {
    let log = tracing_subscriber::fmt().with_writer(io::stderr).with_max_level(level);
    // A launcher that has a subscriber of its own keeps it.
    let _ = log.with_target(false).log_internal_errors(false).try_init();
}

/// A session takes two descriptors, and the usual soft limit of 1,024 is only there for `select`.
fn raise_descriptor_limit() {
    let files = Resource::RLIMIT_NOFILE;
    if let Err(cause) = getrlimit(files).and_then(|(_, hard)| setrlimit(files, hard, hard)) {
        tracing::warn!(%cause, "cannot raise the descriptor limit; set it with `ulimit -n`");
    }
}

fn refusal(error: Error) -> Failure {
    match error.code() {
        Code::System | Code::Unreachable => {
            Failure::with_cure(&error, "check that the folder or host exists and is yours to use")
        }
        _ => error.into(),
    }
}

/// Lets the sessions finish, until `timeout` or another signal. Dropping the server ends the rest.
fn drain(server: &Server, mut signals: Signals, timeout: Duration) {
    server.start_shutdown(Shutdown::Graceful);
    tracing::info!(sessions = server.sessions().len(), ?timeout, "draining");
    let watcher = signals.handle();
    let force_on_signal = move || {
        if signals.forever().next().is_some() {
            tracing::info!("a second signal forces the shutdown");
            server.start_shutdown(Shutdown::Forceful);
        }
    };
    thread::scope(|scope| {
        if let Err(cause) = thread::Builder::new().spawn_scoped(scope, force_on_signal) {
            tracing::warn!(%cause, "cannot watch for a second signal");
        }
        if !wait_aloud(server, timeout) {
            let sessions = server.sessions().len();
            tracing::warn!(sessions, "the drain timeout has passed; cancelling what still runs");
        }
        watcher.close();
    });
}

/// Waits for the server to stop, and says what it waits for if that takes noticeably long.
fn wait_aloud(server: &Server, timeout: Duration) -> bool {
    let moment = timeout.min(Duration::from_millis(500));
    if server.wait_timeout(moment) {
        return true;
    }
    if moment < timeout {
        let sessions = server.sessions().len();
        tracing::warn!(sessions, ?timeout, "waiting for requests; signal again to cancel them");
    }
    server.wait_timeout(timeout - moment)
}
