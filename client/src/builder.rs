//! A client's options.

use std::sync::Arc;
use std::time::Duration;

use ringport_ipc::on_background_thread;
use ringport_tcp::Secure;
use ringport_wire::hook::Hook;
use ringport_wire::{Error, Result, Token};

use crate::Client;
use crate::dial::{Dialer, Opened};
use crate::reconnect::Reconnector;

/// The options of a client that has not connected yet. See [`Client::builder`].
///
/// ```
/// # use std::time::Duration;
/// # use ringport_client::Client;
/// # use ringport_endpoint::Server;
/// # let folder = tempfile::tempdir().unwrap();
/// # let address = &folder.path().join("db").display().to_string();
/// // A client that reconnects may be made before its server exists.
/// let client = Client::builder()
///     .label("importer")
///     .reconnect(true)
///     .reconnect_timeout(Duration::from_secs(60))
///     .connect(address)?;
/// assert!(!client.is_connected());
///
/// let _server = Server::builder()
///     .service("who", |request, responder| responder.body(request.session().label()))
///     .listen(address)?;
/// assert_eq!(client.call("who", "")?, "importer");
/// # Ok::<(), ringport_wire::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use = "a client does nothing until `connect` is called"]
pub struct ClientBuilder {
    pub(crate) label: Option<String>,
    pub(crate) token: Option<Token>,
    pub(crate) tls: Option<Arc<dyn Secure>>,
    pub(crate) hook: Option<Arc<dyn Hook>>,
    pub(crate) admin: bool,
    pub(crate) insecure: bool,
    pub(crate) connect_timeout: Duration,
    pub(crate) keep_alive: Duration,
    pub(crate) busy_wait: Option<Duration>,
    reconnect: bool,
    pub(crate) balance: bool,
    pub(crate) reconnect_timeout: Duration,
    /// The loss and the return of a server are logged as information, and not as warnings.
    pub(crate) is_quiet: bool,
}

impl ClientBuilder {
    pub(crate) fn new() -> Self {
        Self {
            label: None,
            token: None,
            tls: None,
            hook: None,
            admin: false,
            insecure: false,
            connect_timeout: Duration::from_secs(5),
            keep_alive: Duration::from_secs(30),
            busy_wait: None,
            reconnect: false,
            balance: false,
            reconnect_timeout: Duration::from_secs(30),
            is_quiet: false,
        }
    }

    /// What the server's operators see this client as: up to 255 bytes. The default is the
    /// program's name.
    pub fn label(mut self, label: impl Into<String>) -> Self {
        self.label = Some(label.into());
        self
    }

    /// The token to show over TCP. The default is the one in `RINGPORT_TOKEN`.
    pub fn token(mut self, token: Token) -> Self {
        self.token = Some(token);
        self
    }

    /// Whom to trust, and what to show, on `tls://` entries.
    #[cfg(feature = "tls")]
    pub fn tls(mut self, tls: ringport_tcp::ClientTls) -> Self {
        self.tls = Some(Arc::new(tls));
        self
    }

    /// The stages to offer the server, such as compression. [`Client::stages`] says which it took.
    pub fn stages(mut self, stages: impl Hook) -> Self {
        self.hook = Some(Arc::new(stages));
        self
    }

    /// Whether to come as an admin, who gets in even when the server is full. The server refuses
    /// unless this is its own user over shared memory, or the token is its admin token.
    pub fn admin(mut self, admin: bool) -> Self {
        self.admin = admin;
        self
    }

    /// Whether to allow plain TCP to an address other than loopback.
    pub fn insecure(mut self, insecure: bool) -> Self {
        self.insecure = insecure;
        self
    }

    /// How long to give each entry of the address. The default is 5 seconds.
    pub fn connect_timeout(mut self, timeout: Duration) -> Self {
        self.connect_timeout = timeout;
        self
    }

    /// How soon to notice a TCP server that has vanished without a word. The default is 30
    /// seconds, and the least that takes effect is 4.
    pub fn keep_alive(mut self, limit: Duration) -> Self {
        self.keep_alive = limit;
        self
    }

