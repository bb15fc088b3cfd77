//! The two streams of the request that carries the channels, as a client and a server have them.

use std::task::{Context, Poll, Waker};

use ringport_client::{Call, Canceller, UploadWriter};
use ringport_endpoint::{Session, Signals, SubChannel, UploadReader};
use ringport_wire::{Code, Error, Result};

pub(crate) enum Side {
    Client(Canceller),
    Server(Session, Signals),
}

pub(crate) enum Source {
    Client(Call),
    Server(UploadReader),
}

pub(crate) enum Sink {
    Client(UploadWriter),
    Server(SubChannel),
    Closed,
}

impl Source {
    pub(super) fn poll(&mut self, waker: &Waker) -> Poll<Result<Option<&[u8]>>> {
        let context = Context::from_waker(waker);
        match self {
            Self::Client(call) => call.poll_next_record(&context),
            Self::Server(upload) => upload.poll_next_record(&context).map_err(as_loss),
        }
    }
}

impl Sink {
    pub(super) fn poll_write(&mut self, waker: &Waker, record: &[u8]) -> Poll<Result<()>> {
        let context = Context::from_waker(waker);
        match self {
            Self::Client(upload) => upload.poll_write(&context, record),
            Self::Server(records) => records.poll_write(&context, record).map_err(as_loss),
            Self::Closed => {
                Poll::Ready(Err(Error::new(Code::StreamClosed, "the channel is closed")))
            }
        }
    }

    /// Ends the stream, and on a server the request.
    pub(super) fn conclude(&mut self, outcome: Result<()>) {
        let answer = outcome.map(|()| []);
        match std::mem::replace(self, Self::Closed) {
            Self::Client(upload) if answer.is_ok() => upload.finish(),
            Self::Server(records) => records.answer(answer),
            Self::Client(_) | Self::Closed => {}
        }
    }
}

/// A client never cancels the request while it has channels, so a cancel means that it is gone.
fn as_loss(error: Error) -> Error {
    match error.code() {
        Code::Cancelled | Code::StreamClosed => {
            Error::lost("the client has gone, or was shut down by force")
        }
        _ => error,
    }
}
