//! The messages of the admin services, which every server has.

use serde::{Deserialize, Serialize};

use crate::frame::Shutdown;
use crate::link::LinkKind;

/// Names that start with this are ringport's own.
pub const RESERVED_PREFIX: &str = "ringport.";
/// Takes an empty body, and streams one [`SessionInfo`] a record.
pub const SESSIONS: &str = "ringport.sessions";
/// Takes a [`ShutdownSession`], and replies with an empty body.
pub const SHUTDOWN: &str = "ringport.shutdown";

/// A session, as it was at one moment.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SessionInfo {
    /// Its id.
    pub id: u64,
    /// What the client calls itself. This is the client's text: escape it before you show it.
    pub label: String,
    /// Who the client is: its user and process, or its network address.
    pub peer: String,
    /// The kind of link.
    pub link: LinkKind,
    /// The state by its short name: `idle`, `p3`, `c1` or `shutdown`.
    pub state: String,
    /// Milliseconds since the handshake.
    pub age_ms: u64,
    /// What has crossed the link.
    pub traffic: Traffic,
    /// The requests that have not finished.
    pub requests: Vec<RequestInfo>,
}

/// What has crossed a link since the handshake.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Traffic {
    /// Requests received.
    pub requests: u64,
    /// Requests answered with an error.
    pub errors: u64,
    /// Bytes of request bodies and records received.
    pub bytes_in: u64,
    /// Bytes of reply bodies and records sent.
    pub bytes_out: u64,
}

/// A server's totals since it started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Stats {
    /// Sessions now.
    pub sessions: u64,
    /// Requests running now.
    pub requests_running: u64,
    /// Sessions that have been opened.
    pub sessions_opened: u64,
    /// Connections refused in the handshake.
    pub sessions_refused: u64,
    /// Sessions that the server ended because the client broke the protocol.
    pub sessions_dropped: u64,
    /// The traffic of all sessions, past and present.
    pub traffic: Traffic,
}

/// A request that has not finished.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RequestInfo {
    /// Its id on the wire.
    pub id: u32,
    /// The service that it calls.
    pub service: String,
    /// The state by its short name: `processing`, `sco`, `sce`, `scc`, `scf` or `sce_f`.
    pub state: String,
    /// Whether it has been asked to stop.
    pub cancelled: bool,
}

/// Asks for a session to be shut down.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ShutdownSession {
    /// The session's id.
    pub session: u64,
    /// How.
    pub mode: Shutdown,
}

#[doc(hidden)]
impl SessionInfo {
    pub fn new(id: u64, label: String, peer: String, link: LinkKind) -> Self {
        let (state, traffic, requests) = Default::default();
        Self { id, label, peer, link, state, age_ms: 0, traffic, requests }
    }
}

#[doc(hidden)]
impl RequestInfo {
    pub fn new(id: u32, service: String, state: String, cancelled: bool) -> Self {
        Self { id, service, state, cancelled }
    }
}

#[doc(hidden)]
impl Stats {
    pub fn count_session(&mut self, running: u32, traffic: Traffic) {
        self.sessions += 1;
        self.requests_running += u64::from(running);
        self.count_traffic(traffic);
    }

    pub fn count_traffic(&mut self, more: Traffic) {
        let total = &mut self.traffic;
        total.requests = total.requests.wrapping_add(more.requests);
        total.errors = total.errors.wrapping_add(more.errors);
        total.bytes_in = total.bytes_in.wrapping_add(more.bytes_in);
        total.bytes_out = total.bytes_out.wrapping_add(more.bytes_out);
    }
}
