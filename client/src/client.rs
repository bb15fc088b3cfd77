//! A session with a server.

use std::fmt;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use ringport_wire::admin::{self, SessionInfo, ShutdownSession};
use ringport_wire::frame::{Header, Kind, RequestId, Shutdown};
use ringport_wire::link::LinkKind;
use ringport_wire::sync::Wakeups;
use ringport_wire::{Code, Deadline, Result, codec};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::builder::Route;
use crate::session::{Handle, Pause, State};
use crate::{Call, ClientBuilder, Fallback, Reactor, Reply, RequestBuilder};

/// A session with a server. Clones share it, and any number of threads and tasks may use it at
/// once.
///
/// When the last clone and the last [`Call`] are dropped, the link closes, which the server takes
/// for a forceful shutdown. A session that has ended stays ended: connect again for a new one. In
/// a forked child every operation fails with `FORKED`, and the parent is not affected.
#[derive(Clone)]
pub struct Client {
    pub(crate) session: Arc<Handle>,
    pub(crate) route: Arc<Route>,
}

impl Client {
    /// Connects to the first entry of `address` that works, such as `db,tcp://127.0.0.1:7400`.
    pub fn connect(address: &str) -> Result<Self> {
        Self::builder().connect(address)
    }

    /// The async form of [`Client::connect`]. See [`ClientBuilder::connect_async`].
    pub async fn connect_async(address: &str) -> Result<Self> {
        Self::builder().connect_async(address).await
    }

    /// Starts to set up a client with options.
    pub fn builder() -> ClientBuilder {
        ClientBuilder::new()
    }

    /// Calls `service` and waits for its reply.
    #[inline]
    pub fn call(&self, service: &str, body: impl AsRef<[u8]>) -> Result<Reply> {
        self.request(service).call(body)
    }

    /// Like [`Client::call`]. After `timeout` it cancels the request and fails with `TIMED_OUT`.
    pub fn call_timeout(
        &self,
        service: &str,
        body: impl AsRef<[u8]>,
        timeout: Duration,
    ) -> Result<Reply> {
        self.request(service).timeout(timeout).call(body)
    }

    /// The async form of [`Client::call`], for any runtime. Dropping it cancels the request.
    pub async fn call_async(&self, service: &str, body: impl AsRef<[u8]>) -> Result<Reply> {
        self.request(service).call_async(body).await
    }

    /// [`Client::call`] with serde types for the body and the reply.
    pub fn call_typed<Output: DeserializeOwned>(
        &self,
        service: &str,
        input: &(impl Serialize + ?Sized),
    ) -> Result<Output> {
        self.request(service).call_typed(input)
    }

    /// Sends a request, and returns the [`Call`] from which to read its records and reply.
    #[inline]
    pub fn submit(&self, service: &str, body: impl AsRef<[u8]>) -> Result<Call> {
        self.request(service).submit(body)
    }

    /// Starts to set up a request with a deadline, blobs or a stream to the server.
    #[inline]
    pub fn request<'a>(&'a self, service: &'a str) -> RequestBuilder<'a> {
        RequestBuilder::new(&self.session, service)
    }

    /// The kind of link that the session got.
    pub fn link(&self) -> LinkKind {
        self.route.link
    }

    /// The entry of the address that it got it from.
    pub fn address(&self) -> &str {
        &self.route.address
    }

    /// The entries before that one, and why each failed.
    pub fn fallbacks(&self) -> &[Fallback] {
        &self.route.fallbacks
    }

    /// The names of the stages that the server accepted, in outgoing order.
    pub fn stages(&self) -> &[String] {
        &self.route.stages
    }

    /// The most bytes that the server allows in a request, a reply or a record.
    pub fn max_message(&self) -> usize {
        self.session.terms.max_message as usize
    }

    /// The id by which the server knows the session.
    pub fn session_id(&self) -> u64 {
        self.session.id
    }

    /// The names of the server's services, in alphabetical order.
    pub fn services(&self) -> Vec<&str> {
        self.session.services()
    }

