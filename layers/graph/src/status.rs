//! What a graph says about itself.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use ringport_common::text::printable;
use ringport_wire::{Code, Error};
use serde::{Deserialize, Serialize};

use super::data::Content;

/// The state of a cell.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Status {
    /// It has no value, and will have none until something is changed. The causes are the cells at
    /// the root of that, which may be this one. There is at least one.
    Void(Vec<Cause>),
    /// It is being computed, or something upstream is.
    Pending,
    /// It has a value, which agrees with every edit so far.
    Ready(Content),
}

/// A cell that is void for a reason of its own.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Cause {
    /// Its name.
    pub cell: String,
    /// The kind of trouble.
    pub reason: Reason,
    /// The trouble, for people.
    pub message: String,
    /// What its job printed. This is the job's own text, so escape it before a terminal sees it.
    pub log: String,
}

/// Why a cell is void.
// The order is part of the protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Reason {
    /// It has not been set.
    Unset,
    /// A conversion, a path or a schema does not fit the value.
    Invalid,
    /// Its code failed. For a transformer, that is cached until it is retried.
    Failed,
    /// Its job could not start or was killed. That is not cached.
    Interrupted,
    /// Its bytes are gone, and cannot be computed again.
    Lost,
    /// It is a reactor that kept editing cells in a loop.
    Runaway,
    /// It would have to run a job, and the graph is a dry run.
    NotRun,
    /// It is no longer in the graph.
    Removed,
}

/// What kind of item a cell is.
// The order is part of the protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Role {
    /// A [`Cell`](super::Cell) that can be set.
    Source,
    /// A [`Cell`](super::Cell) that follows another, or a macro's pin in its subgraph.
    Copy,
    /// A [`Structured`](super::Structured) cell.
    Structured,
    /// The result of a [`Transformer`](super::Transformer).
    Transformer,
    /// The outputs of a [`Reactor`](super::Reactor).
    Reactor,
    /// The result of a [`Macro`](super::Macro).
    Macro,
}

/// A cell in a listing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CellInfo {
    /// Its name.
    pub name: String,
    /// What it is.
    pub role: Role,
    /// Its state. The causes in a listing have no logs.
    pub status: Status,
    /// Whether a job is running for it.
    pub is_running: bool,
    /// The cells that it reads, each with the path that it reads there, as in `.servers[0]`.
    pub inputs: Vec<(String, String)>,
}

/// Counts, for progress and for monitoring.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Cells in the graph.
    pub cells: usize,
    /// Transformers that are pending.
    pub pending: usize,
    /// Jobs of transformers and reactors that have begun and not ended, needed or not.
    pub running: usize,
    /// Jobs of transformers whose code has run to its end, here or on a peer.
    pub ran: u64,
    /// Jobs of transformers that were found in a store outside memory.
    pub cached: u64,
    /// Bytes of buffers and results in memory.
    pub memory: usize,
}

/// What happens to a transformer's job. A result that is found in a cache makes no event.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Event<'a> {
    /// Its code begins to run.
    #[non_exhaustive]
    Started {
        /// The first of the cells that want it.
        cell: &'a str,
        /// Why it runs again, such as which pins have changed since the cell's job last ran. That
        /// takes a [folder](super::GraphBuilder::folder). It is not escaped.
        reason: Option<&'a str>,
    },
    /// Its code, or a reactor's, has printed something. What a job prints on a peer or a worker
    /// comes when it ends.
    #[non_exhaustive]
    Printed {
        /// As at its start.
        cell: &'a str,
        /// They may end in the middle of a line, and are not escaped.
        bytes: &'a [u8],
    },
    /// Its code has ended.
    #[non_exhaustive]
    Ended {
        /// As at its start.
        cell: &'a str,
        /// How long it took.
        time: Duration,
        /// Why it has no result. The code of a job that nobody needs any more is `Cancelled`.
        error: Option<&'a Error>,
    },
}

/// Why one node of the graph has no value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Fault {
    pub(super) reason: Reason,
    pub(super) message: String,
    pub(super) log: Option<Arc<str>>,
}

impl Fault {
    pub(super) fn new(reason: Reason, message: impl AsRef<str>) -> Arc<Self> {
        Self::with_log(reason, message, None)
    }

    pub(super) fn with_log(
        reason: Reason,
        message: impl AsRef<str>,
        log: Option<Arc<str>>,
    ) -> Arc<Self> {
        let message = ringport_common::text::truncate(message.as_ref(), super::limits::MAX_MESSAGE);
        Arc::new(Self { reason, message: message.into(), log })
    }

    /// Whether the job itself is to blame, and not this machine or its store.
    pub(super) fn is_code_failure(&self) -> bool {
        self.reason == Reason::Failed
    }

    /// Whether the same job would end the same way if it ran again, so that the fault can be
    /// cached.
    pub(super) fn is_lasting(&self) -> bool {
        !matches!(self.reason, Reason::Interrupted | Reason::NotRun)
    }
}

/// Whether an error comes from the world around the code, and so says nothing about the next run.
pub(super) fn is_transient(error: &Error) -> bool {
    use Code::{Busy, Cancelled, ConnectionLost, System, TimedOut, Unreachable};
    matches!(error.code(), System | Busy | TimedOut | Unreachable | ConnectionLost | Cancelled)
}

impl Cause {
    /// The error of reading `accessor`, which is void for these causes.
    pub(super) fn error(accessor: &str, causes: &[Self]) -> Error {
        let messages = causes.iter().map(|cause| match accessor.strip_prefix(&*cause.cell) {
            Some(path) if path.is_empty() || path.starts_with(['.', '[']) => cause.message.clone(),
            _ => format!("`{}`: {}", cause.cell, cause.message),
        });
        Error::new(
            Code::Void,
            format!("`{accessor}` is void: {}", messages.collect::<Vec<_>>().join("; ")),
        )
    }
}

/// On one line, without the log, and safe for a terminal.
impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "`{}`: {}", printable(&self.cell), printable(&self.message))
    }
}
