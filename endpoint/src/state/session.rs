//! ```text
//! vacant -> idle <-> p1 <-> .. pn -> cn -> .. c1 -> shutdown -> vacant      idle -> shutdown
//! ```

use std::fmt;

use ringport_wire::frame::Shutdown::{self, Forceful, Graceful};

use super::Transition;

/// A session's state is how many requests it is running and whether it has been told to end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SessionState {
    Vacant,
    Idle,
    /// `pn`, with n of 1 or more.
    Processing(u32),
    /// `cn`, with n of 1 or more.
    Closing(u32),
    Shutdown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SessionEvent {
    Connect,
    Request,
    Response,
    /// From either side. A lost link is a forceful one.
    Shutdown(Shutdown),
    /// The collector's visit, which finds a sub-channel `unread` or not.
    Collect {
        unread: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SessionEffect {
    /// Start the request.
    Admit,
    /// Answer the request with "session closed".
    Refuse,
    /// Tell the running requests that the session is ending.
    AnnounceClosing,
    /// Cancel the running requests, and count every sub-channel as completed.
    CancelAll,
    /// Let the worker thread end, and with it the sending direction of the link.
    ReleaseThread,
    /// Free the link and the session's objects.
    Free,
}

impl SessionState {
    #[inline]
    pub(crate) fn on(self, event: SessionEvent) -> Transition<Self, SessionEffect> {
        use SessionEffect::*;
        use SessionEvent as On;
        use SessionState::*;

        Some(match (self, event) {
            (Vacant, On::Connect) => (Idle, &[]),

            (Idle, On::Request) => (Processing(1), &[Admit]),
            (Idle, On::Shutdown(Graceful)) => (Shutdown, &[ReleaseThread]),
            (Idle, On::Shutdown(Forceful)) => (Shutdown, &[CancelAll, ReleaseThread]),

            (Processing(n), On::Request) => (Processing(n + 1), &[Admit]),
            (Processing(1), On::Response) => (Idle, &[]),
            (Processing(n), On::Response) => (Processing(n - 1), &[]),
            (Processing(n), On::Shutdown(Graceful)) => (Closing(n), &[AnnounceClosing]),
            (Processing(n), On::Shutdown(Forceful)) => (Closing(n), &[AnnounceClosing, CancelAll]),

            (Closing(1), On::Response) => (Shutdown, &[ReleaseThread]),
            (Closing(n), On::Response) => (Closing(n - 1), &[]),

            (Closing(_) | Shutdown, On::Request) => (self, &[Refuse]),
            (Closing(_) | Shutdown, On::Shutdown(Forceful)) => (self, &[CancelAll]),
            (Closing(_) | Shutdown | Vacant, On::Shutdown(_)) => (self, &[]),

            (Shutdown, On::Collect { unread: false }) => (Vacant, &[Free]),
            (_, On::Collect { .. }) => (self, &[]),

            (_, On::Connect) | (Vacant, On::Request) | (_, On::Response) => return None,
        })
    }
}

impl fmt::Display for SessionState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Vacant => f.write_str("vacant"),
            Self::Idle => f.write_str("idle"),
            Self::Processing(n) => write!(f, "p{n}"),
            Self::Closing(n) => write!(f, "c{n}"),
            Self::Shutdown => f.write_str("shutdown"),
        }
    }
}
