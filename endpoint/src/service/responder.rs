//! Answering one request, exactly once.

use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex};
use std::{fmt, thread};

use ringport_common::sync::lock;
use ringport_common::text::truncate;
use ringport_ipc::Blob;
use ringport_wire::frame::RequestId;
use ringport_wire::{Code, Deadline, Error, Result, codec};
use serde::Serialize;

use super::cost::while_sending;
use super::{Signals, SubChannel};
use crate::session::{Core, Role, SHORT_ERROR_LEN, UnsentMetadata};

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
    extras: Option<Box<AnswerExtras>>,
}

/// What most answers do not have.
#[derive(Default)]
struct AnswerExtras {
    metadata: UnsentMetadata,
    /// The lock only keeps a [`Responder`] `Sync`.
    observers: Mutex<Vec<Observer>>,
}

type Observer = Box<dyn FnOnce(Result<(), &Error>) + Send>;

impl Responder {
    #[inline]
    pub(crate) fn new(session: Arc<Core>, id: RequestId, service: u16) -> Self {
        Self::from_pending(PendingAnswer {
            session,
            id,
            service,
            is_sent: false,
            blobs: Vec::new(),
            extras: None,
        })
    }

    /// Opens the request's sub-channel, to stream records to the client. Closing it gives the
    /// responder back. Any headers are sent now.
    pub fn open(mut self) -> SubChannel {
        if self.pending.metadata().is_some_and(|metadata| !metadata.headers.is_empty()) {
            // Without memory for them, they stay for the answer.
            let _ = self.send_headers();
        }
        SubChannel::open(self.pending)
    }

    /// Adds an entry to the answer's headers, by the rules of [`Metadata`](ringport_wire::Metadata).
    /// If the headers have been sent, it goes among the trailers.
    pub fn add_header(&mut self, name: &str, value: impl AsRef<[u8]>) -> Result<()> {
        let metadata = self.pending.metadata_mut();
        match metadata.has_sent_headers {
            true => metadata.trailers.add(name, value.as_ref()),
            false => metadata.headers.add(name, value.as_ref()),
        }
    }

    /// Sends the headers now, even if there are none, for a client that waits for them. It fails with
    /// `BUSY` if the client is so far behind that the session has no memory for them.
    pub fn send_headers(&mut self) -> Result<()> {
        let PendingAnswer { session, id, extras, .. } = &mut self.pending;
        extras.get_or_insert_default().metadata.send_headers(session, *id)
    }

    /// Whether so much waits for the client that a record would wait for room, where a reply cannot.
    #[doc(hidden)]
    pub fn is_congested(&self) -> bool {
        !self.pending.session.outbox.has_room(None)
    }

    /// Like [`Responder::error`], for a request that has had no effect and is safe to send again.
    /// The caller's error says that it has not run.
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

    /// Answers a typed call in JSON.
    #[cfg(feature = "json")]
    pub fn json<T: Serialize + ?Sized>(self, value: &T) {
        self.answer(ringport_wire::json::encode(value));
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

    /// Adds an entry to the answer's trailers, by the rules of [`Metadata`](ringport_wire::Metadata).
    /// They go with an error as with a reply.
    pub fn add_trailer(&mut self, name: &str, value: impl AsRef<[u8]>) -> Result<()> {
        self.pending.metadata_mut().trailers.add(name, value.as_ref())
    }

    /// Has `observe` told the outcome once the request has been answered, on the thread that answers.
    /// This is how an [interceptor](crate::ServerBuilder::intercept) logs or times a request.
    pub fn on_answer(&mut self, observe: impl FnOnce(Result<(), &Error>) + Send + 'static) {
        lock(&self.pending.extras.get_or_insert_default().observers).push(Box::new(observe));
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

    fn metadata(&self) -> Option<&UnsentMetadata> {
        self.extras.as_ref().map(|extras| &extras.metadata)
    }

    pub(super) fn metadata_mut(&mut self) -> &mut UnsentMetadata {
        &mut self.extras.get_or_insert_default().metadata
    }

    /// Tells the observers, the last one first. One that panics affects nobody else.
    #[inline]
    fn report(&mut self, outcome: Result<(), &Error>) {
        if let Some(extras) = self.extras.take() {
            for observe in lock(&extras.observers).drain(..).rev() {
                let _ = catch_unwind(AssertUnwindSafe(|| observe(outcome)));
            }
        }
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
            Ok(()) => {
                self.is_sent = true;
                self.report(Ok(()));
            }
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
        let sent = while_sending(|| session.answer(self.id, answer, blobs, self.metadata()));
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
            let sent = session.answer(self.id, Ok(body), &self.blobs, self.metadata());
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

    /// Sends `error`. If the session has no memory for all of it, its message is cut short and its
    /// metadata left out.
    #[inline(never)]
    fn send_error(&mut self, error: Error) {
        self.is_sent = true;
        if self.send(Err(&error), &[]).is_err() {
            *self.metadata_mut() = UnsentMetadata::default();
            let short =
                Error::new(error.code(), truncate(error.message(), SHORT_ERROR_LEN).to_owned());
            let _ = self.send(Err(&short.with_may_have_run(error.may_have_run())), &[]);
        }
        self.report(Err(&error));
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
