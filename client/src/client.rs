//! The client, through which users call a server.

use std::fmt;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use ringport_common::sync::Wakeups;
use ringport_wire::admin::{self, SessionInfo, ShutdownSession};
use ringport_wire::frame::{Header, Kind, RequestId, Shutdown};
use ringport_wire::limits::Limits;
use ringport_wire::link::LinkKind;
use ringport_wire::{Code, Deadline, Error, Result, codec};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::dial::{Opened, Route};
use crate::reconnect::{Reconnector, Sessions};
use crate::session::{Pause, SessionHandle, State, client_closed_error};
use crate::{Call, ClientBuilder, Fallback, Reactors, Reply, RequestBuilder};

/// A session with a server. Clones share it, and any number of threads and tasks may use it at
/// once.
///
/// When the last clone and the last [`Call`] are dropped, the link closes, which the server takes
/// for a forceful shutdown. A session that has ended stays ended, and in a forked child every operation
/// fails with `FORKED` and leaves the parent alone.
///
/// A client that [reconnects](ClientBuilder::reconnect) opens a new session in both cases. Its
/// methods that describe "the session" describe the newest one. Before there is any, they give the
/// first entry of the address, no services and the id 0.
///
/// ```
/// # use ringport_client::Client;
/// # use ringport_endpoint::Server;
/// # let folder = tempfile::tempdir().unwrap();
/// # let address = &folder.path().join("db").display().to_string();
/// let server = Server::builder()
///     .service("upper", |request, responder| responder.body(request.body().to_ascii_uppercase()))
///     .listen(address)?;
///
/// let client = Client::connect(server.address())?;
/// assert_eq!(client.call("upper", "hello")?, "HELLO");
///
/// // A clone uses the same session.
/// let clone = client.clone();
/// let thread = std::thread::spawn(move || clone.call("upper", "again"));
/// assert_eq!(thread.join().unwrap()?, "AGAIN");
/// # Ok::<(), ringport_wire::Error>(())
/// ```
#[derive(Clone)]
pub struct Client(pub(crate) Mode);

#[derive(Clone, Debug)]
pub(crate) enum Mode {
    Plain(Arc<SessionHandle>, Arc<Route>),
    Reconnecting(Arc<Reconnector>),
}

impl Client {
    pub(crate) fn plain(Opened { session, route, .. }: Opened) -> Self {
        Self(Mode::Plain(Arc::new(session), Arc::new(route)))
    }

    pub(crate) fn reconnecting(reconnector: Arc<Reconnector>) -> Self {
        Self(Mode::Reconnecting(reconnector))
    }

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

    /// Like [`Client::call_typed`] in JSON, which names the fields, and which any language can read.
    #[cfg(feature = "json")]
    pub fn call_json<Output: DeserializeOwned>(
        &self,
        service: &str,
        input: &(impl Serialize + ?Sized),
    ) -> Result<Output> {
        self.request(service).call_json(input)
    }

    /// Sends a request, and returns the [`Call`] from which to read its records and reply.
    #[inline]
    pub fn submit(&self, service: &str, body: impl AsRef<[u8]>) -> Result<Call> {
        self.request(service).submit(body)
    }

    /// Starts to set up a request with a deadline, metadata, blobs or a stream to the server.
    #[inline]
    pub fn request<'a>(&'a self, service: &'a str) -> RequestBuilder<'a> {
        RequestBuilder::new(&self.0, service)
    }

    /// The kind of link that the session got.
    pub fn link(&self) -> LinkKind {
        self.route().link
    }

    /// The entry of the address by which the session was opened.
    pub fn address(&self) -> &str {
        &self.route().address
    }

    /// The entries that come before [`Client::address`], and why each failed.
    pub fn fallbacks(&self) -> &[Fallback] {
        &self.route().fallbacks
    }

    /// The names of the stages that the server accepted, in outgoing order.
    pub fn stages(&self) -> &[String] {
        &self.route().stages
    }

    /// The most bytes that the server allows in a request, a reply or a record.
    pub fn max_message(&self) -> usize {
        self.id_and_max_message().1
    }

    /// The id by which the server knows the session.
    pub fn session_id(&self) -> u64 {
        self.id_and_max_message().0
    }

    /// The names of the server's services, in alphabetical order.
    pub fn services(&self) -> Vec<&str> {
        match &self.0 {
            Mode::Plain(session, _) => session.services(),
            Mode::Reconnecting(client) => {
                client.description().services.iter().map(String::as_str).collect()
            }
        }
    }

    /// Whether there is a session that takes requests, as far as this side can tell.
    pub fn is_connected(&self) -> bool {
        self.current_sessions()
            .is_ok_and(|sessions| sessions.iter().any(|session| session.takes_requests()))
    }

