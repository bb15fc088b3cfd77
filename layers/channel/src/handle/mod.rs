//! The handle of a channel: its state, and how it ends.

mod receiving;
mod sending;

use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;
use std::{fmt, thread};

use ringport_common::sync::Wakeups;
use ringport_wire::{Code, Deadline, Error, Result};

use super::State;
use super::frame::Id;
use super::machine::Machine;
use super::trunk::{self, Callback, Trunk};

/// One end of a channel. Clones share it, and any number of threads and tasks may use it at once.
///
/// Dropping the last clone closes the channel, with an error if the thread is panicking. If it has
/// a callback, that goes on instead, and the peer's end becomes [`State::SendOnly`].
///
/// ```
/// use ringport_channel::{self as channel, Channel};
/// # use {ringport_client::Client, ringport_endpoint::Server};
///
/// # let folder = tempfile::tempdir().unwrap();
/// # let address = &folder.path().join("counter").display().to_string();
/// let count = channel::service(|_request, channel| {
///     let limit: u32 = channel.receive_value()?.unwrap_or(0);
///     (1..=limit).try_for_each(|number| channel.send_value(&number))
/// });
/// let server = Server::builder().service("count", count).listen(address)?;
///
/// let channel = Channel::connect(&Client::connect(server.address())?, "count", "")?;
/// channel.send_value(&3_u32)?;
/// let mut numbers = Vec::new();
/// // The channel closes when the service's function returns and so drops its end.
/// while let Some(number) = channel.receive_value::<u32>()? {
///     numbers.push(number);
/// }
/// assert_eq!(numbers, [1, 2, 3]);
/// # Ok::<(), ringport_wire::Error>(())
/// ```
#[derive(Clone)]
pub struct Channel(Arc<Handle>);

struct Handle {
    trunk: Arc<Trunk>,
    id: Id,
}

impl Channel {
    pub(super) fn new(trunk: &Arc<Trunk>, id: Id) -> Self {
        Self(Arc::new(Handle { trunk: Arc::clone(trunk), id }))
    }

    /// Closes both directions. The peer gets what was sent first, and this side keeps its queue.
    ///
    /// If a client's close or drop leaves no channel open, it waits up to a second for the server
    /// to have read everything, so that the process may exit straight away.
    pub fn close(&self) {
        self.0.close(None);
    }

    /// Closes the channel, and the peer gets `error` after the items.
    pub fn close_with(&self, error: Error) {
        self.0.close(Some(error));
    }

    /// Waits until the channel is not opened, though items may still be queued. It gives errors as
    /// [`Channel::receive`] does.
    ///
    /// If there is a callback, it also waits until that has had every item and the end marker, with
    /// any error of the peer's. From inside any channel's callback, it does not.
    pub fn wait_closed(&self) -> Result<()> {
        self.wait_closed_timeout(Duration::MAX)
    }

    /// Like [`Channel::wait_closed`], or fails with `TIMED_OUT`.
    pub fn wait_closed_timeout(&self, timeout: Duration) -> Result<()> {
        self.0.trunk.wait(self.0.id, Deadline::after(timeout), self.closed_condition(true))
    }

    /// The async form of [`Channel::wait_closed`].
    pub async fn wait_closed_async(&self) -> Result<()> {
        self.0.trunk.wait_async(self.0.id, self.closed_condition(true)).await
    }

    /// Like [`Channel::wait_closed_async`], but it does not wait for a callback. This is for a
    /// binding that runs callbacks on another thread.
    #[doc(hidden)]
    pub async fn wait_closed_in_callback(&self) -> Result<()> {
        self.0.trunk.wait_async(self.0.id, self.closed_condition(false)).await
    }

    fn closed_condition(
        &self,
        awaits_callback: bool,
    ) -> impl FnMut(&mut trunk::State, Option<&Waker>) -> Option<Result<()>> + use<> {
        let (id, may_await) = (self.0.id, self.0.trunk.may_await_callback());
        move |state, waker| state.machine.poll_closed(id, awaits_callback && may_await, waker)
    }

    /// The state of this end, as far as the peer's frames have arrived. Once a send has failed
    /// because the link or the request has ended, it is closed.
    pub fn state(&self) -> State {
        let state =
            self.inspect(|state| (!state.has_sink_failed).then(|| state.machine.state(self.0.id)));
        state.flatten().unwrap_or(State::Closed)
    }

    /// Whether this is a server's end, and its session has begun a graceful shutdown. A producer
    /// that would never finish should then close the channel, or the shutdown will wait for it.
    pub fn is_stopping(&self) -> bool {
        self.inspect(|state| state.machine.is_stopping()).unwrap_or(false)
    }

    /// How many channels are not closed, of all that stem from the same first one.
    pub fn open_channels(&self) -> usize {
        self.inspect(|state| state.machine.open_channels()).unwrap_or(0)
    }

    fn inspect<T>(&self, read: impl FnOnce(&trunk::State) -> T) -> Option<T> {
        let trunk = &self.0.trunk;
        trunk.check_process().ok()?;
        trunk.catch_up();
        Some(trunk.update(|state, _| read(state)))
    }
}

impl Handle {
    fn close(&self, error: Option<Error>) {
        self.end(|machine, wakeups| machine.close(self.id, error, wakeups));
    }

    /// Runs `end`, which closes or releases the channel, and then lingers if no channel is left
    /// open.
    fn end(&self, end: impl FnOnce(&mut Machine<Callback>, &mut Wakeups)) {
        if self.trunk.check_process().is_err() {
            // The fork may have caught another thread halfway through a change, so the child leaks
            // the trunk rather than drop it.
            return std::mem::forget(Arc::clone(&self.trunk));
        }
        let is_any_left =
            self.trunk.update_and_interrupt(|trunk::State { machine, .. }, wakeups| {
                end(machine, wakeups);
                machine.open_channels() > 0
            });
        if !is_any_left {
            self.trunk.linger();
        }
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.end(|machine, wakeups| {
            if thread::panicking() && machine.state(self.id) != State::Closed {
                let error = Error::new(Code::Unknown, "the channel's owner panicked");
                machine.close(self.id, Some(error), wakeups);
            }
            machine.release(self.id, wakeups);
        });
    }
}

impl fmt::Debug for Channel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Channel").field(&self.0.id).finish()
    }
}