    /// Starts to end the session, and returns at once. New requests fail with `SESSION_CLOSED`.
    /// Every call in flight still gets its answer, and after a graceful shutdown all its records.
    pub fn start_shutdown(&self, mode: Shutdown) -> Result<()> {
        self.session.check_process()?;
        self.session.with_state(|state, _| state.table.is_closing = true);
        let header = Header::new(Kind::Shutdown, RequestId::default());
        self.session.signal(Header { code: mode as u16, ..header });
        Ok(())
    }

    /// Ends the session, and waits until the server has answered every request. A stream that is
    /// longer than its window has to be read meanwhile, or a graceful shutdown waits for ever.
    pub fn shutdown(&self, mode: Shutdown) -> Result<()> {
        self.shutdown_timeout(mode, Duration::MAX)
    }

    /// Like [`Client::shutdown`], or fails with `TIMED_OUT`, after which the shutdown goes on.
    pub fn shutdown_timeout(&self, mode: Shutdown, timeout: Duration) -> Result<()> {
        let deadline = Deadline::after(timeout);
        self.start_shutdown(mode)?;
        self.session
            .wait(Pause::Until(deadline), has_ended)
            .ok_or_else(|| self.session.missed(deadline))?
    }

    /// The async form of [`Client::shutdown`].
    pub async fn shutdown_async(&self, mode: Shutdown) -> Result<()> {
        self.start_shutdown(mode)?;
        self.session.until(Deadline::Never, has_ended).await?.unwrap_or(Ok(()))
    }

    /// Closes the link now, as dropping the last handle would. Whatever waits on the session, in
    /// any thread, fails with `CONNECTION_LOST`.
    pub fn close(&self) {
        if self.session.check_process().is_ok() {
            self.session.close();
        }
    }

    /// A descriptor for `poll`, `epoll` or any event loop. Whenever it is readable, call
    /// [`Client::process_events`], and then the `try_` form of whatever you are waiting for.
    pub fn event_fd(&self) -> Result<BorrowedFd<'_>> {
        self.session.check_process()?;
        self.session.event_fd()
    }

    /// Reads and sends what the link allows, without waiting.
    ///
    /// An error says why the session has ended. Stop watching the descriptor then: each call has
    /// its outcome ready, and its records can still be read.
    pub fn process_events(&self) -> Result<()> {
        self.session.check_process()?;
        self.session.process_events()
    }

    /// Has a runtime watch the link for the futures in whose polls `is_current` holds. A session
    /// has one reactor at most, and only over shared memory without stages: other links need a
    /// thread's keep-alive checks and wake-ups.
    #[doc(hidden)]
    pub fn reactor(&self, is_current: impl Fn() -> bool + Send + 'static) -> Option<Reactor> {
        let is_plain = self.link() == LinkKind::SharedMemory && self.stages().is_empty();
        self.session.check_process().ok().filter(|()| is_plain)?;
        self.session.attach_reactor(Box::new(is_current))
    }

    /// The server's other sessions, oldest first. This needs an admin.
    pub fn sessions(&self) -> Result<Vec<SessionInfo>> {
        let (mut call, mut sessions) = (self.submit(admin::SESSIONS, [])?, Vec::new());
        while let Some(record) = call.next_record()? {
            sessions.push(codec::decode_prefix(record)?.0);
        }
        call.wait().map(|_| sessions)
    }

    /// Has the server start to end the session `id`. This needs an admin.
    pub fn shutdown_session(&self, id: u64, mode: Shutdown) -> Result<()> {
        self.call(admin::SHUTDOWN, codec::encode(&ShutdownSession { session: id, mode })?).map(drop)
    }
}

fn has_ended(state: &mut State, waker: Option<&Waker>, _: &mut Wakeups) -> Option<Result<()>> {
    let end = state.table.end(waker)?;
    Some(if end.code() == Code::SessionClosed { Ok(()) } else { Err(end.clone()) })
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut client = f.debug_struct("Client");
        client.field("address", &self.address()).field("session", &self.session_id()).finish()
    }
}
