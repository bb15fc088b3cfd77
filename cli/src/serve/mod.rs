//! `ringport serve`: a server, from its ready line to its last session.

mod access;
#[cfg(feature = "groups")]
mod broker;
mod config;
#[cfg(feature = "graph")]
mod graph;
mod idle;
mod limits;
mod metrics;
mod options;
#[cfg(feature = "amqp")]
mod rabbitmq;
mod systemd;

use std::thread;
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use ringport_common::text::printable;
use ringport_endpoint::Server;
use ringport_wire::frame::Shutdown;
use ringport_wire::{Code, Error};
use signal_hook::iterator::Signals;

use self::metrics::Exporter;
pub(crate) use self::options::Options;
use crate::failure::{Failure, Outcome};
use crate::services::{self, READY};
use crate::{interrupt, output};

pub(crate) fn run(mut options: Options) -> Outcome {
    options.log.start();
    options.default_address_to(systemd::passed_address());
    #[cfg(feature = "graph")]
    if options.is_shared() && options.graph.hosts_a_graph() {
        let mistake =
            "--shared does not go with --graph: each member would have a graph of its own";
        return Err(Failure::Usage(mistake.into()));
    }
    check_not_a_file(options.address())?;
    raise_descriptor_limit();
    let mut signals = interrupt::catch()?;
    #[cfg(feature = "graph")]
    if options.graph.runs_jobs() {
        interrupt::catch_hangup_and_quit(&signals.handle())?;
    }
    let builder = services::add(options.builder()?);
    #[cfg(feature = "groups")]
    let builder = options.broker.add_service(builder, options.is_shared())?;
    let exporter = options.metrics().map(Exporter::bind).transpose()?;
    #[cfg(feature = "graph")]
    let graph = options.graph.start(options.unused_token_file())?;
    #[cfg(feature = "graph")]
    let builder = match &graph {
        Some(graph) => graph.add_service(builder),
        None => builder,
    };
    let server = builder.listen(options.address()).map_err(listen_failure)?;
    thread::scope(|scope| {
        // Scrapes are answered until the drain is over.
        let _exporting = exporter.map(|exporter| exporter.start(scope, &server)).transpose()?;
        match output::line(format_args!("{READY}{}", printable(server.address()))) {
            Ok(()) | Err(Failure::OutputClosed) => {}
            Err(failure) => return Err(failure),
        }
        systemd::notify("READY=1");
        idle::await_signal(&server, &mut signals, options.exit_when_idle())?;
        systemd::notify("STOPPING=1");
        drain(&server, signals, options.drain_timeout());
        Ok(())
    })
}

/// Refuses a TOML file that was given in place of the address. Otherwise the server would take the
/// name for that of a socket in the runtime folder, and ignore the file.
fn check_not_a_file(address: &str) -> Outcome {
    let path = std::path::Path::new(address);
    if path.extension().is_some_and(|it| it == "toml") && path.is_file() {
        let cure = "give a config file with --config, or a graph file with --graph";
        return Err(Failure::Usage(format!(
            "`{}` is a file, not an address; {cure}",
            printable(address)
        )));
    }
    Ok(())
}

/// A session takes two descriptors, and the usual soft limit of 1,024 is only there for `select`.
fn raise_descriptor_limit() {
    let files = Resource::RLIMIT_NOFILE;
    if let Err(cause) = getrlimit(files).and_then(|(_, hard)| setrlimit(files, hard, hard)) {
        tracing::warn!(%cause, "cannot raise the descriptor limit; set it with `ulimit -n`");
    }
}

fn listen_failure(error: Error) -> Failure {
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
        if !wait_and_report(server, timeout) {
            let sessions = server.sessions().len();
            tracing::warn!(sessions, "the drain timeout has passed; cancelling what still runs");
        }
        watcher.close();
    });
}

/// Waits for the server to stop, and says what it waits for if that takes noticeably long.
fn wait_and_report(server: &Server, timeout: Duration) -> bool {
    let moment = timeout.min(Duration::from_millis(500));
    if server.wait_timeout(moment).is_ok() {
        return true;
    }
    if moment < timeout {
        let sessions = server.sessions().len();
        tracing::warn!(sessions, ?timeout, "waiting for requests; signal again to cancel them");
    }
    server.wait_timeout(timeout - moment).is_ok()
}
