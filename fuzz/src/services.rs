//! Services that answer, stream, read uploads and wait, without ever blocking.

use std::cell::RefCell;

use ringport_endpoint::{Request, Responder, ServerBuilder, SubChannel, UploadReader};
use ringport_wire::{Code, Error};

thread_local! {
    static RUNNING: RefCell<Vec<Running>> = const { RefCell::new(Vec::new()) };
}

enum Running {
    /// Writes a record for each byte of the request, 16 times as long as the byte says.
    Stream(SubChannel, Vec<u8>),
    /// Writes each record of the upload back.
    Mirror(SubChannel, UploadReader),
    /// Keeps the request, and reads nothing, until it is told to stop.
    Hold(Responder, Request),
}

pub(crate) fn add(builder: ServerBuilder) -> ServerBuilder {
    let start = |running| RUNNING.with_borrow_mut(|all| all.push(running));
    builder
        .inline_service("echo", |request, responder| {
            let blobs = request.blobs().iter().cloned();
            blobs.fold(responder, Responder::attach).body(request.body());
        })
        .inline_service("stream", move |request, responder| {
            let lengths = request.body().iter().take(32).copied().collect();
            start(Running::Stream(responder.open(), lengths));
        })
        .inline_service("mirror", move |mut request, responder| match request.take_upload() {
            Some(upload) => start(Running::Mirror(responder.open(), upload)),
            None => drop(responder),
        })
        .inline_service("hold", move |request, responder| start(Running::Hold(responder, request)))
        .inline_service("typed", |request, responder| {
            responder.answer(request.decode::<Vec<(String, Option<u64>)>>().map(|_| []));
        })
}

/// Takes each running request as far as it can go.
pub(crate) fn advance() {
    RUNNING.set(RUNNING.take().into_iter().filter_map(Running::advance).collect());
}

impl Running {
    fn advance(mut self) -> Option<Self> {
        let outcome = loop {
            let step = match &mut self {
                Self::Stream(channel, lengths) => match lengths.last() {
                    Some(&len) => channel
                        .try_write_with(usize::from(len) * 16, |record| record.fill(len))
                        .map(|()| lengths.truncate(lengths.len() - 1)),
                    None => break Ok([]),
                },
                Self::Mirror(channel, upload) => match upload.try_next_record() {
                    Ok(Some(record)) => channel.try_write(record),
                    Ok(None) => break Ok([]),
                    Err(error) => Err(error),
                },
                Self::Hold(responder, _) if responder.signals().is_stopping() => {
                    Err(Error::cancelled())
                }
                Self::Hold(..) => return Some(self),
            };
            match step {
                Ok(()) => {}
                Err(error) if error.code() == Code::WouldBlock => return Some(self),
                Err(error) => break Err(error),
            }
        };
        match self {
            Self::Stream(channel, _) | Self::Mirror(channel, _) => channel.answer(outcome),
            Self::Hold(responder, _request) => responder.answer(outcome),
        }
        None
    }
}
