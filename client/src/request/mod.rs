//! Starting a request.

mod parts;

use std::time::Duration;

use ringport_ipc::Blob;
use ringport_wire::{Deadline, Error, Metadata, Result, codec};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub(crate) use self::parts::{CallStyle, RequestParts};
use crate::call::Resend;
use crate::client::Mode;
use crate::reconnect::Attempts;
use crate::{Call, Reply, UploadWriter};

/// A request with options. See [`Client::request`](crate::Client::request).
///
/// Starting a request waits, up to its deadline, if megabytes of earlier ones are still waiting for
/// the link, or if this client's own running requests have used up one of the server's limits. It
/// fails at once with `UNKNOWN_SERVICE`, `TOO_LARGE` or `SESSION_CLOSED`. It fails with `BUSY` if
/// [`Call`]s, which only their holders can end, keep it from one of the session's `max_requests`.
///
/// ```
/// # use std::time::Duration;
/// # use ringport_client::Client;
/// # use ringport_endpoint::Server;
/// # use ringport_ipc::Blob;
/// # let folder = tempfile::tempdir().unwrap();
/// # let address = &folder.path().join("db").display().to_string();
/// let server = Server::builder()
///     .service("size", |request, responder| responder.value(&request.blobs()[0].len()))
///     .listen(address)?;
/// let client = Client::connect(server.address())?;
///
/// let reply = client
///     .request("size")
///     .timeout(Duration::from_secs(30))
///     .attach(Blob::copy_from(b"four")?)
///     .call("")?;
/// assert_eq!(reply.decode::<usize>()?, 4);
/// # Ok::<(), ringport_wire::Error>(())
/// ```
#[derive(Debug)]
#[must_use = "nothing is sent until the request is called or submitted"]
pub struct RequestBuilder<'a> {
    client: &'a Mode,
    service: &'a str,
    deadline: Deadline,
    blobs: Vec<Blob>,
    metadata: Option<Box<Result<Metadata>>>,
    is_idempotent: bool,
    fails_fast: bool,
}

impl<'a> RequestBuilder<'a> {
    #[inline]
    pub(crate) fn new(client: &'a Mode, service: &'a str) -> Self {
        let (deadline, blobs, metadata) = (Deadline::Never, Vec::new(), None);
        Self { client, service, deadline, blobs, metadata, is_idempotent: false, fails_fast: false }
    }

    /// Gives the whole request, streams included, this long from now. If it has no answer by then,
    /// it is cancelled and fails with `TIMED_OUT`, whether or not anyone is waiting for it. The
    /// handler can see how much of the time is left, and is not run if none is.
    #[inline]
    pub fn timeout(mut self, timeout: impl Into<Option<Duration>>) -> Self {
        self.deadline = Deadline::after(timeout);
        self
    }

    /// Adds an entry to the request's [`Metadata`]. If it breaks the rules of that, the request fails
    /// with `INVALID` or `TOO_LARGE`. A server of release 0.1.0 is not sent any.
    pub fn metadata(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        let metadata = self.metadata.get_or_insert_with(|| Box::new(Ok(Metadata::default())));
        if let Ok(Err(error)) = (**metadata).as_mut().map(|it| it.add(name, value.as_ref())) {
            **metadata = Err(error);
        }
        self
    }

    /// Sets all of the request's metadata, such as to pass on that of a request which is being served.
    pub fn with_metadata(mut self, metadata: Metadata) -> Self {
        self.metadata = (!metadata.is_empty()).then(|| Box::new(Ok(metadata)));
        self
    }

    /// Whether a client that reconnects gives the request up, with `UNREACHABLE`, as soon as it has
    /// tried the address afresh and found no server.
    #[doc(hidden)]
    pub fn fail_fast(mut self, fails_fast: bool) -> Self {
        self.fails_fast = fails_fast;
        self
    }

    /// Adds a blob to the request.
    pub fn attach(mut self, blob: Blob) -> Self {
        self.blobs.push(blob);
        self
    }

    /// Whether it is safe to run the request more than once. If so, a client that
    /// [reconnects](crate::ClientBuilder::reconnect) sends it again when its server goes while it
    /// [may have run](Error::may_have_run), up to 3 times. It does not once a stream has begun.
    #[inline]
    pub fn idempotent(mut self, is_idempotent: bool) -> Self {
        self.is_idempotent = is_idempotent;
        self
    }

    /// Sends the request and waits for its reply. Any records are read and dropped.
    #[inline]
    pub fn call(self, body: impl AsRef<[u8]>) -> Result<Reply> {
        let parts = self.parts(body.as_ref(), CallStyle::Call);
        match self.client {
            Mode::Plain(session, _) => parts.start(session, self.deadline)?.wait(),
            Mode::Reconnecting(client) => parts.call_on_any_session(client, self.attempts()),
        }
    }

    /// The async form of [`Self::call`]. Dropping the future cancels the request.
    pub async fn call_async(self, body: impl AsRef<[u8]>) -> Result<Reply> {
        match self.client {
            Mode::Plain(session, _) => {
                self.parts(body.as_ref(), CallStyle::Call)
                    .start_async(session)
                    .await?
                    .wait_async()
                    .await
            }
            Mode::Reconnecting(_) => self.call_with(body.as_ref(), Call::wait_async).await,
        }
    }

