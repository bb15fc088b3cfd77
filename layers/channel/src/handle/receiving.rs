//! Receiving items, by asking or by a callback.

use std::task::Waker;
use std::time::Duration;

use ringport_wire::{Deadline, Result};
use serde::de::DeserializeOwned;

use super::{Channel, Handle};
use crate::trunk::{self, Callback, PumpGuard};
use crate::{Event, Item, Reader};

impl Channel {
    /// The next item, or `None` once the channel is not opened and the queue is empty.
    ///
    /// If the peer closed with an error, that comes after the items, once. A lost link gives its
    /// error every time. On a server whose session is shutting down, it fails with `SESSION_CLOSED`
    /// instead of waiting.
    pub fn receive(&self) -> Result<Option<Item>> {
        self.receive_by(Deadline::Never)
    }

    /// The next item, or `WOULD_BLOCK`.
    pub fn try_receive(&self) -> Result<Option<Item>> {
        self.receive_by(Deadline::Now)
    }

    /// The next item, or `TIMED_OUT`.
    pub fn receive_timeout(&self, timeout: Duration) -> Result<Option<Item>> {
        self.receive_by(Deadline::after(timeout))
    }

    /// The next item. If the future is dropped before it is ready, no item is lost.
    pub async fn receive_async(&self) -> Result<Option<Item>> {
        let Handle { trunk, id } = &*self.0;
        let check =
            |state: &mut trunk::State, waker: Option<&Waker>| state.machine.receive(*id, waker);
        Ok(trunk.wait_async(*id, check).await?.map(|queued| Item::new(trunk, queued)))
    }

    /// The next item, decoded.
    pub fn receive_value<T: DeserializeOwned>(&self) -> Result<Option<T>> {
        self.receive()?.map(|item| item.decode()).transpose()
    }

    /// Receives until the end, or the first error.
    pub fn iter(&self) -> impl Iterator<Item = Result<Item>> + use<> {
        let mut channel = Some(self.clone());
        std::iter::from_fn(move || {
            let next = channel.as_ref()?.receive().transpose();
            channel.take_if(|_| !matches!(next, Some(Ok(_))));
            next
        })
    }

    /// Gives `callback` the items, queued ones first, and then the end marker. After this, nobody
    /// else can receive.
    ///
    /// It runs on a pool thread, one event at a time, and may block. It outlives the handles, but a
    /// clone that it holds is a handle too. If it panics, the channel closes with an error.
    pub fn set_callback(&self, callback: impl FnMut(Event) + Send + 'static) -> Result<()> {
        self.attach(Callback { function: Box::new(callback), is_inline: false })
    }

    /// Like [`Channel::set_callback`], for the lowest latency. It runs on the thread that reads the
    /// link, so the whole session waits for it. It must not block: a wait on a channel, on a
    /// selector or for the session's own link fails with `WOULD_DEADLOCK`.
    pub fn set_inline_callback(&self, callback: impl FnMut(Event) + Send + 'static) -> Result<()> {
        self.attach(Callback { function: Box::new(callback), is_inline: true })
    }

    /// Reads the items as one stream of bytes.
    pub fn reader(&self) -> Reader {
        Reader::new(self.clone())
    }

    /// The next event, or `None` and `waker` fires when there is one. The caller must hold a
    /// [`PumpGuard`], or a client would read no frames.
    pub(crate) fn poll_event(&self, waker: &Waker) -> Option<Event> {
        let Handle { trunk, id } = &*self.0;
        let receive = |()| trunk.update(|state, _| state.machine.receive(*id, Some(waker)));
        Some(match trunk.check_process().map_or_else(|error| Some(Err(error)), receive)? {
            Ok(Some(queued)) => Event::Item(Item::new(trunk, queued)),
            end => Event::End(end.map(drop)),
        })
    }

    pub(crate) fn keep_pumping(&self) -> PumpGuard {
        self.0.trunk.keep_pumping()
    }

    pub(crate) fn is_reading_thread(&self) -> bool {
        self.0.trunk.is_reading_thread()
    }

    /// Takes back a waker that [`Channel::poll_event`] was given.
    pub(crate) fn remove_waker(&self, waker: &Waker) {
        self.0.trunk.prune(self.0.id, waker);
    }

    fn receive_by(&self, deadline: Deadline) -> Result<Option<Item>> {
        let Handle { trunk, id } = &*self.0;
        let check =
            |state: &mut trunk::State, waker: Option<&Waker>| state.machine.receive(*id, waker);
        Ok(trunk.wait(*id, deadline, check)?.map(|queued| Item::new(trunk, queued)))
    }

    fn attach(&self, callback: Callback) -> Result<()> {
        let Handle { trunk, id } = &*self.0;
        trunk.check_process()?;
        let set = trunk.update_and_interrupt(|state, wakeups| {
            state.machine.set_callback(*id, callback, wakeups)
        });
        set.map_err(|(error, _callback)| error)
    }
}
