//! What is asked of a served graph, and what it answers. The order of variants is the wire's.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::data::{Checksum, Content, Type};
use crate::status::Status;

/// Every request starts with the newest version that its client speaks.
pub(super) const VERSION: u16 = 1;

/// Each variant says what it is answered with.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Order {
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
pub(super) enum Setting {
    Value(Content),
    Checksum(Checksum),
    Unset,
}

/// If it is ready, the parcel has its bytes.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Sight {
    pub(super) status: Status,
    /// Stands for the status in the next `Get`.
    pub(super) mark: Checksum,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Offer {
    /// What stands for the peer in a route.
    pub(super) id: u64,
    /// How many jobs it runs at once.
    pub(super) places: u32,
    /// Whether it is likely to take one now.
    pub(super) has_room: bool,
    /// Indices of the inputs that it would have to be sent.
    pub(super) lacks: Vec<u32>,
}

/// A transformation, for a peer to run.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Errand {
    /// For the peer's log.
    pub(super) cell: String,
    pub(super) program: Portable,
    pub(super) pins: Vec<String>,
    pub(super) inputs: Vec<Content>,
    pub(super) result: Option<Type>,
    /// Whether to run it even if its outcome is stored.
    pub(super) is_retry: bool,
    /// The graphs that it has passed through, starting with its origin.
    pub(super) route: Vec<u64>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Portable {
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
pub(super) struct Report {
    pub(super) ending: Ending,
    pub(super) log: String,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Ending {
    Made(Content),
    /// It would fail again.
    Failed(String),
    /// It may work another time, or in another place.
    Interrupted(String),
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Summons {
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
