//! Setting a server up.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::{Duration, Instant};

use ringport_ipc::board::Board;
use ringport_ipc::host::{ReservedStdio, ThreadSettings};
use ringport_ipc::socket::overflow_uid;
use ringport_wire::address::{self, Entry};
use ringport_wire::hook::Hook;
use ringport_wire::limits::{Limits, STACK_SIZES, within};
use ringport_wire::link::LinkKind;
use ringport_wire::{Code, Error, Result, Token};

use crate::access::Access;
use crate::listener::{Acceptor, AcceptorOpener};
use crate::parts::ServerParts;
use crate::pool::Pool;
use crate::registry::SessionRegistry;
use crate::service::{Interceptor, Placement, Service, Services};
use crate::settings::Settings;
use crate::{Next, Request, Responder, Server, admin};

/// The services and settings of a server that is not listening yet. See [`Server::builder`].
///
/// ```
/// # use {ringport_client::Client, ringport_endpoint::{Server, typed}};
/// # use ringport_wire::limits::Limits;
/// # let folder = tempfile::tempdir().unwrap();
/// # let address = &folder.path().join("server").display().to_string();
/// let mut limits = Limits::default();
/// limits.max_sessions = 16;
/// let server = Server::builder()
///     .limits(limits)
///     .service("add", typed(|(a, b): (u32, u32)| Ok(a + b)))
///     .inline_service("ping", |_, responder| responder.body("pong"))
///     .listen(address)?;
///
/// let client = Client::connect(server.address())?;
/// assert_eq!(client.call_typed::<u32>("add", &(2u32, 3u32))?, 5);
/// assert_eq!(client.call("ping", "")?, "pong");
/// # Ok::<(), ringport_wire::Error>(())
/// ```
#[derive(Debug)]
#[must_use = "a server does nothing until `listen` is called"]
pub struct ServerBuilder {
    pub(crate) services: Vec<Service>,
    pub(crate) settings: Settings,
    interceptors: Vec<Interceptor>,
    insecure: bool,
    is_shared: bool,
    stack_size: Option<usize>,
    make_board: Option<MakeBoard>,
    #[cfg(feature = "tokio")]
    runtime: crate::service::Runtime,
}

type MakeBoard = fn(&[&Entry], usize, bool) -> Result<Arc<Board>>;

impl ServerBuilder {
    pub(crate) fn new() -> Self {
        let (uids, groups, token, admin_token) = Default::default();
        let own_uid =
            Some(nix::unistd::geteuid().as_raw()).filter(|&own| Some(own) != overflow_uid());
        let settings = Settings {
            limits: Limits::default(),
            access: Access { own_uid, uids, groups, token, admin_token, no_auth: false },
            tls: None,
            hook: None,
            handshake_timeout: Duration::from_secs(5),
            keep_alive: Duration::from_secs(30),
            idle_timeout: None,
            busy_wait: None,
            threads: ThreadSettings::inherited(),
            member_id: RandomState::new().hash_one((std::process::id(), Instant::now())),
            #[cfg(feature = "tokio")]
            has_async_services: false,
        };
        Self {
            services: Vec::new(),
            settings,
            interceptors: Vec::new(),
            insecure: false,
            is_shared: false,
            stack_size: None,
            make_board: None,
            #[cfg(feature = "tokio")]
            runtime: Default::default(),
        }
    }

    /// Adds a service. Its handler may block for as long as it likes.
    ///
    /// A quick handler runs on its session's own thread. If it lasts, another thread takes over
    /// the session within about a millisecond, and the service's next requests go to a pool, where
    /// they run in parallel.
    pub fn service(
        self,
        name: impl Into<String>,
        handler: impl Fn(Request, Responder) + Send + Sync + 'static,
    ) -> Self {
        self.add(Service::new(name, Placement::Adaptive, handler))
    }

    /// Adds a service whose handler always runs on the pool, at some microseconds more a call.
    ///
    /// This suits a handler that keeps something costly in a thread-local, such as a database
    /// connection. The pool has a thread for each handler that runs, not for each session.
    pub fn pooled_service(
        self,
        name: impl Into<String>,
        handler: impl Fn(Request, Responder) + Send + Sync + 'static,
    ) -> Self {
        self.add(Service::new(name, Placement::Pooled, handler))
    }

    /// Adds an inline service, for the lowest latency. The session reads nothing else until its
    /// handler returns, which may hand the responder to another thread or task.
    pub fn inline_service(
        self,
        name: impl Into<String>,
        handler: impl Fn(Request, Responder) + Send + Sync + 'static,
    ) -> Self {
        self.add(Service::new(name, Placement::Inline, handler))
    }

