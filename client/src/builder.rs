//! Connecting: trying each entry of an address in turn.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use ringport_ipc::host::ReservedStdio;
use ringport_ipc::on_background_thread;
use ringport_ipc::socket::{self, Socket};
use ringport_ipc::wait::{Spinner, Waiter};
use ringport_tcp::{Plain, Secure, Stream, Timed};
use ringport_wire::address::{self, Entry, HostPort};
use ringport_wire::extension::Extensions;
use ringport_wire::handshake::{self, Hello};
use ringport_wire::hook::{Agreement, Hook, Proposal};
use ringport_wire::limits::MAX_NAME;
use ringport_wire::link::LinkKind;
use ringport_wire::text::{printable, truncate};
use ringport_wire::{Code, Deadline, Error, Result, Token};

use crate::Client;
use crate::session::Handle;

/// The options of a client that has not connected yet. See [`Client::builder`].
#[derive(Clone, Debug)]
#[must_use = "a client does nothing until `connect` is called"]
pub struct ClientBuilder {
    label: Option<String>,
    token: Option<Token>,
    tls: Option<Arc<dyn Secure>>,
    hook: Option<Arc<dyn Hook>>,
    admin: bool,
    insecure: bool,
    connect_timeout: Duration,
    keep_alive: Duration,
    busy_wait: Option<Duration>,
}

/// An entry of the address that was passed over, and why.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Fallback {
    /// The entry.
    pub address: String,
    /// Why it gave no session.
    pub error: Error,
}

/// How a client came by its link.
#[derive(Debug)]
pub(crate) struct Route {
    pub(crate) link: LinkKind,
    pub(crate) address: String,
    pub(crate) fallbacks: Vec<Fallback>,
    pub(crate) stages: Vec<String>,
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

    /// Connects to the first entry of `address` that works. If none does, the error lists each
    /// with its cause, and has the code of the first at which there was a server.
    pub fn connect(&self, address: &str) -> Result<Client> {
        self.label.as_deref().map_or(Ok(()), handshake::check_label)?;
        let mut fallbacks = Vec::new();
        for entry in address::parse(address)? {
            let (address, link) = (entry.to_string(), entry.link());
            match self.open(&entry) {
                Ok((session, stages)) => {
                    let route = Arc::new(Route { link, address, fallbacks, stages });
                    return Ok(Client { session: Arc::new(session), route });
                }
                Err(error) => fallbacks.push(Fallback { address, error }),
            }
        }
        let mut codes = fallbacks.iter().map(|fallback| fallback.error.code());
        let code = codes.find(|&code| code != Code::Unreachable).unwrap_or(Code::Unreachable);
        let causes: Vec<_> = fallbacks.iter().map(Fallback::to_string).collect();
        Err(Error::new(code, format!("cannot connect to {}", causes.join("; nor to "))))
    }

    /// The async form of [`Self::connect`], for any runtime.
    ///
    /// Inside Tokio, with the feature `tokio`, the runtime's own reactor then wakes its tasks that
    /// wait for this client over shared memory, as it does for a socket of Tokio's. So, as for
    /// such a socket, the runtime needs `enable_io`, and its tasks must not block its threads.
    pub async fn connect_async(&self, address: &str) -> Result<Client> {
        let (builder, address) = (self.clone(), address.to_owned());
        let client =
            on_background_thread("ringport-dial", move || builder.connect(&address)).await?;
        #[cfg(feature = "tokio")]
        crate::tokio::attach(&client);
        Ok(client)
    }

    /// Returns the session, and the names of its stages.
    fn open(&self, entry: &Entry) -> Result<(Handle, Vec<String>)> {
        let deadline = Deadline::after(self.connect_timeout);
        let socket = match entry {
            Entry::Name(name) => socket::connect(&socket::path_of(name, false)?, deadline)?,
            Entry::Path(path) => socket::connect(path, deadline)?,
            Entry::Tcp(place) => self.dial(place, self.insecure, deadline)?,
            Entry::Tls(place) if self.tls.is_some() => self.dial(place, true, deadline)?,
            Entry::Tls(_) => {
                let cause = "TLS needs the certificate of the server's CA; pass --tls-ca (`tls` in the library)";
                return Err(Error::new(Code::Invalid, cause));
            }
        };
        let is_local = entry.link() == LinkKind::SharedMemory;
        let plain: Arc<dyn Stream> = Arc::new(Plain(Arc::clone(&socket)));
        let stream = match (entry, &self.tls) {
            (Entry::Tls(place), Some(tls)) => tls.wrap(plain, &place.host)?,
            _ => plain,
        };
        let mut welcome =
            handshake::greet(&mut Timed { stream: &*stream, deadline }, &self.hello(is_local)?)?;
        let accepted = Extensions::take_from(&mut welcome.extensions);
        let link = match is_local {
            true => {
                ringport_ipc::link::client(Arc::clone(&socket), welcome.terms.ring_size, deadline)?
            }
            false => ringport_tcp::link(stream),
        };
        let keep_alive = (!is_local).then_some(self.keep_alive);
        let waiter = Waiter::new(Arc::clone(&socket), Spinner::new(self.busy_wait), keep_alive)?;
        let proposal =
            Proposal::new(false, &welcome.extensions, welcome.terms.max_message as usize);
        let agreement = self.hook.as_ref().map_or(Ok(None), |hook| hook.agree(proposal))?;
        let stages = agreement.as_ref().map(Agreement::names).unwrap_or_default();
        let extensions = accepted.beside_transform(agreement.is_some());
        let waiter = if is_local && agreement.is_none() { waiter.on_edges() } else { waiter };
        Ok((Handle::new(welcome, extensions, socket, link, waiter.eager(), agreement), stages))
    }

    fn dial(
        &self,
        place: &HostPort,
        may_leave_machine: bool,
        deadline: Deadline,
    ) -> Result<Socket> {
        let socket =
            socket::share(ReservedStdio::during(|| ringport_tcp::connect(place, deadline))?);
        if !may_leave_machine {
            ringport_tcp::require_loopback(&socket)?;
        }
        ringport_tcp::configure(&socket, self.keep_alive).map(|()| socket)
    }

    fn hello(&self, is_local: bool) -> Result<Hello> {
        // A local server goes by the user, so it is shown the token only if that could matter.
        let token = match &self.token {
            _ if is_local && !self.admin => None,
            Some(token) => Some(token.clone()),
            None => Token::from_env()?,
        };
        let label = self.label.clone().unwrap_or_else(program_name);
        let mut extensions = self.hook.as_ref().map(|hook| hook.offer()).unwrap_or_default();
        Extensions::ALL.add_to(&mut extensions);
        Ok(Hello { label, token, admin: self.admin, extensions })
    }
}

fn program_name() -> String {
    let program = std::path::PathBuf::from(std::env::args_os().next().unwrap_or_default());
    truncate(&program.file_name().unwrap_or_default().to_string_lossy(), MAX_NAME).to_owned()
}

impl fmt::Display for Fallback {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "`{}`: {}", printable(&self.address), self.error)
    }
}
