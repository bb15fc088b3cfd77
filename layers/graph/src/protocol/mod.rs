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

/// Each variant says what it is answered with.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Order {
    /// A [`Sight`], once the accessor is not pending and its mark is not `unless`.
    Get { accessor: String, unless: Option<Checksum> },
    /// Nothing. The parcel has the bytes of the values.
    Commit { changes: Vec<(String, Setting)>, conditions: Vec<(String, Option<Checksum>)> },
    /// Nothing, once no cell is pending.
    Settle,
    /// A [`Status`].
    Status { cell: String },
    /// A string.
    Log { cell: String },
    /// Nothing, with the encoded list of cells as the parcel's one buffer.
    List,
    /// The number of failures that were cleared.
    Retry { cell: String },

    /// An [`Offer`].
    Propose { inputs: Vec<Checksum> },
    /// A [`Report`]. The parcel has the inputs that the peer lacks.
    Run(Errand),
    /// Nothing, with the bytes as the parcel's one buffer.
    Fetch { checksum: Checksum },

    /// A stream of [`Summons`], for as long as the worker is registered.
    Register { name: String, version: String },
    /// The pins and their values, whose bytes are in the parcel.
    Claim { ticket: u64 },
    /// Nothing. The parcel has the bytes of the result.
    Deliver { ticket: u64, report: Report },
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Setting {
    Value(Content),
    Checksum(Checksum),
    Unset,
}

/// If it is ready, the parcel has its bytes.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Sight {
    pub(crate) status: Status,
    /// Stands for the status in the next `Get`.
    pub(crate) mark: Checksum,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Offer {
    /// What stands for the peer in a route.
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
pub(crate) struct Errand {
    /// For the peer's log.
    pub(crate) cell: String,
    pub(crate) program: Portable,
    pub(crate) pins: Vec<String>,
    pub(crate) inputs: Vec<Content>,
    pub(crate) result: Option<Type>,
    /// Whether to run it even if its outcome is stored.
    pub(crate) is_retry: bool,
    /// The graphs that it has passed through, starting with its origin.
    pub(crate) route: Vec<u64>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Portable {
    /// The script is the input after the pins.
    Shell {
        environment: BTreeMap<String, String>,
    },
    Worker {
        name: String,
        version: String,
    },
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Report {
    pub(crate) ending: Ending,
    pub(crate) log: String,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Ending {
    Made(Content),
    /// It would fail again.
    Failed(String),
    /// It may work another time, or in another place.
    Interrupted(String),
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Summons {
    /// The first record.
    Welcome,
    Job {
        ticket: u64,
    },
    /// The job must be delivered all the same, before the next comes.
    Cancel {
        ticket: u64,
    },
}
