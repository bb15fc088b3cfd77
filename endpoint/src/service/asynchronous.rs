//! Services that are async functions, on a Tokio runtime.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Waker};

use ringport_wire::{Code, Error, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::runtime::{Handle, RuntimeFlavor};
use tracing::Instrument;

use crate::{Request, Responder};

/// The runtime of one server's async services, which is decided when the server starts to listen.
#[derive(Debug, Default)]
pub(crate) struct Runtime {
    /// The one that the user has set on the builder.
    pub(crate) chosen: Option<Handle>,
    /// The one that is used. Each async service holds a clone, so the count tells if there are any.
    resolved: Arc<OnceLock<Handle>>,
}

impl Runtime {
    /// Polls each request's future once where the request came in, and spawns it if it must wait.
    /// Most handlers never do, and so cost no task and no change of thread.
    pub(crate) fn handler<Start, Work>(
        &self,
        start: Start,
    ) -> impl Fn(Request, Responder) + Send + Sync + use<Start, Work>
    where
        Start: Fn(Request, Responder) -> Work + Send + Sync,
        Work: Future<Output = ()> + Send + 'static,
    {
        let resolved = Arc::clone(&self.resolved);
        move |request, responder| {
            let runtime = resolved.wait();
            let _context = runtime.enter();
            let mut work = Box::pin(start(request, responder));
            // A new task is polled at once, and leaves its own waker then.
            if work.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
                runtime.spawn(work.in_current_span());
            }
        }
    }

    /// Decides on the runtime, if any service needs one. Returns whether any does.
    pub(crate) fn resolve(&mut self) -> Result<bool> {
        if Arc::strong_count(&self.resolved) == 1 {
            return Ok(false);
        }
        let cause = "an async service needs a Tokio runtime; listen inside one, or set `runtime`";
        let runtime = self.chosen.take().or_else(|| Handle::try_current().ok());
        let runtime = runtime.ok_or_else(|| Error::new(Code::Invalid, cause))?;
        self.resolved.get_or_init(|| runtime);
        Ok(true)
    }
}

/// Whether a wait on this thread could hold tasks up. Inside a runtime it could, except in the
/// future that a multi-thread runtime blocks on, which shares its thread with no task.
pub(crate) fn would_freeze_tasks() -> bool {
    Handle::try_current().is_ok_and(|runtime| {
        runtime.runtime_flavor() == RuntimeFlavor::CurrentThread || tokio::task::try_id().is_some()
    })
}

/// Makes a handler for [`async_service`](crate::ServerBuilder::async_service) of an async function
/// from one serde type to another, as [`typed`](crate::typed) does of a plain one.
///
/// If the request is cancelled, the function's future is dropped where it waits.
///
/// ```
/// # use ringport_endpoint::{Server, typed_async};
/// let builder = Server::builder()
///     .async_service("add", typed_async(|(a, b): (u32, u32)| async move { Ok(a + b) }));
/// ```
pub fn typed_async<Input, Output, Work>(
    function: impl Fn(Input) -> Work + Send + Sync + 'static,
) -> impl Fn(Request, Responder) -> Pin<Box<dyn Future<Output = ()> + Send>> + Send + Sync + 'static
where
    Input: DeserializeOwned,
    Output: Serialize,
    Work: Future<Output = Result<Output>> + Send + 'static,
{
    move |request, responder| {
        let work = request.decode().map(&function);
        Box::pin(answer_with(async { ringport_wire::codec::encode(&work?.await?) }, responder))
    }
}

/// Like [`typed_async`] in JSON, for `Client::call_json` and for callers in other languages.
#[cfg(feature = "json")]
pub fn typed_json_async<Input, Output, Work>(
    function: impl Fn(Input) -> Work + Send + Sync + 'static,
) -> impl Fn(Request, Responder) -> Pin<Box<dyn Future<Output = ()> + Send>> + Send + Sync + 'static
where
    Input: DeserializeOwned,
    Output: Serialize,
    Work: Future<Output = Result<Output>> + Send + 'static,
{
    move |request, responder| {
        let work = request.json().map(&function);
        Box::pin(answer_with(async { ringport_wire::json::encode(&work?.await?) }, responder))
    }
}

async fn answer_with(body: impl Future<Output = Result<Vec<u8>>>, responder: Responder) {
    let outcome = unless_cancelled(body, &responder).await;
    responder.answer(outcome);
}

async fn unless_cancelled<T>(
    work: impl Future<Output = Result<T>>,
    responder: &Responder,
) -> Result<T> {
    let (mut work, mut cancel) =
        (pin!(work), pin!(async { responder.signals().cancelled().await }));
    poll_fn(|context| match work.as_mut().poll(context) {
        Poll::Pending => cancel.as_mut().poll(context).map(|()| Err(Error::cancelled())),
        outcome => outcome,
    })
    .await
}
