//! The messages that have reached a client, and the receivers that wait for them. It does no I/O
//! and reads no clock.
//!
//! A message leaves only in the poll that returns it, so a receiver that is cancelled or forgotten
//! consumes nothing. Only a poll asks the broker for a message, so a forgotten one asks only once.

mod announcing;
mod receivers;

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::hash::{BuildHasherDefault, DefaultHasher};
use std::sync::Arc;
use std::time::{Duration, Instant};

use ringport_common::sync::Wakeups;

pub(super) use self::receivers::{Loan, Lookup};
use self::receivers::{Receiver, ReceiverId};
use crate::limits::LEASE;
use crate::name::stem_of;
use crate::protocol::{MessageId, Order};

/// Expired messages are looked for at most this often, since that takes a scan.
const SWEEP_INTERVAL: Duration = Duration::from_millis(250);

/// Counts the `Want`s, so that a receiver can tell whether the broker has had time to meet its own.
type WantNumber = u64;
/// The messages under each stem, such as `socket.P!`, as their arrival numbers and queues.
type Stems = BTreeMap<Arc<str>, BTreeSet<(u64, Arc<str>)>>;

#[derive(Debug, Default)]
pub(super) struct Mailbox {
    /// By the name of a queue, or of a stem that a receiver waits for. The hasher has fixed keys, so that a
    /// simulation repeats itself.
    entries: HashMap<Arc<str>, Entry, BuildHasherDefault<DefaultHasher>>,
    /// This serves a receive from all the queues of a stem, and is kept from the first such receive on.
    stems: Option<Stems>,
    /// The announced queues that have no message and no receiver, in the order in which they came to be so.
    idle: BTreeMap<u64, Arc<str>>,
    last_idle: u64,
    /// See [`ClientBuilder::absorb_bursts`](crate::ClientBuilder::absorb_bursts).
    pub(super) absorbs_bursts: bool,
    /// Receivers that a message has woken and that are about to take it. Until they have, the
    /// acknowledgements of the others are gathered.
    pub(super) woken: usize,
    /// The processes whose messages the broker has been asked for on this link.
    claims: BTreeMap<String, WantNumber>,
    last_want: WantNumber,
    /// Messages are numbered as they arrive, and this is the latest number.
    last_arrival: u64,
    /// Messages up to this arrival number came on an earlier link, so the broker has forgotten
    /// them.
    last_stale: u64,
    /// Messages up to this arrival number have been flushed.
    last_flushed: u64,
    /// How many messages receivers have taken, and have neither kept nor put back.
    pub(super) loans: usize,
    pub(super) next_sweep: Option<Instant>,
    /// What the broker is to be told, in order.
    pub(super) orders: Vec<Order>,
}

/// What the mailbox has for one name. It exists while it has a message or a receiver, or is announced.
#[derive(Debug, Default)]
struct Entry {
    messages: VecDeque<Arc<StoredMessage>>,
    receivers: BTreeMap<ReceiverId, Receiver>,
    /// The `Want` that the broker has yet to meet.
    want: Option<WantNumber>,
    /// The broker has been told that the queue has a consumer.
    is_announced: bool,
    /// Its key in `idle`.
    idle_number: Option<u64>,
    /// It has been found to be in a group, and has left none since.
    is_member: bool,
}

#[derive(Debug)]
struct StoredMessage {
    id: MessageId,
    arrival: u64,
    body: Arc<[u8]>,
    expires_at: Instant,
    /// When a regular queue's message is given back to the broker, if no receiver has taken it.
    lease_ends_at: Instant,
}

impl Mailbox {
    pub(super) fn deliver(
        &mut self,
        id: MessageId,
        queues: Vec<String>,
        body: &[u8],
        expires_at: Instant,
        now: Instant,
        wakeups: &mut Wakeups,
    ) {
        self.last_arrival += 1;
        let (arrival, lease_ends_at) = (self.last_arrival, expires_at.min(now + LEASE));
        let stored =
            Arc::new(StoredMessage { id, arrival, body: body.into(), expires_at, lease_ends_at });
        for queue in queues.into_iter().map(Arc::<str>::from) {
            let is_leased = self.is_leased(&queue, &stored);
            let entry = self.entries.entry(Arc::clone(&queue)).or_default();
            entry.want = None;
            if is_leased && entry.receivers.is_empty() {
                self.settle(&queue, &stored, false);
                self.remove_if_unused(&queue);
            } else {
                entry.messages.push_back(Arc::clone(&stored));
                self.woken += usize::from(entry.wake(wakeups));
                self.index_under_stem(&queue, arrival, wakeups);
                self.sweep_by(if is_leased { lease_ends_at } else { expires_at }, now);
            }
        }
        if self.woken > 1 {
            // One of them may never come.
            self.sweep_by(now, now);
        }
    }

    /// Drops what has expired, and gives back what no receiver has come for.
    pub(super) fn sweep(&mut self, now: Instant) {
        if self.next_sweep.take_if(|at| *at <= now).is_none() {
            return;
        }
        self.woken = 0;
        let with_messages = self.entries.iter().filter(|(_, entry)| !entry.messages.is_empty());
        for queue in with_messages.map(|(queue, _)| Arc::clone(queue)).collect::<Vec<_>>() {
            self.give_up_where(&queue, |mailbox, stored| mailbox.held_until(&queue, stored) <= now);
            let messages = self.entries.get(&queue).into_iter().flat_map(|entry| &entry.messages);
            if let Some(next) = messages.map(|stored| self.held_until(&queue, stored)).min() {
                self.sweep_by(next, now);
            }
        }
    }

