//! A graph as a service: its clients, its workers, and the peers that run its jobs.
//!
//! `spec/graph.md` has the protocol.

mod client;
#[cfg(test)]
mod golden;
mod host;
mod parcel;
mod peers;
mod places;
mod protocol;
mod registry;
mod worker;

pub use self::client::Client;
pub(super) use self::client::Poller;
pub use self::host::Host;
pub(super) use self::peers::{Offered, Peers};
pub(super) use self::places::Places;
pub(super) use self::registry::Registry;
pub use self::worker::{Assignment, Worker};

/// The name under which a server offers its graph.
pub const SERVICE: &str = "graph";

/// The `tracing` target of the line that a host logs for each script that it runs for a peer.
pub const JOB_LOG: &str = "ringport::graph::jobs";
