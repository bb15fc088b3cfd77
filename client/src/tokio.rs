//! A [`Reactor`](crate::Reactor) on Tokio.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, Wake};

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::runtime::Handle;

use crate::{Client, Reactor, Reactors};

/// Gives each session that has no reactor one on its runtime, whenever it is woken.
struct Attacher(Handle, Reactors);

/// Has the runtime that this is called in, if there is one, watch the client's links. A failure
/// loses only speed.
pub(crate) fn attach(client: &Client) {
    let (Ok(runtime), Some(reactors)) = (Handle::try_current(), client.reactors()) else { return };
    let attacher = Arc::new(Attacher(runtime, reactors));
    attacher.1.observe(Arc::clone(&attacher).into());
    attacher.wake();
}

impl Wake for Attacher {
    fn wake(self: Arc<Self>) {
        let (Self(runtime, reactors), id) = (&*self, self.0.id());
        let is_current = move || Handle::try_current().is_ok_and(|current| current.id() == id);
        reactors.take_new(is_current).into_iter().for_each(|reactor| spawn(runtime, reactor));
    }
}

fn spawn(runtime: &Handle, reactor: Reactor) {
    // Registering panics on a runtime without `enable_io`, and in a task that ends only the task.
    runtime.spawn(async move {
        #[allow(
            deprecated,
            reason = "its successor only asks for what `Reactor` does: to own the descriptor"
        )]
        let Ok(reactor) = AsyncFd::with_interest(reactor, Interest::READABLE) else { return };
        poll_fn(|context| {
            let mut is_readable = false;
            while let Poll::Ready(readiness) = reactor.poll_read_ready(context) {
                match readiness {
                    Ok(mut readiness) if !readiness.ready().is_read_closed() => {
                        readiness.clear_ready()
                    }
                    // Once the reactor is gone, whoever waits finds the end of the link.
                    _ => return Poll::Ready(()),
                }
                is_readable = true;
            }
            match reactor.get_ref().process(context.waker(), is_readable) {
                true => Poll::Pending,
                false => Poll::Ready(()),
            }
        })
        .await;
    });
}
