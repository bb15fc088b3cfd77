//! The right, and the duty, to answer one request.

use std::marker::PhantomData;
use std::sync::Arc;
use std::{fmt, thread};

use ringport_ipc::Blob;
use ringport_wire::frame::RequestId;
use ringport_wire::outbox::Outgoing;
use ringport_wire::{Code, Deadline, Error, Result, codec};
use serde::Serialize;

use super::{Signals, SubChannel};
use crate::session::{Core, Role};

/// Marks a [`Responder`] whose request may still open a sub-channel.
#[derive(Debug)]
pub enum Fresh {}

/// Marks a [`Responder`] whose sub-channel has been closed.
#[derive(Debug)]
pub enum Streamed {}

/// Answers one request, once, from any thread and at any time.
///
/// Dropping it unanswered, which a panic also does, is a bug in the service: the client gets
/// [`Code::Unknown`] and the bug is logged.
#[must_use = "every request must be answered"]
pub struct Responder<Stage = Fresh> {
    duty: Duty,
    stage: PhantomData<Stage>,
}

/// What a responder is in every stage.
pub(super) struct Duty {
    pub(super) session: Arc<Core>,
    pub(super) id: RequestId,
    service: u16,
    is_done: bool,
    blobs: Vec<Blob>,
}

impl Responder {
    #[inline]
    pub(crate) fn new(session: Arc<Core>, id: RequestId, service: u16) -> Self {
        Self::resume(Duty { session, id, service, is_done: false, blobs: Vec::new() })
    }

    /// Opens the request's sub-channel, to stream records to the client. Closing it gives the
    /// responder back.
    pub fn open(self) -> SubChannel {
        SubChannel::open(self.duty)
    }

    pub(crate) fn id(&self) -> RequestId {
        self.duty.id
    }
}

impl<Stage> Responder<Stage> {
    #[inline]
    pub(super) fn resume(duty: Duty) -> Self {
        Self { duty, stage: PhantomData }
    }

    /// Answers with a body. If it is over the size limit, the client gets [`Code::TooLarge`].
    ///
    /// This does not wait for the client, unless that has stopped reading and its session's
    /// memory is used up. Then a pooled handler waits for it, and on any other thread the answer
    /// becomes [`Code::Busy`].
    #[inline]
    pub fn body(mut self, body: impl AsRef<[u8]>) {
        self.duty.reply(body.as_ref());
    }

    /// Answers a typed call.
    pub fn value<T: Serialize + ?Sized>(self, value: &T) {
        self.answer(codec::encode(value));
    }

    /// Answers with an error. The client gets its code and up to 64 KiB of its message.
    pub fn error(mut self, error: Error) {
        self.duty.fail(&error);
    }

    /// Answers with whichever of the two `outcome` holds.
    pub fn answer(self, outcome: Result<impl AsRef<[u8]>>) {
        match outcome {
            Ok(body) => self.body(body),
            Err(error) => self.error(error),
        }
    }

    /// Adds a blob to the reply.
    pub fn attach(mut self, blob: Blob) -> Self {
        self.duty.blobs.push(blob);
        self
    }

    /// Whether the client has cancelled the request, or is gone. The service decides whether to
    /// stop, and must answer either way.
    pub fn is_cancelled(&self) -> bool {
        self.duty.session.with_table(|table, _| table.flags(self.duty.id)).is_cancelled()
    }

    /// A handle for checking and awaiting a cancel or a shutdown.
    pub fn signals(&self) -> Signals {
        self.duty.signals()
    }
}

impl Duty {
    pub(super) fn signals(&self) -> Signals {
        let signal = self.session.with_table(|table, _| table.signal(self.id));
        Signals { session: Arc::clone(&self.session), signal }
    }

    fn reply(&mut self, body: &[u8]) {
        let session = &self.session;
        let sent = session.hub.terms.check_message("reply", body.len()).and_then(|()| {
            // Room is checked under the lock, or every waiting handler could take the same room.
            let mut outgoing = session.outbox.lock();
            if !self.blobs.is_empty() || !session.outbox.has_room(None) {
                drop(outgoing);
                outgoing = self.make_room(body.len())?;
            }
            session.answer(outgoing, self.id, Ok(body), &self.blobs);
            Ok(())
        });
        match sent {
            Ok(()) => self.is_done = true,
            Err(error) => {
                let service = session.hub.services.name(self.service);
                tracing::debug!(session = session.id, service, %error, "a reply was not sent");
                self.fail(&error);
            }
        }
    }

    /// Locks the outbox once the session can hold a reply of `len` bytes and this reply's blobs.
    #[cold]
    fn make_room(&self, len: usize) -> Result<Outgoing<'_>> {
        let session = &*self.session;
        let Core { hub, outbox, budget, .. } = session;
        hub.terms.check_blobs(self.blobs.iter().map(|blob| blob.len()))?;
        // A waiting blob holds a descriptor, so blobs may not add to any congestion.
        let weight = if self.blobs.is_empty() { len } else { usize::MAX };
        let signals = self.signals();
        session.wait(Deadline::Never, |waker| {
            let outgoing = outbox.lock();
            let refusal = match budget.check(weight.saturating_add(outbox.backlog_bytes())) {
                Err(refusal) if !outbox.has_room(waker) => refusal,
                _ => return Some(Ok(outgoing)),
            };
            drop(outgoing);
            let may_wait =
                Role::current() == Role::Pool && !signals.signal.poll(waker).is_cancelled();
            (!may_wait).then_some(Err(refusal))
        })
    }

    pub(super) fn fail(&mut self, error: &Error) {
        self.is_done = true;
        self.session.answer(self.session.outbox.lock(), self.id, Err(error), &[]);
    }

    #[cold]
    fn report_bug(&mut self) {
        let service = self.session.hub.services.name(self.service);
        let what = if thread::panicking() { "panicked" } else { "dropped a request unanswered" };
        tracing::error!(session = self.session.id, service, "a service {what}");
        self.fail(&Error::new(Code::Unknown, format!("the service `{service}` {what}")));
    }
}

impl Drop for Duty {
    #[inline]
    fn drop(&mut self) {
        if !self.is_done {
            self.report_bug();
        }
    }
}

impl<Stage> fmt::Debug for Responder<Stage> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Duty { session, id, .. } = &self.duty;
        f.debug_struct("Responder").field("session", &session.id).field("id", &id.0).finish()
    }
}