    /// Like [`Client::is_connected`] with no system call, so it may miss a loss for a moment. A session
    /// that has ended for idleness counts, since the next request opens it again.
    #[doc(hidden)]
    pub fn has_session(&self) -> bool {
        match &self.0 {
            Mode::Plain(session, _) => !session.status.refuses_requests(),
            Mode::Reconnecting(client) => client.sessions().is_ok_and(|it| it.has_session()),
        }
    }

    /// Whether a client that reconnects has found no server at any entry of its address.
    #[doc(hidden)]
    pub fn has_failed(&self) -> bool {
        matches!(&self.0, Mode::Reconnecting(client) if client.sessions().is_ok_and(|it| it.has_failed()))
    }

    /// Waits, for a second at most, until a client from
    /// [`connect_in_background`](ClientBuilder::connect_in_background) has tried its address.
    #[doc(hidden)]
    pub fn wait_first_dials(&self) -> Result<()> {
        match &self.0 {
            Mode::Plain(..) => Ok(()),
            Mode::Reconnecting(client) => client.wait_first_dials(),
        }
    }

    /// Waits until the client [is connected](Client::is_connected). One that does not reconnect fails
    /// at once if it is not, and so does one that the server has refused for good.
    pub fn wait_connected(&self) -> Result<()> {
        self.wait_connected_timeout(Duration::MAX)
    }

    /// Like [`Client::wait_connected`], or fails with `TIMED_OUT` and the reason for each entry.
    pub fn wait_connected_timeout(&self, timeout: Duration) -> Result<()> {
        let Mode::Reconnecting(client) = &self.0 else { return self.require_session() };
        let sessions = client.sessions()?;
        let found = sessions.wait_for("", Deadline::after(timeout), false)?;
        found.map(drop).ok_or_else(|| no_server_in_time(sessions))
    }

    /// The async form of [`Client::wait_connected`].
    pub async fn wait_connected_async(&self) -> Result<()> {
        self.connected_by(Deadline::Never).await
    }

    /// [`Client::wait_connected_async`], for a binding that has no timer of its own.
    #[doc(hidden)]
    pub async fn connected_by(&self, deadline: Deadline) -> Result<()> {
        let Mode::Reconnecting(client) = &self.0 else { return self.require_session() };
        let sessions = client.sessions()?;
        sessions
            .wait_for_async("", deadline, false)
            .await?
            .map(drop)
            .ok_or_else(|| no_server_in_time(sessions))
    }

    /// Starts to end the session, and returns at once. New requests fail with `SESSION_CLOSED`.
    /// Every call in flight still gets its answer, and after a graceful shutdown all its records.
    pub fn start_shutdown(&self, mode: Shutdown) -> Result<()> {
        self.shut_sessions_down(mode).map(drop)
    }

    /// Ends the session, and waits until the server has answered every request. A stream that is
    /// longer than its window has to be read meanwhile, or a graceful shutdown waits for ever.
    pub fn shutdown(&self, mode: Shutdown) -> Result<()> {
        self.shutdown_timeout(mode, Duration::MAX)
    }

    /// Like [`Client::shutdown`], or fails with `TIMED_OUT`, after which the shutdown goes on.
    pub fn shutdown_timeout(&self, mode: Shutdown, timeout: Duration) -> Result<()> {
        let deadline = Deadline::after(timeout);
        let await_end = |session: &Arc<SessionHandle>| {
            session
                .wait(Pause::Until(deadline), has_ended)
                .ok_or_else(|| session.missed(deadline))?
        };
        self.shut_sessions_down(mode)?.iter().map(await_end).fold(Ok(()), Result::and)
    }

    /// The async form of [`Client::shutdown`].
    pub async fn shutdown_async(&self, mode: Shutdown) -> Result<()> {
        let mut outcome = Ok(());
        for session in self.shut_sessions_down(mode)? {
            outcome = outcome
                .and(session.wait_async(Deadline::Never, has_ended).await?.unwrap_or(Ok(())));
        }
        outcome
    }

    /// Closes the link now, as dropping the last handle would. Whatever waits on the session, in
    /// any thread, fails with `CONNECTION_LOST`. After this or a shutdown, a client reconnects no more.
    pub fn close(&self) {
        self.stop(client_closed_error()).iter().flatten().for_each(|session| session.close());
    }

