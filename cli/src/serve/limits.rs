//! The settings of `serve` that bound what a client gets. The defaults are the library's.

use std::time::Duration;

use ringport_endpoint::ServerBuilder;
use ringport_wire::Result;
use ringport_wire::limits::Limits;

use crate::values::{count, duration, positive_duration, size};

#[derive(Debug, Default, clap::Args)]
#[command(next_help_heading = "Times")]
pub(super) struct TimeOptions {
    /// Shut a session down once it has been idle for this long [default: 0, for never]
    #[arg(long, value_name = "TIME", value_parser = duration)]
    idle_timeout: Option<Duration>,

    /// How soon to notice a TCP peer that has vanished; less than 4s acts as 4s [default: 30s]
    #[arg(long, value_name = "TIME", value_parser = positive_duration)]
    keep_alive: Option<Duration>,

    /// How long a new connection has for its handshake [default: 5s]
    #[arg(long, value_name = "TIME", value_parser = positive_duration)]
    handshake_timeout: Option<Duration>,
}

#[derive(Debug, Default, clap::Args)]
#[command(next_help_heading = "Limits")]
pub(super) struct LimitOptions {
    /// Sessions at once [default: 4096]
    #[arg(long, value_name = "N", value_parser = count)]
    max_sessions: Option<usize>,

    /// Further sessions that only admins get [default: 8]
    #[arg(long, value_name = "N", value_parser = count)]
    admin_sessions: Option<usize>,

    /// Requests in flight in one session [default: 4096]
    #[arg(long, value_name = "N", value_parser = count)]
    max_requests: Option<usize>,

    /// The largest request, reply or record [default: 64MiB]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    max_message: Option<usize>,

    /// What the server holds for one session [default: 512MiB]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    session_memory: Option<usize>,

    /// How far a stream's writer may be ahead of its reader [default: 1MiB]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    stream_window: Option<usize>,

    /// Each of a session's two rings: a power of two [default: 64KiB]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    ring_size: Option<usize>,

    /// Blobs on one message, and those over 64 KiB that the server holds for one session [default: 64]
    #[arg(long, value_name = "N", value_parser = count)]
    max_blobs: Option<usize>,

    /// Those blobs together [default: 4GiB]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    max_blob_bytes: Option<usize>,

    /// Handlers that run at once, other than inline ones [default: 1024]
    #[arg(long, value_name = "N", value_parser = count)]
    max_handlers: Option<usize>,

    /// The same, for one session [default: 256]
    #[arg(long, value_name = "N", value_parser = count)]
    session_handlers: Option<usize>,
}

impl TimeOptions {
    pub(super) fn apply(&self, mut builder: ServerBuilder) -> ServerBuilder {
        if let Some(timeout) = self.idle_timeout.filter(|timeout| !timeout.is_zero()) {
            builder = builder.idle_timeout(timeout);
        }
        if let Some(limit) = self.keep_alive {
            builder = builder.keep_alive(limit);
        }
        if let Some(timeout) = self.handshake_timeout {
            builder = builder.handshake_timeout(timeout);
        }
        builder
    }
}

impl LimitOptions {
    pub(super) fn resolve(&self) -> Limits {
        let mut limits = Limits::default();
        limits.max_sessions = self.max_sessions.unwrap_or(limits.max_sessions);
        limits.admin_sessions = self.admin_sessions.unwrap_or(limits.admin_sessions);
        limits.max_requests = self.max_requests.unwrap_or(limits.max_requests);
        limits.max_message = self.max_message.unwrap_or(limits.max_message);
        limits.session_memory = self.session_memory.unwrap_or(limits.session_memory);
        limits.stream_window = self.stream_window.unwrap_or(limits.stream_window);
        limits.ring_size = self.ring_size.unwrap_or(limits.ring_size);
        limits.max_blobs = self.max_blobs.unwrap_or(limits.max_blobs);
        limits.max_blob_bytes = self.max_blob_bytes.map_or(limits.max_blob_bytes, |n| n as u64);
        limits.max_handlers = self.max_handlers.unwrap_or(limits.max_handlers);
        limits.session_handlers = self.session_handlers.unwrap_or(limits.session_handlers);
        limits
    }

    /// Checks the range of each limit except `session_memory`, whose range depends on another
    /// limit.
    pub(super) fn check_ranges(&self) -> Result<()> {
        let mut limits = self.resolve();
        limits.session_memory = usize::MAX;
        limits.terms().map(drop)
    }
}