    /// Makes a wait spin for exactly this long before it sleeps, instead of adapting. A long time
    /// suits a core of its own; zero never spins.
    pub fn busy_wait(mut self, time: Duration) -> Self {
        self.busy_wait = Some(time);
        self
    }

    /// Whether the client outlives its sessions.
    ///
    /// Such a client may be made before its server exists, opens a new session whenever one ends, and
    /// gets its own in a forked child. A request waits for a server, and is sent again if its session
    /// ended before it ran. One that [may have run](Error::may_have_run) fails, unless it is
    /// [idempotent](crate::RequestBuilder::idempotent).
    pub fn reconnect(mut self, reconnect: bool) -> Self {
        self.reconnect = reconnect;
        self
    }

    /// Whether to keep a session with every server behind every entry of the address, and send each
    /// request to the one that has the fewest of this client's. This implies [`Self::reconnect`].
    pub fn balance(mut self, balance: bool) -> Self {
        self.balance = balance;
        self
    }

    /// How long a request that has no deadline waits for a server, before it fails with
    /// `UNREACHABLE`. The default is 30 seconds.
    pub fn reconnect_timeout(mut self, timeout: Duration) -> Self {
        self.reconnect_timeout = timeout;
        self
    }

    /// Connects to the first entry of `address` that works. If none does, the error lists each
    /// with its cause, and has the code of the first at which there was a server.
    ///
    /// A client that [reconnects](Self::reconnect) is returned even if it has no session yet, after
    /// a second at most. It then fails only for an error that waiting would not cure, such as a
    /// wrong token.
    pub fn connect(&self, address: &str) -> Result<Client> {
        let connected =
            Dialer::new(self, address, self.balance).and_then(|dialer| match self.reconnects() {
                true => Reconnector::start(dialer).and_then(|client| {
                    client.wait_first_dials().map(|()| Client::reconnecting(client))
                }),
                false => dialer.open_first().map(|(opened, _)| Client::plain(opened)),
            });
        connected.map_err(Error::not_run)
    }

    /// A client that reconnects, at once, for a caller that reports an absent server itself.
    #[doc(hidden)]
    pub fn connect_in_background(&self, address: &str) -> Result<Client> {
        let options = Self { reconnect: true, is_quiet: true, ..self.clone() };
        let dialer = Dialer::new(&options, address, self.balance);
        let client = dialer.and_then(Reconnector::start).map_err(Error::not_run)?;
        let client = Client::reconnecting(client);
        #[cfg(feature = "tokio")]
        crate::tokio::attach(&client);
        Ok(client)
    }

    /// A plain client of each server behind the first entry that works, with its pid if it shares
    /// that entry. Also gives the errors of the members that are there and gave no session.
    #[doc(hidden)]
    #[allow(clippy::type_complexity)]
    pub fn connect_members(
        &self,
        address: &str,
    ) -> Result<(Vec<(Option<u32>, Client)>, Vec<Error>)> {
        let (members, failures) = Dialer::new(self, address, true)?.open_members()?;
        let with_pid = |opened: Opened| {
            let shared = opened.member.as_ref().filter(|member| !member.roster.is_empty());
            (shared.map(|member| member.pid), Client::plain(opened))
        };
        Ok((members.into_iter().map(with_pid).collect(), failures))
    }

    /// The async form of [`Self::connect`], for any runtime.
    ///
    /// Inside Tokio, with the feature `tokio`, the runtime's own reactor then wakes its tasks that
    /// wait for this client over shared memory, as it does for a socket of Tokio's. So, as for
    /// such a socket, the runtime needs `enable_io`, and its tasks must not block its threads.
    pub async fn connect_async(&self, address: &str) -> Result<Client> {
        let (builder, address) = (self.clone(), address.to_owned());
        let client = on_background_thread("ringport-dial", move || builder.connect(&address));
        let client = client.await.map_err(Error::not_run)?;
        #[cfg(feature = "tokio")]
        crate::tokio::attach(&client);
        Ok(client)
    }

    pub(crate) fn reconnects(&self) -> bool {
        self.reconnect || self.balance
    }
}