    /// A descriptor for `poll`, `epoll` or any event loop. Whenever it is readable, call
    /// [`Client::process_events`], and then the `try_` form of whatever you are waiting for. A
    /// client that reconnects keeps the same descriptor, except in a forked child.
    pub fn event_fd(&self) -> Result<BorrowedFd<'_>> {
        match &self.0 {
            Mode::Plain(session, _) => session.check_process().and_then(|()| session.event_fd()),
            Mode::Reconnecting(client) => client.sessions()?.event_fd(),
        }
    }

    /// Reads and sends what the link allows, without waiting.
    ///
    /// An error says why the session has ended. Stop watching the descriptor then: each call has
    /// its outcome ready, and its records can still be read. A client that reconnects fails
    /// here only after it has been closed or shut down.
    pub fn process_events(&self) -> Result<()> {
        match &self.0 {
            Mode::Plain(session, _) => {
                session.check_process().and_then(|()| session.process_events())
            }
            Mode::Reconnecting(client) => client.sessions()?.process_events(),
        }
    }

    /// For a runtime whose own reactor is to watch the links.
    #[doc(hidden)]
    pub fn reactors(&self) -> Option<Reactors> {
        Reactors::of(&self.0)
    }

    /// The server's other sessions, oldest first. This needs an admin. A client that balances lists
    /// those of each of its servers in turn.
    pub fn sessions(&self) -> Result<Vec<SessionInfo>> {
        let mut sessions = Vec::new();
        for server in self.one_for_each_server()? {
            let mut call = server.submit(admin::SESSIONS, [])?;
            while let Some(record) = call.next_record()? {
                sessions.push(codec::decode_prefix(record)?.0);
            }
            call.wait()?;
        }
        Ok(sessions)
    }

    /// Has the server start to end the session `id`. This needs an admin. A client that balances asks
    /// its servers until one has that session.
    pub fn shutdown_session(&self, id: u64, mode: Shutdown) -> Result<()> {
        let (order, mut outcome) = (codec::encode(&ShutdownSession { session: id, mode })?, Ok(()));
        for server in self.one_for_each_server()? {
            outcome = server.call(admin::SHUTDOWN, &order).map(drop);
            if !outcome.as_ref().is_err_and(|error| error.code() == Code::NotFound) {
                break;
            }
        }
        outcome
    }

    fn route(&self) -> &Route {
        match &self.0 {
            Mode::Plain(_, route) => route,
            Mode::Reconnecting(client) => &client.description().route,
        }
    }

    fn id_and_max_message(&self) -> (u64, usize) {
        match &self.0 {
            Mode::Plain(session, _) => (session.id, session.terms.max_message as usize),
            Mode::Reconnecting(client) => {
                let latest = client.sessions().ok().and_then(|sessions| sessions.latest());
                latest.unwrap_or((0, Limits::default().max_message))
            }
        }
    }

    fn current_sessions(&self) -> Result<Vec<Arc<SessionHandle>>> {
        match &self.0 {
            Mode::Plain(session, _) => session.check_process().map(|()| vec![Arc::clone(session)]),
            Mode::Reconnecting(client) => Ok(client.sessions()?.current()),
        }
    }

    fn require_session(&self) -> Result<()> {
        let ended = || Error::lost("the session has ended, and this client does not reconnect");
        self.current_sessions()
            .and_then(|_| self.is_connected().then_some(()).ok_or_else(ended))
            .map_err(Error::not_run)
    }

    /// If this client has several sessions, a plain client for each. Otherwise a clone of this
    /// client.
    fn one_for_each_server(&self) -> Result<Vec<Self>> {
        let plain = |session| Self(Mode::Plain(session, Arc::new(self.route().clone())));
        Ok(match self.current_sessions()? {
            several if several.len() > 1 => several.into_iter().map(plain).collect(),
            _ => vec![self.clone()],
        })
    }

    /// Returns the sessions that have still to be ended. A client that reconnects also stops
    /// opening new ones, and has its requests fail with `cause`.
    fn stop(&self, cause: Error) -> Result<Vec<Arc<SessionHandle>>> {
        match &self.0 {
            Mode::Plain(..) => self.current_sessions(),
            Mode::Reconnecting(client) => Ok(client.stop(cause)),
        }
    }

    fn shut_sessions_down(&self, mode: Shutdown) -> Result<Vec<Arc<SessionHandle>>> {
        let sessions = self.stop(Error::session_closed())?;
        for session in &sessions {
            session.with_state(|state, _| state.table.is_closing = true);
            session.signal(Header {
                code: mode as u16,
                ..Header::new(Kind::Shutdown, RequestId::default())
            });
        }
        Ok(sessions)
    }
}

fn no_server_in_time(sessions: &Sessions) -> Error {
    sessions.no_session_error(Code::TimedOut, "timed out waiting for a server")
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
