//! The settings of `serve`.
//!
//! A field holds only what the user said, and is empty otherwise. Defaults, files and names are
//! resolved by the methods, so the flags can be laid over a config file field by field first.
//! That is also why a switch is an `Option<bool>`: `--insecure=false` undoes the file's `true`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{ArgMatches, FromArgMatches};
use ringport_endpoint::{Server, ServerBuilder};
use ringport_wire::Result;
use ringport_wire::address::{self, Entry};

use super::access::Access;
#[cfg(feature = "groups")]
use super::broker::BrokerOptions;
#[cfg(feature = "graph")]
use super::graph::GraphOptions;
use super::limits::{LimitOptions, TimeOptions};
use super::{config, metrics};
use crate::failure::one_line;
use crate::failure::{Failure, Outcome};
use crate::log::Log;
use crate::values::duration;

const DEFAULT_ADDRESS: &str = "default";
const DEFAULT_DRAIN_TIMEOUT: Duration = Duration::from_secs(10);

const NOTES: &str = "\
When it is ready it prints `listening on ADDRESS`, with the real port in place of each 0. Ctrl-C or \
SIGTERM lets running requests finish, and a second one cancels them.

Services:
  groups  keeps queues and broadcast groups
  graph   hosts a cell graph, with --graph, and runs jobs for peers, with --allow-jobs
  echo    replies with the request's body and blobs
  sleep   waits for the milliseconds in the body, or until it is cancelled
  count   streams the lines 1 to N, for the N in the body

Examples:
  ringport serve db
  ringport serve db,tcp://127.0.0.1:7400 --token-file token.txt
  ringport serve --config ringport.toml --max-message 1MiB";

#[derive(Debug, Default, clap::Args)]
#[command(after_help = NOTES)]
pub(crate) struct Options {
    /// Listen on every entry of this, such as db,tcp://127.0.0.1:7400 [default: systemd's sockets, else default]
    address: Option<String>,

    /// Read settings from a TOML file, whose keys are `address` and these options. Flags win
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,

    /// Share the address with other servers that say the same, which may start and stop at any time
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "true", hide_possible_values = true)]
    shared: Option<bool>,

    /// How long running requests get after Ctrl-C or SIGTERM [default: 10s]
    #[arg(long, value_name = "TIME", value_parser = duration)]
    drain_timeout: Option<Duration>,

    /// Exit once there has been no session for this long [default: 0, for never]
    #[arg(long, value_name = "TIME", value_parser = duration)]
    exit_when_idle: Option<Duration>,

    /// Serve Prometheus metrics at http://HOST:PORT/metrics [default: off]
    #[arg(long, value_name = "HOST:PORT", value_parser = metrics::parse_address)]
    metrics: Option<String>,

    /// Do not publish the status board that `ringport top` reads
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "true", hide_possible_values = true)]
    no_board: Option<bool>,

    /// Do not offer zstd and deflate to clients that ask for compression
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "true", hide_possible_values = true)]
    no_compression: Option<bool>,

    #[command(flatten)]
    pub(super) log: Log,

    #[command(flatten)]
    access: Access,

    #[command(flatten)]
    times: TimeOptions,

    #[command(flatten)]
    limits: LimitOptions,

    #[cfg(feature = "groups")]
    #[command(flatten)]
    pub(super) broker: BrokerOptions,

    #[cfg(feature = "graph")]
    #[command(flatten)]
    pub(super) graph: GraphOptions,
}

impl Options {
    /// Merges in the config file, if there is one. The `flags` that made these options override it.
    pub(crate) fn add_config(&mut self, flags: &ArgMatches) -> Outcome {
        if let Some(path) = &self.config {
            let mut merged = config::read(path)?;
            merged.access.drop_overridden_by(&self.access);
            merged
                .update_from_arg_matches(flags)
                .map_err(|error| Failure::Usage(one_line(error)))?;
            *self = merged;
        }
        self.access.check_combination().map_err(|mistake| Failure::Usage(mistake.into()))
    }

    /// Checks each value by itself, and not how the values go together.
    pub(super) fn check_values(&self) -> Result<()> {
        address::parse(self.address())?;
        self.access.ids()?;
        self.limits.check_ranges()
    }

    pub(super) fn address(&self) -> &str {
        self.address.as_deref().unwrap_or(DEFAULT_ADDRESS)
    }

    /// Takes the sockets that systemd has passed for the address, unless one has been given.
    pub(super) fn default_address_to(&mut self, passed: Option<String>) {
        self.address = self.address.take().or(passed);
    }

    pub(super) fn is_shared(&self) -> bool {
        self.shared == Some(true)
    }

    /// The token file, if no entry of the address needs a token.
    pub(super) fn unused_token_file(&self) -> Option<&Path> {
        let is_local = |entry: &Entry| matches!(entry, Entry::Name(_) | Entry::Path(_));
        let is_spare = address::parse(self.address()).is_ok_and(|it| it.iter().all(is_local));
        self.access.token_file.as_deref().filter(|_| is_spare)
    }

    pub(super) fn drain_timeout(&self) -> Duration {
        self.drain_timeout.unwrap_or(DEFAULT_DRAIN_TIMEOUT)
    }

    pub(super) fn exit_when_idle(&self) -> Option<Duration> {
        self.exit_when_idle.filter(|time| !time.is_zero())
    }

    pub(super) fn metrics(&self) -> Option<&str> {
        self.metrics.as_deref().filter(|address| *address != metrics::OFF)
    }

    /// A server with these settings and no services.
    pub(super) fn builder(&self) -> Result<ServerBuilder> {
        let builder = Server::builder().shared(self.is_shared());
        #[cfg(feature = "board")]
        let builder = builder.status_board(self.no_board != Some(true));
        #[cfg(feature = "compression")]
        let builder = match self.no_compression {
            Some(true) => builder,
            _ => builder.stages(ringport_pipeline::compression::all()),
        };
        self.access.apply(self.times.apply(builder.limits(self.limits.resolve())))
    }
}
