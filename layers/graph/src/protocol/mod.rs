//! What is asked of a served graph, and what it answers. The order of variants is the wire's.
//!
//! `spec/graph.md` has the protocol, and defines the words *order*, *parcel*, *report* and *ending*.

#[cfg(test)]
mod golden;
pub(crate) mod parcel;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::data::{Checksum, Content, Type};
use crate::status::Status;

/// The name under which a server offers its graph.
pub const SERVICE: &str = "graph";

/// Every request starts with the newest version that its client speaks.
pub(crate) const VERSION: u16 = 1;

/// One request to a served graph.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Order {
    /// Answered with a [`GetAnswer`], once the accessor is not pending and its mark is not
    /// `unless`.
    Get { accessor: String, unless: Option<Checksum> },
    /// Answered with nothing. The order's parcel has the bytes of the values.
    Commit { changes: Vec<(String, Setting)>, conditions: Vec<(String, Option<Checksum>)> },
    /// Answered with nothing, once no cell is pending.
    Settle,
    /// Answered with a [`Status`].
    Status { cell: String },
    /// Answered with a string.
    Log { cell: String },
    /// Answered with nothing but the encoded list of cells as the parcel's one buffer.
    List,
    /// Answered with the number of failures that were cleared.
    Retry { cell: String },

    /// Answered with an [`Offer`].
    Propose { inputs: Vec<Checksum> },
    /// Answered with a [`Report`]. The order's parcel has the inputs that the peer lacks.
    Run(PeerJob),
    /// Answered with nothing but the bytes as the parcel's one buffer.
    Fetch { checksum: Checksum },

    /// Answered with a record for each [`WorkerEvent`], for as long as the worker is registered.
    Register { name: String, version: String },
    /// Answered with the job's pins and their values, whose bytes are in the parcel.
    Claim { ticket: u64 },
    /// Answered with nothing. The order's parcel has the bytes of the result.
    Deliver { ticket: u64, report: Report },

    // A host of release 0.1.0 refuses the rest with `INVALID`.
    /// Answered with a [`Recalled`]. With `waits`, an equal job that is running is waited for.
    Recall { key: Checksum, waits: bool },
    /// As `Run`, with the indices of the inputs that are executable. Answered with a [`Report`], and
    /// whether the result is executable.
    RunWithModes { job: PeerJob, executable: Vec<u32> },
    /// Answered with a content, whose bytes are the parcel's one buffer.
    Authored { accessor: String },
    /// Answered with nothing.
    Force { cell: String },
    /// Answered with nothing but a graph file as the parcel's one buffer.
    Export,
}

/// What follows an [`Order::Commit`] in its parcel: the index of each change that a person has
/// typed, and its text. A host that reads this takes the text in place of the change's value.
pub(crate) type TypedTexts = Vec<(u32, String)>;

/// A peer's answer to [`Order::Recall`].
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Recalled {
    Unknown,
    Running,
    /// The parcel's one buffer is the record of the outcome, as the state folder has it.
    Stored,
}

/// One change of an edit, as it travels. A value's bytes are in the parcel.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Setting {
    Value(Content),
    Checksum(Checksum),
    Unset,
}

/// The answer to [`Order::Get`]. If the status is ready, the parcel has the value's bytes.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct GetAnswer {
    pub(crate) status: Status,
    /// Stands for the status in the next `Get`.
    pub(crate) mark: Checksum,
}

/// A peer's answer to [`Order::Propose`]: whether it would take a job, and what it would need.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Offer {
    /// The peer's id, as it appears in routes.
    pub(crate) id: u64,
    /// How many jobs it runs at once.
    pub(crate) places: u32,
    /// Whether it is likely to take one now.
    pub(crate) has_room: bool,
    /// Indices of the inputs that it would have to be sent.
    pub(crate) lacks: Vec<u32>,
}

/// A transformation, for a peer to run.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct PeerJob {
    /// The name of the cell, which is only for the peer's log.
    pub(crate) cell: String,
    pub(crate) program: PeerProgram,
    pub(crate) pins: Vec<String>,
    pub(crate) inputs: Vec<Content>,
    pub(crate) result: Option<Type>,
    /// Whether to run it even if its outcome is stored.
    pub(crate) is_retry: bool,
    /// The graphs that it has passed through, starting with its origin.
    pub(crate) route: Vec<u64>,
}

/// The kinds of program that can run in another process.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum PeerProgram {
    /// The script is the input after the pins.
    Shell {
        environment: BTreeMap<String, String>,
    },
    Worker {
        name: String,
        version: String,
    },
}

/// How a job that a peer or a worker ran has ended, and what it printed.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Report {
    pub(crate) ending: Ending,
    pub(crate) log: String,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Ending {
    Made(Content),
    /// The job failed, and would fail again.
    Failed(String),
    /// The job did not finish, and may work another time, or in another place.
    Interrupted(String),
}

/// What a host tells a worker, as a record of its [`Order::Register`].
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum WorkerEvent {
    /// The first record.
    Welcome,
    Job {
        ticket: u64,
    },
    /// Nobody needs the job any more. The worker must still deliver it before it gets the next.
    Cancel {
        ticket: u64,
    },
}
