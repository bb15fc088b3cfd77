//! Answering one request, exactly once.

use std::marker::PhantomData;
use std::sync::Arc;
use std::{fmt, thread};

use ringport_common::text::truncate;
use ringport_ipc::Blob;
use ringport_wire::frame::RequestId;
use ringport_wire::{Code, Deadline, Error, Result, codec};
use serde::Serialize;

use super::cost::while_sending;
use super::{Signals, SubChannel};
use crate::session::{Core, Role, SHORT_ERROR_LEN};

/// Bytes of a reply that take well under a millisecond to send.
const SHORT_ANSWER: usize = 2 << 20;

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
///
/// ```
/// # use {ringport_client::Client, ringport_endpoint::Server};
/// # use ringport_wire::{Code, Error};
/// # let folder = tempfile::tempdir().unwrap();
/// # let address = &folder.path().join("server").display().to_string();
/// let server = Server::builder()
///     .service("reverse", |request, responder| {
///         if request.body().is_empty() {
///             return responder.error(Error::new(Code::Invalid, "nothing to reverse"));
///         }
///         // The handler returns, and another thread answers.
///         std::thread::spawn(move || {
///             let mut body = request.into_body();
///             body.reverse();
///             responder.body(body);
///         });
///     })
///     .listen(address)?;
///
/// let client = Client::connect(server.address())?;
/// assert_eq!(client.call("reverse", "abc")?, "cba");
/// assert_eq!(client.call("reverse", "").unwrap_err().code(), Code::Invalid);
/// # Ok::<(), ringport_wire::Error>(())
/// ```
#[must_use = "every request must be answered"]
pub struct Responder<Phase = Fresh> {
    pending: PendingAnswer,
    phase: PhantomData<Phase>,
}

/// The answer that a request is still owed. It passes from the responder to the sub-channel and
/// back, and if it is dropped unsent it answers with an error.
pub(super) struct PendingAnswer {
    pub(super) session: Arc<Core>,
    pub(super) id: RequestId,
    service: u16,
    is_sent: bool,
    blobs: Vec<Blob>,
}

impl Responder {
    #[inline]
    pub(crate) fn new(session: Arc<Core>, id: RequestId, service: u16) -> Self {
        Self::from_pending(PendingAnswer {
            session,
            id,
            service,
            is_sent: false,
            blobs: Vec::new(),
        })
    }

    /// Opens the request's sub-channel, to stream records to the client. Closing it gives the
    /// responder back.
    pub fn open(self) -> SubChannel {
        SubChannel::open(self.pending)
    }

    /// Like [`Responder::error`], for a request that has had no effect and is safe to send again.
    #[doc(hidden)]
    pub fn refuse(mut self, error: Error) {
        self.pending.send_error(error.not_run());
    }

    pub(crate) fn id(&self) -> RequestId {
        self.pending.id
    }
}

impl<Phase> Responder<Phase> {
    #[inline]
    pub(super) fn from_pending(pending: PendingAnswer) -> Self {
        Self { pending, phase: PhantomData }
    }

    /// Answers with a body. If it is over the size limit, the client gets [`Code::TooLarge`].
    ///
    /// This does not wait for the client, unless that has stopped reading and its session's
    /// memory is used up. Then a handler that may block waits for it, and anywhere else the answer
    /// becomes [`Code::Busy`].
    #[inline]
    pub fn body(mut self, body: impl AsRef<[u8]>) {
        self.pending.reply(body.as_ref(), true);
    }

    /// Like [`Responder::body`], but even in such a handler it does not wait for a client that is
    /// far behind, which gets `BUSY`. Use it where one session's handler answers another session.
    pub fn try_body(mut self, body: impl AsRef<[u8]>) {
        self.pending.reply(body.as_ref(), false);
    }

    /// Answers a typed call.
    pub fn value<T: Serialize + ?Sized>(self, value: &T) {
        self.answer(codec::encode(value));
    }

    /// Answers with an error. The client gets its code and up to 64 KiB of its message.
    pub fn error(mut self, error: Error) {
        self.pending.fail(error);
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
        self.pending.blobs.push(blob);
        self
    }