    /// Adds a service whose handler is an async function.
    ///
    /// Its future is first polled where a [`service`](Self::service)'s handler would run, inside
    /// the context of the server's [`runtime`](Self::runtime). If it has to wait, it goes on there as
    /// a task. A cancel does not drop it: it sees that through [`Responder::signals`].
    ///
    /// ```
    /// # let builder = ringport_endpoint::Server::builder();
    /// let builder = builder.async_service("count", |_, responder| async move {
    ///     let records = responder.open();
    ///     let outcome = records.write_many_async(["one", "two", "three"]).await;
    ///     records.answer(outcome.map(|()| "done"));
    /// });
    /// ```
    #[cfg(feature = "tokio")]
    pub fn async_service<Work: Future<Output = ()> + Send + 'static>(
        self,
        name: impl Into<String>,
        handler: impl Fn(Request, Responder) -> Work + Send + Sync + 'static,
    ) -> Self {
        let handler = self.runtime.handler(handler);
        self.service(name, handler)
    }

    /// The runtime of the async services. The default is the one that `listen` is called in.
    #[cfg(feature = "tokio")]
    pub fn runtime(mut self, runtime: tokio::runtime::Handle) -> Self {
        self.runtime.chosen = Some(runtime);
        self
    }

    /// Puts a function around every service, for logging, authorization or tracing. It answers a request
    /// itself, or passes it on. The first one that is added is the outermost.
    ///
    /// It runs where the service's handler would, so it must not block in front of an inline one. An
    /// async service stays in the `tracing` span that is entered around [`Next::run`]. Ringport's own
    /// admin services are not intercepted.
    ///
    /// ```
    /// # use {ringport_client::Client, ringport_endpoint::Server, ringport_wire::{Code, Error}};
    /// # let folder = tempfile::tempdir().unwrap();
    /// # let address = &folder.path().join("server").display().to_string();
    /// let server = Server::builder()
    ///     .intercept(|request, mut responder, next| {
    ///         let service = request.service().to_owned();
    ///         responder.on_answer(move |outcome| println!("{service}: {outcome:?}"));
    ///         match request.metadata().get("tenant") {
    ///             Some(_) => next.run(request, responder),
    ///             None => responder.error(Error::new(Code::Denied, "name a tenant")),
    ///         }
    ///     })
    ///     .service("ping", |_, responder| responder.body("pong"))
    ///     .listen(address)?;
    ///
    /// let client = Client::connect(server.address())?;
    /// assert_eq!(client.call("ping", "").unwrap_err().code(), Code::Denied);
    /// assert_eq!(client.request("ping").metadata("tenant", "north").call("")?, "pong");
    /// # Ok::<(), Error>(())
    /// ```
    pub fn intercept(
        mut self,
        interceptor: impl Fn(Request, Responder, &Next) + Send + Sync + 'static,
    ) -> Self {
        self.interceptors.push(Interceptor(Arc::new(interceptor)));
        self
    }

    /// Replaces the default limits.
    pub fn limits(mut self, limits: Limits) -> Self {
        self.settings.limits = limits;
        self
    }

    /// The stages that clients may ask for, such as compression.
    pub fn stages(mut self, stages: impl Hook) -> Self {
        self.settings.hook = Some(Box::new(stages));
        self
    }

    /// Lets a user besides the server's own in over shared memory.
    pub fn allow_uid(mut self, uid: u32) -> Self {
        self.settings.access.uids.push(uid);
        self
    }

    /// Lets the members of a group in over shared memory.
    pub fn allow_gid(mut self, gid: u32) -> Self {
        self.settings.access.groups.push(gid);
        self
    }

    /// The token that TCP clients must show. The default is the one in `RINGPORT_TOKEN`.
    pub fn token(mut self, token: Token) -> Self {
        self.settings.access.token = Some(token);
        self
    }

    /// A second token, which makes a client an admin.
    pub fn admin_token(mut self, token: Token) -> Self {
        self.settings.access.admin_token = Some(token);
        self
    }

    /// Whether to let TCP clients in without a token. They are not admins.
    pub fn no_auth(mut self, no_auth: bool) -> Self {
        self.settings.access.no_auth = no_auth;
        self
    }

    /// Whether to allow plain TCP on an address other than loopback.
    pub fn insecure(mut self, insecure: bool) -> Self {
        self.insecure = insecure;
        self
    }

    /// Whether to share the address with this user's other servers that say the same.
    ///
    /// These **members** may start, stop and die at any time, and a new connection reaches one that
    /// lives. So a server can be replaced with no gap, or run as several processes.
    pub fn shared(mut self, is_shared: bool) -> Self {
        self.is_shared = is_shared;
        self
    }

    /// The certificate and key for `tls://` entries. Clients still need the token, unless
    /// [`no_auth`](Self::no_auth) leaves it to their certificates.
    #[cfg(feature = "tls")]
    pub fn tls(mut self, tls: ringport_tcp::ServerTls) -> Self {
        self.settings.tls = Some(Box::new(tls));
        self
    }

    /// Whether to publish counters in `/dev/shm`, for `ringport top`. If there is no room there,
    /// the server logs a warning and runs without them.
    #[cfg(feature = "board")]
    pub fn status_board(mut self, on: bool) -> Self {
        self.make_board = on.then_some(Board::create);
        self
    }

    /// How long a new connection has to finish its handshake. The default is 5 seconds.
    pub fn handshake_timeout(mut self, timeout: Duration) -> Self {
        self.settings.handshake_timeout = timeout;
        self
    }

    /// How soon to notice a TCP peer that has vanished without a word. The default is 30 seconds,
    /// and the least that takes effect is 4.
    pub fn keep_alive(mut self, limit: Duration) -> Self {
        self.settings.keep_alive = limit;
        self
    }

    /// Shuts a session down once it has been silent, with nothing running, for this long. By
    /// default none expires.
    pub fn idle_timeout(mut self, timeout: Duration) -> Self {
        self.settings.idle_timeout = Some(timeout);
        self
    }

    /// Makes workers spin for exactly this long before they sleep, instead of adapting. A long
    /// time suits a core for each session; zero never spins.
    pub fn busy_wait(mut self, time: Duration) -> Self {
        self.settings.busy_wait = Some(time);
        self
    }

    /// Bytes of stack, from 1 MiB, for the threads that run handlers and the callbacks that those set.
    ///
    /// The default is the larger of what the C library gives a thread, which is `ulimit -s`, and of
    /// what Rust does, which is `RUST_MIN_STACK` or 2 MiB. Only what is used of it takes memory.
    pub fn stack_size(mut self, bytes: usize) -> Self {
        self.stack_size = Some(bytes);
        self
    }

    /// Listens on every entry of `address`, or on none if one fails.
    ///
    /// If systemd has passed this process a socket for an entry (`LISTEN_FDS`), that is used.
    pub fn listen(mut self, address: &str) -> Result<Server> {
        let entries = address::parse(address)?;
        self.resolve_access(&entries)?;
        #[cfg(feature = "tokio")]
        {
            self.settings.has_async_services = self.runtime.resolve()?;
        }
        let terms = self.settings.limits.terms()?;
        self.stack_size.map_or(Ok(()), |bytes| within("stack_size", bytes, STACK_SIZES))?;
        self.settings.threads = ThreadSettings::inherited().with_stack_size(self.stack_size);
        let _reserved = ReservedStdio::hold();
        let wrap = |service| self.interceptors.iter().rfold(service, |inner, it| it.wrap(inner));
        let services = Services::new(self.services.into_iter().map(wrap).collect())?;
        let member = self.is_shared.then_some(self.settings.member_id);
        let acceptors = AcceptorOpener::new(self.insecure, member).open_all(entries)?;
        let board = self.make_board.and_then(|make| {
            let Limits { max_sessions, admin_sessions, .. } = self.settings.limits;
            let entries: Vec<_> = Acceptor::entries(&acceptors).collect();
            let board = make(&entries, max_sessions + admin_sessions, self.is_shared);
            board.inspect_err(|error| tracing::warn!(%error, "running without a status board")).ok()
        });
        let registry = SessionRegistry::new(board);
        let pool = Pool::new(&self.settings, services.with_own(admin::services(&registry)));
        Server::start(ServerParts::new(self.settings, terms, pool, registry)?, acceptors, member)
    }

    fn add(mut self, service: Service) -> Self {
        self.services.push(service);
        self
    }

    /// Checks that each network entry has the token and the certificate that it needs. A missing
    /// token is taken from the environment.
    fn resolve_access(&mut self, entries: &[Entry]) -> Result<()> {
        let invalid = |cause: String| Err(Error::new(Code::Invalid, cause));
        let access = &mut self.settings.access;
        let Some(entry) = entries.iter().find(|entry| entry.link() != LinkKind::SharedMemory)
        else {
            return Ok(());
        };
        if access.token.is_none() && !access.no_auth {
            access.token = Token::from_env()?;
        }
        if access.token.is_none() && !access.no_auth {
            let variable = Token::VARIABLE;
            return invalid(format!(
                "`{entry}` needs a token; set {variable} or pass --token-file, or pass --no-auth (`token` and `no_auth` in the library)"
            ));
        }
        if access.token.is_some() && access.token == access.admin_token {
            return invalid("the admin token must differ from the ordinary token".into());
        }
        if let Some(entry) = entries.iter().find(|entry| entry.link() == LinkKind::Tls)
            && self.settings.tls.is_none()
        {
            return invalid(format!(
                "`{entry}` needs --tls-cert and --tls-key (`tls_cert` and `tls_key` in Python, `tls` in Rust)"
            ));
        }
        Ok(())
    }
}
