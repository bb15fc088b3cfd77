//! Setting a client up.

use std::fmt;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ringport_ipc::fork::Generation;
use ringport_ipc::spawn_background;
use ringport_wire::{Result, address};

use super::connector::Connector;
use super::{Client, Shared};
use crate::limits::MAX_EXPIRY;
use crate::name::check_name;

/// The options of a client that has not connected yet. See [`Client::builder`].
#[derive(Clone)]
#[must_use = "a client does nothing until `connect` is called"]
pub struct ClientBuilder {
    pub(super) session: ringport_client::ClientBuilder,
    pub(super) namespace: String,
    pub(super) on_unreachable: Option<Arc<dyn Fn() -> Result<()> + Send + Sync>>,
    reconnect_timeout: Duration,
    silence_timeout: Option<Duration>,
    absorbs_bursts: bool,
}

impl ClientBuilder {
    pub(super) fn new() -> Self {
        let (session, reconnect_timeout) =
            (ringport_client::Client::builder(), Duration::from_secs(5));
        Self {
            session,
            namespace: "asgi".into(),
            on_unreachable: None,
            reconnect_timeout,
            silence_timeout: None,
            absorbs_bursts: false,
        }
    }

    /// The options of the session, such as its token. This client reconnects by itself, whatever
    /// they say.
    pub fn session(mut self, options: ringport_client::ClientBuilder) -> Self {
        self.session = options.reconnect(false).balance(false);
        self
    }

    /// Clients of different namespaces share no queue or group. The default is `asgi`, as Django's.
    pub fn namespace(mut self, namespace: impl Into<String>) -> Self {
        self.namespace = namespace.into();
        self
    }

    /// How long an operation waits for a broker that is away, before it fails with the cause. The
    /// default is 5 seconds. A receive waits on regardless.
    pub fn reconnect_timeout(mut self, timeout: Duration) -> Self {
        self.reconnect_timeout = timeout;
        self
    }

    /// How long the broker may say nothing at all, as one that has been stopped does, before the
    /// operations that wait for its answer fail with `CONNECTION_LOST`. They may still take effect. It is
    /// at least a second, and by default there is no limit.
    pub fn silence_timeout(mut self, timeout: Duration) -> Self {
        self.silence_timeout = Some(timeout.clamp(Duration::from_secs(1), MAX_EXPIRY));
        self
    }

    /// Whether a process-specific queue that this client keeps receiving from may go past its capacity.
    /// It is off by default.
    ///
    /// At present a capacity of 100 or more stretches a thousand times, until the consumer has received
    /// nothing of its backlog for five seconds. A later release may tune these numbers.
    pub fn absorb_bursts(mut self, absorbs: bool) -> Self {
        self.absorbs_bursts = absorbs;
        self
    }

    /// What the client's thread does each time that it finds no broker, such as starting one.
    /// An error takes the place of `UNREACHABLE`, and `FAILED` ends every wait, a receive too.
    pub fn on_unreachable(
        mut self,
        action: impl Fn() -> Result<()> + Send + Sync + 'static,
    ) -> Self {
        self.on_unreachable = Some(Arc::new(action));
        self
    }

    /// Connects to the broker at `address`, or fails at once.
    pub fn connect(&self, address: &str) -> Result<Client> {
        self.start(address, true)
    }

    /// Returns at once, and connects when something first needs the broker.
    pub fn connect_lazily(&self, address: &str) -> Result<Client> {
        self.start(address, false)
    }

    fn start(&self, address: &str, is_eager: bool) -> Result<Client> {
        check_name("namespace", &self.namespace)?;
        address::parse(address)?;
        let shared = Arc::new(Shared {
            state: Mutex::default(),
            process: super::random_name()?,
            reconnect_timeout: self.reconnect_timeout,
            silence_timeout: self.silence_timeout,
            drops: Mutex::default(),
            generation: Generation::current(),
        });
        shared.update(|state, _| state.mailbox.absorbs_bursts = self.absorbs_bursts);
        let client = Client::new(Arc::clone(&shared));
        let connector = Connector { shared, options: self.clone(), address: address.into() };
        let channel = is_eager.then(|| connector.connect()).transpose()?;
        spawn_background("ringport-groups", move || connector.run(channel))?;
        Ok(client)
    }
}

impl fmt::Debug for ClientBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut builder = f.debug_struct("ClientBuilder");
        builder
            .field("session", &self.session)
            .field("namespace", &self.namespace)
            .finish_non_exhaustive()
    }
}