    /// [`Self::call_async`], for a binding that has its own way to `wait` for each try.
    #[doc(hidden)]
    #[inline]
    pub async fn call_with<T, Waiting: Future<Output = Result<T>>>(
        self,
        body: &[u8],
        wait: impl Fn(Call) -> Waiting,
    ) -> Result<T> {
        let (parts, mut attempts) = (self.parts(body, CallStyle::Call), self.attempts());
        loop {
            let (call, session_of_try) = match self.client {
                Mode::Plain(session, _) => (parts.start_async(session).await?, None),
                Mode::Reconnecting(client) => {
                    let call = parts.start_on_any_session_async(client, &mut attempts).await?;
                    let session = std::sync::Arc::clone(&call.session);
                    (call, Some(session))
                }
            };
            match (wait(call).await, session_of_try) {
                (Err(error), Some(session)) => attempts.retry_or_fail(&session, error)?,
                (outcome, _) => return outcome,
            }
        }
    }

    /// [`Self::call`] with serde types for the body and the reply.
    pub fn call_typed<Output: DeserializeOwned>(
        self,
        input: &(impl Serialize + ?Sized),
    ) -> Result<Output> {
        self.call(codec::encode(input).map_err(Error::not_run)?)?.decode()
    }

    /// The async form of [`Self::call_typed`].
    pub async fn call_typed_async<Output: DeserializeOwned>(
        self,
        input: &(impl Serialize + ?Sized),
    ) -> Result<Output> {
        self.call_async(codec::encode(input).map_err(Error::not_run)?).await?.decode()
    }

    /// Like [`Self::call_typed`] in JSON, which names the fields, and which any language can read.
    #[cfg(feature = "json")]
    pub fn call_json<Output: DeserializeOwned>(
        self,
        input: &(impl Serialize + ?Sized),
    ) -> Result<Output> {
        self.call(ringport_wire::json::encode(input).map_err(Error::not_run)?)?.json()
    }

    /// The async form of [`Self::call_json`].
    #[cfg(feature = "json")]
    pub async fn call_json_async<Output: DeserializeOwned>(
        self,
        input: &(impl Serialize + ?Sized),
    ) -> Result<Output> {
        self.call_async(ringport_wire::json::encode(input).map_err(Error::not_run)?).await?.json()
    }

    /// Sends the request, and returns the [`Call`] from which to read its records and reply.
    #[inline]
    pub fn submit(self, body: impl AsRef<[u8]>) -> Result<Call> {
        self.start_by(body.as_ref(), CallStyle::Submit, self.deadline).map(hand_to_caller)
    }

    /// Like [`Self::submit`], or fails with `WOULD_BLOCK`.
    pub fn try_submit(self, body: impl AsRef<[u8]>) -> Result<Call> {
        self.start_by(body.as_ref(), CallStyle::Submit, Deadline::Now).map(hand_to_caller)
    }

    /// The async form of [`Self::submit`].
    pub async fn submit_async(self, body: impl AsRef<[u8]>) -> Result<Call> {
        self.start_async(body.as_ref(), CallStyle::Submit).await.map(hand_to_caller)
    }

    /// Like [`Self::submit`], for a request that goes on with a stream of records to the server.
    ///
    /// A client that reconnects waits here until a server has admitted the request, and never sends
    /// it again afterwards.
    pub fn duplex(self, body: impl AsRef<[u8]>) -> Result<(UploadWriter, Call)> {
        self.start_by(body.as_ref(), CallStyle::Duplex, self.deadline).map(|call| self.split(call))
    }

    /// Like [`Self::duplex`], or fails with `WOULD_BLOCK`. It does not wait for the admission.
    pub fn try_duplex(self, body: impl AsRef<[u8]>) -> Result<(UploadWriter, Call)> {
        self.start_by(body.as_ref(), CallStyle::Duplex, Deadline::Now).map(|call| self.split(call))
    }

    /// The async form of [`Self::duplex`].
    pub async fn duplex_async(self, body: impl AsRef<[u8]>) -> Result<(UploadWriter, Call)> {
        self.start_async(body.as_ref(), CallStyle::Duplex).await.map(|call| self.split(call))
    }

    #[inline]
    fn parts<'b>(&'b self, body: &'b [u8], style: CallStyle) -> RequestParts<'b> {
        RequestParts {
            service: self.service,
            body,
            blobs: &self.blobs,
            metadata: self.metadata.as_deref(),
            deadline: self.deadline,
            style,
        }
    }

    #[inline]
    fn attempts(&self) -> Attempts {
        Attempts::new(self.deadline, self.is_idempotent, self.fails_fast)
    }

    #[inline]
    fn start_by(&self, body: &[u8], style: CallStyle, until: Deadline) -> Result<Call> {
        let (parts, mut attempts) = (self.parts(body, style), self.attempts());
        match self.client {
            Mode::Plain(session, _) => parts.start(session, until),
            Mode::Reconnecting(client) => {
                let mut call = parts.start_on_any_session(client, &mut attempts, until)?;
                call.resend =
                    (style == CallStyle::Submit).then(|| Resend::new(client, &parts, attempts));
                Ok(call)
            }
        }
    }

    #[inline]
    async fn start_async(&self, body: &[u8], style: CallStyle) -> Result<Call> {
        let (parts, mut attempts) = (self.parts(body, style), self.attempts());
        match self.client {
            Mode::Plain(session, _) => parts.start_async(session).await,
            Mode::Reconnecting(client) => {
                let mut call = parts.start_on_any_session_async(client, &mut attempts).await?;
                call.resend =
                    (style == CallStyle::Submit).then(|| Resend::new(client, &parts, attempts));
                Ok(call)
            }
        }
    }

    fn split(&self, call: Call) -> (UploadWriter, Call) {
        (UploadWriter::new(call.canceller(), self.deadline), hand_to_caller(call))
    }
}

/// Prepares a call for a caller who may not wait for it soon, so that its deadline is kept and its
/// request is flushed all the same.
#[inline]
fn hand_to_caller(mut call: Call) -> Call {
    call.start_deadline_timer();
    call.session.schedule_flush();
    call
}
