//! Waiting on several channels.

use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::future::poll_fn;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use ringport_common::sync::{cooperate, lock};
use ringport_ipc::fork::Generation;
use ringport_ipc::wait::block_on;
use ringport_wire::{Deadline, Result};

use super::trunk::{PumpGuard, would_deadlock};
use super::{Channel, Event};

/// Merges the events of any number of channels, of any sessions. Channels that have items take
/// turns, and a wait costs the same however many there are.
///
/// Each channel is added with a key of your choice, which comes back with its events. It leaves
/// with its end marker.
///
/// ```
/// use ringport_channel::{self as channel, Channel, Event, Selector};
/// # use {ringport_client::Client, ringport_endpoint::Server};
///
/// # let folder = tempfile::tempdir().unwrap();
/// # let address = &folder.path().join("echo").display().to_string();
/// let once = channel::service(|request, channel| channel.send(request.body()));
/// let server = Server::builder().service("once", once).listen(address)?;
/// let client = Client::connect(server.address())?;
///
/// let mut selector = Selector::new();
/// for word in ["left", "right"] {
///     selector.add(word, Channel::connect(&client, "once", word)?);
/// }
/// let mut items = 0;
/// while let Some((word, event)) = selector.receive()? {
///     match event {
///         Event::Item(item) => {
///             assert_eq!(item, word);
///             items += 1;
///         }
///         Event::End(outcome) => outcome?,
///     }
/// }
/// assert_eq!(items, 2);
/// # Ok::<(), ringport_wire::Error>(())
/// ```
pub struct Selector<K> {
    entries: BTreeMap<u64, Entry<K>>,
    last_number: u64,
    ready: Arc<Mutex<ReadyList>>,
    generation: Generation,
}

/// A channel that has been added.
struct Entry<K> {
    key: K,
    channel: Channel,
    ready_waker: Arc<ReadyWaker>,
    /// `ready_waker` as a `Waker`, made once.
    waker: Waker,
    _pump_guard: PumpGuard,
}

#[derive(Default)]
struct ReadyList {
    /// The numbers of the entries whose channels may have an event, in the order of their turns.
    numbers: VecDeque<u64>,
    waiter: Option<Waker>,
}

/// Puts one entry's number into the ready list, and wakes whoever waits on the selector.
struct ReadyWaker {
    number: u64,
    /// Whether the number is in the list. It is changed only under the lock of `ready`.
    is_queued: AtomicBool,
    ready: Arc<Mutex<ReadyList>>,
}

impl<K: Clone> Selector<K> {
    /// A selector with no channels.
    pub fn new() -> Self {
        Self {
            entries: BTreeMap::new(),
            last_number: 0,
            ready: Arc::default(),
            generation: Generation::current(),
        }
    }

    /// Adds a channel. Keep a clone to send on it.
    pub fn add(&mut self, key: K, channel: Channel) {
        self.last_number += 1;
        let (number, ready) = (self.last_number, Arc::clone(&self.ready));
        let ready_waker = Arc::new(ReadyWaker { number, is_queued: false.into(), ready });
        ready_waker.wake_by_ref();
        let (waker, _pump_guard) = (Arc::clone(&ready_waker).into(), channel.keep_pumping());
        self.entries.insert(number, Entry { key, channel, ready_waker, waker, _pump_guard });
    }

    /// Takes out the first channel that was added with `key`.
    pub fn remove(&mut self, key: &K) -> Option<Channel>
    where
        K: PartialEq,
    {
        let number = *self.entries.iter().find(|(_, entry)| entry.key == *key)?.0;
        lock(&self.ready).numbers.retain(|&queued| queued != number);
        self.entries.remove(&number).map(|entry| entry.channel.clone())
    }

    /// How many channels have not ended.
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Whether no channel is left.
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// The next event of any channel, or `None` if no channel is left.
    ///
    /// A channel's own error is in its end marker. An inline callback gets `WOULD_DEADLOCK` in
    /// place of a wait.
    pub fn receive(&mut self) -> Result<Option<(K, Event)>> {
        self.receive_by(Deadline::Never)
    }

    /// The next event, or `WOULD_BLOCK`.
    pub fn try_receive(&mut self) -> Result<Option<(K, Event)>> {
        self.poll(None).ok_or_else(|| Deadline::Now.missed())
    }

    /// The next event, or `TIMED_OUT`.
    pub fn receive_timeout(&mut self, timeout: Duration) -> Result<Option<(K, Event)>> {
        self.receive_by(Deadline::after(timeout))
    }

    /// The next event. If the future is dropped before it is ready, no event is lost.
    pub async fn receive_async(&mut self) -> Result<Option<(K, Event)>> {
        cooperate().await;
        let poll =
            |cx: &mut Context<'_>| self.poll(Some(cx.waker())).map_or(Poll::Pending, Poll::Ready);
        Ok(poll_fn(poll).await)
    }

    fn receive_by(&mut self, deadline: Deadline) -> Result<Option<(K, Event)>> {
        // Only the first channel is asked, so that a wait does not cost more with each channel.
        if self.entries.values().next().is_some_and(|first| first.channel.is_reading_thread()) {
            return self.poll(None).ok_or_else(would_deadlock);
        }
        block_on(deadline, |waker| self.poll(waker)).ok_or_else(|| deadline.missed())
    }

    fn poll(&mut self, waker: Option<&Waker>) -> Option<Option<(K, Event)>> {
        if !self.generation.is_current() {
            // This is a forked child. Nothing would ever wake the parent's channels here, so each
            // is marked ready, to give its `FORKED` error.
            self.generation = Generation::current();
            self.entries.values().for_each(|entry| entry.waker.wake_by_ref());
        }
        while !self.entries.is_empty() {
            let mut ready = lock(&self.ready);
            let Some(number) = ready.numbers.pop_front() else {
                ready.waiter = waker.cloned();
                return None;
            };
            let Some(entry) = self.entries.get(&number) else { continue };
            entry.ready_waker.is_queued.store(false, Relaxed);
            drop(ready);
            let Some(event) = entry.channel.poll_event(&entry.waker) else {
                continue;
            };
            let key = entry.key.clone();
            match event {
                Event::Item(_) => entry.ready_waker.wake_by_ref(),
                Event::End(_) => drop(self.entries.remove(&number)),
            }
            return Some(Some((key, event)));
        }
        Some(None)
    }
}

impl<K> Drop for Entry<K> {
    fn drop(&mut self) {
        self.channel.remove_waker(&self.waker);
    }
}

impl Wake for ReadyWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let mut ready = lock(&self.ready);
        if !self.is_queued.swap(true, Relaxed) {
            ready.numbers.push_back(self.number);
        }
        let waiter = ready.waiter.take();
        drop(ready);
        if let Some(waiter) = waiter {
            waiter.wake();
        }
    }
}

impl<K: Clone> Default for Selector<K> {
    fn default() -> Self {
        Self::new()
    }
}

impl<K: Clone> FromIterator<(K, Channel)> for Selector<K> {
    fn from_iter<I: IntoIterator<Item = (K, Channel)>>(channels: I) -> Self {
        let mut selector = Self::new();
        channels.into_iter().for_each(|(key, channel)| selector.add(key, channel));
        selector
    }
}

impl<K> fmt::Debug for Selector<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Selector({} channels)", self.entries.len())
    }
}
