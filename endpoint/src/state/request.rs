//! ```text
//! nil -> processing -> finished
//!        processing -> sco -> sce | scc -> scf -> finished        sce -> sce_f -> finished
//! ```

use std::fmt;

use super::Transition;

/// A request's state is whether it has been answered and how far its sub-channel has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RequestState {
    Nil,
    Processing,
    /// `sco`: the sub-channel is open.
    Streaming,
    /// `sce`: the service has closed the sub-channel, and the client is still reading.
    Closed,
    /// `scc`: the client wants no more, and the service has not closed the sub-channel yet.
    Completed,
    /// `scf`: both are done with the sub-channel.
    Drained,
    /// `sce_f`: answered, and the client is still reading.
    AnsweredUnread,
    Finished,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RequestEvent {
    /// The request arrived.
    Start,
    /// The service opened the sub-channel.
    Open,
    /// The service closed the sub-channel.
    Close,
    /// The client wants no more from the sub-channel.
    Complete,
    /// The service answered, with a body or an error.
    Answer,
    Cancel,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RequestEffect {
    /// Let the service see the cancel.
    SignalCancel,
    /// The client has completed a sub-channel that is not open yet: repeat that if it opens.
    DeferComplete,
    /// Fail the sub-channel's writers.
    StopWriters,
    FreeSubChannel,
    /// The request no longer counts as running.
    FreeResponse,
}

impl RequestState {
    #[inline]
    pub(crate) fn on(self, event: RequestEvent) -> Transition<Self, RequestEffect> {
        use RequestEffect::*;
        use RequestEvent::*;
        use RequestState::*;

        Some(match (self, event) {
            (Nil, Start) => (Processing, &[]),

            (Processing, Answer) => (Finished, &[FreeResponse]),
            (Processing, Open) => (Streaming, &[]),
            (Processing, Complete) => (Processing, &[DeferComplete]),

            (Streaming, Close) => (Closed, &[StopWriters]),
            (Streaming, Complete) => (Completed, &[StopWriters]),

            (Closed, Complete) | (Completed, Close) => (Drained, &[FreeSubChannel]),
            (Closed, Answer) => (AnsweredUnread, &[FreeResponse]),
            (Drained, Answer) => (Finished, &[FreeResponse]),
            (AnsweredUnread, Complete) => (Finished, &[FreeSubChannel]),

            (Processing | Streaming | Closed | Completed | Drained, Cancel) => {
                (self, &[SignalCancel])
            }
            // These come from the client, so they can be late or repeated.
            (_, Cancel | Complete) => (self, &[]),

            // The service's types rule these out, and so does the check of a request's slot.
            (_, Start | Open | Close | Answer) => return None,
        })
    }
}

impl fmt::Display for RequestState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Nil => "nil",
            Self::Processing => "processing",
            Self::Streaming => "sco",
            Self::Closed => "sce",
            Self::Completed => "scc",
            Self::Drained => "scf",
            Self::AnsweredUnread => "sce_f",
            Self::Finished => "finished",
        })
    }
}
