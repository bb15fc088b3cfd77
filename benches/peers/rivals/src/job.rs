//! The instructions that the parent gives a server or client process.

use std::path::PathBuf;
use std::time::Duration;

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use crate::python::{self, Script};
use crate::work::Work;

/// A way to call another process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
#[value(rename_all = "snake_case")]
pub enum Contestant {
    Ringport,
    RingportInline,
    RingportTcp,
    RingportTcpInline,
    RingportC,
    RingportBatches,
    RingportReconnecting,
    TokioToDefault,
    TokioToDefaultCurrent,
    TokioToAsync,
    TokioToAsyncCurrent,
    ChannelThread,
    ChannelInline,
    Floor,
    Ring,
    Iceoryx2,
    Aeron,
    Unix,
    TokioUnix,
    TokioUnixCurrent,
    Tcp,
    IpcChannel,
    Tonic,
    GrpcRingport,
    GrpcRingportCurrent,
    GrpcTonic,
    GrpcTonicCurrent,
    #[value(skip)]
    Python(Script),
}

impl Contestant {
    /// The contestant with this key, or an error that lists the keys.
    pub fn parse(key: &str) -> Result<Self, String> {
        let all = || Self::value_variants().iter().copied().chain(python::all());
        let keys = || all().map(Self::key).collect::<Vec<_>>().join(", ");
        all().find(|it| it.key() == key).ok_or_else(|| format!("choose from {}", keys()))
    }

    /// Its name in JSON and on the command line.
    pub fn key(self) -> &'static str {
        self.names().0
    }

    /// Its name in tables.
    pub fn label(self) -> &'static str {
        self.names().1
    }

    /// Whether it uses tokio's current-thread runtime in place of the multi-thread one.
    pub fn is_current_thread(self) -> bool {
        matches!(
            self,
            Self::TokioToDefaultCurrent
                | Self::TokioToAsyncCurrent
                | Self::TokioUnixCurrent
                | Self::GrpcRingportCurrent
                | Self::GrpcTonicCurrent
        )
    }

    fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::RingportInline => ("ringport_inline", "ringport, inline"),
            Self::Ringport => ("ringport", "ringport"),
            Self::RingportTcpInline => ("ringport_tcp_inline", "ringport over TCP, inline"),
            Self::RingportTcp => ("ringport_tcp", "ringport over TCP"),
            Self::RingportC => ("ringport_c", "ringport from C, inline"),
            Self::RingportBatches => ("ringport_batches", "ringport, in batches"),
            Self::RingportReconnecting => ("ringport_reconnecting", "ringport, reconnecting"),
            Self::TokioToDefault => ("tokio_to_default", "ringport, tokio to default service"),
            Self::TokioToDefaultCurrent => {
                ("tokio_to_default_current", "ringport, tokio to default service, current-thread")
            }
            Self::TokioToAsync => ("tokio_to_async", "ringport, tokio to async service"),
            Self::TokioToAsyncCurrent => {
                ("tokio_to_async_current", "ringport, tokio to async service, current-thread")
            }
            Self::ChannelThread => ("channel_thread", "channel, handler thread"),
            Self::ChannelInline => ("channel_inline", "channel, inline callback"),
            Self::Floor => ("floor", "bare floor"),
            Self::Ring => ("ring", "bare ring"),
            Self::Iceoryx2 => ("iceoryx2", "iceoryx2"),
            Self::Aeron => ("aeron", "Aeron IPC"),
            Self::Unix => ("unix", "Unix socket"),
            Self::TokioUnix => ("tokio_unix", "tokio's Unix socket"),
            Self::TokioUnixCurrent => ("tokio_unix_current", "tokio's Unix socket, current-thread"),
            Self::Tcp => ("tcp", "plain TCP"),
            Self::IpcChannel => ("ipc_channel", "ipc-channel"),
            Self::Tonic => ("tonic", "tonic"),
            Self::GrpcRingport => ("grpc_ringport", "ringport::grpc"),
            Self::GrpcRingportCurrent => {
                ("grpc_ringport_current", "ringport::grpc, current-thread")
            }
            Self::GrpcTonic => ("grpc_tonic", "tonic"),
            Self::GrpcTonicCurrent => ("grpc_tonic_current", "tonic, current-thread"),
            Self::Python(script) => script.names(),
        }
    }
}

/// What a client does, again and again. One repetition is a *step*.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Pattern {
    /// Calls, and waits for the reply.
    Call,
    /// Takes the oldest of [`IN_FLIGHT`] replies, and sends another request.
    Pipelined,
    /// Reads a record of an endless stream.
    Stream,
    /// Connects, calls and closes.
    Connect,
    /// Calls with a sealed blob attached. In Python, fills an array and sends it.
    Blob,
    /// Takes no steps, but holds sessions open.
    Idle,
}

/// Requests in flight under [`Pattern::Pipelined`].
pub const IN_FLIGHT: usize = 32;

/// What a caller does before each step. It is not timed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Pause {
    None,
    Sleep(Duration),
    /// Counts towards the CPU time of a call, as a handler's computing does.
    Compute(Work),
}

/// Who calls, and what both sides do besides. The default is one caller of a plain echo.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Load {
    /// Threads or tasks in a client process. They share one of ringport's clients, or have a
    /// socket each.
    pub callers: usize,
    pub pause: Pause,
    /// What ringport's blocking services and the blocking sockets compute for each request.
    pub handler: Work,
}

impl Default for Load {
    fn default() -> Self {
        Self { callers: 1, pause: Pause::None, handler: Work::default() }
    }
}

/// A contestant and its work: one row of a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub contestant: Contestant,
    pub pattern: Pattern,
    /// Bytes in a request and in its reply, in a record, or in a blob.
    pub size: usize,
    pub load: Load,
}

impl Entry {
    /// Requests in flight at once.
    pub fn depth(&self) -> usize {
        if self.pattern == Pattern::Pipelined { IN_FLIGHT } else { 1 }
    }

    /// Steps between two readings of the clock, which would otherwise limit the throughput.
    /// A pipelined request is in flight for exactly one such batch.
    pub fn batch(&self) -> u64 {
        match self.pattern {
            Pattern::Stream => (64 * 1024 / self.size).max(1) as u64,
            _ => self.depth() as u64,
        }
    }
}

/// A child's instructions.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Job {
    pub entry: Entry,
    /// A folder in memory that only this entry's processes use. Segments in `/dev/shm` whose
    /// names start with its name are removed with it.
    pub folder: PathBuf,
    /// For a client, what its server announced. A server has none.
    pub address: Option<String>,
    pub cpus: Vec<usize>,
    pub parent: u32,
}