    /// Forgets what was asked on the last link. The messages stay, since the broker has dropped
    /// them.
    pub(super) fn forget_link(&mut self, wakeups: &mut Wakeups) {
        self.last_stale = self.last_arrival;
        self.claims.clear();
        self.orders.clear();
        self.idle.clear();
        self.entries.retain(|_, entry| {
            (entry.want, entry.idle_number) = (None, None);
            (entry.is_announced, entry.is_member) = (false, false);
            entry.wake(wakeups);
            !entry.messages.is_empty() || !entry.receivers.is_empty()
        });
    }

    /// Drops every message.
    pub(super) fn clear(&mut self, wakeups: &mut Wakeups) {
        self.last_flushed = self.last_arrival;
        self.stems = None;
        for entry in self.entries.values_mut() {
            entry.messages.clear();
            entry.wake(wakeups);
        }
        let names: Vec<_> = self.entries.keys().cloned().collect();
        names.iter().for_each(|name| self.note_left(name));
    }

    #[cfg(test)]
    pub(super) fn is_empty(&self) -> bool {
        let has_no_stems = self.stems.as_ref().is_none_or(BTreeMap::is_empty);
        self.entries.len() == self.idle.len() && has_no_stems && self.loans == 0
    }

    /// Whether the broker would give the message to somebody else if it were released.
    fn is_leased(&self, queue: &str, stored: &StoredMessage) -> bool {
        stem_of(queue).is_none() && stored.arrival > self.last_stale
    }

    /// When the mailbox gives the message up.
    fn held_until(&self, queue: &str, stored: &StoredMessage) -> Instant {
        if self.is_leased(queue, stored) { stored.lease_ends_at } else { stored.expires_at }
    }

    /// Enters a message that has been put into `queue` under its stem, and wakes the receivers of that.
    fn index_under_stem(&mut self, queue: &Arc<str>, arrival: u64, wakeups: &mut Wakeups) {
        if let Some(stems) = &mut self.stems
            && let Some(stem) = stem_of(queue)
        {
            if let Some(entry) = self.entries.get_mut(stem) {
                entry.wake(wakeups);
            }
            stems.entry(stem.into()).or_default().insert((arrival, Arc::clone(queue)));
        }
    }

    /// Takes a message that has left `queue` out of `stems`.
    fn note_removed(&mut self, queue: &Arc<str>, arrival: u64) {
        if let Some(stems) = &mut self.stems
            && let Some(stem) = stem_of(queue)
            && let Some(messages) = stems.get_mut(stem)
            && messages.remove(&(arrival, Arc::clone(queue)))
            && messages.is_empty()
        {
            stems.remove(stem);
        }
    }

    /// Removes the chosen messages from `queue`, and releases those that the broker can give to
    /// others.
    fn give_up_where(
        &mut self,
        queue: &Arc<str>,
        is_chosen: impl Fn(&Self, &StoredMessage) -> bool,
    ) {
        let Some(entry) = self.entries.get_mut(queue) else { return };
        let mut messages = std::mem::take(&mut entry.messages);
        messages.retain(|stored| {
            let is_chosen = is_chosen(self, stored);
            if is_chosen {
                self.note_removed(queue, stored.arrival);
                self.settle(queue, stored, false);
            }
            !is_chosen
        });
        self.entries.entry(Arc::clone(queue)).or_default().messages = messages;
        self.remove_if_unused(queue);
    }

    /// Tells the broker what became of a message, if it needs to know.
    fn settle(&mut self, queue: &str, stored: &StoredMessage, is_received: bool) {
        let message = stored.id;
        let order = match is_received {
            _ if stored.arrival <= self.last_stale => return,
            true => Order::Ack { message, queue: queue.into() },
            false if stem_of(queue).is_some() => return,
            false => Order::Release { message, queue: queue.into() },
        };
        self.orders.push(order);
        // The broker has ignored any `Want` that was made while this session held the message.
        if stem_of(queue).is_none()
            && let Some(want) = self.entries.get_mut(queue).and_then(|entry| entry.want.as_mut())
        {
            self.last_want += 1;
            *want = self.last_want;
            self.orders.push(Order::Want { queues: vec![queue.into()] });
        }
    }

    /// Starts to keep `stems`, if one of `names` is the first stem that is received from.
    fn index_stems_for(&mut self, names: &[&str]) {
        if self.stems.is_none() && names.iter().any(|name| name.ends_with('!')) {
            let stems = self.stems.insert(BTreeMap::new());
            for (queue, entry) in &self.entries {
                for (stem, stored) in stem_of(queue).into_iter().cycle().zip(&entry.messages) {
                    stems
                        .entry(stem.into())
                        .or_default()
                        .insert((stored.arrival, Arc::clone(queue)));
                }
            }
        }
    }

    /// Plans a sweep for `at` or sooner, but not within [`SWEEP_INTERVAL`] of `now`.
    fn sweep_by(&mut self, at: Instant, now: Instant) {
        let at = at.max(now + SWEEP_INTERVAL);
        self.next_sweep = Some(self.next_sweep.map_or(at, |planned| planned.min(at)));
    }
}

impl Entry {
    /// Wakes every receiver, since any one of them may be a future that is never polled again. Returns
    /// whether any was waiting.
    fn wake(&mut self, wakeups: &mut Wakeups) -> bool {
        let wakers = self.receivers.values_mut().filter_map(|receiver| receiver.waker.take());
        wakers.map(|waker| wakeups.push(waker)).count() > 0
    }
}
