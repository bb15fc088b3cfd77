//! A session, as a service sees it.

use std::any::Any;
use std::fmt;
use std::sync::Arc;

use ringport_common::sync::lock;
use ringport_wire::frame::Shutdown;
use ringport_wire::link::LinkKind;

use super::{Core, Role};
use crate::Peer;

/// One client's session: who it is, and a place for a service to keep things about it.
///
/// A clone is cheap, and does not keep the session or its link alive.
///
/// ```
/// # use {ringport_client::Client, ringport_endpoint::Server};
/// # use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
/// # let folder = tempfile::tempdir().unwrap();
/// # let address = &folder.path().join("server").display().to_string();
/// #[derive(Default)]
/// struct Calls(AtomicU32);
///
/// let server = Server::builder()
///     .service("count", |request, responder| {
///         let calls = request.session().state::<Calls>().0.fetch_add(1, Relaxed) + 1;
///         responder.body(calls.to_string());
///     })
///     .listen(address)?;
///
/// let (first, second) = (Client::connect(server.address())?, Client::connect(server.address())?);
/// assert_eq!(first.call("count", "")?, "1");
/// assert_eq!(first.call("count", "")?, "2");
/// assert_eq!(second.call("count", "")?, "1");
/// # Ok::<(), ringport_wire::Error>(())
/// ```
#[derive(Clone)]
pub struct Session(pub(crate) Arc<Core>);

impl Session {
    /// The session's id, which this server never uses again.
    pub fn id(&self) -> u64 {
        self.0.id
    }

    /// What the client calls itself. It can say anything, so decide nothing by it.
    pub fn label(&self) -> &str {
        &self.0.identity.label
    }

    /// Who the client is.
    pub fn peer(&self) -> &Peer {
        &self.0.identity.peer
    }

    /// The kind of link.
    pub fn link(&self) -> LinkKind {
        self.0.identity.link
    }

    /// Whether the client is the server's own user or has shown the admin token.
    pub fn is_admin(&self) -> bool {
        self.0.identity.is_admin
    }

    /// The names of the stages that the client asked for and got, in outgoing order.
    pub fn stages(&self) -> &[String] {
        &self.0.identity.stages
    }

    /// The most bytes that the server allows in a request, a reply or a record.
    pub fn max_message(&self) -> usize {
        self.0.server.terms.max_message as usize
    }

    /// Whether this thread holds the session's link, as in an inline handler, so that nothing
    /// arrives from the client while it waits. In a handler that may block, it never does.
    pub fn is_worker_thread(&self) -> bool {
        Role::current() == self.0.reading_role()
    }

    /// The session's one value of type `T`, which starts as the default.
    pub fn state<T: Default + Send + Sync + 'static>(&self) -> Arc<T> {
        self.state_or(T::default)
    }

    /// The session's one value of type `T`, which `create` makes if there is none yet. If two
    /// requests race, both may create one, and both get the same.
    ///
    /// The session lets go of it on becoming vacant. That happens on the listener's thread, so
    /// its `Drop` should be quick.
    pub fn state_or<T: Send + Sync + 'static>(&self, create: impl FnOnce() -> T) -> Arc<T> {
        let find = |values: &[Arc<dyn Any + Send + Sync>]| {
            values.iter().find(|value| value.is::<T>()).and_then(|v| Arc::clone(v).downcast().ok())
        };
        if let Some(value) = lock(&self.0.values).as_deref().and_then(find) {
            return value;
        }
        let created = Arc::new(create());
        let mut values = lock(&self.0.values);
        values.as_deref().and_then(find).unwrap_or_else(|| {
            if let Some(values) = values.as_mut() {
                values.push(created.clone());
            }
            Arc::clone(&created)
        })
    }

    /// Starts to end the session, and returns at once.
    pub fn start_shutdown(&self, mode: Shutdown) {
        self.0.shut_down(mode);
    }
}

impl fmt::Debug for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
