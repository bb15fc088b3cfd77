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

use super::trunk::{Watch, would_deadlock};
use super::{Channel, Event};

/// Merges the events of any number of channels, of any sessions. Channels that have items take
/// turns, and a wait costs the same however many there are.
///
/// Each channel is added with a key of your choice, which comes back with its events. It leaves
/// with its end marker.
pub struct Selector<K> {
    members: BTreeMap<u64, Member<K>>,
    last_number: u64,
    ready: Arc<Mutex<Ready>>,
    generation: Generation,
}

struct Member<K> {
    key: K,
    channel: Channel,
    ticket: Arc<Ticket>,
    /// Queues the ticket.
    waker: Waker,
    _watch: Watch,
}

#[derive(Default)]
struct Ready {
    tickets: VecDeque<u64>,
    waiter: Option<Waker>,
}

struct Ticket {
    number: u64,
    /// Changed only under the lock of `ready`.
    is_queued: AtomicBool,
    ready: Arc<Mutex<Ready>>,
}

impl<K: Clone> Selector<K> {
    /// A selector with no channels.
    pub fn new() -> Self {
        Self {
            members: BTreeMap::new(),
            last_number: 0,
            ready: Arc::default(),
            generation: Generation::current(),
        }
    }

    /// Adds a channel. Keep a clone to send on it.
    pub fn add(&mut self, key: K, channel: Channel) {
        self.last_number += 1;
        let (number, ready) = (self.last_number, Arc::clone(&self.ready));
        let ticket = Arc::new(Ticket { number, is_queued: false.into(), ready });
        ticket.wake_by_ref();
        let (waker, _watch) = (Arc::clone(&ticket).into(), channel.watch());
        self.members.insert(number, Member { key, channel, ticket, waker, _watch });
    }

    /// Takes out the first channel that was added with `key`.
    pub fn remove(&mut self, key: &K) -> Option<Channel>
    where
        K: PartialEq,
    {
        let number = *self.members.iter().find(|(_, member)| member.key == *key)?.0;
        lock(&self.ready).tickets.retain(|&queued| queued != number);
        self.members.remove(&number).map(|member| member.channel.clone())
    }

    /// How many channels have not ended.
    pub fn len(&self) -> usize {
        self.members.len()
    }

    /// Whether all have.
    pub fn is_empty(&self) -> bool {
        self.members.is_empty()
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
        // One channel speaks for all, or a wait would cost more with each.
        if self.members.values().next().is_some_and(|first| first.channel.is_reading_thread()) {
            return self.poll(None).ok_or_else(would_deadlock);
        }
        block_on(deadline, |waker| self.poll(waker)).ok_or_else(|| deadline.missed())
    }

    fn poll(&mut self, waker: Option<&Waker>) -> Option<Option<(K, Event)>> {
        if !self.generation.is_current() {
            // Nothing would ever wake the parent's channels, and each has an error to give.
            self.generation = Generation::current();
            self.members.values().for_each(|member| member.waker.wake_by_ref());
        }
        while !self.members.is_empty() {
            let mut ready = lock(&self.ready);
            let Some(number) = ready.tickets.pop_front() else {
                ready.waiter = waker.cloned();
                return None;
            };
            let Some(member) = self.members.get(&number) else { continue };
            member.ticket.is_queued.store(false, Relaxed);
            drop(ready);
            let Some(event) = member.channel.poll_event(&member.waker) else {
                continue;
            };
            let key = member.key.clone();
            match event {
                Event::Item(_) => member.ticket.wake_by_ref(),
                Event::End(_) => drop(self.members.remove(&number)),
            }
            return Some(Some((key, event)));
        }
        Some(None)
    }
}

impl<K> Drop for Member<K> {
    fn drop(&mut self) {
        self.channel.forget(&self.waker);
    }
}

impl Wake for Ticket {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let mut ready = lock(&self.ready);
        if !self.is_queued.swap(true, Relaxed) {
            ready.tickets.push_back(self.number);
        }
        let waiter = ready.waiter.take();
        drop(ready);
        waiter.into_iter().for_each(Waker::wake);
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
        write!(f, "Selector({} channels)", self.members.len())
    }
}