    /// Whether the client has cancelled the request, or is gone. The service decides whether to
    /// stop, and must answer either way.
    pub fn is_cancelled(&self) -> bool {
        self.pending.session.with_table(|table, _| table.flags(self.pending.id)).is_cancelled()
    }

    /// A handle for checking and awaiting a cancel or a shutdown.
    pub fn signals(&self) -> Signals {
        self.pending.signals()
    }
}

impl PendingAnswer {
    pub(super) fn signals(&self) -> Signals {
        let signal = self.session.with_table(|table, _| table.signal(self.id));
        Signals { session: Arc::clone(&self.session), signal }
    }

    fn reply(&mut self, body: &[u8], may_wait: bool) {
        let terms = &self.session.server.terms;
        let mut checked = terms.check_message("reply", body.len());
        if !self.blobs.is_empty() {
            checked = checked.and(terms.check_blobs(self.blobs.iter().map(|blob| blob.len())));
        }
        let send = |()| match self.send(Ok(body), &self.blobs) {
            Err(_) if may_wait && Role::current().may_block() => self.reply_when_room(body),
            sent => sent,
        };
        match checked.and_then(send) {
            Ok(()) => self.is_sent = true,
            Err(error) => self.fail(error),
        }
    }

    #[inline(always)]
    fn send(&self, answer: Result<&[u8], &Error>, blobs: &[Blob]) -> Result<()> {
        let session = &*self.session;
        let is_short = answer.map_or(true, |body| body.len() <= SHORT_ANSWER)
            && blobs.is_empty()
            && session.identity.stages.is_empty();
        let delays_relief = is_short && Role::current() == session.lending_role();
        if delays_relief {
            session.relief.set_answering(true);
        }
        let sent = while_sending(|| session.answer(self.id, answer, blobs));
        if delays_relief {
            session.relief.set_answering(false);
        }
        sent
    }

    /// Waits until the client has read enough for the reply to fit, or has cancelled.
    #[cold]
    fn reply_when_room(&self, body: &[u8]) -> Result<()> {
        let (session, Signals { signal, .. }) = (&self.session, self.signals());
        loop {
            let is_cancelled = session.wait(Deadline::Never, |waker| {
                let is_cancelled = signal.poll(waker).is_cancelled();
                (is_cancelled || session.outbox.has_room(waker)).then_some(Ok(is_cancelled))
            })?;
            let sent = session.answer(self.id, Ok(body), &self.blobs);
            if sent.is_ok() || is_cancelled {
                return sent;
            }
        }
    }

    /// Answers with `error`, marked as possibly having run. The error may come from a call of the
    /// handler's own that did not run, but this request did.
    fn fail(&mut self, error: Error) {
        self.send_error(error.with_may_have_run(true));
    }

    /// Sends `error`, with its message cut short if the session has no memory for all of it.
    #[inline(never)]
    fn send_error(&mut self, error: Error) {
        self.is_sent = true;
        let send = |error: &Error| self.send(Err(error), &[]);
        let shortened =
            || Error::new(error.code(), truncate(error.message(), SHORT_ERROR_LEN).to_owned());
        let _ =
            send(&error).or_else(|_| send(&shortened().with_may_have_run(error.may_have_run())));
    }

    #[cold]
    fn report_bug(&mut self) {
        let service = self.session.server.service_name(self.service);
        let what = if thread::panicking() { "panicked" } else { "dropped a request unanswered" };
        tracing::error!(session = self.session.id, service, "a service {what}");
        self.fail(Error::new(Code::Unknown, format!("the service `{service}` {what}")));
    }
}

impl Drop for PendingAnswer {
    #[inline]
    fn drop(&mut self) {
        if !self.is_sent {
            self.report_bug();
        }
    }
}

impl<Phase> fmt::Debug for Responder<Phase> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let PendingAnswer { session, id, .. } = &self.pending;
        f.debug_struct("Responder").field("session", &session.id).field("id", &id.0).finish()
    }
}
