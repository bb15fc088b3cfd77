//! The service interface: what a handler is given, and the list of handlers.

#[cfg(feature = "tokio")]
mod asynchronous;
mod cost;
mod intercept;
mod request;
mod responder;
mod signals;
mod sub_channel;
mod upload;

use std::fmt;
use std::ops::Index;
use std::panic::{AssertUnwindSafe, catch_unwind};

use ringport_ipc::origin;
use ringport_wire::admin::RESERVED_PREFIX;
use ringport_wire::limits::{MAX_NAME, MAX_SERVICES};
use ringport_wire::{Code, Error, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;

#[cfg(feature = "tokio")]
pub use self::asynchronous::typed_async;
#[cfg(all(feature = "json", feature = "tokio"))]
pub use self::asynchronous::typed_json_async;
#[cfg(feature = "tokio")]
pub(crate) use self::asynchronous::{Runtime, would_freeze_tasks};
pub(crate) use self::cost::{Cost, Speed};
pub(crate) use self::intercept::Interceptor;
pub use self::intercept::Next;
pub use self::request::Request;
pub(crate) use self::request::RequestExtras;
pub use self::responder::{Fresh, Responder, Streamed};
pub use self::signals::Signals;
pub use self::sub_channel::{SubChannel, SubChannelWriter};
pub use self::upload::UploadReader;

/// Makes a handler of a function from one serde type to another, for `Client::call_typed`.
///
/// A body that is not a valid `Input` is answered with [`Code::Invalid`].
pub fn typed<Input: DeserializeOwned, Output: Serialize>(
    function: impl Fn(Input) -> Result<Output> + Send + Sync + 'static,
) -> impl Fn(Request, Responder) + Send + Sync + 'static {
    move |request, responder| match request.decode().and_then(&function) {
        Ok(output) => responder.value(&output),
        Err(error) => responder.error(error),
    }
}

/// Like [`typed`] in JSON, for `Client::call_json` and for callers in other languages.
#[cfg(feature = "json")]
pub fn typed_json<Input: DeserializeOwned, Output: Serialize>(
    function: impl Fn(Input) -> Result<Output> + Send + Sync + 'static,
) -> impl Fn(Request, Responder) + Send + Sync + 'static {
    move |request, responder| match request.json().and_then(&function) {
        Ok(output) => responder.json(&output),
        Err(error) => responder.error(error),
    }
}

/// Where a service's handler runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Placement {
    /// On the session's thread or in the pool, as its [`Cost`] advises.
    Adaptive,
    Pooled,
    Inline,
}

pub(crate) struct Service {
    pub(crate) name: String,
    pub(crate) placement: Placement,
    pub(crate) cost: Cost,
    pub(crate) handler: Box<dyn Fn(Request, Responder) + Send + Sync>,
}

/// A request that has been admitted and not started.
#[derive(Debug)]
pub(crate) struct Job {
    pub(crate) request: Request,
    pub(crate) responder: Responder,
    /// The job has been held back, and so is not run if its request has been cancelled since.
    pub(crate) has_waited: bool,
}

/// A server's services. Their order is that of the handshake, so an index names one.
#[derive(Debug)]
pub(crate) struct Services(Vec<Service>);

impl Services {
    /// Checks the user's services.
    pub(crate) fn new(services: Vec<Service>) -> Result<Self> {
        let invalid = |cause: String| Err(Error::new(Code::Invalid, cause));
        if services.len() > MAX_SERVICES {
            return invalid(format!("a server has at most {MAX_SERVICES} services"));
        }
        for (index, Service { name, .. }) in services.iter().enumerate() {
            if name.is_empty() || name.len() > MAX_NAME {
                return invalid(format!(
                    "the service name `{name}` must have 1 to {MAX_NAME} bytes"
                ));
            } else if name.starts_with(RESERVED_PREFIX) {
                return invalid(format!(
                    "`{name}`: names that start `{RESERVED_PREFIX}` are reserved"
                ));
            } else if services[..index].iter().any(|earlier| earlier.name == *name) {
                return invalid(format!("two services are called `{name}`"));
            }
        }
        Ok(Self(services))
    }

    /// Adds ringport's own services after the user's.
    pub(crate) fn with_own(mut self, own: impl IntoIterator<Item = Service>) -> Self {
        self.0.extend(own);
        self
    }

    #[inline]
    pub(crate) fn get(&self, index: u16) -> Option<&Service> {
        self.0.get(usize::from(index))
    }

    pub(crate) fn names(&self) -> Vec<String> {
        self.0.iter().map(|service| service.name.clone()).collect()
    }

    /// Runs a job in the pool, and learns what its service costs.
    pub(crate) fn run_timed(&self, job: Job) {
        self[job.request.service].cost.measure(|| self.run(job));
    }

    #[inline]
    pub(crate) fn run(&self, Job { request, responder, has_waited }: Job) {
        if has_waited && responder.is_cancelled() {
            return responder.refuse(Error::cancelled());
        }
        origin::serve(responder.id(), || self[request.service].run(request, responder));
    }
}

/// The service of a request that has been admitted, whose index is known to be valid.
impl Index<u16> for Services {
    type Output = Service;

    #[inline]
    fn index(&self, index: u16) -> &Service {
        &self.0[usize::from(index)]
    }
}

impl Service {
    pub(crate) fn new(
        name: impl Into<String>,
        placement: Placement,
        handler: impl Fn(Request, Responder) + Send + Sync + 'static,
    ) -> Self {
        Self { name: name.into(), placement, cost: Cost::default(), handler: Box::new(handler) }
    }

    /// Runs the handler, unless the caller's time has run out. If it panics, the responder answers as
    /// it is dropped.
    #[inline(always)]
    pub(crate) fn run(&self, request: Request, responder: Responder) {
        if let Err(late) = request.check_time() {
            return responder.refuse(late);
        }
        let _ = catch_unwind(AssertUnwindSafe(|| (self.handler)(request, responder)));
    }
}

impl Job {
    pub(crate) fn refuse(self, error: Error) {
        self.responder.refuse(error);
    }
}

impl fmt::Debug for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({:?})", self.name, self.placement)
    }
}
